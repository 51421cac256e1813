"""Terminals with a capacitance or a given current, and what results say of them."""

import numpy as np
import pytest
import xarray as xr

import gpu_pnp as pnp
from support import cell, coarse, example, finish, ignoring, salt

RESISTIVITY = 0.02569258 / (2 * 96485.33 * 1000 * 1e-9)  # of 1 M with D = 1e-9 m^2/s, in ohm m


def slab(low, **changes):
    """100 um of salt in 25 cells, behind a capacitance of 0.2 F/m^2."""
    tables = {
        "electrode": [],
        "grid": {"cells": 25, "size": 100},
        "species.*.diffusivity": "1e-9 m^2/s",
    }
    tables["boundary.x_low"] = {"capacitance": "20 uF/cm^2", **low}
    return example("scanned_electrode", tables).updated(changes)


def test_a_capacitance_charges_as_through_a_resistor_with_no_warning(compiled):
    resistance = 100e-6 * RESISTIVITY
    time = {"end": 0.4 * resistance, "dt": 0.008 * resistance, "scheme": "second-order"}
    sim = finish(slab({"potential": "10 * (t > 0)"}, time=time), compiled)
    assert sim.charge["x_low"] == pytest.approx(0.2 * 0.01 * (1 - np.exp(-2)), rel=1e-3)
    assert sim.total_current["x_low"] == pytest.approx(0.01 / resistance * np.exp(-1.98), rel=2e-3)
    assert (sim.current["x_low"], sim.terminal_potential["x_low"]) == (0, pytest.approx(10))
    assert sim.total_current["x_high"] == pytest.approx(-sim.total_current["x_low"], rel=1e-6)


@pytest.mark.parametrize("delay", [0, 0.5])
def test_automatic_steps_follow_that_charging(delay):
    time = 0.2 * 100e-6 * RESISTIVITY
    step = f"10 * (t > {delay * time})" if delay else 10
    found = pnp.run(slab({"potential": step}, time={"end": (2 + delay) * time}))
    assert found.charge[-1, 0] == pytest.approx(0.2 * 0.01 * (1 - np.exp(-2)), rel=3e-3)


def test_an_electrode_holds_its_capacitance_times_its_wetted_area():
    ball = {"name": "ball", "region": "hypot(x - 4, r) < 2.5", "potential": 50, "smooth": True}
    changes = {
        "grid": {"cells": [29, 17], "size": [10, 5], "axisymmetric": True},
        "electrode": [ball],
    }
    with pytest.warns(pnp.PnpWarning, match=r"give it a capacitance \(1\.15 F/m\^2"):
        pnp.steady(example("scanned_electrode", changes))
    found = pnp.steady(
        example("scanned_electrode", changes | {"electrode.ball.capacitance": "0.1 F/m^2"})
    )
    assert found.charge.sel(terminal="ball").item() == pytest.approx(
        0.1 * 0.05 * 4 * np.pi * 2.5e-6**2, rel=2e-3
    )


@pytest.mark.parametrize(
    "time", [{"dt": 1e-4, "scheme": "implicit"}, {"dt": 1e-4, "scheme": "second-order"}]
)
def test_a_given_current_ramps_a_capacitance_and_resumes(tmp_path, time):
    wave = {"points": [[0, 2], [3e-4, 2], [3e-4, -1], [1, -1]], "unit": "mA/cm^2"}
    case = slab({"current": wave}, time={"end": 5e-4, **time}, output={"every": 1e-4})
    found = pnp.run(case).sel(terminal="x_low")
    given = np.where(found.step_time <= 3.0001e-4, 20, -10)
    np.testing.assert_allclose(found.total_current[1:], given[1:], 1e-5)
    volts = (20 * 3e-4 - 10 * 2e-4) / 0.2 - 10 * 100e-6 * RESISTIVITY
    assert found.terminal_potential[-1] == pytest.approx(1000 * volts, rel=1e-3)
    pnp.run(case.updated({"time.end": 2e-4}), tmp_path / "a.zarr")
    resumed = pnp.run(case, tmp_path / "a.zarr", resume=True).sel(terminal="x_low")
    xr.testing.assert_allclose(resumed.terminal_potential, found.terminal_potential, rtol=1e-9)


def test_two_given_currents_in_the_semi_implicit_scheme(backend):
    walls = {
        "x_low": {"current": "0.3 * t"},
        "y_low": {"current": -0.1},
        "x_high": {"potential": 0},
    }
    case = pnp.Case(grid={"cells": [7, 5]}, medium={"kappa": 2}, species=salt(), boundary=walls)
    sim = finish(case.updated({"time": {"end": 0.3, "dt": 0.1}}), backend)
    assert list(sim.total_current.values()) == pytest.approx([0.09, 0.01, -0.1, 0], abs=1e-7)


def test_an_open_circuit_has_the_junction_potential_and_a_sweep_follows_its_currents():
    case = cell(101, 100, 0.0).updated({"medium.kappa": 1e-3, "species.minus.diffusivity": 3})
    case = case.updated(
        {"boundary.x_low": {"current": 0, "concentration": {"plus": 2, "minus": 2}}}
    )
    with ignoring("Debye|round-off"):
        found = pnp.sweep(case, "boundary.x_low.current", [0, 0.02, 0.1]).sel(terminal="x_low")
    resistance = 100 * np.log(2) / 4
    np.testing.assert_allclose(
        found.terminal_potential, np.log(2) / 2 + resistance * found.point, 1e-4
    )
    np.testing.assert_allclose(found.current, found.point, 1e-6, 1e-8 / resistance)


def test_a_floating_electrode_stays_uncharged_and_a_bare_wall_gives_its_own_potential():
    gate = {"name": "gate", "region": "abs(x - 1.5) < 0.3 & y < 0.4", "current": 0}
    case = cell(15, 3, 2.0).updated(
        {"grid": {"cells": [15, 5], "size": [3, 1]}, "electrode": [gate]}
    )
    case = case.updated(
        {"boundary.x_low.concentration": {"plus": 1, "minus": 1}, "boundary.y_low": {}}
    )
    found = pnp.steady(case).isel(step=0)
    assert abs(found.charge.sel(terminal="gate")) < 1e-7
    np.testing.assert_allclose(found.terminal_potential, [2, 0, 1, 1, 1], atol=1e-6)


@coarse
@pytest.mark.parametrize(
    ("low", "cause"),
    [
        ({"current": 1, "potential": 1}, "a potential or a current, not both"),
        ({"current": "x"}, "use t only"),
        ({"current": 1}, "steady current needs a reservoir here"),
        ({"capacitance": 1}, "needs a potential or a current"),
        ({"capacitance": 1, "potential": 1, "stern_length": 1}, "remove stern_length"),
        ({"capacitance": 1, "potential": 1, "concentration": {"plus": 1}}, "without a reservoir"),
        ({"capacitance": 0, "potential": 1}, "capacitance: must be"),
    ],
)
def test_what_cannot_be_is_refused(low, cause):
    with pytest.raises(pnp.InputError, match=cause):
        pnp.steady(cell(9, 3, 0.0).updated({"boundary.x_low": low}))


def test_a_current_needs_a_way_back_and_the_unit_of_its_grid():
    with pytest.raises(pnp.InputError, match="a way back"):
        cell(9, 3, 0.0).updated({"boundary": {"x_low": {"current": 1}}})
    with pytest.raises(pnp.InputError, match=r"not a unit of current per area, such as A/m\^2"):
        slab({"current": "1 mA"})
