"""Double layers that the grid does not hold, against closed forms and against grids that do."""

import numpy as np
import pytest
from scipy.optimize import brentq

import gpu_pnp as pnp
from electrolytes import FARADAY, KCL, THERMAL, WATER, debye_length, electrolyte
from support import finish, ignoring, solved

LINEAR = {"capacitance": "20 uF/cm^2"}
DIFFUSE = {"thin_layer": True, "stern_length": "0.5 nm"}
MIXED, MIXTURE = KCL | {"Ca": (2, 0.79e-9)}, {"K": 6, "Ca": 2, "Cl": 10}


def resistivity(ions, levels):
    return THERMAL / (FARADAY * sum(z**2 * speed * levels[n] for n, (z, speed) in ions.items()))


@pytest.mark.parametrize("width", [0.01, 1, 1e3, 1e6])
@pytest.mark.parametrize("cells", [1, 7])
def test_a_capacitance_and_the_gap_before_it_are_right_on_any_cells(width, cells):
    ions, levels = {"A": (1, 1e-9), "B": (-1, 1e-9)}, {"A": 1, "B": 1}
    size = cells * width * debye_length(ions, levels)
    case = electrolyte(
        ions, levels, {"cells": cells, "size": f"{size} m"}, LINEAR | {"potential": 0}
    )
    resistance = size * resistivity(ions, levels)
    hertz = 0.01 / max(0.2 * resistance, WATER * resistivity(ions, levels))
    found = pnp.impedance(case, "x_low", [hertz]).impedance.item()
    expected = 1 / (2j * np.pi * hertz * 0.2) + 1 / (
        1 / resistance + 2j * np.pi * hertz * WATER / size
    )
    assert [found.real, found.imag] == pytest.approx([expected.real, expected.imag], rel=1e-4)


@pytest.mark.parametrize("zero", [0, -230])
@pytest.mark.parametrize("volume", [0, 0.3])
@pytest.mark.parametrize("bias", [-400, 30])
def test_a_diffuse_layer_has_the_charge_and_the_salt_of_a_resolved_one(bias, volume, zero):
    sizes = {"species.*.volume": f"{volume} nm^3"}
    low = {"potential": bias + zero, "zero_charge_potential": zero, "stern_length": 0.5}
    fine = {"size": 60, "x": {"finest": 0.002, "at": [0], "growth": 1.02}}
    resolved = solved(electrolyte(MIXED, MIXTURE, fine, low, "nm").updated(sizes))
    coarse = electrolyte(MIXED, MIXTURE, {"cells": 2, "size": 60}, low | {"thin_layer": True}, "nm")
    thin = solved(coarse.updated(sizes))
    assert thin.charge["x_low"] == pytest.approx(resolved.charge["x_low"], rel=3e-4)
    assert thin.terminal_potential["x_low"] == pytest.approx(bias + zero)
    bulk = 60e-9 * np.array([MIXTURE[name] for name in MIXED])
    np.testing.assert_allclose(thin.mass - bulk, resolved.mass - bulk, 1e-3)
    assert thin.energy == pytest.approx(resolved.energy, rel=3e-4)


@pytest.mark.long
def test_a_closed_cell_of_mixed_salt_charges_as_one_that_resolves_its_layers():
    tables = {"closed": True, "time": {"end": 4e-3}, "output": {"every": 2e-4}}
    low = {"potential": 600, "stern_length": "0.5 nm"}
    fine = {"size": 4, "x": {"finest": 2e-5, "at": [0, 4], "growth": 1.1}}
    resolved = pnp.run(electrolyte(MIXED, MIXTURE, fine, low, **tables))
    thin = pnp.run(electrolyte(MIXED, MIXTURE, {"cells": 47, "size": 4}, low | DIFFUSE, **tables))
    first, second = (
        np.interp(each.time[1:], each.step_time, each.charge[:, 0]) for each in (thin, resolved)
    )
    np.testing.assert_allclose(first, second, 0.01)
    middle = resolved.concentration[-1].sel(x=2, method="nearest")
    assert middle.sel(species="Ca") < 0.95 * MIXTURE["Ca"]
    np.testing.assert_allclose(thin.concentration[-1, :, 23], middle, 0.01)


@pytest.mark.parametrize("layer", [LINEAR, DIFFUSE], ids=["linear", "diffuse"])
@pytest.mark.parametrize("volume", [0, 0.2])
def test_a_porous_cell_keeps_its_ions_and_its_energy_falls(compiled, layer, volume):
    ball = {"name": "ball", "region": "hypot(x - 1.03, y - 0.6) < 0.37", "smooth": True}
    tables = {"electrode": [ball | layer | {"potential": -250}], "closed": True}
    tables["time"] = {"end": 0.02, "tolerance": 0.05}
    case = electrolyte(
        MIXED, MIXTURE, {"cells": [13, 7], "size": [2, 1.1]}, layer | {"potential": 100}, **tables
    )
    case = case.updated({"species.*.volume": f"{volume} nm^3"})
    found = pnp.run(case, backend=compiled)
    np.testing.assert_allclose(found.mass / found.mass[0], 1, 1e-13)
    assert np.diff(found.energy).max() <= 1e-12 * abs(found.energy).max()
    assert abs(found.charge.sum("terminal")).max() < 1e-5 * abs(found.charge).max()
    np.testing.assert_allclose(found.charge[-1], list(solved(case).charge.values()), 2e-3)


@pytest.mark.parametrize("layer", [LINEAR, DIFFUSE], ids=["linear", "diffuse"])
def test_the_impedance_of_a_charged_layer_is_what_a_small_sine_wave_shows(layer):
    case = electrolyte(MIXED, MIXTURE, {"cells": 7, "size": 2}, layer | {"potential": -200})
    found = pnp.impedance(case, "x_low", [250]).impedance.item()
    driven = {"boundary.x_low.potential": "-200 + 0.5 * sin(500 * pi * t)"}
    steps = {"time": {"end": 0.024, "dt": 1e-4, "scheme": "second-order"}}
    with ignoring("t = 0.0001 s was too long"):  # The first step charges the layer from nothing.
        run = pnp.run(case.updated(driven | steps))
    charge = 2j * np.mean(
        run.charge.values[-40:, 0] * np.exp(-500j * np.pi * run.step_time.values[-40:])
    )
    assert 0.5e-3 / (500j * np.pi * charge) == pytest.approx(found, rel=2e-3)


def plating_cell(cells, valence=1, bias=900, **tables):
    """Two electrodes of the cation's metal, 500 um apart."""
    ions, levels = {"M": (valence, 1e-10), "A": (-1, 2e-10)}, {"M": 1000, "A": 1000 * valence}
    plating = {"on": ["x_low", "x_high"], "reactants": {"M": 1}, "electrons": valence}
    tables |= {"reaction": [plating | {"exchange_current_density": "1 mA/cm^2"}], "closed": True}
    return electrolyte(
        ions, levels, {"cells": cells, "size": 500}, LINEAR | {"potential": bias}, **tables
    )


@pytest.mark.parametrize("valence", [1, 2])
@pytest.mark.parametrize("cells", [3, 10])
def test_the_limiting_current_of_a_binary_salt(backend, valence, cells):
    case = plating_cell(cells, valence, 1500, output={"flux": True})
    limit = 2 * valence * (1 + valence) * FARADAY * 1e-10 * 1000 / 500e-6
    found = pnp.steady(case, backend=backend)
    assert found.current[0, 0] == pytest.approx(limit, rel=2e-4)
    np.testing.assert_allclose(found.flux_x[0, 0], found.current[0, 0] / (valence * FARADAY), 1e-6)
    driven = {"boundary.x_low.potential": None, "boundary.x_low.current": f"{0.99 * limit} A/m^2"}
    assert solved(case.updated(driven), backend).current["x_low"] == pytest.approx(0.99 * limit)


def test_a_limiting_current_in_a_mixed_salt_is_of_second_order():
    """Eucken's: two 1:1 salts with a common anion."""
    ions, levels = KCL | {"M": (1, 1e-9)}, {"M": 8, "K": 2, "Cl": 10}
    plating = {"on": "x_low", "reactants": {"M": 1}, "electrons": 1, "equilibrium": "1 /M"}
    limit = 2 * FARADAY * 1e-9 * 10 / 1e-4 * (1 - np.sqrt(0.2))
    errors = []
    for cells in (5, 10, 20):
        grid, low = {"cells": cells, "size": 100}, LINEAR | {"potential": -700}
        errors.append(
            solved(electrolyte(ions, levels, grid, low, reaction=[plating])).current["x_high"]
            / limit
            - 1
        )
    assert abs(errors[0]) < 5e-3
    assert np.divide(errors[:-1], errors[1:]).min() > 3.8


def test_the_papers_flux_stays_where_the_debye_length_is_resolved():
    case = plating_cell(9).updated({"grid": {"size": 0.02, "x": {"finest": 1e-4, "at": [0]}}})
    problem = solved(case.updated({"boundary.x_low.potential": 10})).problem
    fades, distances = np.asarray(problem.neutral_faces.fades[2]), problem.mesh.lines[0].distances
    debye = 1e6 * debye_length({"M": (1, 0), "A": (-1, 0)}, {"M": 1000, "A": 1000})
    assert set(fades[distances <= 2 * debye]) == {0}
    assert set(fades[distances >= 8 * debye]) == {1}


@pytest.mark.parametrize("offset", [0, 2370])
@pytest.mark.parametrize(
    "layer", [LINEAR, DIFFUSE | {"zero_charge_potential": -2400}], ids=["linear", "diffuse"]
)
def test_magnesium_starts_at_its_own_potential(offset, layer):
    ions, levels = {"Mg": (2, 7e-10), "SO4": (-2, 1.07e-9)}, {"Mg": 1000, "SO4": 1000}
    plating = {"on": "x_low", "reactants": {"Mg": 1}, "electrons": 2, "formal_potential": -2370}
    tables = {"reaction": [plating | {"exchange_current_density": "1 mA/cm^2"}]}
    tables["time"] = {"end": 100, "tolerance": 0.05}
    case = electrolyte(
        ions, levels, {"cells": 20, "size": 100}, layer | {"potential": offset - 2420}, **tables
    )
    case = case.updated({"boundary.x_high.potential": offset})
    found = pnp.run(case).current.values[:, 0]

    def imbalance(current):
        left = 1 - current / (4 * FARADAY * 7e-10 * 1000 / 1e-4)
        driving = 2 * -0.05 / THERMAL - np.log(left)
        return current - 10 * (left * np.exp(-driving / 2) - np.exp(driving / 2))

    assert found[-1] == pytest.approx(solved(case).current["x_low"], rel=1e-4)
    assert found[0] == pytest.approx(found[-1], rel=0.1)
    if layer is LINEAR:
        assert -found[-1] == pytest.approx(brentq(imbalance, 0, 200), rel=1e-4)


def test_frumkins_correction_behind_a_thin_layer_is_that_of_a_resolved_one():
    ions, levels = (
        KCL | {"O": (-2, 1e-9), "R": (-3, 1e-9)},
        {"O": 0.1, "R": 0.1, "K": 10.5, "Cl": 10},
    )
    couple = {"on": "x_low", "reactants": {"O": 1}, "products": {"R": 1}, "electrons": 1}
    tables, low = {"reaction": [couple | {"rate_constant": "0.01 cm/s"}]}, {"potential": -60}
    fine = {"size": 10, "x": {"finest": 2e-5, "at": [0], "growth": 1.05}}
    resolved = solved(electrolyte(ions, levels, fine, low | {"stern_length": "0.5 nm"}, **tables))
    thin = solved(electrolyte(ions, levels, {"cells": 9, "size": 10}, low | DIFFUSE, **tables))
    assert thin.current["x_low"] == pytest.approx(resolved.current["x_low"], rel=2e-3)


@pytest.mark.parametrize("effect", ["volume", "excess_potential"])
@pytest.mark.parametrize(
    "layer", [{"stern_length": 0.5}, DIFFUSE, LINEAR], ids=["grid", "diffuse", "linear"]
)
def test_no_double_layer_moves_an_equilibrium(effect, layer):
    plating = {"on": "x_low", "reactants": {"K": 1}, "electrons": 1, "formal_potential": -200}
    grid = {"size": 10, "x": {"finest": 0.02, "at": [0]}}
    tables = {"reaction": [plating | {"rate_constant": "1 cm/s"}]}
    case = electrolyte(KCL, {"K": 100, "Cl": 100}, grid, layer | {"current": 0}, "nm", **tables)
    changes = (
        {"species.*.volume": "0.3 nm^3"}
        if effect == "volume"
        else {"species.K.excess_potential": "2 * (x < 0.5)"}
    )
    room = 1 - (effect == "volume") * 200 * 6.02214076e23 * 0.3e-27
    found = solved(case.updated(changes)).terminal_potential["x_low"]
    assert found == pytest.approx(-200 + 1000 * THERMAL * np.log(0.1 / room), abs=1e-3)


def sphere(cells, dimensions, shift, body="electrode"):
    """The uptake of an absorbing ball of radius 1, over what theory gives. In 2D it is a rod."""
    distance = {"r": "hypot(x - {0}, r)", 2: "hypot(x - {0}, y - {0}/3)"}
    distance = distance.get(dimensions, "sqrt((x - {0})^2 + (y - {0}/3)^2 + (z + {0}/2)^2)").format(
        shift / cells
    )
    axes = "xr" if dimensions == "r" else "xyz"[:dimensions]
    profile, flow = (
        (f"log({distance})", 2 * np.pi) if dimensions == 2 else (f"1 - 1/{distance}", 4 * np.pi)
    )
    grid = {"cells": [4 * cells] * len(axes), "size": 4, "origin": -2}
    if dimensions == "r":
        grid = {
            "axisymmetric": True,
            "cells": [4 * cells, 2 * cells],
            "size": [4, 2],
            "origin": [-2, 0],
        }
    faces = [f"{a}_{side}" for a in axes for side in ("low", "high") if f"{a}_{side}" != "r_low"]
    ball = {"name": "ball", "region": f"{distance} < 1", "smooth": True}
    case = pnp.Case(
        grid=grid,
        medium={"kappa": 1},
        species=[{"name": "O", "valence": 0, "initial": 1}],
        boundary={face: {"concentration": {"O": profile}} for face in faces},
        reaction=[{"on": "ball", "reactants": {"O": 1}, "forward": 1e9}],
        **{body: [ball | ({"potential": 0} if body == "electrode" else {})]},
    )
    return solved(case).reaction_rates.sum() / flow


@pytest.mark.parametrize("body", ["electrode", "solid"])
@pytest.mark.parametrize("dimensions", ["r", 2, 3])
def test_a_smooth_body_takes_its_diffusion_limited_flow_at_8_cells_a_radius(dimensions, body):
    for shift in (0, 0.37):
        assert sphere(8, dimensions, shift, body) == pytest.approx(1, rel=7e-3)


@pytest.mark.parametrize("dimensions", ["r", 2])
def test_that_flow_is_of_second_order(dimensions):
    coarse, fine = (
        np.mean([abs(sphere(n, dimensions, s) - 1) for s in (0, 0.2, 0.45)]) for n in (4, 16)
    )
    assert fine < coarse / 9  # First order would give 4.


def test_two_joined_metals_corrode_in_a_closed_cell():
    """With a brine this conductive both are at one mixed potential, so Tafel's lines cross."""
    ions = KCL | {"M": (2, 7e-10), "OH": (-1, 5e-9)}
    cathode = {"on": "x_low", "products": {"OH": 1}, "electrons": 1, "formal_potential": 400}
    anode = {"on": "x_high", "reactants": {"M": 1}, "electrons": 2, "formal_potential": -100}
    reactions = [cathode | {"forward": "1e-9 mol/m^2/s"}, anode | {"backward": "1e-9 mol/m^2/s"}]
    tables = {"reaction": reactions, "closed": True, "time": {"end": 0.01, "tolerance": 0.1}}
    levels = {"K": 3000, "Cl": 3000, "M": 0, "OH": 0}
    found = pnp.run(
        electrolyte(ions, levels, {"cells": 11, "size": 1}, LINEAR | {"potential": 0}, **tables)
    )
    drop = (0.3 / THERMAL - 0.2 / THERMAL - np.log(2)) / 1.5
    expected = 2 * FARADAY * 1e-9 * np.exp(drop + 0.1 / THERMAL)
    np.testing.assert_allclose(found.current[[0, -1], 1], expected, 1e-3)


def test_a_full_cell_is_no_cycle_of_reactions():
    cathode, anode = (
        plating_cell(5).reaction[0].model_dump(exclude_unset=True) | {"on": f}
        for f in ("x_low", "x_high")
    )
    changes = {"reaction": [cathode | {"name": "cathode", "formal_potential": 3400}, anode]}
    changes |= {"boundary.x_low.potential": None, "boundary.x_low.current": 0}
    assert pnp.steady(plating_cell(5).updated(changes)).terminal_potential[0, 0] == pytest.approx(
        3400
    )


@pytest.mark.parametrize("scheme", [None, "semi-implicit"])
def test_a_capacitance_takes_implicit_steps_in_place_of_semi_implicit_ones(scheme):
    time = {"end": 1e-3, "dt": 2e-4}
    case = electrolyte(
        KCL, {"K": 1, "Cl": 1}, {"cells": 5, "size": 10}, LINEAR | {"potential": 9}, time=time
    )
    expected = finish(case.updated({"time.scheme": "implicit"}), "cpu").charge
    with (
        pytest.warns(pnp.PnpWarning, match="the steps are implicit") if scheme else ignoring("none")
    ):
        assert finish(case.updated({"time.scheme": scheme}), "cpu").charge == expected
