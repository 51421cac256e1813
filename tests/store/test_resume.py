"""Nothing is lost: kills, signals, failures, full disks and other writers."""

import errno
import itertools
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import gpu_pnp as pnp
from gpu_pnp.parallel.communicator import Communicator
from gpu_pnp.store.folder import claim
from gpu_pnp.store.zarr_store import committed_attributes
from gpu_pnp.studies import run as run_study
from support import PROGRAM, cell, cli, coarse, process, write_example

VOLTAGE = "boundary.x_low.potential"


def device(**time):
    case = cell(
        9, 3, "1 + t" if time else 1, time=time or None, output={"every": 0.2, "flux": True}
    )
    return case.updated({"grid": {"cells": [9, 5], "size": [3, 2]}, "medium.solid": "x + y < 1"})


def assert_same(found, expected):
    xr.testing.assert_equal(found, expected)
    assert found.attrs["status"] == "complete"


def snapshots(solve, out, every):
    """Copies of the folder as a kill would leave it, before each of a sample of file renames."""
    copies, count, replace = [], itertools.count(), Path.replace

    def observed(path, target):
        if out in path.parents and next(count) % every == 0:
            copies.append(out.with_name(f"killed-{len(copies)}.zarr"))
            shutil.copytree(out, copies[-1])
        return replace(path, target)

    with (
        mock.patch.object(Path, "replace", observed),
        mock.patch.object(run_study, "_COMMIT_SHARE", 1e9),
    ):
        return solve(out).load(), copies


def check_kills(solve, tmp_path, every):
    whole, copies = snapshots(solve, tmp_path / "whole.zarr", every)
    assert len(copies) > 5
    for copy in copies:
        if committed_attributes(copy) is not None:
            partial = xr.open_zarr(copy)
            sizes = {dim: slice(size) for dim, size in partial.sizes.items()}
            xr.testing.assert_equal(partial, whole.isel(sizes))
        assert_same(solve(copy, resume=True), whole)


@pytest.mark.parametrize(
    ("scheme", "dt"),
    [*itertools.product(["semi-implicit", "implicit", "second-order"], [0.1, None]), (None, None)],
)
@pytest.mark.long
def test_a_run_killed_at_any_write_resumes_bit_for_bit(compiled, tmp_path, scheme, dt):
    case = device(end=0.6, dt=dt, scheme=scheme, tolerance=0.1)
    case = case if dt else case.updated({VOLTAGE: 1, "species.*.volume": 0.05})
    every = 11 if dt and scheme == "semi-implicit" else 37
    check_kills(lambda out, **more: pnp.run(case, out, backend=compiled, **more), tmp_path, every)


@coarse
@pytest.mark.long
def test_a_sweep_killed_at_any_write_resumes_bit_for_bit(compiled, tmp_path):
    def solve(out, **more):
        return pnp.sweep(device(), VOLTAGE, [1, 2, 3, 4], out, backend=compiled, **more)

    check_kills(solve, tmp_path, 27)


LONG = ["--set", "time.dt=0.05", "--set", "time.end=40", "--checkpoint-seconds", 0.05]


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    case = write_example(folder, "double_layer")
    assert cli("run", case, "-o", folder / "whole.zarr", *LONG[:4]).returncode == 0
    return case, xr.open_zarr(folder / "whole.zarr")


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
@pytest.mark.long
def test_a_real_signal(long_run, tmp_path, number):
    (case, whole), out = long_run, tmp_path / "out.zarr"
    command = [*PROGRAM, *map(str, ["run", case, "-o", out, *LONG])]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as running:
        while "checkpoint" not in (committed_attributes(out) or {}):
            assert running.poll() is None
            time.sleep(0.01)
        running.send_signal(signal.SIGSTOP)
        second = cli("run", case, "-o", out, "--overwrite")
        running.send_signal(number)
        running.send_signal(signal.SIGCONT)
        message = running.stderr.read()
    assert (second.returncode, "Another run is writing" in second.stderr) == (2, True)
    partial = xr.open_zarr(out)
    assert 0 < partial.step_time[-1] < 40
    if number != signal.SIGKILL:
        assert running.returncode == 128 + number
        assert "is saved" in message
        assert "Traceback" not in message
        assert (partial.attrs["status"], partial.time[-1]) == ("interrupted", partial.step_time[-1])
    assert cli("run", case, "-o", out, "--resume", *LONG[:4]).returncode == 0
    assert_same(xr.open_zarr(out), whole)


def test_resuming_with_a_later_end_on_another_backend(tmp_path):
    out, case = tmp_path / "out.zarr", device(end=0.4, dt=0.1)
    pnp.run(case.updated({"time.end": 0.2}), out, backend="numpy", resume=True)
    found, expected = pnp.run(case, out, backend="cpu", resume=True), pnp.run(case)
    xr.testing.assert_allclose(
        found.drop_vars("iterations"), expected.drop_vars("iterations"), atol=1e-8
    )
    assert_same(pnp.run(case, out, resume=True), found.load())
    with pytest.raises(pnp.InputError, match=r"time.end: is before the checkpoint"):
        pnp.run(case.updated({"time.end": 0.1}), out, resume=True)


def test_resuming_with_other_physics_names_the_key(tmp_path):
    def profile(height):
        return lambda x, y: height + 0 * x * y

    np.save(tmp_path / "d.npy", np.ones((9, 5)))
    fields = {
        "species.plus.diffusivity": {"file": tmp_path / "d.npy"},
        "species.minus.initial": profile(1),
    }
    case = device(end=0.1, dt=0.1).updated({**fields, "medium.fixed_charge": np.zeros((9, 5))})
    out = tmp_path / "out.zarr"
    before = pnp.run(case, out).load()
    for key, value in {
        "medium.kappa": 3,
        "species.minus.initial": profile(2),
        "medium.fixed_charge": np.ones((9, 5)),
        "boundary.x_high.concentration.plus": 2,
        "solver.mean": "harmonic",
    }.items():
        with pytest.raises(pnp.InputError, match=f"differs in {key}\\. "):
            pnp.run(case.updated({key: value}), out, resume=True)
    with pytest.raises(pnp.InputError, match="written by `run`"):
        pnp.steady(case, out, resume=True)
    assert_same(
        pnp.run(case.updated({"species.minus.initial": profile(1)}), out, resume=True), before
    )
    np.save(tmp_path / "d.npy", np.full((9, 5), 2.0))
    with pytest.raises(pnp.InputError, match=r"differs in species.plus.diffusivity"):
        pnp.run(case, out, resume=True)


def test_a_sweep_resumes_only_with_the_values_it_has_solved(tmp_path):
    out = tmp_path / "out.zarr"
    pnp.sweep(device(), VOLTAGE, [1, 2], out)
    with pytest.raises(pnp.InputError, match="start with the 2 values"):
        pnp.sweep(device(), VOLTAGE, [1, 3, 4], out, resume=True)
    assert_same(
        pnp.sweep(device(), VOLTAGE, [1, 2, 3], out, resume=True),
        pnp.sweep(device(), VOLTAGE, [1, 2, 3]),
    )


@pytest.mark.parametrize(
    ("source", "kind"), [("-100*(t > 0.35)", pnp.SolverError), ("sqrt(0.35 - t)", pnp.InputError)]
)
def test_a_failure_keeps_everything_up_to_the_last_good_step(tmp_path, source, kind):
    case, out = (
        device(end=1, dt=0.1).updated({"species.plus.source": source}),
        tmp_path / "out.zarr",
    )
    with pytest.raises(kind, match="All up to step 3"):
        pnp.run(case, out)
    saved, expected = xr.open_zarr(out), pnp.run(case.updated({"time.end": 3 * 0.1}))
    assert saved.attrs["status"] == "failed"
    for name in ("concentration", "potential", "energy"):
        xr.testing.assert_equal(saved[name], expected[name])


@pytest.mark.parametrize("room", [90, 105, 125])
def test_a_full_disk_leaves_a_result_that_opens_and_resumes(tmp_path, room):
    case, out = device(end=0.8, dt=0.1), tmp_path / "out.zarr"
    count, opened = itertools.count(), Path.open

    def filling(path, mode="r", *more, **options):
        if "w" in mode and out in path.parents and next(count) >= room:
            opened(path, mode).close()
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return opened(path, mode, *more, **options)

    with (
        mock.patch.object(Path, "open", filling),
        pytest.raises(pnp.InputError, match=r"No space.*intact"),
    ):
        pnp.run(case, out, checkpoint_seconds=0)
    assert np.isfinite(xr.open_zarr(out).concentration).all()
    assert_same(pnp.run(case, out, resume=True), pnp.run(case))


def test_a_damaged_checkpoint_is_refused(tmp_path):
    case, out = device(end=0.1, dt=0.1), tmp_path / "out.zarr"
    pnp.run(case, out)
    next(out.glob("checkpoint_?/fields/1.*")).unlink()
    with pytest.raises(pnp.InputError, match="checkpoint is damaged"):
        pnp.run(case.updated({"time.end": 1}), out, resume=True)


def test_what_may_be_replaced(tmp_path):
    case, out = device(end=0.1, dt=0.1), tmp_path / "new" / "out.zarr"
    with pytest.raises(pnp.InputError):
        pnp.run(case.updated({"species.plus.initial": "x - 2"}), out)
    assert not out.exists()
    first = pnp.run(case, out).load()
    (out / "notes.txt").write_text("mine")
    with pytest.raises(pnp.InputError, match="--overwrite"):
        pnp.run(case, out)
    with pytest.raises(pnp.InputError, match="must not be negative"):
        pnp.run(case.updated({"species.plus.initial": "x - 2"}), out, overwrite=True)
    with (
        claim(out, Communicator(), True, False),
        pytest.raises(pnp.InputError, match="Another run"),
    ):
        pnp.run(case, out, overwrite=True)
    assert_same(xr.open_zarr(out), first)
    assert "flux_x" not in pnp.steady(cell(7, 1, 1.0), out, overwrite=True)
    assert (out / "notes.txt").read_text() == "mine"
    assert not (out / "flux_x").exists()

    foreign = tmp_path / "foreign.zarr"
    xr.Dataset({"potential": ("x", [1.0])}).to_zarr(foreign, zarr_format=2)
    for path in (foreign, tmp_path, out / "notes.txt"):
        listing = sorted(tmp_path.rglob("*"))
        with pytest.raises(pnp.InputError, match="never replaced"):
            pnp.run(case, path, overwrite=True)
        assert sorted(tmp_path.rglob("*")) == listing


def test_resuming_keeps_the_chunks_that_another_release_chose(tmp_path):
    case, out = device(end=0.4, dt=0.1), tmp_path / "out.zarr"
    with mock.patch("gpu_pnp.store.zarr_store._CHUNK_VALUES", 12):
        pnp.run(case.updated({"time.end": 0.2}), out)
    assert_same(pnp.run(case, out, resume=True), pnp.run(case))


def test_plain_xarray_reads_a_result_without_a_warning(tmp_path):
    case = write_example(tmp_path, "double_layer")
    cli(
        "run",
        case,
        "-o",
        tmp_path / "a.zarr",
        "--set",
        "units.time=microseconds",
        "--set",
        "time.end=0.1",
    )
    script = "import xarray; r = xarray.open_zarr('a.zarr').load()"
    script += "; print(r.time.dtype, *r.species.values)"
    done = process(PROGRAM[0], "-W", "error", "-c", script, cwd=tmp_path)
    assert (done.stdout, done.stderr) == ("float64 Na Cl\n", "")


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_gets_a_warning(tmp_path, number):
    case = device(end=0.2, dt=0.1)
    with (
        mock.patch("fcntl.flock", side_effect=OSError(number, os.strerror(number))),
        pytest.warns(pnp.PnpWarning, match="has no locks"),
    ):
        found = pnp.run(case, tmp_path / "out.zarr")
    assert_same(found, pnp.run(case))
