"""Plots and exports of uneven cells and smooth bodies."""

from unittest import mock

import numpy as np
import pytest
import vtk
from matplotlib.figure import Figure
from vtk.util.numpy_support import vtk_to_numpy

import gpu_pnp as pnp
from devices import cone, cone_in_3d
from gpu_pnp.views.choosing import Choices
from gpu_pnp.views.plot import plot_result
from support import cell, cli, coarse, write_example

GRADED = {"finest": 0.01, "at": [0], "growth": 1.3}
LINE = cell(9, 1, 1.0).updated(
    {"grid": {"size": 300, "x": GRADED}, "solid": {"name": "a", "region": "x < 0.055"}}
)
CASES = {"line": LINE, "round": cone(finest=1), "box": cone_in_3d(50, 3, 1.8)}


@coarse
@pytest.mark.parametrize("name", CASES)
def test_vtk_reads_edges_fractions_and_fields_back(tmp_path, name):
    case = CASES[name].updated({"output.flux": True})
    result = pnp.sweep(case, "boundary.x_low.potential", [1, 2], tmp_path / "a.zarr").isel(point=1)
    assert (
        result.attrs["format_version"],
        cli("export", tmp_path / "a.zarr", "-o", tmp_path).returncode,
    ) == (2, 0)
    reader = vtk.vtkXMLRectilinearGridReader()
    reader.SetFileName(str(tmp_path / "fields_000001.vtr"))
    reader.Update()
    grid = reader.GetOutput()
    found = grid.GetXCoordinates(), grid.GetYCoordinates(), grid.GetZCoordinates()
    for axis, edges in zip(result.potential.dims, found, strict=False):
        assert (vtk_to_numpy(edges) == result[f"{axis}_edges"]).all()
    for variable in ("potential", "fluid_fraction", "cell_volume"):
        assert (
            vtk_to_numpy(grid.GetCellData().GetArray(variable)) == result[variable].values.T.ravel()
        ).all()
    assert 0 < result.fluid_fraction.where(result.fluid_fraction > 0).min() < 0.9
    assert cli("plot", tmp_path / "a.zarr", "-o", tmp_path / "a.png").returncode == 0


def drawn(draw):
    with mock.patch.object(Figure, "savefig", autospec=True) as save:
        draw()
    return save.call_args[0][0].axes


@coarse
def test_an_axisymmetric_plot_is_mirrored_on_the_true_edges(tmp_path):
    result = pnp.steady(CASES["round"])
    mesh = drawn(lambda: plot_result(result, tmp_path / "a.png", Choices()))[0].collections[0]
    corners, values = mesh.get_coordinates(), mesh.get_array().filled(0)
    assert (corners[0, :, 0] == result.x_edges.values).all()
    assert (corners[:, 0, 1] == np.concatenate([-result.r_edges[::-1], result.r_edges])).all()
    assert (values == values[::-1]).all()
    assert (values[-result.sizes["r"] :] == result.concentration[0, 0].values.T).all()


@coarse
def test_a_strongly_graded_result_gets_a_close_up(tmp_path):
    result = pnp.run(LINE.updated({"time": {"end": 1, "tolerance": 0.1}}))
    panels = drawn(lambda: plot_result(result, tmp_path / "a.png", Choices()))
    (close,) = (each for each in panels if "close-up" in each.get_title())
    assert close.get_xlim()[1] < 1


@pytest.mark.parametrize("name", ["double_layer", "nanopore", "charges3d"])
def test_check_draws_the_grid_and_the_geometry(tmp_path, name):
    command = "check", write_example(tmp_path, name), "--plot"
    first = drawn(lambda: cli(*command, tmp_path / "a.png"))[0]
    lines = [each for each in first.collections if hasattr(each, "get_segments")]
    assert (
        len(lines[0].get_segments())
        == {"double_layer": 401, "nanopore": 150, "charges3d": 65}[name]
    )
    assert (first.get_legend() is not None) == (name == "nanopore")
    assert cli(*command, tmp_path / "a.txt").returncode == 2
