"""`doctor`: what this machine has, and whether the kernels work on it."""

import gc
import itertools
import platform
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata

from gpu_pnp.backends.base import Backend
from gpu_pnp.backends.cuda import nvml
from gpu_pnp.backends.cuda.cache_model import GPUS
from gpu_pnp.backends.cuda.compilation import Usage, compile_module, supported_architectures
from gpu_pnp.backends.cuda.environment import library_versions
from gpu_pnp.backends.host import thread_count
from gpu_pnp.backends.selection import FASTEST_FIRST, open_backend
from gpu_pnp.backends.sources import C_TYPES, module_names, signatures
from gpu_pnp.errors import InputError, format_bytes
from gpu_pnp.tools.bench import Setup, profile_kernels, triad_bandwidth
from gpu_pnp.tools.budgets import PRECONDITIONERS, hot_kernels
from gpu_pnp.version import __version__

_LARGEST_SIZE = 384  # each field is far beyond any cache
_BYTES_A_CELL = 400  # that leave room to spare


def examine() -> tuple[dict[str, str], list[Backend]]:
    """Facts for a bug report, and the backends that work, fastest first."""
    facts = {
        "gpu-pnp": __version__,
        "Python": f"{platform.python_version()} on {platform.platform()}",
        "libraries": ", ".join(f"{n} {metadata.version(n)}" for n in ("numpy", "scipy", "zarr")),
    }
    driver = nvml.driver()
    facts["NVIDIA driver"] = f"{driver.version} (CUDA {driver.cuda_major})" if driver else "none"
    try:
        facts |= library_versions()
    except InputError:
        facts["CuPy"] = "unavailable"
    working = []
    for name in FASTEST_FIRST:
        try:
            backend = open_backend(name)
        except InputError as error:
            facts[f"backend {name}"] = f"unavailable: {error}"
            continue
        working.append(backend)
        facts[f"backend {name}"] = f"{backend.device}; {format_bytes(backend.free_memory())} free"
        if (reading := backend.reading()) is not None:
            free, total = format_bytes(reading.free_bytes), format_bytes(reading.total_bytes)
            facts["NVML"] = f"{reading.name}, {free} free of {total}"
    return facts, working


def compile_everything() -> list[Usage]:
    """Every kernel, in both precisions, for every architecture that this NVRTC knows."""
    architectures = supported_architectures()
    hot = {(signatures()[kernel].module, real) for kernel, real in hot_kernels()}
    tasks = [
        (module, real, target, (module, real) in hot and target in GPUS)
        for module, real, target in itertools.product(
            module_names(), C_TYPES.values(), architectures
        )
    ]
    with ThreadPoolExecutor(thread_count()) as pool:
        usages = [each for found in pool.map(lambda t: compile_module(*t), tasks) for each in found]
    seen = {(each.entry, each.real, each.architecture) for each in usages}
    for kernel, real, target in itertools.product(signatures(), C_TYPES.values(), architectures):
        if (f"run_{kernel}", real, target) not in seen:
            raise InputError(f"NVRTC gave no report for {kernel} ({real}, sm_{target}).")
    return usages


def shares_of_triad(backend: Backend) -> tuple[int, float, dict[str, dict[str, float]]]:
    """The grid's size, the triad in bytes a second, and by kernel and precision its share of that.

    Each launch of a step of charges3d is timed alone. Those on coarse multigrid levels count too.
    """
    fitting = (backend.free_memory() / _BYTES_A_CELL) ** (1 / 3)
    size, triad = min(max(int(fitting) // 32 * 32, 8), _LARGEST_SIZE), triad_bandwidth(backend)
    hot = {kernel for kernel, _ in hot_kernels()}
    shares: dict[str, dict[str, float]] = {}
    for dtype, name in itertools.product(C_TYPES, PRECONDITIONERS):
        profile, _ = profile_kernels(
            Setup("charges3d", size, dtype, backend.name, name), backend, 1
        )
        for kernel, cost in profile.costs.items():
            if kernel in hot or kernel.startswith("FFT"):
                shares.setdefault(kernel, {}).setdefault(dtype, cost.bandwidth / triad)
        del profile
        gc.collect()
    return size, triad, dict(sorted(shares.items()))
