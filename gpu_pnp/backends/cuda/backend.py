"""Launches kernels/ on an NVIDIA GPU through CuPy."""

import math
import platform
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpu_pnp.backends.base import (
    Array,
    Backend,
    Box,
    Formula,
    FourierPlan,
    HostArray,
    Launch,
    Reading,
    Shape,
)
from gpu_pnp.backends.cuda import nvml
from gpu_pnp.backends.cuda.compilation import options
from gpu_pnp.backends.cuda.environment import choose_device, import_cupy, why_no_start
from gpu_pnp.backends.cuda.formulas import Program
from gpu_pnp.backends.cuda.fourier import MOST_VALUES, CufftPlan, SharedMemory
from gpu_pnp.backends.cuda.launches import Kernels
from gpu_pnp.backends.cuda.shapes import WARP_THREADS
from gpu_pnp.backends.sources import file_source, module_source, signatures, signatures_in
from gpu_pnp.errors import InputError, format_bytes


class CudaBackend(Backend):
    """The GPU that is current, or for a later rank on its host, the one with that rank's number."""

    name = "cuda"
    poll_interval = 8
    has_fast_strided_fft = True
    has_wall_transform = False  # CuPy's makes complex temporaries, and moves 16 words a cell
    most_fft_values = MOST_VALUES
    lanes = 2**16
    tile = (8, 4, WARP_THREADS)

    def __init__(self, rank_on_host: int = 0) -> None:
        self.xp = cupy = import_cupy()
        self._shared = SharedMemory()
        capability = None
        try:
            choose_device(cupy, rank_on_host)
            device = cupy.cuda.Device()
            self._number, capability = device.id, int(device.compute_capability)
            self.device = cupy.cuda.runtime.getDeviceProperties(device.id)["name"].decode()
            self._bus_id: str = device.pci_bus_id
            self.place = f"{platform.node()} {self._bus_id}"
            self._kernels = Kernels(self)
            # NVRTC and cuFFT load lazily; meet a missing one now, while `auto` can still move on.
            self._kernels.function(module_source("diagnostics"), options("double"), "finish_totals")
            self.plan_fourier(self.empty((1, 1, 8), np.float64), [2])
        except InputError:
            raise
        except Exception as error:  # CuPy's compile errors derive from Exception itself
            raise InputError(why_no_start(error, capability)) from None

    def activated(self) -> AbstractContextManager[object]:
        return self.xp.cuda.Device(self._number)  # type: ignore[no-any-return]

    def bind(
        self,
        kernel: str,
        box: Box,
        real: np.dtype[Any],
        totals: Array | None,
        arguments: Mapping[str, Any],
    ) -> Launch:
        return self._kernels.bind(signatures()[kernel], box, real, totals, arguments)

    def sequence(self, launches: Sequence[Launch], gate: Array | None = None) -> Launch:
        return self._kernels.record(launches, gate)

    def fuse(self, formula: Formula, coordinates: Mapping[str, Array], out: Array) -> bool:
        program = Program(formula, coordinates, out.shape)
        signature = signatures_in("formula", file_source("formula.cuh"))["formula"]
        numbers = self.upload(np.array([*program.numbers, 0.0]))
        arguments = {**program.tables, "numbers": numbers, "out": out.reshape(program.box.cells)}
        self._kernels.bind(signature, program.box, out.dtype, None, arguments, program.source)()
        return True

    def empty(self, shape: Shape, dtype: DTypeLike) -> Array:
        try:
            return self.xp.empty(shape, dtype=dtype)
        except self.xp.cuda.memory.OutOfMemoryError:
            size = format_bytes(math.prod(shape) * np.dtype(dtype).itemsize)
            raise MemoryError(f"an array of {size} did not fit") from None

    def upload(self, host: Array) -> Array:
        return self.xp.ascontiguousarray(self.xp.asarray(host))

    def download(self, array: Array) -> HostArray:
        return array.get()  # type: ignore[no-any-return]

    def plan_fourier(self, values: Array, axes: Sequence[int]) -> FourierPlan:
        return CufftPlan(self, self._shared, values, axes)

    def free_memory(self) -> int:
        free, _ = self.xp.cuda.runtime.memGetInfo()
        return int(free // self.sharers + self.xp.get_default_memory_pool().free_bytes())

    def synchronize(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()

    def seconds(self, launch: Launch) -> float:
        start, end = self.xp.cuda.Event(), self.xp.cuda.Event()
        start.record()
        launch()
        end.record()
        end.synchronize()
        return float(self.xp.cuda.get_elapsed_time(start, end)) / 1000

    def reading(self) -> Reading | None:
        return nvml.read(self._bus_id)

    def staging(self, shape: Shape, dtype: DTypeLike) -> HostArray | None:
        import cupyx

        return cupyx.empty_pinned(shape, dtype=dtype)  # type: ignore[no-any-return]

    def copy_out(self, array: Array, host: HostArray) -> None:
        array.get(out=host)

    def copy_in(self, host: HostArray, array: Array) -> None:
        array.set(host)
        # From pinned memory the copy is asynchronous, and the caller reuses `host`.
        self.synchronize()
