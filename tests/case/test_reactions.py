"""What a [[reaction]] may say, and in which units."""

import pytest

import gpu_pnp as pnp
from devices import thin_film
from gpu_pnp.case.definition import build_model
from support import example, physical

WATER = {"products": {"H": 1, "OH": 1}}
PLATING = {"reactants": {"plus": 1}, "on": "x_low", "electrons": 1}


@pytest.mark.parametrize(
    "constants",
    [
        {"backward": "1.4e11 /(M s)", "equilibrium": "1e-14 M^2"},
        {"backward": "1.4e8 m^3/mol/s", "forward": "1.4 mM/s"},
        {"forward": "1.4e-3 mol/L/s", "equilibrium": "1e-8 mM^2"},
        {"backward": "2.324755e-10 cm^3/s", "forward": "1.4e-3 M s-1"},
    ],
)
def test_water_in_any_units(constants):
    (law,) = build_model(example("water_splitting", {"reaction": [WATER | constants]})).reactions
    assert law.name == "nothing -> H + OH"
    assert (law.forward.constant, law.backward.constant) == pytest.approx((1.4e-6, 140), rel=1e-6)


def test_a_rate_constant_counts_from_one_molar():
    changes = {"reaction.couple.products": {}, "reaction.couple.rate_constant": "2 um/s"}
    (law,) = build_model(example("voltammetry", changes)).reactions
    assert (law.forward.constant, law.backward.constant) == pytest.approx((2, 2000))


@pytest.mark.parametrize(
    ("reaction", "cause"),
    [
        ({"products": {"H": 1}, "forward": "1 M/s"}, r"does not balance charge: \+0 becomes \+1"),
        ({"products": {"H": 1, "HO": 1}}, "products.HO: no such species. Did you mean"),
        (WATER | {"reactants": {"H2O": 1}}, "Leave the solvent out"),
        (WATER | {"backward": "1e11 /s"}, r"backward: .* such as M\^-1 s\^-1"),
        (WATER | {"forward": 3}, r'needs its own unit, as in "1e-9 M s\^-1"'),
        (WATER | {"forward": "1 M/s", "equilibrium": "1e14 M^-2"}, r"such as M\^2"),
        (WATER, "takes forward, with backward or equilibrium"),
        (WATER | {"forward": "-1 M/s"}, "must not be negative"),
        (WATER | {"forward": "t M/s"}, "cannot depend on t"),
        (WATER | {"forward": "1 M/s", "alpha": 0.3}, "Name that with `on`"),
        (WATER | {"forward": "1 M m/s", "on": "x_low"}, "x_low has a reservoir of H"),
        ({"products": {"H": 0.5}}, "products.H: must"),
        ({"forward": "1 M/s"}, "changes nothing"),
    ],
)
def test_faults_in_the_fluid_are_named(reaction, cause):
    with pytest.raises(pnp.InputError, match=cause):
        example("water_splitting", {"reaction": [reaction]})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"reaction.0.electrons": None}, "It needs electrons = 1"),
        ({"reaction.0.reactants": {}, "reaction.0.products.plus": 1}, "two sides swapped"),
        ({"reaction.0.on": "x_lo"}, "Did you mean 'x_low'"),
        ({"boundary.x_low.stern_length": None}, "a stern_length or a capacitance"),
        ({"reaction.0.rate_constant": 1}, "has forward and backward and rate_constant"),
        ({"time": {"end": 1, "scheme": "semi-implicit"}}, "semi-implicit cannot take reactions"),
        (
            {"reaction": [PLATING | {"exchange_current_density": 1}], "species.plus.initial": "x"},
            "Give a rate_constant",
        ),
    ],
)
def test_faults_on_a_surface_are_named(changes, cause):
    with pytest.raises(pnp.InputError, match=cause):
        thin_film(1, **changes)


def test_effective_refuses_reactions_by_name():
    with pytest.raises(pnp.InputError, match="cannot take reactions"):
        pnp.effective(thin_film(0))


@pytest.mark.parametrize(("last", "warns"), [(6.05, False), (6.07, True)])
def test_a_cycle_that_misses_detailed_balance_by_a_percent_gets_a_warning(last, warns):
    steps = [("a", "b", 2), ("b", "c", 3), ("a", "c", last)]
    case = physical(
        species=[{"name": n, "valence": 0, "initial": 1, "diffusivity": 0} for n in "abc"],
        reaction=[
            {"reactants": {a: 1}, "products": {b: 1}, "forward": "1 /s", "equilibrium": ratio}
            for a, b, ratio in steps
        ],
    )
    model = build_model(case)
    assert any("miss detailed balance by a factor of 1.012" in n for n in model.notes) == warns
    assert not model.dissipates
    assert build_model(case.updated({"reaction.2.equilibrium": 6})).dissipates
