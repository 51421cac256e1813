"""The command line: streams, exit codes and the choice of backend."""

import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest

import gpu_pnp as pnp
from gpu_pnp.cli.cases import parse_vary
from gpu_pnp.examples import example_names
from support import HAS_GPU, PROGRAM, cli, process, write_example

SHORT = ["--set", "time.dt=0.05", "--set", "time.end=0.2"]


@pytest.fixture
def case(tmp_path):
    return write_example(tmp_path, "double_layer")


def test_help_imports_no_heavy_library():
    done = process(sys.executable, "-X", "importtime", "-m", "gpu_pnp", "--help")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {
        "numpy",
        "scipy",
        "pydantic",
        "pint",
        "xarray",
        "zarr",
        "cupy",
        "matplotlib",
    }
    assert all(command in done.stdout for command in ("run", "sweep", "doctor", "bench"))


def test_a_serial_run_imports_no_mpi_and_prints_json_alone(case, tmp_path):
    command = ["-X", "importtime", "-m", "gpu_pnp", "run", case, "-o", tmp_path / "a", "--json"]
    done = process(sys.executable, *command, *SHORT)
    summary = json.loads(done.stdout)
    assert (summary["steps"], summary["time"], summary["units"]["time"]) == (4, 0.2, "us")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert not imported & {"mpi4py", "xarray", "pandas", "matplotlib"}
    assert f"Using backend {summary['backend']}" in done.stderr


def test_a_first_run_says_that_it_compiles_and_a_second_does_not(tmp_path):
    program = "from gpu_pnp.backends.cpu import CpuBackend; CpuBackend()"
    environment = os.environ | {"GPU_PNP_CACHE": str(tmp_path)}
    options = {"env": environment, "capture_output": True, "text": True, "timeout": 200}
    first, second = (subprocess.run([sys.executable, "-c", program], **options) for _ in range(2))
    assert first.stderr == f"Compiling kernels for this processor. They are kept in {tmp_path}.\n"
    assert (second.returncode, second.stderr) == (0, "")


def test_a_terminal_gets_a_progress_bar(case, tmp_path):
    ours, theirs = pty.openpty()
    command = [*PROGRAM, "run", str(case), "-o", str(tmp_path / "a")]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs, env=environment):
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError, match="Input/output"):  # the terminal closes
            while True:
                shown += os.read(ours, 4096)
    os.close(ours)
    assert b"100%" in shown
    assert b"t = 50 us" in shown


def test_examples_are_listed_and_printed():
    assert [line.split()[0] for line in cli("example").stdout.splitlines()] == example_names()
    assert cli("example", "Double-Layer").stdout.startswith("# A double layer")
    assert cli("example", "../version").returncode == 2


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (["--set", "time.ed=1"], 2, "double_layer.toml: time.ed: unknown key. Did you mean 'end'?"),
        (
            ["--set", "species.Na.initial=x - 50"],
            2,
            "double_layer.toml: species.Na.initial: must not",
        ),
        (["--set", "time.dt"], 2, "KEY=VALUE"),
        (["--backend", "opencl"], 2, "Unknown backend"),
        (["--resume", "--overwrite"], 2, "contradict"),
        (
            [*SHORT, "--set", "solver={preconditioner='jacobi', max_iterations=3}"],
            3,
            "not converge",
        ),
    ],
)
def test_exit_codes(case, tmp_path, options, code, message):
    done = cli("run", case, "-o", tmp_path / "a.zarr", *options)
    assert (done.returncode, done.stdout) == (code, "")
    assert message in done.stderr
    assert (tmp_path / "a.zarr").exists() == (code == 3)


@pytest.mark.skipif(HAS_GPU, reason="needs a machine without a GPU")
def test_without_a_gpu(case, tmp_path):
    done = cli("run", case, "-o", tmp_path / "a", "--backend", "cuda")
    assert done.returncode == 2
    assert "no NVIDIA driver" in done.stderr
    assert "not cuda: no NVIDIA driver" in cli("check", case).stderr


def test_without_cupy_the_command_that_mends_it_is_given(case, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert "pip install '.[cuda1" in cli("check", case, "--backend", "cuda").stderr
    assert cli("doctor", "--compile").returncode == 2


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_compiler(case, tmp_path, monkeypatch, compiler):
    monkeypatch.setenv("CXX", compiler)
    monkeypatch.setitem(sys.modules, "cupy", None)
    done = cli("run", case, "-o", tmp_path / "a", *SHORT)
    assert done.returncode == 0
    assert "numpy backend" in done.stdout
    assert done.stderr.count("apt install g++") == 1
    with pytest.warns(pnp.PnpWarning, match="more slowly than this machine could"):
        assert pnp.Simulation(pnp.load_case(case)).backend == "numpy"
    assert cli("check", case, "--backend", "cpu").returncode == 2


def test_check_and_run_give_the_same_warnings(case, tmp_path):
    wide = ["grid.size=['100 um']", "grid.cells=[256]", "species.*.initial=1", "time={end=1, dt=1}"]
    options = [part for setting in wide for part in ("--set", setting)]
    checked = cli("check", case, *options, "--json")
    report = json.loads(checked.stdout)
    assert report["debye_length"] == pytest.approx(9.650, rel=1e-3)
    assert report["cells_per_debye_length"] == pytest.approx(9.650 / 390.625, rel=1e-3)
    assert report["stable_dt"] == pytest.approx(9.650**2 / 1680, rel=2e-3)
    assert len(report["warnings"]) == 2
    ran = cli("run", case, *options, "-o", tmp_path / "a")
    assert all(
        warning in ran.stderr and warning in checked.stderr for warning in report["warnings"]
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a.b=-0.3:0.3:7", ("a.b", [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3], None)),
        ("a=1e-9:3e-9:3 m^2/s", ("a", [1e-9, 2e-9, 3e-9], "m^2/s")),
        ("a=1, 10,100 mM", ("a", [1, 10, 100], "mM")),
    ],
)
def test_vary(text, expected):
    key, values, unit = expected
    assert parse_vary([text]) == ({key: values}, None, [unit])


def test_sweep_reports_a_failed_point_with_exit_3(case, tmp_path):
    closed = ["--set", "boundary.x_high.concentration={}", "-o", tmp_path / "a.zarr"]
    done = cli("sweep", case, "--vary", "species.*.source=0,1e3,0 mM/s", *closed)
    assert done.returncode == 3
    assert "1 of 3 points failed" in done.stderr
    assert [line.split()[-1] == "failed" for line in done.stdout.splitlines()[1:4]] == [
        False,
        True,
        False,
    ]
    for vary in ("boundary.x_low.potential=1:2", "grid.cells=3,4", "medium.colour=1,2"):
        assert cli("sweep", case, "--vary", vary, "-o", tmp_path / "b.zarr").returncode == 2


def test_a_sweep_without_terminals_lists_energies(tmp_path):
    case = write_example(tmp_path, "charges3d")
    uniform = ["--set", "medium.fixed_charge=0", "--set", "grid.cells=[3]"]
    done = cli("sweep", case, *uniform, "--vary", "species.*.initial=2,3", "-o", tmp_path / "a")
    energies = [float(line.split()[1]) for line in done.stdout.splitlines()[1:3]]
    assert energies == pytest.approx([4 * np.log(2), 6 * np.log(3)])
