"""Programs and stored results of the second release, commit 02c6186, keep working."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import gpu_pnp as pnp
from release.comparison import assert_kept
from release.second import program
from release.second.program import CELL, CURRENT, CURRENTS, FREQUENCIES, HERE, PORE
from support import cli, ignoring

ANSWERS = json.loads((HERE / "answers.json").read_text())
# That release met a given current to 1e-7 in each step, and solved an impedance to 1e-5.
# It left out the half cell before a capacitance, which moves these answers by up to 3e-4.
TOLERANCES = {"given_currents": 1e-6, "capacitances": 5e-4, "studies": 1e-5, "commands": 1e-5}
KINDS = ["steady", "sweep", "converge", "impedance", "effective", "unbroken", "interrupted"]


@pytest.mark.parametrize("part", program.PARTS, ids=lambda part: part.__name__)
def test_a_released_program_gives_the_released_answers(part, tmp_path, released_steps):
    tolerance = TOLERANCES.get(part.__name__, 1e-7)
    assert_kept(program.answer(part, tmp_path), ANSWERS[part.__name__], tolerance)


@pytest.fixture
def stores(tmp_path):
    shutil.unpack_archive(HERE / "stores.zip", tmp_path)
    with ignoring("Debye"):
        yield tmp_path


def opened(stores, name):
    return xr.open_zarr(stores / f"{name}.zarr").load()


@pytest.mark.parametrize("name", KINDS)
def test_a_released_store_opens_plots_and_exports(stores, name):
    path, result = stores / f"{name}.zarr", opened(stores, name)
    assert result.attrs["format_version"] == 2
    assert np.isfinite(result.porosity if name == "effective" else result.concentration).all()
    assert cli("plot", path, "-o", stores / "a.png").returncode == 0
    assert (stores / "a.png").stat().st_size > 10_000
    assert cli("export", path, "-o", stores / "out").returncode == 0
    assert list((stores / "out").glob("*.csv"))


@pytest.mark.parametrize("scheme", ["second-order", None])
def test_an_interrupted_run_with_a_capacitance_a_reaction_and_a_current_resumes(stores, scheme):
    old, whole = opened(stores, "interrupted"), opened(stores, "unbroken")
    assert old.attrs["status"] == "interrupted"
    case = pnp.load_case(CELL, {"time.scheme": scheme})
    within = 1e-4 if scheme else case.time.tolerance  # Another scheme takes other steps.
    resumed = pnp.run(case, stores / "interrupted.zarr", resume=True)
    assert resumed.attrs["status"] == "complete"
    xr.testing.assert_equal(resumed.energy[: old.sizes["step"]], old.energy)
    # That release counted the layer's ions with those of the first cell.
    xr.testing.assert_allclose(resumed.concentration[..., 1:], whole.concentration[..., 1:], within)
    xr.testing.assert_allclose(resumed.mass[-1], whole.mass[-1], 1e-4)
    np.testing.assert_allclose(resumed.total_current.sel(terminal="x_low")[1:], -1.5, 1e-4)
    np.testing.assert_allclose(resumed.terminal_potential[-1], whole.terminal_potential[-1], within)


def test_a_sweep_of_currents_and_a_spectrum_gain_further_points(stores):
    case, answers = pnp.load_case(CELL), ANSWERS["capacitances"]
    old = opened(stores, "sweep")
    curve = pnp.sweep(case, CURRENT, CURRENTS, stores / "sweep.zarr", resume=True)
    xr.testing.assert_equal(curve.isel(point=slice(2)), old)
    np.testing.assert_allclose(curve.terminal_potential, answers["curve"], 1e-4)
    old = opened(stores, "impedance").impedance
    found = pnp.impedance(case, "x_low", FREQUENCIES, stores / "impedance.zarr", resume=True)
    xr.testing.assert_equal(found.impedance[:2], old)
    real, imaginary = np.array(answers["impedance"])
    np.testing.assert_allclose(found.impedance, real + 1j * imaginary, 5e-4)


def test_a_study_of_grids_goes_on_to_a_finer_one(stores):
    old = opened(stores, "converge")
    accuracy = 0.9 * float((old.current_error / abs(old.current_estimate))[0])
    with ignoring("accuracy"):
        found = pnp.converge(
            pnp.load_case(PORE), stores / "converge.zarr", accuracy=accuracy, resume=True
        )
    assert found.sizes["grid"] > old.sizes["grid"]
    xr.testing.assert_equal(found.grid_current[: old.sizes["grid"]], old.grid_current)
    assert abs(found.current_estimate - old.current_estimate)[0] < old.current_error[0]
