"""`doctor`: what this machine has, and whether the kernels work on it."""

import itertools
import platform
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata

from gpu_pnp.backends.base import Backend
from gpu_pnp.backends.cuda import nvml
from gpu_pnp.backends.cuda.compilation import Usage, compile_module, supported_architectures
from gpu_pnp.backends.cuda.environment import library_versions
from gpu_pnp.backends.host import thread_count
from gpu_pnp.backends.selection import FASTEST_FIRST, open_backend
from gpu_pnp.backends.sources import C_TYPES, module_names, signatures
from gpu_pnp.errors import InputError, format_bytes
from gpu_pnp.version import __version__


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
    tasks = itertools.product(module_names(), C_TYPES.values(), architectures)
    with ThreadPoolExecutor(thread_count()) as pool:
        usages = [each for found in pool.map(lambda t: compile_module(*t), tasks) for each in found]
    seen = {(each.entry, each.real, each.architecture) for each in usages}
    for kernel, real, target in itertools.product(signatures(), C_TYPES.values(), architectures):
        if (f"run_{kernel}", real, target) not in seen:
            raise InputError(f"NVRTC gave no report for {kernel} ({real}, sm_{target}).")
    return usages
