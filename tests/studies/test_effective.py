"""Porosity, tortuosity factors, conductivity and transference numbers."""

import csv
import json

import numpy as np
import pytest
import tifffile

import gpu_pnp as pnp
from support import cli, coarse, example, salt

TRACER = [{"name": "a", "valence": 0, "initial": 1}]
BATH = {"potential": 0, "concentration": {"plus": 1, "minus": 1}}


def strip():
    """TauFactor's test: 0 is the pore."""
    voxels = np.full((20, 21, 21), 255, np.uint8)
    for i in range(20):
        voxels[i, i : i + 2, i : i + 2] = 0
    return voxels


@pytest.mark.parametrize("axes", ["xyz", "zyx"])
def test_a_scan_needs_no_case_file(tmp_path, axes):
    tifffile.imwrite(tmp_path / "scan.tif", strip(), photometric="minisblack")
    done = cli("effective", tmp_path / "scan.tif", "--labels", 0, "--axes", axes, "--json")
    summary = json.loads(done.stdout)
    assert summary["porosity"] == pytest.approx(4 / 21**2)
    assert summary["tortuosity_factor"][axes[0]] == pytest.approx(7.51667, rel=1e-4)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_blocked_direction_is_reported_as_such(tmp_path, dtype):
    voxels = np.zeros((7, 11, 5), np.uint8)
    voxels[:, 4] = 9
    np.save(tmp_path / "a.npy", voxels)
    command = (
        "effective",
        tmp_path / "a.npy",
        "--threshold",
        "0,5",
        "--set",
        f"solver.dtype={dtype}",
    )
    rows = [line.split() for line in cli(*command, "-o", tmp_path / "a.zarr").stdout.splitlines()]
    assert rows[1:4] == [["x", "1"], ["y", "blocked"], ["z", "1"]]
    assert cli("plot", tmp_path / "a.zarr", "-o", tmp_path / "a.png").returncode == 0
    cli("export", tmp_path / "a.zarr", "-o", tmp_path)
    row = list(csv.DictReader((tmp_path / "effective.csv").read_text().splitlines()))[1]
    assert (row["axis"], row["blocked"], row["tortuosity_factor"]) == ("y", "True", "inf")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "--labels 0"),
        (["--labels", 1], "holds the labels 0, 255"),
        (["--labels", "a"], "--labels"),
    ],
)
def test_a_scan_without_its_pores_is_refused(tmp_path, options, cause):
    np.save(tmp_path / "a.npy", strip())
    done = cli("effective", tmp_path / "a.npy", *options)
    assert done.returncode == 2
    assert cause in done.stderr


@pytest.mark.parametrize(
    ("fraction", "expected"), [(0.125, 0.82345), (0.343, 0.55557), (0.45, 0.43272)]
)
def test_a_periodic_array_of_spheres(compiled, fraction, expected):
    radius = (3 * fraction / (4 * np.pi)) ** (1 / 3)
    case = pnp.Case(
        grid={"cells": [31, 32, 33], "origin": -0.5},
        medium={"kappa": 1},
        species=[*salt(2.0), *TRACER],
        solid=[{"name": "ball", "region": f"hypot(x, y, z) < {radius}"}],
    )
    found = pnp.effective(case.updated({"species.minus.diffusivity": 3}), backend=compiled)
    assert found.porosity == pytest.approx(1 - fraction, rel=1e-3)
    np.testing.assert_allclose(found.conductivity, 8 * expected, 1e-3)
    np.testing.assert_allclose(found.tortuosity_factor, (1 - fraction) / expected, 1e-3)
    np.testing.assert_allclose(found.transference, [[0.25, 0.75, 0]] * 3)


def test_a_periodic_direction_that_no_pore_winds_round_is_blocked(backend):
    """The pore touches both ends of y, but does not join up across them."""
    solid = np.ones((9, 7), bool)
    solid[1, :4] = solid[1:5, 3] = solid[4, 3:] = False
    case = pnp.Case(grid={"cells": [9, 7]}, medium={"kappa": 1, "solid": solid}, species=TRACER)
    assert pnp.effective(case, backend=backend).blocked.all()
    walled = pnp.effective(case.updated({"boundary.y_low": {}}), axis="y", backend=backend)
    resistance = 7 * (9 / 7) + 3 * (7 / 9)
    assert walled.tortuosity_factor.item() == pytest.approx(10 / 63 * resistance)


def test_a_charged_slit_conducts_as_grahame_and_bikerman_say():
    """In a wide slit each wall adds 2 Debye lengths times (exp(-q zeta / 2) - 1) of each ion."""
    zeta, width = -2.0, 40
    case = pnp.Case(
        grid={
            "size": [3, width],
            "x": {"cells": 5},
            "y": {"finest": 0.02, "at": [0, width], "growth": 1.05},
        },
        medium={"kappa": 2},
        species=salt(),
        boundary={"y_low": {"surface_charge": 4 * np.sinh(zeta / 2)}, "y_high": BATH},
    )
    found = pnp.effective(case, axis="x")
    carried = 1 + 2 * np.expm1(-np.array([1, -1]) * zeta / 2) / width
    assert found.conductivity.item() == pytest.approx(carried.sum(), rel=1e-4)
    np.testing.assert_allclose(found.transference[0], carried / carried.sum(), 1e-4)


@coarse
def test_a_charged_pore_has_the_slope_of_its_curve_at_no_bias():
    case = example("nanopore", {"grid.x.finest": 0.3, "grid.r.finest": 0.3})
    with pytest.warns(pnp.PnpWarning, match="bias is ignored"):
        found = pnp.effective(case)
    inflow = (
        pnp.sweep(case, "boundary.x_low.potential", [-0.01, 0.01]).inflow[..., 0].diff("point")[0]
    )
    conductance = 96485.33 * float(abs(inflow).sum()) / 2e-5
    assert found.conductivity.item() == pytest.approx(
        conductance * 32e-9 / (np.pi * 13.54e-9**2), rel=1e-3
    )
    np.testing.assert_allclose(found.transference[0], abs(inflow) / abs(inflow).sum(), 2e-3)


@pytest.mark.parametrize(
    ("changes", "axis", "cause"),
    [
        ({}, "y", "Choose among x"),
        ({"species.plus.source": 1}, None, "species.plus.source: keeps the case from equilibrium"),
        (
            {"boundary.x_low.concentration": {"plus": 2, "minus": 2}},
            None,
            "flows between the reservoirs",
        ),
    ],
)
def test_what_has_no_linear_response_is_refused(changes, axis, cause):
    case = pnp.Case(
        grid={"cells": 9},
        medium={"kappa": 1},
        species=salt(),
        boundary={"x_low": BATH, "x_high": BATH},
    )
    with pytest.raises(pnp.InputError, match=cause):
        pnp.effective(case.updated(changes), axis=axis)
