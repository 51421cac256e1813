"""Driver, memory and energy readings from NVML. Without a driver there are none."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from gpu_pnp.backends.base import Reading


@dataclass(frozen=True)
class Driver:
    version: str
    cuda_major: int
    oldest: int | None = None  # the lowest compute capability among its GPUs, as in 70


@contextmanager
def _session() -> Iterator[Any]:
    import pynvml

    try:
        pynvml.nvmlInit()
    except pynvml.NVMLError:
        yield None
        return
    try:
        yield pynvml
    finally:
        pynvml.nvmlShutdown()


def driver() -> Driver | None:
    with _session() as api:
        if api is None:
            return None
        capabilities = []
        with suppress(api.NVMLError):
            for handle in map(api.nvmlDeviceGetHandleByIndex, range(api.nvmlDeviceGetCount())):
                major, minor = api.nvmlDeviceGetCudaComputeCapability(handle)
                capabilities.append(10 * major + minor)
        cuda_major = api.nvmlSystemGetCudaDriverVersion() // 1000
        return Driver(api.nvmlSystemGetDriverVersion(), cuda_major, min(capabilities, default=None))


def read(bus_id: str) -> Reading | None:
    """By PCI address, since NVML and CUDA number devices differently."""
    with _session() as api:
        if api is None:
            return None
        try:
            handle = api.nvmlDeviceGetHandleByPciBusId(bus_id)
            name, memory = api.nvmlDeviceGetName(handle), api.nvmlDeviceGetMemoryInfo(handle)
        except api.NVMLError:
            return None

        def thousandths(ask: Any) -> float | None:
            try:
                return float(ask(handle)) / 1000
            except api.NVMLError:
                return None

        watts = thousandths(api.nvmlDeviceGetPowerUsage)
        joules = thousandths(api.nvmlDeviceGetTotalEnergyConsumption)
        return Reading(name, memory.total, memory.free, watts, joules)
