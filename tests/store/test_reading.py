"""A Dataset shows its own result, whole, or says why not."""

import json
import os
import pickle
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import gpu_pnp as pnp
from gpu_pnp.case.readers import chunks
from support import cell, cli, write_example

VOLTAGE = "boundary.x_low.potential"


@pytest.mark.parametrize("study", [pnp.steady, pnp.converge])
def test_overwriting_leaves_earlier_datasets_as_they_were(tmp_path, study):
    cases = [cell(31, 6, voltage) for voltage in (0.1, 0.2, 0.3)]
    found = [study(case, tmp_path / "r.zarr", overwrite=True).potential for case in cases]
    assert [float(each[0, 0]) for each in found] == pytest.approx([0.1, 0.2, 0.3], rel=0.1)
    assert (pickle.loads(pickle.dumps(found[0])) == found[0]).all()


def test_what_could_not_be_kept_is_an_error(tmp_path):
    out, case = tmp_path / "r.zarr", cell(2001, 6, 0.1)
    first = pnp.steady(case, out)
    with mock.patch.object(chunks, "MOST_KEPT", 5000):
        second = pnp.steady(case.updated({VOLTAGE: 0.2}), out, overwrite=True)
    assert float(first.charge[0, 0]) == pytest.approx(0.2, rel=1e-3)
    with pytest.raises(pnp.InputError, match=r"has been replaced .* its potential is gone"):
        first.potential.load()
    with mock.patch("gpu_pnp.case.readers.chunks.keep_open_datasets"):  # as another process would
        pnp.steady(case, out, overwrite=True)
    with pytest.raises(pnp.InputError, match="has been replaced"):
        second.charge.load()


@pytest.mark.parametrize("chunk", ["potential/1.0", "energy/0", "solid/0"])
def test_a_lost_chunk_is_an_error(tmp_path, chunk):
    case = cell(9, 3, 1, time={"end": 0.1, "dt": 0.1}).updated({"medium.solid": "x < 0.4"})
    result = pnp.run(case, out := tmp_path / "r.zarr")
    (out / chunk).unlink()
    with pytest.raises(pnp.InputError, match=f"damaged: the chunk {chunk} is missing"):
        result.load()
    for command in (("export", out, "-o", tmp_path / "e"), ("plot", out, "-o", tmp_path / "a.png")):
        done = cli(*command)
        assert (done.returncode, chunk in done.stderr) == (2, True)
    assert not (tmp_path / "e").exists()
    with pytest.warns(pnp.PnpWarning, match="what that held stays lost"):
        pnp.run(case.updated({"time.end": 0.2}), out, resume=True)


def test_the_summary_after_a_resume_covers_the_whole_run(tmp_path):
    def summary(out, end, *more):
        changes = "time.dt=0.5", f"time.end={end}", f"{VOLTAGE}=50*(t < 1.2)"
        options = [part for change in changes for part in ("--set", change)]
        done = cli("run", case, "-o", tmp_path / out, *options, "--json", *more)
        return {key: json.loads(done.stdout)[key] for key in ("iterations", "min_concentration")}

    case = write_example(tmp_path, "double_layer")
    summary("parts.zarr", 3)
    assert summary("parts.zarr", 4, "--resume") == summary("whole.zarr", 4)


def test_a_failed_point_shows_no_fluxes_of_a_killed_run(tmp_path):
    out, case = tmp_path / "r.zarr", cell(41, 6, 0, volume=0.1, output={"flux": True})
    pnp.sweep(case, VOLTAGE, [1], out)
    (out / "flux_x" / "1.0.0").write_bytes((out / "flux_x" / "0.0.0").read_bytes())
    with pytest.warns(pnp.PnpWarning, match="failed"):
        pnp.sweep(case, VOLTAGE, [1, 5000], out, resume=True)
    failed = xr.open_zarr(out).isel(point=1)
    assert np.isnan(failed.flux_x).all() and np.isnan(failed.current_density_x).all()


def test_all_that_a_commit_refers_to_is_on_the_medium_before_it(tmp_path):
    out, replace, fsync = tmp_path / "r.zarr", Path.replace, os.fsync
    flushed, commits = set(), []

    def version(status):
        return status.st_ino, status.st_mtime_ns

    def flushing(descriptor):
        flushed.add(version(os.fstat(descriptor)))
        fsync(descriptor)

    def replacing(path, target):
        if target.exists():
            assert version(path.stat()) in flushed, target
        if target == out / ".zmetadata":
            commits.append([p for p in out.rglob("*") if version(p.stat()) not in flushed])
        return replace(path, target)

    with mock.patch.object(os, "fsync", flushing), mock.patch.object(Path, "replace", replacing):
        pnp.run(cell(9, 3, 1, time={"end": 0.3, "dt": 0.1}), out, checkpoint_seconds=0)
    assert len(commits) == 4
    assert {path.name for unflushed in commits for path in unflushed} <= {".lock"}
