"""Species on faces, electrodes and solids, against closed forms and independent solutions."""

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq
from scipy.special import erfcx

import gpu_pnp as pnp
from electrolytes import (
    FARADAY,
    KCL,
    SITES,
    THERMAL,
    WATER,
    dissociation,
    electrolyte,
    silanol,
    silica,
)
from support import cli, example, finish, host, ignoring, solved

# The basic Stern model: pH, salt in mM, charge in mC/m^2, and psi at the fluid's edge in mV.
SILICA = [(7, 1, -10.42707, -90.2366), (9, 1, -42.38940, -160.8459), (7, 100, -38.40003, -46.5249)]


def graded(salt, finest=0.01):
    return {"size": 200 / salt**0.5, "x": {"finest": finest, "at": [0], "growth": 1.04}}


@pytest.mark.parametrize(("ph", "salt", "charge", "potential"), SILICA)
def test_silica_regulates_its_charge(compiled, ph, salt, charge, potential):
    found = pnp.steady(silica(ph, salt, graded(salt)), backend=compiled).isel(step=0, time=0)
    assert 1000 * found.charge[0] == pytest.approx(charge, rel=2e-4)
    assert found.terminal_potential[0] == pytest.approx(potential, rel=2e-4)
    amounts = found.surface_amount.sel(surface_species=["SiOH", "SiO"]).values
    assert amounts.sum() == pytest.approx(SITES, rel=1e-14, abs=0)
    assert -FARADAY * amounts[1] == pytest.approx(found.charge[0].item(), rel=1e-9)
    np.testing.assert_allclose(found.surface_density[:, 0], amounts, 1e-12)
    assert not found.surface_density[:, 1:].any()


@pytest.mark.parametrize(("ph", "salt", "charge", "_"), SILICA)
def test_so_it_does_behind_a_thin_layer_on_any_cells(ph, salt, charge, _):
    for size in (300, 1e6):
        case = silica(
            ph, salt, {"cells": 3, "size": size}, {"stern_length": 0.2397, "thin_layer": True}
        )
        assert 1000 * pnp.steady(case).charge[0, 0] == pytest.approx(charge, rel=5e-5)


def test_converge_finds_that_charge_at_second_order():
    found = pnp.converge(silica(7, 100, graded(100, 0.1)), accuracy="0.05%")
    assert abs(found.charge_estimate[0] + 0.03840003) <= found.charge_error[0] + 1e-6
    assert found.charge_order[0] == pytest.approx(2, abs=0.2)


def test_a_sweep_of_ph_follows_grahames_equation_from_1_to_13():
    def expected(ph):
        def charge(psi):
            return np.sqrt(8 * WATER * THERMAL * FARADAY * 200) * np.sinh(psi / 2)

        def imbalance(psi):
            surface = psi + charge(psi) * 0.2397e-9 / WATER / THERMAL
            return charge(psi) + FARADAY * SITES / (1 + 10 ** (7.5 - ph) * np.exp(-surface))

        return charge(brentq(imbalance, -12, 0, xtol=1e-14))

    levels = {"K": "200 - H", "Cl": 200, "H": "H"}
    changes = {"parameters": {"pH": 7, "H": "10^(3 - pH)"}, "boundary.x_high.concentration": levels}
    changes |= {f"species.{name}.initial": level for name, level in levels.items()}
    values = [1, 4, 7, 10, 13]
    found = pnp.sweep(silica(7, 200, graded(200, 0.002)).updated(changes), "parameters.pH", values)
    np.testing.assert_allclose(found.charge[:, 0], [expected(ph) for ph in values], 1e-3)


@pytest.mark.parametrize(("edge", "smooth"), [(0.5, True), (0.537, True), (0.5, False)])
def test_a_solid_of_silica_has_the_charge_of_a_wall(edge, smooth):
    solid = {"name": "glass", "region": f"x < {edge}", "smooth": smooth, "stern_length": 0.2397}
    tables = {"solid": [solid | {"relative_permittivity": 4}], "sites": silanol("glass")}
    case = silica(
        7, 100, {"cells": 105, "size": 10.5}, {}, reaction=[dissociation("glass")], **tables
    )
    amounts = solved(case).surface_amount
    assert amounts.sum() == pytest.approx(SITES, rel=1e-9)
    assert FARADAY * amounts[1] == pytest.approx(0.03840003, rel=3e-3)


def test_a_rod_of_silica_on_square_cells_has_the_charge_that_it_has_on_rings():
    def charged_share(grid, region, faces):
        rod = {"name": "rod", "region": region, "stern_length": 0.2397, "relative_permittivity": 4}
        tables = {"solid": [rod], "sites": silanol("rod"), "reaction": [dissociation("rod")]}
        bath = {"potential": 0, "concentration": {"K": 100 - 1e-4, "Cl": 100, "H": 1e-4}}
        case = silica(7, 100, grid, boundary=dict.fromkeys(faces, bath), **tables)
        amounts = solved(case).surface_amount
        return amounts[1] / amounts.sum()

    rings = {"axisymmetric": True, "cells": [1, 700], "size": [1, 7]}
    expected, errors = charged_share(rings, "r < 1.5", ["r_high"]), []
    for cells in (35, 105):
        grid, faces = (
            {"cells": [cells] * 2, "size": 14, "origin": -7},
            ["x_low", "x_high", "y_low", "y_high"],
        )
        errors.append(abs(charged_share(grid, "hypot(x - 0.07, y) < 1.5", faces) / expected - 1))
    assert errors[1] < min(errors[0] / 6, 3e-3)


def test_sites_that_stay_charged_act_as_a_surface_charge():
    ball = {"name": "ball", "region": "hypot(x - 3.1, r) < 1.7", "relative_permittivity": 3}
    grid = {"axisymmetric": True, "cells": [37, 19], "size": [7, 4]}
    levels, sites = (
        {"K": 50, "Cl": 50},
        {"name": "S", "valence": -2, "initial": "0.1 /nm^2", "on": "ball"},
    )
    fixed = electrolyte(
        KCL, levels, grid, {}, "nm", solid=[ball | {"surface_charge": "-0.2 /nm^2"}]
    )
    held = electrolyte(KCL, levels, grid, {}, "nm", solid=[ball], sites=[sites])
    # A node keeps a little more of its charge in its own cell, which fades with the cell's width.
    np.testing.assert_allclose(solved(held).potential, solved(fixed).potential, 1e-3)
    quicker = held.updated({"species.*.diffusivity": "5e-9 m^2/s"})
    assert [each.diffusivity for each in quicker.species] == ["5e-9 m^2/s"] * 2 + [None]


def adsorbed_couple(constants, low, **tables):
    """1e-6 mol/m^2, in a salt so quick that the drop across it is nothing."""
    sites = [
        {"name": "O", "valence": 1, "initial": "1e-6 mol/m^2", "on": "x_low"},
        {"name": "R", "valence": 0, "initial": 0, "on": "x_low"},
    ]
    couple = {"on": "x_low", "reactants": {"O": 1}, "products": {"R": 1}, "electrons": 1}
    tables |= {"sites": sites, "reaction": [couple | constants]}
    low = {"capacitance": "20 uF/cm^2", **low}
    return electrolyte(KCL, {"K": 1000, "Cl": 1000}, {"cells": 5, "size": 10}, low, **tables)


@pytest.mark.parametrize(
    ("constants", "peak", "place"),
    [
        ({"equilibrium": 1}, 0.0938844, 0),
        ({"rate_constant": "1e6 /s"}, 0.0938844, 0),
        ({"rate_constant": "1 /s"}, 0.0813215, -49.25),
    ],
)
def test_the_peak_of_an_adsorbed_couple(constants, peak, place):
    sweep = {"potential": {"points": [[0, 400], [7, -300]]}}
    found = pnp.run(adsorbed_couple(constants, sweep, time={"end": 7}))
    charge = np.cumsum(found.current.values[1:, 0] * np.diff(found.step_time))
    times = np.linspace(2, 6, 40001)
    current = -make_interp_spline(found.step_time[1:], charge, 5)(times, 1)
    assert current.max() == pytest.approx(peak, rel=1e-3)
    assert 400 - 100 * times[current.argmax()] == pytest.approx(place, abs=0.1)
    if not place:
        assert 100 * np.ptp(times[current > peak / 2]) == pytest.approx(90.58, abs=0.1)
    np.testing.assert_allclose(found.surface_amount.sum("surface_species"), 1e-6, 1e-13)
    assert found.surface_amount.min() >= 0
    assert charge[-1] == pytest.approx(
        -FARADAY * np.diff(found.surface_amount[[0, -1], 1]).item(), rel=1e-9
    )


@pytest.mark.parametrize("speed", [30, 1e30, np.inf])
def test_its_spectrum_is_that_of_a_pseudocapacitance(backend, speed):
    hertz, bias = np.geomspace(1e-2, 1e6, 5), 0.02 / THERMAL
    constants = {"rate_constant": f"{speed} /s"} if speed < np.inf else {"equilibrium": 1}
    case = adsorbed_couple(constants, {"potential": 20})
    found = pnp.impedance(case, "x_low", hertz, backend=backend).impedance
    pseudo = FARADAY * 1e-6 / (4 * THERMAL * np.cosh(bias / 2) ** 2)
    s, series = 2j * np.pi * hertz, 1e-5 * THERMAL / (FARADAY * 1000 * 3.99e-9)
    expected = series + 1 / (s * (0.2 + pseudo / (1 + s / (2 * speed * np.cosh(bias / 2)))))
    np.testing.assert_allclose(found, expected, 1e-3)


def test_the_spectrum_of_a_pore_is_the_same_whether_its_sites_are_fast_or_at_rest():
    case = example("silica_nanopore", {"grid.x.finest": 1, "grid.r.finest": 1})
    fast = case.updated({"reaction.silanol.forward": "1e12 /s"})
    with ignoring("Debye"):
        found, expected = (pnp.impedance(each, "x_low", [1e2, 1e4]) for each in (case, fast))
    np.testing.assert_allclose(found.impedance, expected.impedance, 1e-5)
    assert found.frequency_iterations.sum() < 1.5 * expected.frequency_iterations.sum()


def test_a_given_current_drives_that_couple_through_its_plateau():
    case = adsorbed_couple({"equilibrium": 1}, {"current": "-1 A/m^2"}, time={"end": 0.05})
    halves = {f"species.{name}.initial": "0.5e-6 mol/m^2" for name in "OR"}
    found = pnp.run(case.updated(halves))
    volts = found.terminal_potential[-1, 0].item() / 1000
    assert -0.2 * volts + FARADAY * 0.5e-6 * np.tanh(-volts / THERMAL / 2) == pytest.approx(
        0.05, 1e-4
    )


@pytest.mark.parametrize("axis", "xy")
@pytest.mark.parametrize("constants", [{}, {"forward": "1e3 m/s"}])
def test_linear_adsorption_from_a_half_space(axis, constants):
    face, other = f"{axis}_high", {"x": "y", "y": "x"}[axis]
    grid = {"size": 30, axis: {"finest": 0.02, "at": [30], "growth": 1.08}, other: {"cells": 2}}
    binding = {"on": face, "reactants": {"A": 1}, "products": {"bound": 1}, "equilibrium": "2 um"}
    sites = [{"name": "bound", "valence": 0, "initial": 0, "on": face}]
    case = electrolyte({"A": (0, 1e-9)}, {"A": 3}, grid, {}).updated({"boundary": {face: {}}})
    changes = {"species": [*case.species, *sites], "reaction": [binding | constants]}
    found = pnp.run(case.updated(changes | {"time": {"end": 4e-3, "tolerance": 0.01}}))
    assert found.surface_density[-1].max() == pytest.approx(6e-6 * (1 - erfcx(1)), rel=1e-3)
    total = found.mass[:, 0] + found.surface_amount[:, 0]
    np.testing.assert_allclose(total, total[0], 1e-13)


def test_two_adsorbates_compete_for_sites_and_react_on_a_catalyst():
    """Langmuir and Hinshelwood's rate, behind a film."""
    ions, levels = {"A": (0, 1e-9), "B": (0, 2e-9), "P": (0, 1e-9)}, {"A": 1, "B": 2, "P": 0}
    sites = [
        {"name": name, "valence": 0, "initial": f"{amount} mol/m^2", "on": "x_low"}
        for name, amount in (("free", 1e-5), ("Aads", 0), ("Bads", 0))
    ]
    reactions = [
        {"reactants": {"A": 1, "free": 1}, "products": {"Aads": 1}, "equilibrium": "2 /mM"},
        {"reactants": {"B": 1, "free": 1}, "products": {"Bads": 1}, "equilibrium": "0.5 /mM"},
        {
            "reactants": {"Aads": 1, "Bads": 1},
            "products": {"P": 1, "free": 2},
            "forward": "5e6 m^2/mol/s",
        },
    ]
    reactions = [each | {"on": "x_low"} for each in reactions]
    case = electrolyte(ions, levels, {"cells": 7, "size": 10}, {}, sites=sites, reaction=reactions)

    def imbalance(rate):
        a, b = 2 * (1 - rate * 1e4), 0.5 * (2 - rate * 0.5e4)
        return rate - 5e6 * 1e-10 * a * b / (1 + a + b) ** 2

    found = pnp.steady(case).isel(step=0)
    np.testing.assert_allclose(
        found.reaction_rate[:, 0], brentq(imbalance, 0, 1e-4, xtol=1e-18), 1e-7
    )


@pytest.mark.parametrize("time", [{"tolerance": 0.02}, {"dt": 2e-8, "scheme": "implicit"}])
def test_a_closed_pore_keeps_its_sites_and_ions_and_its_energy_falls(backend, time):
    grain = {"name": "grain", "region": "hypot(x - 3.3, y - 2.4) < 1.3", "stern_length": 0.2}
    places = ["grain", "x_low"]
    reaction = dissociation(places) | {"equilibrium": "1e-3 M", "forward": "1e8 /s"}
    tables = {"solid": [grain], "sites": silanol(places), "reaction": [reaction]}
    case = silica(3, 10, {"cells": [11, 7], "size": [7, 5]}, **tables)
    case = case.updated({"boundary.x_high": {}, "time": {"end": 2e-7, **time}})
    with ignoring("Debye"):
        found = pnp.run(
            case.updated({"time.end": 4e-8}) if backend == "numpy" else case, backend=backend
        )
    amounts, mass = found.surface_amount.values, found.mass.values
    for kept in (amounts.sum(axis=1), mass[:, 2] + amounts[:, 0], mass[:, 0]):
        np.testing.assert_allclose(kept, kept[0], 1e-13)
    assert amounts[-1, 1] > 10 * mass[0, 2]
    assert np.diff(found.energy).max() <= 1e-12 * abs(found.energy).max()
    assert min(found.min_concentration.min(), found.surface_density.min()) >= 0
    if backend != "numpy":
        np.testing.assert_allclose(solved(case).surface_amount, amounts[-1], 1e-4)


def test_a_run_with_sites_resumes_to_the_last_bit(tmp_path, compiled):
    sweep = {"potential": {"points": [[0, 100], [2, -100]]}}
    case = adsorbed_couple({"rate_constant": "3 /s"}, sweep, time={"end": 1.5, "dt": 0.25})
    pnp.run(case.updated({"time.end": 0.75}), tmp_path / "a.zarr", backend=compiled)
    found = pnp.run(case, tmp_path / "a.zarr", resume=True, backend=compiled)
    whole = pnp.run(case, backend=compiled)
    for name in ("surface_amount", "current", "charge", "energy"):
        xr.testing.assert_equal(found[name], whole[name])
    assert (found.concentration[-1] == host(finish(case, compiled).concentration)).all()
    assert cli("export", tmp_path / "a.zarr", "-o", tmp_path).returncode == 0
    assert "surface_amount_O (mol/m^2)" in (tmp_path / "history.csv").read_text()
    assert cli("plot", tmp_path / "a.zarr", "-o", tmp_path / "a.png").returncode == 0


def test_immobile_sites_in_a_layer_are_filled_by_a_trace():
    """The wall's potentials are from Poisson and Boltzmann's equation, solved by shooting."""
    ions = KCL | {"H": (1, 9.3e-9), "SiOH": (0, 0), "SiO": (-1, 0)}
    sides = {"reactants": {"SiOH": 1}, "products": {"SiO": 1, "H": 1}, "equilibrium": "3.16e-8 M"}
    for ph, expected, speed in ((8, -86.2, {}), (10, -140.9, {"backward": "1e10 /(M s)"})):
        bath = {"K": 100, "Cl": 100 + 10.0 ** (3 - ph), "H": 10.0 ** (3 - ph)}
        grid = {"size": 30, "x": {"finest": 0.05, "at": [[0, 0.3]]}}
        levels = bath | {"SiOH": "44280 * (x < 0.3)", "SiO": 0}
        case = electrolyte(ions, levels, grid, {}, "nm", reaction=[sides | speed])
        found = solved(case.updated({"boundary.x_high.concentration": bath}))
        assert found.terminal_potential["x_low"] == pytest.approx(expected, abs=0.1)


@pytest.mark.long
def test_the_silica_nanopore_conducts_more_as_its_wall_gives_up_protons():
    found = pnp.sweep(example("silica_nanopore"), "parameters.pH", np.linspace(3, 10, 8))
    current = found.current.sel(terminal="x_low").values
    assert found.converged.all()
    assert (np.diff(current[1:]) > 0).all()
    charged = found.surface_amount.sel(surface_species="SiO") / found.surface_amount.sum(
        "surface_species"
    )
    assert charged[0] < 1e-4 < 0.05 < charged[-1] < 0.5


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"species.SiO.on": "glass"}, "no face, electrode or solid 'glass'"),
        ({"species.SiO.on": "y_low"}, r"List it under \[boundary\]"),
        ({"species.SiO.on": "x_high"}, "SiO is not on x_low"),
        ({"species.SiO.diffusivity": "1e-9 m^2/s"}, "is for a species in the fluid"),
        ({"species.SiOH.initial": 8}, "needs its own unit"),
        ({"species.SiOH.initial": "8 mM"}, "not a unit of surface density"),
        ({"species.SiOH.initial": "-8 /nm^2"}, "must not be negative"),
        ({"reaction.acid.on": None}, "is required, since SiOH is a surface species"),
        ({"reaction.acid.equilibrium": "1 nm"}, "is not a unit of equilibrium constant"),
        ({"reaction.acid.products": {"SiO": 1}}, "does not balance charge"),
        ({"boundary.x_high.concentration.SiO": 1}, "no such species"),
        ({"boundary.x_high.thin_layer": True}, "without a reservoir"),
        ({"boundary.x_low.zero_charge_potential": 5}, "needs a potential or a current"),
        (
            {"reaction": [dissociation("x_low"), dissociation("x_low") | {"name": "b"}]},
            "follows from",
        ),
        (
            {"solid": [{"name": "s", "region": "x > 9", "stern_length": 1}]},
            "needs a surface species",
        ),
        ({"boundary.x_low.thin_layer": True, "species.K.volume": "0.1 nm^3"}, "the same volume"),
    ],
)
def test_what_cannot_be_is_refused(changes, cause):
    with pytest.raises(pnp.InputError, match=cause):
        silica(7, 1, {"cells": 5, "size": 10}).updated(changes)
