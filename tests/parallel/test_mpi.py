"""The same cases under mpiexec."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr

import mpi_worker
from gpu_pnp.backends.host import thread_count
from gpu_pnp.store.zarr_store import committed_attributes
from support import PROGRAM, cli, process, write_example

MPIEXEC = shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)
pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="needs mpiexec")
SMALL = ["--set", "grid.cells=[23, 17, 19]"]


def mpi(ranks, *command, **options):
    return process(MPIEXEC, "-n", ranks, *command, timeout=280, **options)


def assert_agree(found, expected, tolerance=1e-7):
    found, expected = xr.open_zarr(found), xr.open_zarr(expected)
    assert found.sizes == expected.sizes
    for name in set(expected.data_vars) - {"iterations", "frequency_iterations", "current_noise"}:
        values = 1.0 * expected[name].values
        allowed = tolerance * abs(values[np.isfinite(values)]).max(initial=0) + (
            1e-30 if "units" in expected[name].attrs else 1e-11
        )
        np.testing.assert_allclose(found[name].values, values, 0, allowed, err_msg=name)


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    """Answers on one rank, each solved when it is first wanted."""
    return tmp_path_factory.mktemp("serial")


def check_against_serial(serial, folder, ranks, backend, *names, **options):
    done = mpi(
        ranks,
        sys.executable,
        "-m",
        "mpi4py",
        mpi_worker.__file__,
        folder,
        backend,
        *names,
        **options,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    for name in names or mpi_worker.jobs():
        if not (serial / f"{name}.zarr").exists():
            mpi_worker.solve_all(serial, "cpu", [name])
        tolerance = 1e-3 if name == "float32" else 1e-7
        assert_agree(folder / f"{name}.zarr", serial / f"{name}.zarr", tolerance)
        assert xr.open_zarr(folder / f"{name}.zarr").attrs["ranks"] == ranks
    return done.stdout


@pytest.mark.long
def test_two_ranks_agree_with_one(serial, tmp_path):
    check_against_serial(serial, tmp_path, 2, "cpu")


@pytest.mark.long
@pytest.mark.parametrize(
    ("ranks", "backend", "names"),
    [
        (3, "cpu", ["jacobi", "device", "deep multigrid", "shaped", "scan", "sites", "thin layer"]),
        (4, "cpu", ["spectral", "walls", "pores", "plane"]),
        (2, "numpy", ["spectral", "walls", "pores", "deep multigrid"]),
    ],
)
def test_uneven_splits_agree_with_one_rank(serial, tmp_path, ranks, backend, names):
    check_against_serial(serial, tmp_path, ranks, backend, *names)


@pytest.mark.long
@pytest.mark.parametrize("aware", [False, True])
def test_device_buffers_go_direct_or_through_pinned_memory(serial, tmp_path, aware):
    environment = os.environ | {"GPU_PNP_CUDA_AWARE_MPI": str(int(aware))}
    names = "spectral", "walls", "pores", "shaped", "long"
    seen = check_against_serial(serial, tmp_path, 2, "emulated", *names, env=environment)
    assert seen.split() == ["1", str(not aware), str(aware)]  # rank 1 took device 1


@pytest.mark.long
def test_a_checkpoint_resumes_on_another_number_of_ranks(tmp_path):
    case = write_example(tmp_path, "charges3d")
    options = [case, *SMALL, "--set", "output.every=0.003125", "--resume"]
    for ranks, steps in ((3, 2), (2, 4)):
        done = mpi(
            ranks,
            *PROGRAM,
            "run",
            *options,
            "-o",
            tmp_path / "a",
            "--set",
            f"time.end={steps / 640}",
        )
        assert (done.returncode, done.stdout.count("time taken"), done.stderr.count("Using")) == (
            0,
            1,
            1,
        )
    for out in ("a", "b"):
        assert (
            cli("run", *options, "-o", tmp_path / out, "--set", f"time.end={6 / 640}").returncode
            == 0
        )
    assert_agree(tmp_path / "a", tmp_path / "b")


@pytest.mark.parametrize(
    ("setting", "code", "message"),
    [
        ("grid.cells=[1, 9, 9]", 2, "2 ranks cannot share 1 planes"),
        ("grid.cels=1", 2, "Did you mean"),
        ("species.*.initial=1 - 2*(x > 0.9)", 2, "must not be negative"),
        ("species.*.source=-1e9*(x > 0.9)", 3, "would become negative"),
    ],
)
def test_an_error_ends_every_rank_with_one_message(tmp_path, setting, code, message):
    case = write_example(tmp_path, "charges3d")
    done = mpi(2, *PROGRAM, "run", case, "-o", tmp_path / "a", *SMALL, "--set", setting)
    assert done.returncode == code
    assert done.stderr.count("Error:") == 1
    assert message in done.stderr


FAILS_ON_ONE_RANK = """
from gpu_pnp.cli.app import main
from gpu_pnp.parallel.world import world
from gpu_pnp.simulation.transient import Transient

def step(self):
    raise MemoryError("planted")

if world().rank == 1:
    Transient.step = step
main()
"""


def test_a_failure_on_one_rank_alone_does_not_hang(tmp_path):
    case = write_example(tmp_path, "charges3d")
    done = mpi(
        2, sys.executable, "-c", FAILS_ON_ONE_RANK, "run", case, "-o", tmp_path / "a", *SMALL
    )
    assert done.returncode == 2
    assert done.stderr.count("Error:") == 1
    assert "Rank 1: Error: Out of memory (planted)" in done.stderr


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_signal_to_one_rank_ends_them_all(tmp_path, number):
    case, out = write_example(tmp_path, "charges3d"), tmp_path / "a"
    options = ["run", case, "-o", out, *SMALL, "--set", "time.end=1e3"]
    command = map(str, [MPIEXEC, "-n", 2, *PROGRAM, *options])
    with subprocess.Popen(list(command), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as job:
        while committed_attributes(out) is None:
            assert job.poll() is None
            time.sleep(0.05)
        family = psutil.Process(job.pid).children(recursive=True)
        ranks = [each for each in family if "gpu_pnp" in each.cmdline()]
        ranks[-1].send_signal(number)
        message = job.communicate(timeout=60)[1].decode()
    assert job.returncode != 0
    assert psutil.wait_procs(ranks, 10)[1] == []
    assert message.count("Interrupted") == (number == signal.SIGTERM)
    assert np.isfinite(xr.open_zarr(out).concentration).all()


def test_ranks_on_one_host_share_its_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 12)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(12)), raising=False)
    assert [thread_count(ranks) for ranks in (1, 2, 5, 24)] == [12, 6, 2, 1]
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1, 2})  # bound by the launcher
    assert thread_count(2) == 3
