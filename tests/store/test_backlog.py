"""Saving while the steps go on."""

import errno
import shutil
import threading
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import gpu_pnp as pnp
from gpu_pnp.backends.selection import open_backend
from gpu_pnp.simulation.transient import Transient
from gpu_pnp.store.backlog import Backlog
from gpu_pnp.store.flushing import Files
from support import cell

CASE = cell(23, 5, 2.0, time={"end": 0.8, "dt": 0.1}, output={"every": 0.1, "flux": True})


@pytest.fixture
def in_background():
    with mock.patch.object(Backlog, "suited_to", lambda backend: Backlog(2**20)):
        yield


def writing_fields(instead):
    """`instead` is called before each chunk of a field or a checkpoint is written."""
    write = Files.write

    def watched(files, key, content):
        if key.startswith(("potential/", "concentration/", "fields/")) and "/." not in key:
            instead(key)
        write(files, key, content)

    return mock.patch.object(Files, "write", watched)


def test_only_a_gpu_saves_in_the_background(gpu):
    threads = []
    for name in ("numpy", "cuda"):
        backlog = Backlog.suited_to(open_backend(name))
        backlog.add(lambda: threads.append(threading.current_thread()))
        backlog.finish()
    assert [each is threading.current_thread() for each in threads] == [True, False]


def test_copies_wait_for_room_and_keep_their_values():
    backlog, values, seen, gate = Backlog(3 * 1024), np.zeros(128), [], threading.Semaphore(0)
    backend = open_backend("numpy")

    def produce():
        for number in range(9):
            values[:] = number
            backlog.add_copy(backend, values, lambda part: gate.acquire() and seen.append(part[0]))
        backlog.finish()

    producer = threading.Thread(target=produce)
    producer.start()
    for number in range(9):
        assert backlog.added <= number + 3
        gate.release()
        while len(seen) <= number:
            producer.join(0.001)
    producer.join()
    assert seen == list(range(9))


def test_steps_go_on_while_the_disk_is_busy_and_a_kill_then_loses_only_those(
    tmp_path, in_background
):
    out, is_free, step = tmp_path / "a.zarr", threading.Event(), Transient.step
    is_free.set()

    def stepping(sim):
        if sim.steps == 3:
            is_free.clear()
        if sim.steps == 7:
            shutil.copytree(
                out, tmp_path / "killed.zarr", ignore=shutil.ignore_patterns("*.partial")
            )
            is_free.set()
        step(sim)

    def wait(key):
        assert is_free.wait(60), "the steps waited for the disk"

    with mock.patch.object(Transient, "step", stepping), writing_fields(wait):
        found = pnp.run(CASE, out)
    expected = pnp.run(CASE)
    killed = xr.open_zarr(tmp_path / "killed.zarr")
    assert 1 <= killed.sizes["time"] <= 4
    xr.testing.assert_equal(killed.concentration, expected.concentration[: killed.sizes["time"]])
    for result in (found, pnp.run(CASE, tmp_path / "killed.zarr", resume=True)):
        xr.testing.assert_equal(result, expected)


@pytest.mark.parametrize("room", [4, 9, 14, 23, 30])
def test_a_full_disk_is_reported_and_what_was_committed_resumes(tmp_path, in_background, room):
    keys = []

    def fill(key):
        keys.append(key)
        if len(keys) >= room:
            raise OSError(errno.ENOSPC, "No space left on device")

    with writing_fields(fill), pytest.raises(pnp.InputError, match=r"No space.*intact"):
        pnp.run(CASE, tmp_path / "a.zarr", checkpoint_seconds=0)
    assert np.isfinite(xr.open_zarr(tmp_path / "a.zarr").concentration).all()
    xr.testing.assert_equal(pnp.run(CASE, tmp_path / "a.zarr", resume=True), pnp.run(CASE))
