"""Values in time: every pulse is seen, and steps land on its edges.

A neutral species with a given inflow gains exactly the integral of that inflow.
"""

import math
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import gpu_pnp as pnp
from gpu_pnp.case.waveforms import PiecewiseLinear
from gpu_pnp.simulation.transient import Transient
from support import cell, physical

SQUARE = [[0, 0], [40, 0], [40, 100], [60, 100], [60, 0], [100, 0]]


def fed(source, end, **time):
    """The times of all steps, and the amounts then."""
    case = pnp.Case(
        grid={"cells": [2]},
        medium={"kappa": 1},
        species=[{"name": "a", "valence": 0, "initial": "2*x", "diffusivity": 0, "source": source}],
        time={"end": end, **time},
    )
    sim, rows = pnp.Simulation(case, "cpu"), []
    while not sim.finished and sim.steps < 1000:
        sim.step()
        rows.append((sim.time, sim.mass[0] - 1))
    return np.array(rows).T


@pytest.mark.parametrize(
    "pulses",
    [
        "100*(40 < t%100 < 60)",
        "where(mod(t, 100) >= 40 & mod(t, 100) < 60, 100*(x > 0), 0)",
        "100*(floor(t/20)%5 == 2)",
        {"points": SQUARE, "repeat": True},
        lambda time: 100 * (40 <= time % 100 < 60),
        lambda x, t: 100 * (40 < t % 100 < 60) + 0 * x,
    ],
    ids=["range", "where", "floor", "points", "callable", "callable of x"],
)
def test_automatic_steps_see_all_of_a_hundred_pulses(pulses):
    times, gained = fed(pulses, 10_000)
    assert {100 * n + edge for n in range(100) for edge in (40, 60)} <= set(times)
    assert gained[-1] == pytest.approx(100 * 100 * 20, rel=1e-10)


@pytest.mark.parametrize("scheme", ["semi-implicit", "implicit", "second-order"])
@pytest.mark.parametrize("unit", [1e-9, 0.3, 1e7])
def test_a_pulse_of_a_millionth_of_the_run_is_seen_at_any_scale(scheme, unit):
    pulse = f"1e6*({0.7 * unit} <= t <= {0.700001 * unit})/{unit}"
    assert fed(pulse, unit, scheme=scheme)[1, -1] == pytest.approx(1, rel=1e-6)


def test_so_is_a_smooth_one():
    gained = fed("exp(-((t - 617.3)/0.01)^2)", 1000, tolerance=1e-4)[1, -1]
    assert gained == pytest.approx(0.01 * math.sqrt(math.pi), rel=3e-3)


@pytest.mark.parametrize("scheme", ["variable-order", "second-order"])
def test_a_smooth_pulse_is_not_lost_in_the_middle_of_a_step(scheme):
    """The tolerance is a share of the range of c, which is 1."""
    for centre in np.random.default_rng(1).uniform(1, 999, 6).round(2):
        gained = fed(f"exp(-((t - {centre})/0.01)^2)", 1000, tolerance=1e-4, scheme=scheme)[1, -1]
        assert gained == pytest.approx(0.01 * math.sqrt(math.pi), abs=1e-4)


def test_fixed_steps_land_on_points_and_warn_of_a_formula_s_pulses():
    times, gained = fed({"points": SQUARE, "repeat": True}, 300, dt=75)
    assert sorted(set(times) - {100, 200}) == [40, 60, 75, 140, 150, 160, 225, 240, 260, 300]
    assert gained[-1] == pytest.approx(6000)
    with pytest.warns(pnp.PnpWarning, match="jumps twice within 20, which steps of time.dt = 75"):
        assert fed("100*(40 < t%100 < 60)", 300, dt=75)[0].tolist() == [75, 150, 225, 300]


def test_a_dense_table_costs_few_steps_and_keeps_its_spike():
    t = np.linspace(0, 10, 20_001)
    values = 1 + np.sin(t) + 400 * (t == t[7001])
    times, gained = fed({"points": np.column_stack([t, values])}, 10)
    assert len(times) < 400
    assert gained[-1] == pytest.approx(11 - math.cos(10) + 400 * 5e-4, rel=1e-4)


@settings(max_examples=60)
@given(st.floats(1e-9, 1e6), st.integers(0, 10**4), st.floats(0.01, 0.99))
def test_a_repeated_ramp_has_its_earlier_value_at_each_jump(period, turn, share):
    ramp = PiecewiseLinear(np.array([0, period]), np.array([1.0, 3.0]), True)
    assert ramp.at((turn + share) * period) == pytest.approx(1 + 2 * share)
    assert (ramp.at(0.0), ramp.at((turn + 1) * period)) == (1, pytest.approx(3))


def wall_potentials(potential, **changes):
    case = physical([1], boundary__x_low__potential=potential, output__every=0.25, **changes)
    return pnp.run(case.updated({"time.dt": 0.25}), backend="cpu").potential.values.ravel().tolist()


@pytest.mark.parametrize(
    "ramp",
    [
        lambda time: 100 * time,
        lambda x, t_ms: 100 * t_ms,
        lambda time, position: 100 * time,
        {"points": [[0, 0], ["2000 us", "0.2 V"]]},
        {"points": [[0, 0], ["2*half", 0.1]], "unit": "V"},
        "t,psi\n0,0\n1,100\n",
        "time/s;Ewe/V\n0;0\n0,002;0,2\n",
        "0\t0\n1\t100\n",
        ",E_V,time_us\n0,0,0\n1,0.1,1000\n",
    ],
)
def test_a_wall_follows_its_waveform(tmp_path, ramp):
    if isinstance(ramp, str):
        (tmp_path / "w.csv").write_text(ramp)
        ramp = {"file": tmp_path / "w.csv"}
    found = wall_potentials(ramp, parameters={"half": "500 us", "end": "2*half"}, time__end="end")
    assert found == pytest.approx([0, 25, 50, 75, 100])


def test_a_table_that_ends_early_is_held_with_a_warning_or_repeated(tmp_path):
    (tmp_path / "w.csv").write_text("t,psi\n0,0\n0.5,10\n")
    with pytest.warns(pnp.PnpWarning, match="covers t from 0 to 0.5, but the run goes from 0 to 1"):
        assert wall_potentials({"file": tmp_path / "w.csv"}) == pytest.approx([0, 5, 10, 10, 10])
    found = wall_potentials({"file": tmp_path / "w.csv", "repeat": True})
    assert found == pytest.approx([0, 5, 10, 5, 10])


def test_a_spline_on_a_wall_is_asked_about_and_on_an_electrode_follows_time():
    spline = CubicSpline([0, 1], [0, 100])
    for opaque in (spline, np.vectorize(spline), np.tanh, lambda s: s):
        with pytest.warns(pnp.PnpWarning, match=r"given the position \(x\).*lambda t: f\(t\)"):
            assert wall_potentials(opaque) == [0] * 5
    assert wall_potentials(lambda t: spline(t)) == pytest.approx([0, 25, 50, 75, 100])
    gate = {"name": "gate", "region": "x < 30", "potential": spline}
    assert pnp.run(physical(electrode=gate, time__dt=1)).potential[-1].values == pytest.approx(100)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"points": [[0, 1]]}, "2 to"),
        ({"points": [0, 1]}, r"each point is \[t, value\]"),
        ({"points": [[1, 1], [0, 1]]}, "must not fall"),
        ({"points": [[0, 1], [0, 2], [0, 3]]}, "three points"),
        ({"points": [[0, 1], [0, 2]], "repeat": True}, "cannot repeat"),
        ({"points": [[0, 1], [1, -1]]}, "must not be negative"),
        ({"points": [[0, 1], ["1 mV", 1]]}, "not a unit of time"),
        ({"points": [[0, 1], [1, "x"]]}, "cannot depend on x"),
    ],
)
def test_bad_points_are_refused(table, cause):
    with pytest.raises(pnp.InputError, match=f"concentration.Na.*{cause}"):
        physical(boundary__x_low__concentration__Na=table)


@pytest.mark.parametrize("scheme", ["semi-implicit", "second-order"])
@pytest.mark.long
def test_a_jump_at_a_save_resumes_bit_for_bit_and_is_a_shifted_start(tmp_path, scheme):
    time = {"end": 0.6, "scheme": scheme}
    case = cell(15, 3, "1*(t >= 0.3)", time=time, output={"every": 0.1})
    whole = pnp.run(case, backend="cpu")
    assert (whole.time.size, abs(whole.potential[3]).max()) == (7, 0)
    shifted = pnp.run(cell(15, 3, 1, time=time | {"end": 0.3}), backend="cpu")
    np.testing.assert_allclose(whole.concentration[-1], shifted.concentration[-1], rtol=5e-3)

    out = tmp_path / "r.zarr"
    with stopped_at(0.3), pytest.raises(pnp.SolverError):
        pnp.run(case, out, backend="cpu")
    xr.testing.assert_equal(pnp.run(case, out, backend="cpu", resume=True), whole)


def stopped_at(time):
    step = Transient.step

    def stopping(sim):
        if sim.time >= time:
            raise pnp.SolverError("Stopped.")
        step(sim)

    return mock.patch.object(Transient, "step", stopping)
