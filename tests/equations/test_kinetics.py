"""Electrodes that pass current, against closed forms and published values."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import make_interp_spline

import gpu_pnp as pnp
from devices import thin_film
from support import cli, example, finish, ignoring, solved, write_example

FARADAY, THERMAL = 96485.33, 0.02569258
BOTH = {"species.R.initial": 2, "boundary.x_high.concentration.R": 2}


def couple(changes):
    """The voltammetry example, with its formal potential at 0 and no waveform."""
    still = {"reaction.couple.formal_potential": 0, "boundary.x_low.potential": 0}
    return example("voltammetry", still | changes)


def test_a_thin_film_with_frumkins_correction(compiled):
    found = pnp.sweep(thin_film(2), "boundary.x_low.potential", [2, 5, 10, 20], backend=compiled)
    expected = np.array([1.617165, 3.594161, 6.018853, 10.600494])
    np.testing.assert_allclose(found.current[:, 0], expected, 3e-4)
    np.testing.assert_allclose(found.reaction_rate[:, 0], np.outer(expected, [-1, 1]), 3e-4)


def test_that_film_by_converge_under_a_given_current_and_in_float32():
    coarse = {"grid.x": {"finest": 0.01, "at": [0, 1]}, "output.flux": True}
    found = pnp.converge(thin_film(5, **coarse), accuracy="0.1%")
    assert abs(found.current_estimate[0] - 3.594161) <= found.current_error[0] < 4e-3
    np.testing.assert_allclose(found.flux_x[0, 0], found.current[0, 0], 1e-6)
    driven = {"boundary.x_low.potential": None, "boundary.x_low.current": 3.594161}
    assert solved(thin_film(0, **driven)).terminal_potential["x_low"] == pytest.approx(5, rel=3e-4)
    single = solved(thin_film(5, **{"solver.dtype": "float32"}))
    assert single.current["x_low"] == pytest.approx(3.594161, rel=1e-3)


@pytest.mark.parametrize(("speed", "expected"), [(0.1, 0.072401), (1, 0.42668), (10, 0.85867)])
def test_a_microdisk(speed, expected):
    bath = {"concentration": {"O": 1}}
    axes = {"x": {"finest": 0.001, "at": [0]}, "r": {"finest": 0.001, "at": [1], "growth": 1.1}}
    case = pnp.Case(
        grid={"axisymmetric": True, "size": [2000, 2000], **axes},
        medium={"kappa": 1},
        species=[{"name": "O", "valence": 0, "initial": 1}],
        boundary={"x_high": bath, "r_high": bath},
        reaction=[{"on": "x_low", "reactants": {"O": 1}, "forward": f"{speed} * (r < 1)"}],
    )
    assert solved(case).reaction_rates[0, 0] / 4 == pytest.approx(expected, rel=3e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("speed", "expected"),
    [
        (1e3, [-0.446295, -28.492, 0.333505, 29.119]),
        (1.105786e-4, [-0.420822, -41.911, 0.309038, 40.466]),
        (1.105786e-5, [-0.362638, -112.801, 0.226823, 101.720]),
    ],
)
def test_the_peaks_of_a_voltammogram(speed, expected):
    """The salt is made so quick that the drop across it is nothing."""
    turn = 6.1662
    changes = {"reaction.couple.formal_potential": -308.31, "species.K.diffusivity": "1e-6 m^2/s"}
    changes["boundary.x_low.potential"] = {"points": [[0, 0], [turn, -616.62], [2 * turn, 0]]}
    changes |= {"reaction.couple.rate_constant": f"{speed} m/s", "grid.x.growth": 1.03}
    changes |= {"boundary.x_low.capacitance": "0.1 uF/cm^2"}
    with ignoring("backward Euler"):
        found = pnp.run(couple(changes | {"time": {"end": 1.8 * turn, "dt": turn / 80}}))
    charge = np.cumsum(found.current.values[1:, 0] * np.diff(found.step_time))
    times = np.linspace(1, 1.75 * turn, 10**5)
    current = make_interp_spline(found.step_time[1:], charge, 5)(times, 1) / 6.019459
    volts, peaks = abs(times - turn) * 100 - 308.31, (current.argmin(), current.argmax())
    np.testing.assert_allclose([v[n] for n in peaks for v in (current, volts)], expected, 3e-3)


def test_cottrells_law(compiled):
    stepped = {"boundary.x_low.potential": -600, "reaction.couple.rate_constant": "1 m/s"}
    stepped |= {"time": {"end": 1, "tolerance": 0.1}, "grid.x.finest": 1}
    found = pnp.run(couple(stepped), backend=compiled)
    first, last = found.step_time.values[-2:]
    passed = 2 * FARADAY * np.sqrt(1e-9 / np.pi) * (np.sqrt(last) - np.sqrt(first))
    assert -found.current[-1, 0] * (last - first) == pytest.approx(passed, rel=3e-3)
    moved = found.inflow[1:].sum("terminal").T.values @ np.diff(found.step_time)
    np.testing.assert_allclose(found.mass[-1] - found.mass[0], moved, atol=1e-14 * found.mass.max())


@pytest.mark.parametrize("speed", ["1e-9 m/s", "1e6 m/s"])
def test_an_open_circuit_has_nernsts_potential(speed):
    changes = {"boundary.x_low.potential": None, "boundary.x_low.current": 0}
    changes |= {"reaction.couple.formal_potential": 120, "reaction.couple.rate_constant": speed}
    found = solved(couple(BOTH | changes)).terminal_potential["x_low"]
    assert found == pytest.approx(120 + 1000 * THERMAL * np.log(1 / 2), rel=1e-6)


def test_two_reactions_on_one_terminal_find_their_mixed_potential():
    """Tafel lines of the same exchange rate cross half way between their formal potentials."""
    slow = {"on": "x_low", "electrons": 1}
    reactions = [
        slow | {"reactants": {"O": 1}, "products": {"R": 1}, "forward": "1e-12 m/s"},
        slow | {"reactants": {"K": 1}, "backward": "1e-12 mM m/s", "formal_potential": -300},
    ]
    changes = {"boundary.x_low.potential": None, "boundary.x_low.current": 0, "reaction": reactions}
    changes["boundary.x_low.capacitance"] = "0.1 uF/cm^2"
    found = pnp.steady(couple(changes)).isel(step=0).sel(terminal="x_low")
    assert found.reaction.values.tolist() == ["O + e -> R", "K + e -> nothing"]
    assert found.terminal_potential == pytest.approx(-150, abs=0.01)
    rate = 1e-12 * np.exp(0.075 / THERMAL)
    np.testing.assert_allclose(found.reaction_rate, [rate, -rate], 1e-4)


def test_a_randles_spectrum(compiled):
    changes = {"boundary.x_low.potential": 1000 * THERMAL * np.log(1 / 2), "grid.x.finest": 0.02}
    changes["reaction.couple.rate_constant"] = None
    changes["reaction.couple.exchange_current_density"] = "1 mA/cm^2"
    hertz = np.geomspace(1e-4, 1e4, 5)
    found = pnp.impedance(couple(BOTH | changes), "x_low", hertz, backend=compiled).impedance
    wave = np.sqrt(2j * np.pi * hertz / 1e-9)
    warburg = THERMAL / FARADAY * (1 + 1 / 2) * np.tanh(wave * 720e-6) / (1e-9 * wave)
    series = 720e-6 * THERMAL / (FARADAY * (1.96e-6 + 2.03e-9 * 1001 + 1e-9))
    expected = series + 1 / (2j * np.pi * hertz * 0.2 + 1 / (THERMAL / 10 + warburg))
    np.testing.assert_allclose(found, expected, 3e-3)


def test_under_bias_a_closed_cell_has_the_slope_of_its_curve():
    currents = [solved(thin_film(volts)).current["x_low"] for volts in (4.999, 5.001)]
    found = pnp.impedance(thin_film(5), "x_low", [1e-6]).impedance.item()
    assert found.real == pytest.approx(0.002 / np.diff(currents).item(), rel=1e-4)


@pytest.mark.parametrize(("speed", "tolerance"), [(0.05, 3e-3), (1e6, 0.01)])
@pytest.mark.long
def test_a_smooth_sphere_takes_up_what_theory_says(speed, tolerance):
    ball = {"name": "ball", "region": "hypot(x - 0.01, r) < 1", "potential": -600, "smooth": True}
    ball["capacitance"] = "0.1 uF/cm^2"
    axes = {"x": {"finest": 0.08, "at": [[-1.1, 1.1]]}, "r": {"finest": 0.08, "at": [[0, 1.1]]}}
    bath = {"potential": 0, "concentration": {"O": 1, "R": 0, "K": 1000, "Cl": 1001}}
    changes = {"grid": {"axisymmetric": True, "size": [2e3, 1e3], "origin": [-1e3, 0], **axes}}
    changes |= {"electrode": [ball], "boundary": {"r_high": bath, "x_low": bath, "x_high": bath}}
    changes |= {"reaction.couple.on": "ball", "reaction.couple.alpha": 0}
    found = solved(couple(changes | {"reaction.couple.rate_constant": f"{speed} mm/s"}))
    expected = 4 * np.pi * 1e-15 * FARADAY * speed / (1 + speed)
    assert -found.current["ball"] == pytest.approx(expected, rel=tolerance, abs=0)


def test_a_lithium_cell_at_a_given_current_from_its_first_instants_to_its_steady_state():
    """A millimetre of 1 M salt holds ten million times the charge of its capacitances."""
    layer, plating = {"capacitance": "20 uF/cm^2"}, {"reactants": {"Li": 1}, "electrons": 1}
    plating |= {"on": ["x_low", "x_high"], "exchange_current_density": "1 mA/cm^2"}
    walls = {"x_low": layer | {"current": "3 A/m^2"}, "x_high": layer | {"potential": 0}}
    changes = {"electrode": [], "grid": {"cells": 49, "size": 1000}, "reaction": [plating]}
    case = example("scanned_electrode", changes | {"boundary": walls})
    depleted = 3 * 1e-3 / (4 * FARADAY * 2e-10 * 1000)
    expected = 4000 * THERMAL * (np.arctanh(depleted) + np.arcsinh(3 / 20))
    assert solved(case).terminal_potential["x_low"] == pytest.approx(expected, rel=1e-3)
    # The shorter run moves only a few roundings of the cell's ions, which limits the far side.
    for end, within in ((2e-8, 1e-3), (2e-11, 0.2)):
        time = {"end": end, "dt": end / 2, "scheme": "implicit"}
        early = finish(case.updated({"time": time}), "cpu")
        assert early.total_current["x_low"] == pytest.approx(3, rel=1e-6)
        assert early.charge["x_low"] == pytest.approx(3 * end, rel=1e-4, abs=0)
        assert early.charge["x_high"] == pytest.approx(-3 * end, rel=within, abs=0)


def test_a_staircase_electrode_is_the_same_as_a_face():
    even = {"grid": {"cells": 60, "size": 1}}
    metal = {"name": "metal", "region": "x > 1", "potential": 0, "stern_length": 0.05}
    inner = {"grid": {"cells": 63, "size": 1.05}, "electrode": [metal], "boundary.x_high": {}}
    found = solved(thin_film(5, **inner, **{"reaction.plating.on": ["x_low", "metal"]}))
    assert -found.current["metal"] == pytest.approx(solved(thin_film(5, **even)).current["x_low"])


def test_plating_at_a_given_current_resumes_to_the_last_bit(tmp_path, compiled):
    driven = {"boundary.x_low.potential": None, "boundary.x_low.current": 1}
    case = thin_film(0, **driven, grid={"cells": 31}, time={"end": 0.04, "dt": 0.01})
    pnp.run(case.updated({"time.end": 0.02}), tmp_path / "a.zarr", backend=compiled)
    found = pnp.run(case, tmp_path / "a.zarr", resume=True, backend=compiled)
    np.testing.assert_allclose(found.total_current[1:, 0], 1, 1e-6)
    assert (found.concentration[-1] == finish(case, compiled).concentration).all()
    assert (found.reaction_rate[:, 0] == -found.current).all()


def test_a_cycled_potential_is_drawn_as_a_voltammogram(tmp_path):
    case, out = write_example(tmp_path, "voltammetry"), tmp_path / "cv.zarr"
    rough = "--set", "time.dt=0.5", "--set", "time.scheme=implicit", "--json"
    rates = json.loads(cli("run", case, "-o", out, *rough).stdout)["reaction_rate"]
    assert rates == {"couple": {"x_low": xr.open_zarr(out).reaction_rate.values[-1, 0, 0]}}
    assert cli("plot", out, "-o", tmp_path / "a.svg").returncode == 0
    assert "Voltammogram of x_low" in (tmp_path / "a.svg").read_text()
    cli("export", out, "-o", tmp_path)
    assert "reaction_rate_couple_x_low (mol/m^2/s)" in (tmp_path / "history.csv").read_text()
