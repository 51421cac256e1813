"""Reactions in the fluid: what they conserve, how stiff they may be, and their order in time."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import gpu_pnp as pnp
from bench.random_devices import trial
from electrolytes import electrolyte
from gpu_pnp.equations.reacting_pores import echelon
from support import coarse, example, finish, ignoring, solved

ACID = {"reactants": {"HA": 1}, "products": {"H": 1, "A": 1}}


def neutral(reactions, cells=(5,), **initial):
    species = [{"name": name, "valence": 0, "initial": c} for name, c in initial.items()]
    return pnp.Case(grid={"cells": cells}, medium={"kappa": 1}, species=species, reaction=reactions)


def turning(first, second, **constants):
    return {"reactants": {first: 1}, "products": {second: 1}, **constants}


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_combined_rows_are_free_of_the_larger_flows(seed):
    random = np.random.default_rng(seed)
    changes = random.integers(-3, 4, (2, 5, 4)) * (random.random((2, 5, 4)) < 0.6)
    order = np.array([random.permutation(4) for _ in changes])
    for rows, flows, columns in zip(echelon(changes, order), changes, order, strict=True):
        assert np.linalg.matrix_rank(rows) == 5
        for count in range(1, 5):
            first = flows[:, columns[:count]]
            assert (rows @ first).any(axis=1).sum() == np.linalg.matrix_rank(first)


@coarse
@pytest.mark.parametrize(
    ("speed", "dtype"), [(1e-2, "float64"), (1e9, "float64"), (1e22, "float64"), (1e3, "float32")]
)
def test_each_sealed_pore_keeps_its_acid_and_its_charge_as_the_energy_falls(speed, dtype):
    solid = np.random.default_rng(3).random((11, 7)) < 0.4
    labels, count = ndimage.label(~solid)
    initial = {"HA": (0, "2 * (x < 0.6)"), "H": (1, "0.1 + y"), "A": (-1, "0.1 + y")}
    case = pnp.Case(
        grid={"cells": solid.shape},
        medium={"kappa": 0.01, "solid": solid},
        species=[
            {"name": name, "valence": valence, "initial": c, "diffusivity": 1.5 + valence}
            for name, (valence, c) in initial.items()
        ],
        reaction=[ACID | {"forward": speed, "equilibrium": 0.3}],
        boundary={"x_low": {"potential": 1}, "x_high": {"potential": 0}, "y_low": {}},
        time={"end": 0.04, "dt": 0.01},
        solver={"dtype": dtype},
    )
    with ignoring("backward Euler|float32"):
        run, rest = pnp.run(case), pnp.steady(case)
    states = np.concatenate([run.concentration, rest.concentration]).astype(float)
    held = [[ndimage.sum(c, labels, range(1, count + 1)) for c in state] for state in states]
    for weights in ([1, 0, 1], [0, 1, -1]):
        sums = np.einsum("s,tsp->tp", weights, held)
        assert abs(sums - sums[0]).max() < 8 * np.finfo(dtype).eps * np.max(held)
    assert states.min() >= 0
    assert (np.diff([*run.energy, *rest.energy]) < 0).all()
    acid, proton, base = states[-1][:, ~solid]
    np.testing.assert_allclose(proton * base, 0.3 * acid, 1e-7 if dtype == "float64" else 1e-3)


def test_a_stiff_reversible_reaction_is_second_order_in_time(compiled):
    case = neutral([turning("a", "b", forward=2e6, backward=1e6)], (11,), a=1, b=2)
    wave = "(1 + cos(2*pi*x)/2)"
    case = case.updated({"species.a.initial": wave, "species.b.initial": f"2*{wave}"})
    case = case.updated({"species.b.diffusivity": 0.1})
    rate = (22 * np.sin(np.pi / 11)) ** 2
    exact = expm(0.05 * np.array([[-rate - 2e6, 1e6], [2e6, -0.1 * rate - 1e6]])) @ [0.5, 1]
    errors = []
    for steps in (4, 8):
        found = finish(case.updated({"time": {"end": 0.05, "dt": 0.05 / steps}}), compiled)
        errors.append((float(found.concentration[0, 5]) - 1) + exact[0])
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)


def test_robertsons_problem_follows_a_stiff_integrator():
    reactions = [
        turning("a", "b", forward=0.04),
        {"reactants": {"b": 2}, "products": {"b": 1, "c": 1}, "forward": 3e7},
        {"reactants": {"b": 1, "c": 1}, "products": {"a": 1, "c": 1}, "forward": 1e4},
    ]

    def change(time, y):
        first, second, third = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return third - first, first - second - third, second

    exact = solve_ivp(change, (0, 40), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-14).y[:, -1]
    case = neutral(reactions, (3,), a=1, b=0, c=0)
    sim = finish(case.updated({"time": {"end": 40, "tolerance": 0.01}}), "cpu")
    np.testing.assert_allclose(sim.mass, exact, 1e-3)
    assert sim.mass.sum() == pytest.approx(1, abs=1e-15)


def test_a_short_lived_intermediate_branches_by_its_constants(backend):
    steps = [("a", "i", 1), ("i", "b", 1e15), ("i", "c", 3e15)]
    case = neutral([turning(a, b, forward=k) for a, b, k in steps], a=1, i=0, b=0, c=0)
    sim = finish(case.updated({"time": {"end": 1, "dt": 1, "scheme": "implicit"}}), backend)
    np.testing.assert_allclose(sim.mass, [0.5, 0, 0.125, 0.375], atol=1e-9)
    with pytest.raises(pnp.SolverError, match="b and c depend on the way there"):
        solved(case, backend)
    assert solved(case.updated({"reaction.2": None}), backend).mass[2] == pytest.approx(1)


@pytest.mark.parametrize("axis", "xyz")
def test_a_first_order_sink_has_thieles_profile(axis):
    cells = [41 if other == axis else 3 for other in "xyz"]
    case = neutral([{"reactants": {"a": 1}, "forward": 9}], cells, a=0)
    found = pnp.steady(case.updated({f"boundary.{axis}_low.concentration.a": 1}))
    assert found.fluid_reaction_rate.item() == pytest.approx(3 * np.tanh(3), rel=1e-3)
    assert found.inflow.sum() == pytest.approx(found.fluid_reaction_rate.item(), rel=1e-12)


def test_sites_that_cannot_move_follow_langmuirs_isotherm():
    binding = {"reactants": {"a": 1, "free": 1}, "products": {"bound": 1}}
    case = neutral([binding | {"forward": 1e4, "equilibrium": 3}], (7,), a=0, free="x", bound=0)
    fixed = {"species.free.diffusivity": 0, "species.bound.diffusivity": 0}
    found = pnp.steady(case.updated(fixed | {"boundary.x_low.concentration.a": 1}))
    np.testing.assert_allclose(found.concentration[0, 2], 0.75 * found.x, 1e-6)


def test_a_source_that_nothing_makes_up_for_has_no_steady_state():
    case = neutral([turning("a", "b", forward=1)], a=1, b=0).updated({"species.a.source": 2})
    with pytest.raises(pnp.SolverError, match=r"no steady state: .* changing a and b"):
        pnp.steady(case)
    drained = solved(case.updated({"reaction.0.products": {}, "reaction.0.forward": 4}))
    assert drained.mass[0] == pytest.approx(0.5)


def test_an_acid_base_junction():
    ions = {"H": (1, 9.311), "OH": (-1, 5.273), "Na": (1, 1.334), "Cl": (-1, 2.032)}
    species = [
        {"name": name, "valence": valence, "diffusivity": f"{speed}e-9 m^2/s", "initial": 0.5}
        for name, (valence, speed) in ions.items()
    ]
    changes = {"grid": {"size": 1000, "cells": 401}, "species": species, "medium.fixed_charge": 0}
    changes |= {"parameters": {}, "reaction.water.backward": "1.4e11 /(M s)"}
    low, high = (
        dict(zip(ions, c, strict=True)) for c in ([1, 1e-8, 0, 1 - 1e-8], [1e-8, 1, 1 - 1e-8, 0])
    )
    changes["boundary"] = {
        "x_low": {"potential": 0, "concentration": low},
        "x_high": {"potential": 0, "concentration": high},
    }
    case = example("water_splitting", changes)
    found = pnp.sweep(case, "boundary.x_low.potential", [-0.1, 0, 0.1]).current[:, 0]
    np.testing.assert_allclose(found, [-827.192, 1045.464, 2448.765], 1e-4)


def test_a_bipolar_membrane_splits_water_at_the_rate_of_its_catalyst():
    """Far into reverse bias, the junction is too empty for any to form again."""
    case = example("water_splitting", {"boundary.x_high.potential": 3, "catalyst": 1e4})
    found = pnp.steady(case).isel(step=0)
    protons, hydroxide = found.inflow.values[2:]
    assert hydroxide[0] - protons[0] == pytest.approx(1.4 * 1e4 * 4e-9, rel=3e-3)
    np.testing.assert_allclose(
        [protons.sum(), hydroxide.sum()], -found.fluid_reaction_rate[0], 1e-9
    )


@pytest.mark.parametrize("seed", [1, 4, 7, 12])
def test_random_devices_with_thin_layers_and_sites(seed):
    assert trial(seed, None, reacts=seed > 5, surfaces=True) == "solved"


def test_a_given_current_makes_a_product_that_is_absent_behind_a_thin_layer():
    assert trial(7130159, reacts=True, currents=True, surfaces=True) == "solved"


def test_crowded_ions_start_a_run_with_their_pairs_at_rest():
    assert trial(7030029, "long-steps", reacts=True, surfaces=True) == "solved"


@pytest.mark.parametrize("time", [None, {"end": 1e-3}, {"end": 1e-3, "dt": 5e-4}])
def test_a_weak_acid_needs_only_its_constant(time):
    ions = {"HA": (0, 1.1e-9), "A": (-1, 1.1e-9), "H": (1, 9.3e-9)}
    tables = {"reaction": [ACID | {"equilibrium": "1.75e-5 M"}], "boundary": {}, "time": time}
    case = electrolyte(ions, {"HA": 100, "A": 0, "H": 0}, {"cells": 5, "size": 10}, {}, **tables)
    found, constant = finish(case, "cpu") if time else solved(case), 1.75e-2
    expected = (np.sqrt(constant**2 + 400 * constant) - constant) / 2
    np.testing.assert_allclose(found.concentration[1:], expected, 1e-7)
    np.testing.assert_allclose(found.concentration[:2].sum(axis=0), 100, 1e-13)


@pytest.mark.parametrize("constants", [{}, {"forward": 3}])
def test_an_excess_potential_moves_no_equilibrium_of_activities(constants):
    case = neutral([turning("a", "b", equilibrium=2, **constants)], (7,), a=1, b=0)
    case = case.updated({"species.b.excess_potential": "1.5 * x", "boundary": {"x_low": {}}})
    a, b = solved(case).concentration
    np.testing.assert_allclose(b / a, 2 * np.exp(-1.5 * (np.arange(7) + 0.5) / 7), 1e-7)


def carbonate(current):
    """A cathode that reduces CO2 at this current density, in A/m^2."""
    ions = {"CO2": (0, 1.91e-9), "HCO3": (-1, 0.923e-9), "CO3": (-2, 1.19e-9)}
    ions |= {"OH": (-1, 5.27e-9), "K": (1, 1.96e-9)}
    levels = {"CO2": 34.2, "HCO3": 499, "CO3": 0.76, "OH": 3.3e-4, "K": 500.52033}
    steps = [("CO2", "HCO3", 5.93e3, 1.34e-4), ("HCO3", "CO3", 1e8, 2.15e4)]
    reactions = [
        {"reactants": {acid: 1, "OH": 1}, "products": {base: 1}}
        | {"forward": f"{forward} /(M s)", "backward": f"{backward} /s"}
        for acid, base, forward, backward in steps
    ]
    rates = {"CO2": -1.44668e-6, "OH": 9.846e-6}
    low = {"flux": {name: f"{current * each} mol/m^2/s" for name, each in rates.items()}}
    grid = {"size": 100, "x": {"finest": 0.005, "at": [0], "growth": 1.1, "coarsest": 1}}
    return electrolyte(ions, levels, grid, low, reaction=reactions)


def test_a_flux_into_a_buffer_raises_no_double_layer_until_it_uses_up_its_gas():
    """The values are from an electroneutral solve. Any warning would fail this test."""
    found = solved(carbonate(50)).concentration[:, 0]
    np.testing.assert_allclose(found[[0, 2]], [26.142, 34.180], 2e-3)
    with pytest.raises(pnp.SolverError, match=r"CO2 is used up at boundary\.x_low"):
        solved(carbonate(400))


@pytest.mark.parametrize("seed", [0, 32, 207, 208])
def test_random_devices_with_reactions(seed):
    assert trial(seed, "long-steps", reacts=True) == "solved"
