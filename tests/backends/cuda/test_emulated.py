"""The real `cuda` backend and the unchanged kernels, on the emulated GPU."""

import json
import math
import os
import re
import sys
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import gpu_pnp as pnp
from emulation.arrays import ndarray
from emulation.device import EmulationError
from emulation.standin import emulated_gpu
from gpu_pnp.backends.base import Box, Reading
from gpu_pnp.backends.cuda import launches, nvml
from gpu_pnp.backends.launcher import LaunchError
from gpu_pnp.backends.selection import choose_backend, open_backend
from gpu_pnp.grid.work import WorkArrays
from gpu_pnp.linear.jacobi import JacobiCG
from gpu_pnp.tools.comparison import compare_kernels, compare_runs
from gpu_pnp.tools.probes import probe_cases
from support import ROOT, cell, cli, example, process, salt

FLOAT64 = np.dtype("float64")


def failures(agreements):
    assert agreements
    return [each.name for each in agreements if not each.passed]


@pytest.mark.parametrize("reverse", [False, True], ids=["warps forward", "warps reversed"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_every_kernel_matches_numpy(dtype, reverse):
    with emulated_gpu(reverse=reverse):
        assert failures(compare_kernels(open_backend("cuda"), dtype)) == []


@pytest.mark.parametrize(("dtype", "reverse"), [("float64", False), ("float32", True)])
@pytest.mark.long
def test_whole_runs_match_numpy(dtype, reverse):
    with emulated_gpu(reverse=reverse):
        assert failures(compare_runs(open_backend("cuda"), dtype)) == []


SANITISED = """
from emulation.standin import emulated_gpu
from gpu_pnp.backends.selection import choose_backend, open_backend
from gpu_pnp.tools.comparison import compare_kernels
with emulated_gpu(sanitize=True) as device:
    device.edit_source = lambda source: source.replace({old!r}, {new!r})
    found = compare_kernels(open_backend("cuda"), "float64", {only})
print(sum(each.passed for each in found), "of", len(found))
"""


def under_sanitizers(old="", new="", only=None):
    runtime = process("g++", "-print-file-name=libasan.so").stdout.strip()
    library = process("g++", "-print-file-name=libstdc++.so").stdout.strip()
    environment = os.environ | {
        "LD_PRELOAD": f"{runtime} {library}",
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0",
        "PYTHONPATH": str(ROOT / "tests"),
    }
    script = SANITISED.format(old=old, new=new, only=only)
    return process(sys.executable, "-c", script, env=environment, timeout=400)


needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="preloads the ASan runtime")


@pytest.mark.long
@needs_linux
def test_every_kernel_is_clean_under_asan_and_ubsan():
    done = under_sanitizers()
    assert done.returncode == 0, done.stderr[-3000:]
    passed, _, total = done.stdout.split()
    assert passed == total


@mock.patch.object(WorkArrays, "spoils", False)  # its fills would count as launches
def jacobi_budget_holds(gpu):
    case = example("charges3d", {"grid.cells": [13, 11, 17], "solver.preconditioner": "jacobi"})
    sim = pnp.Simulation(case.updated({"time.dt": 0.05, "time.end": 1, "medium.kappa": 1}), "cuda")
    sim.step()
    sim.step()
    gpu.reset()
    sim.step()
    assert sim.iterations > 48
    assert gpu.counts["allocation"] == gpu.counts["plan"] == gpu.counts["capture"] == 0
    assert max(gpu.transfers) <= 24
    assert gpu.counts["launch"] <= sim.iterations / 8 + 36
    return gpu.counts["synchronisation"] <= sim.iterations / 8 + 12


def test_a_jacobi_step_synchronises_once_in_eight_iterations_and_allocates_nothing(gpu):
    assert jacobi_budget_holds(gpu)


@pytest.mark.parametrize("probe", range(1, 4))
@pytest.mark.parametrize("scheme", ["semi-implicit", "implicit"])
def test_no_field_crosses_to_or_from_the_host_in_a_step(gpu, probe, scheme):
    _, case = list(probe_cases("float64"))[probe]
    timed = {"species.plus.source": "1e-3*sin(2*pi*x)*(1 + t)", "solver.rtol": 1e-4}
    case = case.updated({"time": {"dt": 1e-3, "end": 1, "scheme": scheme}, **timed})
    sim = pnp.Simulation(case, "cuda")
    sim.step()
    gpu.reset()
    sim.step()
    assert max(gpu.transfers) < math.prod(case.grid.cells) / 3
    assert gpu.counts["plan"] == 0
    assert isinstance(sim.concentration, ndarray)
    assert isinstance(sim.potential, ndarray)


def test_fields_may_be_host_arrays_device_arrays_or_callables(gpu):
    import cupy

    values = np.random.default_rng(0).uniform(1, 2, (5, 3))
    forms = [values, cupy.asarray(values), lambda x, y: cupy.asarray(values) + 0 * x]
    for backend, initial in [("cuda", form) for form in forms] + [("cpu", forms[1])]:
        case = pnp.Case(grid={"cells": [5, 3]}, medium={"kappa": 1}, species=salt(initial))
        result = pnp.run(case.updated({"time.end": 0}), backend=backend)
        assert (result["concentration"][0, 0] == values).all()


def test_run_resume_steady_and_sweep(gpu, tmp_path):
    case = cell(23, 5, 2.0, time={"end": 0.2, "dt": 0.1}, output={"flux": True})
    case = case.updated({"medium.solid": "abs(x - 1) < 0.1"})
    pnp.run(case, tmp_path / "out.zarr", backend="cuda")
    case = case.updated({"time.end": 0.4, "output.every": 0.2})
    key = "boundary.x_low.potential"
    pairs = [
        (pnp.run(case, tmp_path / "out.zarr", backend="cuda", resume=True), pnp.run),
        (pnp.steady(case, backend="cuda"), pnp.steady),
        (
            pnp.sweep(case, key, [0, 1], backend="cuda"),
            lambda c, **k: pnp.sweep(c, key, [0, 1], **k),
        ),
    ]
    for found, solve in pairs:
        assert (found.attrs["backend"], found.attrs["device"]) == ("cuda", "emulated GPU")
        expected = solve(case, backend="numpy")
        xr.testing.assert_allclose(
            *(r.drop_vars("iterations") for r in (found, expected)), atol=1e-8
        )


def test_impedance_effective_and_a_given_current(gpu):
    case = cell(9, 3, 0.5).updated({"grid": {"cells": [9, 3]}})
    driven = {"boundary.x_low": {"current": 0.1}, "time": {"end": 0.1, "dt": 0.1}}
    case = case.updated({"medium.solid": "abs(x - 0.5) < 0.1 & y < 0.3"})
    for name, solve in {
        "impedance": lambda backend: pnp.impedance(case, "x_low", [1], backend=backend),
        "conductivity": lambda backend: pnp.effective(case, backend=backend),
        "terminal_potential": lambda backend: pnp.run(case.updated(driven), backend=backend),
    }.items():
        xr.testing.assert_allclose(solve("cuda")[name], solve("numpy")[name], rtol=1e-5)


def test_too_little_device_memory_gives_both_sizes(gpu):
    gpu.memory = 5_000_000
    with pytest.raises(pnp.InputError, match=r"needs about \d+(\.\d)? MB .* 5 MB is free on emul"):
        pnp.Simulation(example("charges3d"), "cuda")


def test_memory_running_out_mid_way_gives_both_sizes(gpu):
    import cupy

    gpu.memory = 1_000_000
    roomy = mock.patch.object(cupy.cuda.runtime, "memGetInfo", lambda: (2 * 10**9,) * 2)
    with roomy, pytest.raises(pnp.InputError, match=r"2.1 MB did not fit.* about .* 2 GB is free"):
        pnp.Simulation(example("charges3d"), "cuda")


def test_a_cufft_plan_that_does_not_fit_gives_both_sizes(gpu):
    import cupy

    choice = choose_backend("cuda")
    failing = mock.patch("cupyx.scipy.fft.get_fft_plan", side_effect=cupy.cuda.cufft.CuFFTError(2))
    with failing, pytest.raises(pnp.InputError, match=r"cuFFT plan did not fit.* needs about"):
        pnp.Simulation(cell(9, 1, 0.0, time={"end": 1}).updated({"boundary": {}}), choice)


def test_bench_and_doctor_report_on_a_device(gpu, tmp_path):
    energy = iter(range(0, 10**6, 8))
    reading = lambda bus_id: Reading("card", 8 * 10**9, 6 * 10**9, 90.0, next(energy))  # noqa: E731
    with (
        mock.patch.object(nvml, "read", reading),
        mock.patch("gpu_pnp.tools.bench._TRIAD_BYTES", 1),
        mock.patch("gpu_pnp.tools.doctor._LARGEST_SIZE", 8),
    ):
        options = ["--size", 6, "--dtype", "float64", "--preconditioner", "jacobi", "--repeats", 1]
        (row,) = json.loads(cli("bench", *options, "--json").stdout)["rows"]
        with mock.patch("gpu_pnp.cli.health.compare_runs", lambda backend, dtype: []):
            report = cli("doctor")
    assert (row["backend"], row["watts"], row["joules_per_step"]) == ("cuda", 90, 8 / 4)
    assert row["device_bytes"] == 2 * 10**9
    assert report.returncode == 0
    assert "card, 6 GB free of 8 GB" in report.stdout
    assert "Testing the cuda backend" in report.stdout
    assert re.search(r"(?m)^cg_apply +\d+% +\d+%$", report.stdout.partition("The triad moves")[2])


class TestPlantedFaultsAreCaught:
    @staticmethod
    def caught(old, new, kernels, reverse=False):
        with emulated_gpu(reverse=reverse) as device:
            # Only the module under test needs building again.
            marker = f"struct {kernels[0]} "
            device.edit_source = lambda text: text.replace(old, new) if marker in text else text
            return failures(compare_kernels(open_backend("cuda"), "float64", kernels))

    def test_a_wrong_index(self):
        old = "weights[axis][cell.low[axis]] * (here"
        assert self.caught(old, "weights[axis][cell] * (here", ["cg_apply"]) == ["cg_apply"]

    @needs_linux
    def test_an_index_out_of_bounds(self):
        done = under_sanitizers(
            "box.last(0) + 1) : 0;", "box.last(0) + 1) + 1 : 0;", ["species_totals"]
        )
        assert "heap-buffer-overflow" in done.stderr

    def test_a_missing_barrier(self):
        found = [
            self.caught("    __syncthreads();\n", "", ["dot"], order) for order in (False, True)
        ]
        assert ["dot"] in found

    def test_a_wrong_scalar_type_in_python(self, gpu):
        backend = open_backend("cuda")
        field = backend.zeros((1, 1, 4), FLOAT64)
        arguments = {"out": field, "base": 0.0, "scale": np.float32(2), "x": 1.0, "y": 1.0}
        with pytest.raises(LaunchError, match="scale must be a float"):
            backend.bind("multiply_add", Box.line(4), FLOAT64, None, arguments)

    def test_a_wrong_scalar_type_in_a_kernel(self):
        assert self.caught("  double scale;", "  float scale;", ["multiply_add"]) == [
            "multiply_add"
        ]

    def test_a_wrong_scalar_width_in_a_launch(self, gpu):
        narrow = mock.Mock(wraps=np, void=np.void, float64=np.float64, int64=np.int32)
        backend, box = open_backend("cuda"), Box((5, 37, 61))  # Its sum takes several blocks.
        field, totals = backend.zeros(box.stored, FLOAT64), backend.zeros((8,), FLOAT64)
        with mock.patch.object(launches, "np", narrow), pytest.raises(EmulationError):
            backend.bind("dot", box, FLOAT64, totals, {"x": field, "y": field})()

    def test_a_hidden_synchronisation(self, gpu):
        plan = JacobiCG._plan

        def peeking(self, *arrays):
            batch, single = plan(self, *arrays)
            return lambda: (batch(), float(self._state[0])), single

        with mock.patch.object(JacobiCG, "_plan", peeking):
            assert not jacobi_budget_holds(gpu)

    def test_a_host_array_in_a_device_expression(self, gpu):
        with pytest.raises(EmulationError, match="mixed"):
            open_backend("cuda").zeros((3,), FLOAT64) + np.ones(3)
