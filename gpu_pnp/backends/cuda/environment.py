"""Finds CuPy and a device, or says which piece is missing and how to mend it."""

import warnings
from importlib import metadata
from typing import Any

from gpu_pnp.backends.cuda import nvml
from gpu_pnp.errors import InputError


def install_command() -> str:
    driver = nvml.driver()
    extra = "cuda13" if driver is not None and driver.cuda_major >= 13 else "cuda12"
    for major in (12, 13):
        if any(metadata.distributions(name=f"cupy-cuda{major}x")):
            extra = f"cuda{major}"  # two builds of CuPy cannot share an environment
    return f"pip install '.[{extra}]' in the gpu-pnp checkout"


def import_cupy() -> Any:
    try:
        with warnings.catch_warnings():
            # CuPy warns of a missing system toolkit, which the pip extras do not need.
            warnings.simplefilter("ignore")
            import cupy
    except ImportError as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "CuPy is not installed" if missing else f"CuPy does not load ({error})"
        driver = "" if nvml.driver() else "no NVIDIA driver was found, and "
        raise InputError(f"{driver}{cause}. On a GPU machine, run {install_command()}.") from None
    return cupy


def count_devices(cupy: Any) -> int:
    try:
        count = int(cupy.cuda.runtime.getDeviceCount())
        cause = "CUDA counts none"
    except (RuntimeError, ImportError) as error:
        count, cause = 0, str(error)
    if count > 0:
        return count
    if (driver := nvml.driver()) is None:
        raise InputError(
            "no NVIDIA driver was found. Install one (on Ubuntu: sudo ubuntu-drivers install); "
            "in Docker, pass --gpus all."
        )
    raise InputError(
        f"driver {driver.version} (CUDA {driver.cuda_major}) offers no usable device: {cause}. "
        "Check nvidia-smi and CUDA_VISIBLE_DEVICES, and that the installed extra (cuda12 or "
        "cuda13) is not newer than the driver."
    )


def library_versions() -> dict[str, str]:
    """Versions for a bug report. A library that does not load is reported, not raised."""
    cupy = import_cupy()

    def runtime() -> object:
        return cupy.cuda.runtime.runtimeGetVersion()

    def compiler() -> object:
        from cupy_backends.cuda.libs import nvrtc

        return ".".join(map(str, nvrtc.getVersion()))

    def transforms() -> object:
        from cupy.cuda import cufft

        return cufft.getVersion()

    versions = {"CuPy": str(cupy.__version__)}
    for name, ask in (("CUDA runtime", runtime), ("NVRTC", compiler), ("cuFFT", transforms)):
        try:
            versions[name] = str(ask())
        except (ImportError, RuntimeError, OSError) as error:
            versions[name] = f"unavailable ({str(error).splitlines()[0]})"
    return versions
