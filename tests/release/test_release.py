"""Programs and stored results of release 0.1.0 keep working."""

import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr

import gpu_pnp as pnp
from release import program
from release.comparison import assert_kept
from release.program import DEVICE, HERE, VOLTAGE
from support import cli, ignoring

ANSWERS = json.loads((HERE / "answers.json").read_text())


@pytest.mark.parametrize("part", program.PARTS, ids=lambda part: part.__name__)
def test_a_released_program_gives_the_released_answers(part, tmp_path, released_steps):
    assert_kept(program.answer(part, tmp_path), ANSWERS[part.__name__])


@pytest.fixture
def stores(tmp_path):
    shutil.unpack_archive(HERE / "stores.zip", tmp_path)
    with ignoring("Debye"):
        yield tmp_path


@pytest.mark.parametrize("name", ["steady", "sweep", "interrupted"])
def test_a_released_store_opens_plots_and_exports(stores, name):
    path = stores / f"{name}.zarr"
    result = xr.open_zarr(path).load()
    assert result.attrs["format_version"] == 1
    assert np.isfinite(result.concentration).all()
    assert cli("plot", path, "-o", stores / "a.png").returncode == 0
    assert (stores / "a.png").stat().st_size > 10_000
    assert cli("export", path, "-o", stores / "out").returncode == 0
    frames = ElementTree.parse(stores / "out" / "fields.pvd").findall(".//DataSet")
    assert len(frames) == len(result.concentration)


@pytest.mark.parametrize(("scheme", "within"), [("second-order", 1e-5), (None, None)])
def test_a_released_interrupted_run_resumes(stores, scheme, within):
    old, whole = (xr.open_zarr(stores / f"{n}.zarr").load() for n in ("interrupted", "unbroken"))
    assert old.attrs["status"] == "interrupted"
    case = pnp.load_case(DEVICE, {"time.scheme": scheme})
    resumed = pnp.run(case, stores / "interrupted.zarr", resume=True)
    assert resumed.attrs["status"] == "complete"
    xr.testing.assert_equal(resumed.energy[: old.sizes["step"]], old.energy)
    xr.testing.assert_allclose(
        resumed.concentration, whole.concentration, within or case.time.tolerance
    )


def test_a_released_run_moves_by_less_than_its_tolerance(stores):
    whole, case = xr.open_zarr(stores / "unbroken.zarr").load(), pnp.load_case(DEVICE)
    xr.testing.assert_allclose(
        pnp.run(case).concentration, whole.concentration, case.time.tolerance
    )


def test_a_released_sweep_and_steady_state_resume(stores):
    case = pnp.load_case(DEVICE)
    old = xr.open_zarr(stores / "sweep.zarr").load()
    resumed = pnp.sweep(case, VOLTAGE, [5, 10, 15], stores / "sweep.zarr", resume=True)
    xr.testing.assert_equal(resumed.isel(point=slice(2)), old)
    steady = xr.open_zarr(stores / "steady.zarr").load()  # the gate is at 15 mV in the case
    np.testing.assert_allclose(resumed.charge[2], steady.charge[0], 1e-7)
    again = pnp.steady(case, stores / "steady.zarr", resume=True)
    np.testing.assert_allclose(again.concentration, steady.concentration, 1e-7)


def stored(name, tmp_path):
    shutil.unpack_archive(HERE / "format_1.zip", tmp_path)
    return pnp.load_case(HERE / "format_1.toml"), tmp_path / name


def test_a_stored_format_1_run_opens_and_resumes(tmp_path):
    case, out = stored("run.zarr", tmp_path)
    old, fresh = xr.open_zarr(out).load(), pnp.run(case)
    assert old.attrs["format_version"] == 1
    assert old.mass[0].values == pytest.approx([10e-9 * 10 * 4 / 5] * 2)  # 10 mM over 8 nm
    xr.testing.assert_allclose(old.concentration[-1], fresh.concentration[-1], rtol=1e-3)
    later = case.updated({"time.end": 40})
    resumed = pnp.run(later, out, resume=True)
    xr.testing.assert_equal(resumed.isel({dim: slice(n) for dim, n in old.sizes.items()}), old)
    xr.testing.assert_allclose(
        resumed.concentration[-1], pnp.run(later).concentration[-1], rtol=1e-3
    )


def test_a_stored_format_1_sweep_opens_and_resumes(tmp_path):
    case, out = stored("sweep.zarr", tmp_path)
    resumed = pnp.sweep(case, "boundary.x_low.potential", [10, 20, 30], out, resume=True)
    np.testing.assert_allclose(
        resumed.charge, pnp.sweep(case, "boundary.x_low.potential", [10, 20, 30]).charge, 1e-6
    )


def test_a_newer_format_is_refused(tmp_path):
    case, out = stored("run.zarr", tmp_path)
    content = json.loads((out / ".zmetadata").read_text())
    content["metadata"][".zattrs"]["format_version"] = 99
    (out / ".zmetadata").write_text(json.dumps(content))
    with pytest.raises(pnp.InputError, match="Upgrade gpu-pnp"):
        pnp.run(case, out, resume=True)
