"""The result's layout, plots and exports."""

import csv
import json
import tracemalloc
from xml.etree import ElementTree

import matplotlib.image
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import gpu_pnp as pnp
from gpu_pnp.views.field_panels import SOLID
from support import cell, cli, example, properties_case

NAMES = ['=cmd|"<a>&$\\x$', "_SO₄²⁻, aq"]


def odd_case(cells):
    case = cell(5, 1, 1.0, time={"end": 0.02, "dt": 0.01}, output={"every": 0.01, "flux": True})
    return case.updated(
        {
            "grid": {"cells": cells, "size": [1, 2, 3][: len(cells)], "origin": -0.5},
            "medium.kappa": 4,
            "medium.solid": "abs(x) < 0.1" + " & y < 0" * (max(cells[1:], default=1) > 1),
            "species.*.initial": "2 + x" + " + y*z/9" * (len(cells) > 2),
            "species.0.name": NAMES[0],
            "species.1.name": NAMES[1],
            "boundary.x_high.concentration": {NAMES[0]: 1},
        }
    )


def test_the_result_has_the_promised_layout():
    result = pnp.run(odd_case([5, 3]), backend="numpy")
    dims = {name: result[name].dims for name in result.data_vars}
    assert dims == {
        "concentration": ("time", "species", "x", "y"),
        "potential": ("time", "x", "y"),
        "solid": ("x", "y"),
        "total_current": ("step", "terminal"),
        "terminal_potential": ("step", "terminal"),
        "valence": ("species",),
        "current_density_x": ("time", "x_face", "y"),
        "current_density_y": ("time", "x", "y_face"),
        "flux_x": ("time", "species", "x_face", "y"),
        "flux_y": ("time", "species", "x", "y_face"),
        **dict.fromkeys(("step_time", "energy", "iterations"), ("step",)),
        **dict.fromkeys(("mass", "min_concentration"), ("step", "species")),
        **dict.fromkeys(("current", "charge"), ("step", "terminal")),
        "inflow": ("step", "species", "terminal"),
    }
    assert result.species.values.tolist() == NAMES
    assert result.x.values == pytest.approx([-0.4, -0.2, 0, 0.2, 0.4])
    assert (result.iterations[0], result.attrs["backend"]) == (0, "numpy")
    assert result.attrs["package_version"] == pnp.__version__
    again = pnp.run(pnp.Case(**json.loads(result.attrs["case"])), backend="numpy")
    assert (again.concentration == result.concentration).all()


@pytest.mark.parametrize("cells", [[5], [5, 3], [5, 3, 7]])
def test_vtk_reads_the_export_back(tmp_path, cells):
    result = pnp.run(odd_case(cells), tmp_path / "a.zarr")
    assert cli("export", tmp_path / "a.zarr", "-o", tmp_path / "vtk").returncode == 0
    entries = list(ElementTree.parse(tmp_path / "vtk" / "fields.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == [0, 0.01, 0.02]
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(tmp_path / "vtk" / entries[-1].get("file")))
    reader.Update()
    image = reader.GetOutput()
    assert image.GetBounds()[: 2 * len(cells)] == pytest.approx(
        [-0.5, 0.5, -0.5, 1.5, -0.5, 2.5][: 2 * len(cells)]
    )

    def array(name):
        return vtk_to_numpy(image.GetCellData().GetArray(name))

    assert (array("potential") == result.potential[-1].values.ravel("F")).all()
    assert (array("solid") == result.solid.values.ravel("F")).all()
    for index, name in enumerate(NAMES):
        assert (
            array(f"concentration_{name}") == result.concentration[-1, index].values.ravel("F")
        ).all()
        faces = result.flux_x[-1, index].values
        assert (array(f"flux_{name}")[:, 0] == ((faces[1:] + faces[:-1]) / 2).ravel("F")).all()

    with (tmp_path / "vtk" / "history.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert all(heading[0].isalpha() for heading in rows[0])
    assert [float(row[f"mass_{NAMES[0]}"]) for row in rows] == result.mass[:, 0].values.tolist()
    assert cli("export", tmp_path / "a.zarr", "-o", tmp_path / "vtk").returncode == 2
    assert cli("export", tmp_path / "a.zarr", "-o", tmp_path / "vtk", "--overwrite").returncode == 0


def test_a_sweep_exports_its_curve_with_units(tmp_path):
    result = pnp.sweep(
        example("bipolar_membrane"), "boundary.x_low.potential", [0.1, 0.2], tmp_path / "a.zarr"
    )
    cli("export", tmp_path / "a.zarr", "-o", tmp_path)
    table = list(csv.DictReader((tmp_path / "history.csv").read_text().splitlines()))
    assert [row["point (V)"] for row in table] == ["0.1", "0.2"]
    assert float(table[1]["current_x_low (A/m^2)"]) == result.current[1, 0]


SOLVES = {
    "run": pnp.run,
    "steady": pnp.steady,
    "sweep": lambda case, out: pnp.sweep(case, "boundary.x_low.potential", [1, 2], out),
}


@pytest.mark.parametrize("cells", [[5], [5, 3], [5, 3, 7], [5, 1, 1]])
@pytest.mark.parametrize("kind", SOLVES)
def test_every_kind_of_result_plots(tmp_path, kind, cells):
    SOLVES[kind](odd_case(cells), tmp_path / "a.zarr")
    assert cli("plot", tmp_path / "a.zarr", "-o", tmp_path / "a.png").returncode == 0
    pixels = matplotlib.image.imread(tmp_path / "a.png")[..., :3]
    grey = (abs(pixels - matplotlib.colors.to_rgb(SOLID)).max(axis=2) < 1e-3).mean()
    assert (np.ptp(pixels, axis=2) > 0.2).mean() > 1e-3
    assert (grey > 0.002) == (cells[1:2] == [3])  # solids show in slices


def test_plots_carry_units_and_refuse_what_is_no_result(tmp_path):
    pnp.run(example("double_layer", {"time.end": 0.1}), tmp_path / "a.zarr")
    cli("plot", tmp_path / "a.zarr", "-o", tmp_path / "a.svg")
    text = (tmp_path / "a.svg").read_text()
    assert all(label in text for label in ("x (nm)", "potential (mV)", "time (us)", "A/m^2)"))
    assert cli("plot", tmp_path / "a.zarr", "-o", tmp_path / "a.doc").returncode == 2
    assert "no saved gpu-pnp result" in cli("plot", tmp_path, "-o", tmp_path / "b.png").stderr


@pytest.mark.parametrize(("command", "out"), [("plot", "a.png"), ("export", "vtk")])
@pytest.mark.parametrize("chunk", ["potential/0.0", "energy/0"])
def test_a_damaged_result_is_called_so(tmp_path, command, out, chunk):
    pnp.run(odd_case([5]), tmp_path / "a.zarr")
    (tmp_path / "a.zarr" / chunk).write_text("nothing that decodes as a chunk")
    done = cli(command, tmp_path / "a.zarr", "-o", tmp_path / out)
    assert (done.returncode, "is damaged" in done.stderr) == (2, True)


@pytest.mark.long
def test_saving_plotting_and_exporting_never_hold_the_whole_series(tmp_path):
    def peak(frames, attempt=0):
        out = tmp_path / f"{frames}_{attempt}.zarr"
        case = properties_case(200, time__dt=1e-6, time__end=frames * 1e-6, output__every=1e-6)
        peaks = []
        for work in (
            lambda: pnp.run(case, out, backend="cpu"),
            lambda: cli("plot", out, "-o", tmp_path / "a.png"),
            lambda: cli("export", out, "-o", tmp_path / "vtk", "--overwrite"),
        ):
            tracemalloc.start()
            work()
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        return np.array(peaks)

    series = 16 * 3 * 200**2 * 8
    # The tracer also sees the interpreter's own tables grow. A series that is held shows each time.
    assert (-peak(2) + np.minimum(peak(16), peak(16, 1)) < series / 4).all()
