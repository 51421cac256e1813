"""The default automatic steps, and a start from the steady state."""

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.special import erfcx

import gpu_pnp as pnp
from bench import small_cases
from electrolytes import FARADAY, KCL, THERMAL, electrolyte, silica
from support import cell, coarse, example, finish, host, ignoring, solved

LAYER = {"capacitance": "20 uF/cm^2"}


def test_a_tighter_tolerance_costs_few_more_steps(backend):
    """A wave on 13 cells decays at a known rate. Order 2 would take 100 times the steps."""
    wave = {"name": "a", "valence": 0, "initial": "1 + 0.5*cos(2*pi*x)"}
    case = pnp.Case(grid={"cells": [13]}, medium={"kappa": 1}, species=[wave])
    exact, steps = 1 + 0.5 * np.cos(np.pi / 13) * np.exp(-0.05 * (26 * np.sin(np.pi / 13)) ** 2), []
    for tolerance in (1e-3, 1e-7):
        sim = finish(case.updated({"time": {"end": 0.05, "tolerance": tolerance}}), backend)
        assert abs(float(sim.concentration[0, 0]) - exact) < tolerance
        steps.append(sim.steps)
    assert steps[1] < 5 * steps[0]


@pytest.mark.parametrize(
    ("job", "within", "most"), [("voltammetry", 1.5e-3, 120), ("current_pulse", 1e-3, 125)]
)
def test_the_small_jobs_skip_their_charging_and_keep_their_accuracy(job, within, most):
    build, error = small_cases.RUNS[job]
    found = pnp.run(build())
    assert error(found) < within
    assert found.sizes["step"] < most
    assert found.step_time[1] > 1e-3  # The double layer charges in microseconds.
    moved = found.inflow[1:].sum("terminal").T.values @ np.diff(found.step_time)
    np.testing.assert_allclose(found.mass[-1] - found.mass[0], moved, atol=1e-14 * found.mass.max())


@pytest.mark.long
@pytest.mark.parametrize(("job", "within"), [("square_wave", 0.01), ("microdisk", 0.02)])
def test_so_do_the_longer_ones(job, within):
    build, error = small_cases.RUNS[job]
    assert error(pnp.run(build())) < within


@pytest.mark.parametrize("unit", [0.3, 1, 1e3])
@pytest.mark.parametrize("saves", [False, True])
def test_a_charging_transient_is_followed_if_it_is_to_be_seen(unit, saves):
    resistance = unit * 1e-4 * THERMAL / (FARADAY * 100 * 3.99e-9)
    time, low = 0.2 * resistance, LAYER | {"potential": 1}
    case = electrolyte(KCL, {"K": 100, "Cl": 100}, {"cells": 5, "size": 100 * unit}, low)
    changes = (
        {"time": {"end": 100 * time}, "output.every": time} if saves else {"time": {"end": time}}
    )
    found = pnp.run(case.updated(changes)).swap_dims(step="step_time").sel(terminal="x_low")
    seen = found.sel(step_time=time, method="nearest")
    assert seen.charge.item() == pytest.approx(0.2e-3 * (1 - np.exp(-1)), rel=5e-4)
    # The step that lands there is short, so its mean current is nearly the one at its end.
    assert seen.total_current.item() == pytest.approx(1e-3 / resistance / np.e, rel=0.015)


@pytest.mark.parametrize("axis", "xyz")
def test_each_jump_starts_afresh_and_cheaply(axis):
    """A slow electrode's current in a half space is k c erfcx(k sqrt(t / D)) from each jump on."""
    ions, levels = KCL | {"O": (1, 1e-9), "R": (0, 1e-9)}, {"K": 1000, "Cl": 1001, "O": 1, "R": 0}
    pulse = {"potential": {"points": [[0, 600], [1, 600], [1, 0], [2, 0]]}}
    couple = {"on": f"{axis}_low", "reactants": {"O": 1}, "products": {"R": 1}, "electrons": 1}
    grid = {name: {"cells": 1} for name in "xyz"[: "xyz".index(axis)]}
    grid |= {"size": 300, axis: {"finest": 0.5, "at": [0], "growth": 1.05}}
    walls = {
        f"{axis}_low": LAYER | pulse,
        f"{axis}_high": {"potential": 0, "concentration": levels},
    }
    tables = {"reaction": [couple | {"rate_constant": "20 um/s"}], "time": {"end": 2}}
    found = pnp.run(electrolyte(ions, levels, grid, {}, boundary=walls, **tables))
    area = 300e-6 ** "xyz".index(axis)
    exact = FARADAY * 2e-5 * erfcx(4e-5 / np.sqrt(1e-9))
    # The last step's mean may lag by 0.2 times the root of the tolerance.
    assert -found.current[-1, 0].item() / area == pytest.approx(exact, rel=7e-3)
    assert found.sizes["step"] < 125


def test_competing_reactions_are_followed_however_long_the_run():
    """They are over in a millionth of it, and one long step would send all the first way."""
    species = [{"name": name, "valence": 0, "initial": int(name == "a")} for name in "abc"]
    ways = [({"a": 1}, "b", 1), ({"a": 2}, "c", 5)]
    reactions = [
        {"reactants": left, "products": {right: 1}, "forward": k} for left, right, k in ways
    ]
    case = pnp.Case(grid={"cells": [3]}, medium={"kappa": 1}, species=species, reaction=reactions)
    sim = finish(case.updated({"time": {"end": 1e7}}), "cpu")
    assert sim.mass[1] == pytest.approx(np.log(11) / 10, rel=2e-3)


def test_a_product_that_feeds_itself_from_a_trace():
    species = [
        {"name": "a", "valence": 0, "initial": 1},
        {"name": "b", "valence": 0, "initial": 1e-3},
    ]
    feeding = {"reactants": {"a": 1, "b": 1}, "products": {"b": 2}, "forward": 1}
    case = pnp.Case(grid={"cells": [3]}, medium={"kappa": 1}, species=species, reaction=[feeding])
    exact = solve_ivp(lambda t, b: b * (1.001 - b), (0, 8), [1e-3], rtol=1e-10, atol=1e-14).y[0, -1]
    assert finish(case.updated({"time": {"end": 8}}), "cpu").mass[1] == pytest.approx(
        exact, abs=1e-3
    )


@coarse
@pytest.mark.parametrize("volume", [0, 0.05])
@pytest.mark.parametrize("tolerance", [1e-3, 0.5])
def test_a_closed_cell_keeps_its_mass_its_signs_and_its_energy_law(backend, volume, tolerance):
    case = cell(23, 9, 15, bath=False, volume=volume, time={"end": 300, "tolerance": tolerance})
    case = case.updated({"species.*.initial": "2*(x < 4)"})
    found = pnp.run(
        case.updated({"time.end": 0.01}) if backend == "numpy" else case, backend=backend
    )
    np.testing.assert_allclose(found.mass, found.mass[:1].values + 0 * found.mass, 4e-15)
    assert found.min_concentration.min() >= 0
    assert np.diff(found.energy).max() <= 1e-13 * abs(found.energy).max()


def test_a_run_with_sites_resumes_to_the_last_bit_at_any_order(tmp_path, compiled):
    case = silica(7, 100, {"cells": 11, "size": 5}, time={"end": 4e-3}, output={"every": 1e-3})
    whole, out = pnp.run(case, backend=compiled), tmp_path / "a.zarr"
    pnp.run(case.updated({"time.end": 1e-3}), out, backend=compiled)
    pnp.run(case.updated({"time.end": 2e-3}), out, backend=compiled, resume=True)
    found = pnp.run(case, out, backend=compiled, resume=True)
    for name in ("concentration", "surface_amount", "inflow", "energy"):
        xr.testing.assert_equal(found[name], whole[name])


def test_fixed_steps_are_refused():
    with pytest.raises(pnp.InputError, match="cannot be fixed in the variable-order scheme"):
        cell(5, 1, 1, time={"end": 1, "dt": 0.1, "scheme": "variable-order"})


class TestFloat32:
    def test_it_has_the_voltammogram(self):
        found = pnp.run(example("voltammetry", {"solver.dtype": "float32"}))
        assert small_cases.RUNS["voltammetry"][1](found) < 3e-3

    @pytest.mark.parametrize(
        ("changes", "remedy"),
        [
            ({"time.scheme": "second-order"}, "remove time.scheme"),
            ({"output.every": 1e-3}, "give time.dt"),
        ],
    )
    def test_steps_that_its_rounding_would_steer_are_refused_at_once(self, changes, remedy):
        with pytest.raises(pnp.InputError, match=f"solver.dtype: float32 cannot .* or {remedy}"):
            pnp.Simulation(example("voltammetry", changes | {"solver.dtype": "float32"}))


class TestASteadyStart:
    @pytest.mark.parametrize("steps", [{}, {"dt": 0.1}, {"dt": 0.5, "scheme": "second-order"}])
    @pytest.mark.parametrize("bath", [True, False])
    def test_nothing_moves(self, backend, steps, bath):
        case = cell(31, 6, 2, bath, time={"end": 1, "start": "steady", **steps})
        with ignoring("Debye"):
            sim, steady = finish(case, backend), solved(case)
        np.testing.assert_allclose(host(sim.concentration), steady.concentration, 1e-7)

    @pytest.mark.parametrize(
        "jump",
        ["1 + (t > 0)", "1 + (t >= 0)", {"points": [[0, 1], [0, 2]]}, lambda t: 1 + (t >= 0)],
    )
    def test_it_is_that_before_a_jump_at_the_start(self, jump):
        with ignoring("covers t from"):
            found = pnp.run(cell(301, 12, jump, time={"end": 3000, "start": "steady"}))
        np.testing.assert_allclose(found.charge[[0, -1], 0], 4 * np.sinh([0.5, 1]), 2e-3)
        assert found.terminal_potential[0, 0] == pytest.approx(1)

    def test_a_current_that_is_switched_off_relaxes_from_its_steady_salt(self):
        """The slowest wave is left, and decays at pi^2 D / L^2 with the salt's own D."""
        pulse = {"points": [[0, 5], [0, 0], [30, 0]], "unit": "mA/cm^2"}
        changes = {"boundary.x_low.current": pulse, "time.start": "steady", "time.end": 30}
        found = pnp.run(small_cases.RUNS["current_pulse"][0]().updated(changes))
        rises = (found.concentration[:, 0, 1] - found.concentration[:, 0, -2]).values
        assert found.current[0, 0] == pytest.approx(50, rel=1e-6)
        assert rises[0] == pytest.approx(50 * 85e-6 / (2 * FARADAY * 1e-10), rel=1e-4)
        assert np.log(rises[2] / rises[3]) == pytest.approx(np.pi**2 * 4 / 30, rel=0.01)
        np.testing.assert_allclose(found.mass, 0.1, 1e-5)

    def test_it_may_not_change_on_resuming_and_its_failure_is_named(self, tmp_path):
        case = cell(31, 6, 1, time={"end": 1})
        pnp.run(case, tmp_path / "a")
        with pytest.raises(pnp.InputError, match=r"differs in time\.start"):
            pnp.run(case.updated({"time.start": "steady"}), tmp_path / "a", resume=True)
        filling = {"time.start": "steady", "boundary.x_high": {}, "species.*.source": 1}
        with pytest.raises(pnp.SolverError, match='"steady", but there is no steady state'):
            pnp.run(case.updated(filling))
