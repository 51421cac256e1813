"""Launches kernels/ on an NVIDIA GPU through CuPy."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from gpu_pnp.backends.base import (
    MOST_TOTALS,
    Array,
    Backend,
    Box,
    FourierPlan,
    HostArray,
    Launch,
    Reading,
    Shape,
    in_turn,
)
from gpu_pnp.backends.cuda import nvml
from gpu_pnp.backends.cuda.compilation import options
from gpu_pnp.backends.cuda.environment import count_devices, import_cupy, install_command
from gpu_pnp.backends.cuda.fourier import CufftPlan
from gpu_pnp.backends.cuda.shapes import BLOCK_THREADS, MOST_BLOCKS, launch_shape
from gpu_pnp.backends.launcher import Launcher
from gpu_pnp.backends.sources import C_TYPES, module_source
from gpu_pnp.errors import InputError, format_bytes


def _by_value(data: bytes) -> HostArray:
    """CuPy passes a NumPy array of size one by value, which is how a struct travels."""
    return np.frombuffer(data, dtype=np.dtype((np.void, len(data))))


class CudaBackend(Backend):
    name = "cuda"
    poll_interval = 8
    has_fast_strided_fft = True
    transform_fields = 4  # a spectrum and a workspace, for Poisson and for `spectral`

    def __init__(self, rank_on_host: int = 0) -> None:
        self.xp = cupy = import_cupy()
        count = count_devices(cupy)
        self._modules: dict[tuple[str, str], Any] = {}
        self._functions: dict[tuple[str, str, str], Any] = {}
        self._launcher = Launcher(cupy, lambda array: int(array.data.ptr))
        try:
            if rank_on_host > 0:
                cupy.cuda.Device(rank_on_host % count).use()
            self._device = cupy.cuda.Device()
            properties = cupy.cuda.runtime.getDeviceProperties(self._device.id)
            self.device = properties["name"].decode()
            self._bus_id: str = self._device.pci_bus_id
            self._partials = self.empty((MOST_TOTALS * MOST_BLOCKS,), np.float64)
            # NVRTC and cuFFT load lazily; meet a missing one now, while `auto` can still move on.
            self._function("diagnostics", "double", "finish_totals")
            self.plan_fourier(self.empty((1, 1, 8), np.float64), [2])
        except Exception as error:  # CuPy's compile errors derive from Exception itself
            raise InputError(f"CUDA does not start ({error}). Run {install_command()}.") from None

    def _function(self, module: str, real: str, entry: str) -> Any:
        if (module, real, entry) not in self._functions:
            if (module, real) not in self._modules:
                code = module_source(module)
                self._modules[module, real] = self.xp.RawModule(code=code, options=options(real))
            self._functions[module, real, entry] = self._modules[module, real].get_function(entry)
        return self._functions[module, real, entry]

    def bind(
        self,
        kernel: str,
        box: Box,
        real: np.dtype[Any],
        totals: Array | None,
        arguments: Mapping[str, Any],
    ) -> Launch:
        packed = self._launcher.pack(kernel, box, real, totals, arguments)
        signature, c_type = packed.signature, C_TYPES[real.name]
        count = 0 if totals is None else signature.sums + signature.peaks
        grid, block = launch_shape(box.cells)
        run = self._function(signature.module, c_type, f"run_{kernel}")
        finish = self._function(signature.module, c_type, "finish_totals")
        extent = _by_value(np.array(box.words, np.int64).tobytes())
        given = (extent, _by_value(packed.data), self._partials if count else None)
        partials = (self._partials, np.int64(math.prod(grid)), np.int64(signature.sums), totals)

        def launch(_keep_alive: object = packed.keep_alive) -> None:
            run(grid, block, given)
            if count:
                finish((count, 1, 1), (BLOCK_THREADS, 1, 1), partials)

        return launch

    def sequence(self, launches: Sequence[Launch]) -> Launch:
        """A CUDA graph, so that the whole run costs the host one launch."""
        run = in_turn(launches)
        # Capture needs a stream of its own. It only records, so that stream orders nothing.
        with self.xp.cuda.Stream(non_blocking=True) as stream:
            stream.begin_capture()
            try:
                run()
            finally:
                graph = stream.end_capture()

        def replay(_keep_alive: object = run) -> None:
            graph.launch()

        return replay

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
        return CufftPlan(self, values, axes)

    def wall_transform(
        self, values: Array, axis: int, kind: Literal["dct", "idct", "dst", "idst"]
    ) -> None:
        import cupyx.scipy.fft

        values[...] = getattr(cupyx.scipy.fft, kind)(values, type=2, axis=axis, norm="ortho")

    def function(self, name: str) -> Callable[..., Array]:
        if hasattr(np, name):
            return getattr(self.xp, name)  # type: ignore[no-any-return]
        import cupyx.scipy.special

        return getattr(cupyx.scipy.special, name)  # type: ignore[no-any-return]

    def free_memory(self) -> int:
        free, _ = self.xp.cuda.runtime.memGetInfo()
        return int(free + self.xp.get_default_memory_pool().free_bytes())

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
