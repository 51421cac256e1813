"""`converge`, and results that seed other grids."""

import json
import math
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import gpu_pnp as pnp
from devices import cone, cone_in_3d, sphere, tracer
from gpu_pnp.backends.host import HostBackend
from gpu_pnp.studies.richardson import extrapolate
from support import cell, cli, coarse, example, host, properties_case, solved, write_example

GRAHAME = 4 * math.sinh(1)  # at a wall of 2 kT/e


@pytest.mark.parametrize("order", [0.7, 1.5, 2])
@pytest.mark.parametrize("widths", [[1, 1 / 2, 1 / 4], [1, 1 / 2, 1 / 3, 1 / 4]])
def test_a_power_law_is_extrapolated_exactly(order, widths):
    found = extrapolate(widths, [7 - 3 * h**order for h in widths])
    assert (found.value, found.order) == pytest.approx((7, order))
    left = 3 * widths[-1] ** order
    assert (
        found.error == pytest.approx(1.25 * left)
        if len(widths) > 3
        else left < found.error < 4 * left
    )


def test_wandering_values_get_no_order_and_a_wide_bar():
    currents = [0.569, 0.473, 0.483, 0.527, 0.504]  # of a staircase pore, whose true one is 0.534
    for count in (3, 4, 5):
        found = extrapolate([1, 1 / 2, 1 / 3, 1 / 4, 1 / 6][:count], currents[:count])
        assert found.order is None
        assert abs(found.value - 0.534) < found.error


@pytest.mark.parametrize("accuracy", ["1%", 1e-4])
def test_it_refines_to_the_accuracy_asked(backend, accuracy):
    result = pnp.converge(cell(41, 20, 2.0), accuracy=accuracy, backend=backend).sel(
        terminal="x_low"
    )
    assert (result.attrs["outcome"], result.attrs["status"]) == ("converged", "complete")
    assert (
        abs(result.charge_estimate - GRAHAME)
        < result.charge_error
        < result.attrs["accuracy"] * GRAHAME
    )
    assert result.charge_order == pytest.approx(2, abs=0.3 if accuracy == "1%" else 0.02)
    assert result.grid_cells[:, 0].values.tolist() == [
        41 * 2**n for n in range(result.sizes["grid"])
    ]
    assert (result.sizes["x"], result.charge[0]) == (
        result.grid_cells[-1, 0],
        result.grid_charge[-1],
    )


@coarse
def test_each_grid_starts_from_the_last():
    case = cone(500, finest=0.5)
    result = pnp.converge(case, accuracy="5%")
    cold = solved(case.updated({"grid.refine": int(result.grid[-1])}))
    assert result.iterations.item() < 0.7 * cold.iterations
    assert result.current[0, 0] == pytest.approx(cold.current["x_low"], rel=1e-6)


def test_the_command_prints_plots_and_exports(tmp_path):
    case, out = write_example(tmp_path, "double_layer"), tmp_path / "a.zarr"
    done = cli("converge", case, "-o", out, "--set", "grid.cells=50", "--accuracy", "0.1 %")
    assert done.returncode == 0
    assert all(
        word in done.stdout for word in ("observed order", "estimate", "error bar", "converged")
    )
    again = json.loads(
        cli("converge", case, "-o", out, "--set", "grid.cells=50", "--resume", "--json").stdout
    )
    stored = xr.open_zarr(out).sel(terminal="x_low")
    assert again["charge_estimate"]["x_low"] == stored.charge_estimate
    assert again["cells"] == [stored.sizes["x"]]
    assert cli("plot", out, "-o", tmp_path / "a.png").returncode == 0
    assert cli("export", out, "-o", tmp_path / "e").returncode == 0
    assert len((tmp_path / "e" / "grids.csv").read_text().splitlines()) == 1 + stored.sizes["grid"]
    for bad in ("1", "-1%", "tight", "nan"):
        assert cli("converge", case, "-o", tmp_path / "b", "--accuracy", bad).returncode == 2


def test_memory_ends_the_study_plainly_and_it_resumes(tmp_path):
    case, out = write_example(tmp_path, "double_layer"), tmp_path / "a.zarr"
    with mock.patch.object(HostBackend, "free_memory", lambda self: 1_500_000):
        done = cli("converge", case, "-o", out)
    assert (done.returncode, "Memory ended the study" in done.stderr) == (3, True)
    stopped = xr.open_zarr(out).load()
    assert (stopped.attrs["outcome"], stopped.sizes["grid"]) == ("out of memory", 2)
    assert np.isinf(stopped.charge_error).all()
    resumed = pnp.converge(example("double_layer"), out, resume=True)
    xr.testing.assert_equal(resumed, pnp.converge(example("double_layer")))


@pytest.mark.long
def test_a_kill_at_any_write_loses_at_most_one_grid(tmp_path):
    case, out, copies, replace = cell(41, 20, 1.0), tmp_path / "a.zarr", [], Path.replace

    def observed(path, target):
        if Path(target).name == ".zmetadata" or "potential" in str(target):
            copies.append(shutil.copytree(out, tmp_path / f"{len(copies)}.zarr"))
        return replace(path, target)

    with mock.patch.object(Path, "replace", observed):
        whole = pnp.converge(case, out).load()
    assert len(copies) > 10
    for copy in copies[::2]:
        assert cli("export", copy, "-o", tmp_path / "e", "--overwrite").returncode in (0, 2)
        resumed = pnp.converge(case, copy, resume=True)
        np.testing.assert_allclose(resumed.grid_charge, whole.grid_charge, atol=1e-8)
        assert np.isfinite(resumed.concentration).all()


def test_values_that_do_not_converge_are_called_so():
    """The charge at the edge where two potentials meet grows without bound."""
    walls = {"x_low": {"potential": 1}, "y_low": {"potential": 0}}
    case = tracer({"cells": [47, 47]}).updated({"boundary": walls})
    with pytest.warns(pnp.PnpWarning, match="1% was not reached.* not converging"):
        assert pnp.converge(case).attrs["outcome"] == "not converging"


def test_a_case_without_terminals_is_refused():
    with pytest.raises(pnp.InputError, match="no current or charge to converge"):
        pnp.converge(properties_case(9))


def started_from(case, path, backend="cpu"):
    changes = {"species.*.initial": {"file": path}, "time": {"end": 1}}
    sim = pnp.Simulation(case.updated(changes), backend)
    return host(sim.concentration)[0], sim._solution.problem.mesh


@coarse
def test_a_result_seeds_another_grid_by_its_coordinates(tmp_path):
    first = {
        "grid": {"cells": [40, 7], "size": 100},
        "species.*.initial": "1 + x + 2*y",
        "time.end": 0,
    }
    pnp.run(example("double_layer", first), tmp_path / "a.zarr")
    grid = {"origin": 0.01, "size": 0.07, "x": {"finest": 0.001, "at": [0.03]}, "y": {"cells": 5}}
    for axes in ({}, {"z": {"cells": 3}}):
        case = example("double_layer", {"units.length": "um", "grid": grid | axes})
        found, mesh = started_from(case, tmp_path / "a.zarr")
        x, y = np.ix_(*(1000 * line.centres for line in mesh.lines))[:2]
        np.testing.assert_allclose(found, np.broadcast_to(1 + x + 2 * y, found.shape))
    with pytest.raises(
        pnp.InputError, match="covers x from 0 to 100, but this grid runs from 0 to 200"
    ):
        started_from(
            example("double_layer", {"grid": {"cells": [9, 7], "size": [200, 9]}}),
            tmp_path / "a.zarr",
        )
    with pytest.raises(pnp.InputError, match="varies along y, which this grid lacks"):
        started_from(example("double_layer"), tmp_path / "a.zarr")


@coarse
def test_the_zeros_of_a_solid_do_not_seep_into_a_seed(tmp_path):
    pnp.run(cone(finest=1).updated({"time.end": 0}), tmp_path / "a.zarr")
    for case in (cone(finest=0.3, tip=4), cone_in_3d(0, 2, 1.5)):
        found, _ = started_from(case, tmp_path / "a.zarr")
        np.testing.assert_allclose(found[found > 0], 50)


def test_an_axisymmetric_result_seeds_a_3d_grid(tmp_path):
    case = sphere("solid", 4, charge=0).updated({"species.*.initial": "1 + r/10", "time.end": 0})
    pnp.run(case, tmp_path / "a.zarr")
    grid = {"cells": [5, 7, 9], "origin": [2, -2, -2], "size": [2, 4, 4]}
    found, mesh = started_from(
        sphere("solid", 4, (0, 0, 0)).updated({"grid": grid, "solid": None}), tmp_path / "a.zarr"
    )
    _, y, z = np.ix_(*(line.centres for line in mesh.lines))
    np.testing.assert_allclose(
        found, np.broadcast_to(1 + np.maximum(np.hypot(y, z), 0.125) / 10, found.shape)
    )


def test_a_result_of_the_same_shape_in_another_box_is_still_copied_but_with_a_warning(tmp_path):
    first = pnp.steady(example("double_layer"), tmp_path / "a.zarr")
    with pytest.warns(pnp.PnpWarning, match="stretched to fit"):
        found, _ = started_from(example("double_layer", {"grid.size": 200}), tmp_path / "a.zarr")
    assert (found == first.concentration[0, 0]).all()
