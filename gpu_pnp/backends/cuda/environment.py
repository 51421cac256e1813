"""Finds CuPy and a device, or says which piece is missing and how to mend it."""

import re
import warnings
from contextlib import suppress
from importlib import metadata
from typing import Any

from gpu_pnp.backends.cuda import nvml
from gpu_pnp.errors import InputError

_OLDEST_FOR_CUDA_13 = 75
_OUT_OF_MEMORY, _UNAVAILABLE = 2, 46  # the same in the runtime and in the driver


def _installed_major() -> int | None:
    return next((n for n in (13, 12) if any(metadata.distributions(name=f"cupy-cuda{n}x"))), None)


def _suits_cuda_13(capability: int | None = None) -> bool | None:
    """None if nothing is known of the machine."""
    driver = nvml.driver()
    capability = capability or (driver.oldest if driver else None)
    if capability is not None and capability < _OLDEST_FOR_CUDA_13:
        return False
    return driver.cuda_major >= 13 if driver else None


def install_command(capability: int | None = None) -> str:
    installed, suits = _installed_major(), _suits_cuda_13(capability)
    # Two builds of CuPy cannot share an environment.
    if installed == 13 and suits is False:
        return "pip uninstall cupy-cuda13x, and pip install '.[cuda12]' in the gpu-pnp checkout"
    return f"pip install '.[cuda{installed or (13 if suits else 12)}]' in the gpu-pnp checkout"


def why_no_start(error: Exception, capability: int | None) -> str:
    """With a remedy that fits. `capability` is the device's, if that much is known."""
    status, detail = getattr(error, "status", None), str(error).strip().partition("\n")[0]
    others = "nvidia-smi shows what is using it, and CUDA_VISIBLE_DEVICES chooses another"
    if isinstance(error, MemoryError) or status == _OUT_OF_MEMORY:
        return f"the GPU's memory is full ({detail}). {others}."
    if status == _UNAVAILABLE:
        return f"the GPU is busy, or reserved for one process ({detail}). {others}."
    if _installed_major() == 13 and _suits_cuda_13(capability) is False:
        is_old = capability is not None and capability < _OLDEST_FOR_CUDA_13
        what = f"this GPU (sm_{capability})" if is_old else "this machine's driver or GPUs"
        return f"CUDA 13 does not support {what}. Run {install_command(capability)}."
    if isinstance(error, ImportError | OSError) or re.search(
        r"\.so\b|\.dll\b|[Hh]eaders", str(error)
    ):
        return f"a part of CUDA is missing ({detail}). Run {install_command(capability)}."
    return f"CUDA does not start ({detail}). Check nvidia-smi, and please report `gpu-pnp doctor`."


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


def choose_device(cupy: Any, rank_on_host: int) -> None:
    """The first rank keeps the device that is current."""
    count = count_devices(cupy)
    if rank_on_host > 0:
        cupy.cuda.Device(rank_on_host % count).use()


def choose_device_early(rank_on_host: int) -> None:
    """A CUDA-aware MPI ties itself to the device that is current when it starts."""
    if nvml.driver() is not None:
        with suppress(InputError, RuntimeError):  # the backend says why, if it is wanted
            choose_device(import_cupy(), rank_on_host)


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
