"""Walls, reservoirs, electrodes and units, against published and analytic values."""

import numpy as np
import pytest
import xarray as xr
from scipy import constants

import gpu_pnp as pnp
from gpu_pnp.backends.selection import choose_backend
from gpu_pnp.tools.check import check_case
from support import cell, coarse, example, finish, host, ignoring, salt

FARADAY = constants.e * constants.N_A
THERMAL = constants.k * 298.15 / constants.e


def layer(concentration, millivolts, cells, width, permittivity=79):
    return example(
        "double_layer",
        {
            "grid": {"cells": [cells], "size": [width]},
            "medium.relative_permittivity": permittivity,
            "species.*.initial": concentration,
            "boundary.x_high.concentration.*": concentration,
            "boundary.x_low.potential": millivolts,
        },
    )


@pytest.mark.parametrize("axis", "xyz")
def test_double_layer_matches_matscipy_along_any_axis(compiled, axis):
    case = example(
        "double_layer", {"time.dt": 0.05 if compiled != "numpy" else 0.2, "output": None}
    )
    position = "xyz".index(axis)
    grid = {"cells": [*[2, 3][:position], 400], "size": [*[70, 90][:position], 100]}
    boundary = {axis + face[1:]: keys for face, keys in case.boundary.items()}
    result = pnp.run(case.updated({"grid": grid, "boundary": boundary}), backend=compiled)
    profile = result.potential[-1].values.reshape(-1, 400)[-1]
    found = np.interp([10, 25, 50], result[axis], profile)
    assert found == pytest.approx([34.6569, 20.6201, 8.72241], rel=1e-3)
    assert result.potential.units == "mV"


def test_equal_quantities_in_other_units_give_the_same_run():
    base = layer("0.01 M", 50, 61, 30).updated({"time": {"end": 0.02, "dt": 0.002}})
    same = layer("10 mol/m^3", "0.05 V", 61, "0.03 um").updated(
        {"time": {"end": "20 ns", "dt": "2e-9 s"}, "medium.temperature": "25 °C"}
    )
    first = pnp.run(base)
    xr.testing.assert_allclose(
        first, pnp.run(same).assign_coords(first.coords), rtol=1e-9, atol=1e-20
    )
    units = {"length": "m", "time": "s", "concentration": "cm^-3", "potential": "V"}
    in_si = pnp.run(same.updated({"units": units}))
    for name in ("current", "charge", "mass"):
        np.testing.assert_allclose(in_si[name][1:], first[name][1:], rtol=1e-7)
    np.testing.assert_allclose(in_si.concentration * 1e6 / constants.N_A, first.concentration, 1e-9)
    np.testing.assert_allclose(in_si.potential * 1e3, first.potential, atol=1e-7)
    assert first.mass[0, 0] == pytest.approx(10 * 30e-9)
    assert (first.mass.units, first.current.units) == ("mol/m^2", "A/m^2")


def test_debye_length_and_capacitance(backend):
    case = layer(10, 0.01, 3001, 45, 78.49)
    assert check_case(case, choose_backend(backend))["debye_length"] == pytest.approx(3.0419, 2e-5)
    charge = pnp.steady(case, backend=backend).charge.sel(terminal="x_low").item()
    assert charge / 1e-5 == pytest.approx(0.228467, rel=2e-5)
    stern = pnp.steady(case.updated({"boundary.x_low.stern_length": 0.5}), backend=backend)
    in_series = 0.228467 / (1 + 0.5 / 3.0419)
    assert stern.charge[0, 0] / 1e-5 == pytest.approx(in_series, rel=2e-5)


def test_grahame_charge_both_ways(backend):
    case = layer(1, 50, 4001, 150)
    assert pnp.steady(case, backend=backend).charge[0, 0] == pytest.approx(4.22368e-3, rel=2e-5)
    charged = case.updated({"boundary.x_low": {"surface_charge": "4.22368 mC/m^2"}})
    psi = pnp.steady(charged, backend=backend).potential[0].values
    assert 1.5 * psi[0] - 0.5 * psi[1] == pytest.approx(50, rel=1e-4)


def test_charge_at_200_mv_converges_at_second_order(backend):
    results = (pnp.steady(layer(1, 200, n, 100), backend=backend) for n in (2000, 4000, 8000))
    errors = np.array([result.charge[0, 0] / 0.091244 - 1 for result in results])
    assert abs(errors[-1]) < 1e-3
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parametrize("cells", [[8, 8, 8], [13, 3, 5]])
def test_ohmic_current_through_a_cube(backend, cells):
    bath = {"Na": 100, "Cl": 100}
    case = layer(100, 10, 8, 100).updated(
        {
            "grid": {"cells": cells, "size": 100},
            "species.*.diffusivity": "2e-9 m^2/s",
            "boundary.x_low.concentration": bath,
            "time": {"end": "1 ns", "dt": "0.25 ns"},
            "output": {"flux": True},
        }
    )
    for solve in (pnp.run, pnp.steady):
        with ignoring("Debye"):
            result = solve(case, backend=backend)
        assert result.current[-1].values == pytest.approx([1.50215e-9, -1.50215e-9], rel=1e-5)
        np.testing.assert_allclose(result.flux_x[-1, 0], 1.50215e-9 / 2 / FARADAY / 1e-14, 1e-5)


@pytest.mark.long
def test_slowest_relaxation_between_blocking_plates(compiled):
    case = cell(801, 20, 1e-3, bath=False, time={"end": 50, "dt": 0.25, "scheme": "second-order"})
    charge = pnp.run(case, backend=compiled).charge[:, 0].values
    early, late = charge[120] - charge[119], charge[200] - charge[199]
    assert 20 / np.log(early / late) / 10**2 == pytest.approx(0.0945649, rel=3e-4)


@pytest.mark.parametrize("level", [0, 1e-30])
def test_empty_reservoirs_give_no_nan(backend, level):
    case = cell(41, 4, 0.0, time={"end": 1000, "dt": 100, "scheme": "implicit"})
    case = case.updated({"boundary.x_high.concentration.*": level, "boundary.x_low.potential": 2})
    for result in (pnp.run(case, backend=backend), pnp.steady(case, backend=backend)):
        assert all(np.isfinite(result[name]).all() for name in result.data_vars)
        assert 0 <= result.concentration[-1].min() <= result.concentration[-1].max() < 1e-3
    boltzmann = level * np.exp(-np.outer([1, -1], 2 - result.x / 2))
    np.testing.assert_allclose(result.concentration[0], boltzmann, rtol=1e-9, atol=1e-50)


@pytest.mark.parametrize("scheme", ["semi-implicit", "implicit", "second-order"])
@pytest.mark.parametrize("dt", [0.02, None])
def test_mass_balances_the_boundary_fluxes_to_round_off(backend, scheme, dt):
    case = pnp.Case(
        grid={"cells": [9, 7], "size": [1, 2]},
        medium={"kappa": 1, "solid": "abs(y - 1) < 0.2"},
        species=salt(),
        boundary={
            "x_low": {
                "potential": "2*sin(9*t) + y",
                "concentration": {"plus": "1 + t*y", "minus": 1},
            },
            "x_high": {"potential": 0, "flux": {"minus": 0.5}},
            "y_low": {"flux": {"plus": "-0.1*x"}},
        },
        time={"end": 0.06, "dt": dt, "scheme": scheme, "tolerance": 0.1},
        solver={"rtol": 1e-4},
    )
    sim = pnp.Simulation(case, backend)
    for _ in range(3):
        mass, time = sim.mass, sim.time
        sim.step()
        change, step = sim.mass - mass, sim.time - time
        assert change @ [1, -1] == pytest.approx(step * sum(sim.current.values()), abs=4e-15)
        assert sim.current["x_high"] == pytest.approx(-0.5 * 2 * 6 / 7)  # one face in 7 is solid
        assert sim.current["y_low"] == pytest.approx(-0.05)
    if dt and scheme != "second-order":
        along, across = map(host, sim.flux())
        inward = (along[:, 0] - along[:, -1]).sum(1) * 2 / 7 + across[..., 0].sum(1) / 9
        assert change == pytest.approx(step * inward, abs=4e-15)


@pytest.mark.parametrize("scheme", ["semi-implicit", "implicit", "second-order"])
def test_energy_falls_in_a_closed_cell_at_fixed_voltage(compiled, scheme):
    case = pnp.Case(
        grid={"cells": [11, 9]},
        medium={"kappa": "where(x > 0.6, 0.04, 0.2)", "fixed_charge": "x - y"},
        species=salt(excess_potential="x*y"),
        boundary={
            "x_low": {"potential": 3, "stern_length": 0.05},
            "x_high": {"potential": "-y"},
            "y_low": {"surface_charge": 0.3},
        },
        electrode=[{"name": "post", "region": "hypot(x - 0.5, y - 0.5) < 0.15", "potential": -2}],
        time={"end": 0.04, "dt": 0.001, "scheme": scheme},
    )
    with ignoring("backward Euler"):
        result = pnp.run(case, backend=compiled)
    assert (result.energy.diff("step") < 0).all()
    assert list(result.terminal.values) == ["x_low", "x_high", "y_low", "y_high", "post"]
    assert (result.potential[-1].values[result.solid] == -2).all()
    np.testing.assert_allclose(result.charge.sum("terminal"), result.charge[0].sum(), atol=1e-8)


def test_energy_of_an_empty_capacitor(backend):
    case = cell(7, 4, 3.0, bath=False, time={"end": 1}).updated({"species.*.initial": 0})
    sim = pnp.Simulation(case, backend)
    assert sim.energy == pytest.approx(-(2 / 4) * 3**2 / 2)  # the source's work counts against it
    charged = pnp.Simulation(case.updated({"boundary.x_low": {"surface_charge": 1.5}}), backend)
    assert charged.energy == pytest.approx(1.5**2 / (2 * 2 / 4))


def test_an_electrode_inside_acts_as_a_wall(backend):
    wall = cell(40, 8, 2.0, time={"end": 1, "dt": 0.1})
    inside = wall.updated(
        {
            "grid": {"cells": [45], "size": [9], "origin": [-1]},
            "boundary.x_low": None,
            "electrode": [{"name": "plate", "region": "x < 0", "potential": 2}],
        }
    )
    first, second = finish(wall, backend), finish(inside, backend)
    np.testing.assert_allclose(host(second.concentration)[:, 5:], host(first.concentration), 1e-8)
    assert second.charge["plate"] == pytest.approx(first.charge["x_low"], rel=1e-8)
    assert second.energy == pytest.approx(first.energy, rel=1e-9)


def test_layers_of_diffusivity_add_in_series_and_a_barrier_partitions(backend):
    tracer = {"name": "a", "valence": 0, "initial": 0, "diffusivity": "where(x < 0.4, 1, 0.01)"}
    case = pnp.Case(
        grid={"cells": [15]},
        medium={"kappa": 1},
        species=[tracer],
        boundary={"x_low": {"concentration": {"a": 1}}, "x_high": {"concentration": {"a": 0}}},
    )
    inflow = pnp.steady(case, backend=backend).inflow[0, 0].values
    assert inflow == pytest.approx(np.array([1, -1]) / (0.4 + 0.6 / 0.01), rel=1e-9)
    barrier = case.updated({"boundary.x_high": {}, "species.a.excess_potential": "3*x"})
    result = pnp.steady(barrier, backend=backend)
    np.testing.assert_allclose(result.concentration[0, 0], np.exp(-3 * result.x), rtol=1e-9)


def test_a_reservoir_is_second_order_at_its_face(backend):
    """c = 1 + exp(-pi^2 t) sin(pi x)"""
    errors = []
    for n in (15, 30):
        bath = {"concentration": {"a": "1 + exp(-pi^2*t)*sin(pi*x)"}}
        case = pnp.Case(
            grid={"cells": [n], "size": [0.6], "origin": [0.2]},
            medium={"kappa": 1},
            species=[{"name": "a", "valence": 0, "initial": "1 + sin(pi*x)"}],
            boundary={"x_low": bath, "x_high": bath},
            time={"end": 0.05, "dt": 0.0005, "scheme": "second-order"},
        )
        end = pnp.run(case, backend=backend).isel(time=-1)
        errors.append(
            abs(end.concentration - 1 - np.exp(-0.05 * np.pi**2) * np.sin(np.pi * end.x)).max()
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@coarse
def test_the_porous_electrode_charges_to_its_steady_state(compiled):
    case = example("porous_electrode", {"grid.cells": [24, 12, 12], "output": None})
    result, final = pnp.run(case, backend=compiled), pnp.steady(case, backend=compiled)
    charge = result.charge.sel(terminal="carbon").values
    assert charge[-1] == pytest.approx(final.charge.sel(terminal="carbon").item(), rel=0.01)
    passed = (result.current.sel(terminal="x_high")[1:] * np.diff(result.step_time) * 1e-9).sum()
    gained = result.charge.sum("terminal")
    assert passed.item() == pytest.approx((gained[0] - gained[-1]).item(), rel=1e-3, abs=0)
