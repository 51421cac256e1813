"""Holds the stand-in, and so every CuPy and NVML call that we make, against the real libraries."""

import importlib
import inspect
import re
from unittest import mock

import numpy as np
import pynvml
import pytest

from emulation.standin import NAMES, RETURNED
from gpu_pnp.backends.base import Reading
from gpu_pnp.backends.cuda import nvml
from gpu_pnp.backends.cuda.compilation import ARCHITECTURES, compile_module
from gpu_pnp.backends.cuda.fourier import CufftPlan, SharedMemory
from gpu_pnp.backends.sources import signatures

cupy = pytest.importorskip("cupy", reason="needs the cuda12 or cuda13 extra")


def parameters(function):
    """Names in order, from the signature or, for Cython, from the docstring's first line."""
    try:
        found = list(inspect.signature(function).parameters.values())
        named = [p.name for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        if named or not found:
            return [name for name in named if name != "self"]
    except (TypeError, ValueError):
        pass
    listed = re.match(r"\s*[\w.]+\((.*)\)", function.__doc__ or "")
    if listed is None:
        return None
    items = re.sub(r"\([^)]*\)", "", listed[1]).split(",")
    names = [item.split("=")[0].split(":")[0].split()[-1] for item in items if item.strip()]
    return [name for name in names if name != "self" and "*" not in name]


def offered():
    for table in (NAMES, RETURNED):
        for path, names in table.items():
            for name, ours in names.items():
                if table is NAMES:
                    yield path, (name,), ours
                for member, value in vars(ours).items() if inspect.isclass(ours) else ():
                    public = member[0] != "_" or inspect.isfunction(value)
                    if public and member not in (
                        "device",
                        "__init__",
                        "_bytes",
                        "_view",
                        "_transform",
                    ):
                        yield path, (name, member), value


def test_every_name_and_parameter_exists_in_cupy():
    compared = 0
    for path, names, ours in offered():
        # By attribute, as `from ... import` does: that is when CuPy finds a pip-installed cuFFT.
        parent, _, last = path.rpartition(".")
        real = parent and getattr(importlib.import_module(parent), last, None)
        real = real or importlib.import_module(path)
        for name in names:
            assert hasattr(real, name), f"{path}.{'.'.join(names)}"
            real = getattr(real, name)
        if isinstance(ours, int):
            assert ours == real
        if names == ("ndarray",):  # never constructed by gpu-pnp
            continue
        if not callable(ours) or (names[-1].startswith("__") and names[-1] != "__call__"):
            continue
        mine, theirs = parameters(ours), parameters(real)
        if mine and theirs:
            assert [name for name in theirs if name in mine] == mine, (path, names, theirs)
            compared += 1
    assert compared >= 20


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "axes", "lengths", "batch"),
    [
        ((7, 5, 11), [0, 1, 2], (7, 5, 11), 1),
        ((7, 5, 10), [1, 2], (5, 10), 7),
        ((7, 5, 10), [0, 1], (7, 5), 10),
        ((1, 9, 4), [1], (9,), 4),
        ((1, 1, 9), [2], (9,), 1),
    ],
)
def test_cupy_itself_plans_the_transforms_that_we_mean(shape, axes, lengths, batch, dtype):
    """CuPy's planning logic runs on host arrays; only the call into cuFFT is replaced."""
    from cupy.cuda import cufft

    class Aligned(np.ndarray):
        data = mock.Mock(ptr=0)

    backend = mock.Mock(empty=lambda shape, dtype: np.empty(shape, dtype))
    cache = mock.Mock(get=lambda key: None)
    with (
        mock.patch.object(cufft, "PlanNd") as many,
        mock.patch.object(cufft, "Plan1d") as one,
        mock.patch("cupy.fft._fft.get_plan_cache", lambda: cache),
        mock.patch("cupyx.scipy.fftpack._fft.get_plan_cache", lambda: cache),
    ):
        CufftPlan(backend, SharedMemory(), np.empty(shape, dtype).view(Aligned), axes)
    single = dtype == np.float32
    kinds = [cufft.CUFFT_R2C, cufft.CUFFT_C2R] if single else [cufft.CUFFT_D2Z, cufft.CUFFT_Z2D]
    if len(axes) == 1:
        planned = [((call.args[0],), *call.args[1:]) for call in one.call_args_list]
    else:
        planned = [(call.args[0], *call.args[7:9]) for call in many.call_args_list]
    assert planned == [(lengths, kind, batch) for kind in kinds]


def test_nvrtc_reports_on_every_kernel_of_a_module():
    found = compile_module("krylov", "double", ARCHITECTURES[2])
    expected = {f"run_{k}" for k, signature in signatures().items() if signature.module == "krylov"}
    assert {each.entry for each in found} == expected | {"finish_totals"}
    assert all(0 < each.registers <= 128 and each.spill_bytes == 0 for each in found)


def test_nvml_readings_go_through_the_real_bindings():
    """Only the driver's C functions are replaced."""

    def c_function(name):
        def call(*arguments):
            if name.startswith("nvmlDeviceGetMemoryInfo"):
                arguments[1]._obj.total, arguments[1]._obj.free = 80, 30
            elif name in ("nvmlDeviceGetName", "nvmlSystemGetDriverVersion"):
                arguments[-2].value = b"text"
            elif name.startswith("nvmlDeviceGetHandleByPciBusId"):
                assert arguments[0].value == b"0000:01:00.0"
            elif name.startswith(("nvmlDeviceGetPowerUsage", "nvmlSystemGetCudaDriverVersion")):
                arguments[-1]._obj.value = 13020
            elif name.startswith("nvmlDeviceGetCount"):
                arguments[0]._obj.value = 1
            elif name == "nvmlDeviceGetCudaComputeCapability":
                arguments[1]._obj.value, arguments[2]._obj.value = 7, 0
            elif name == "nvmlDeviceGetTotalEnergyConsumption":
                return pynvml.NVML_ERROR_NOT_SUPPORTED
            return pynvml.NVML_SUCCESS

        return call

    with (
        mock.patch.object(pynvml, "_nvmlGetFunctionPointer", c_function),
        mock.patch.object(pynvml, "_LoadNvmlLibrary"),
    ):
        assert nvml.driver() == nvml.Driver("text", 13, 70)
        assert nvml.read("0000:01:00.0") == Reading("text", 80, 30, 13.02, None)
