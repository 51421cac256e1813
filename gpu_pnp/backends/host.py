"""What the two backends in host memory share: arrays and scipy.fft."""

import itertools
import math
import os
import platform
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
import psutil
from numpy.typing import DTypeLike

from gpu_pnp.backends.base import Array, Backend, FourierPlan, HostArray, Shape
from gpu_pnp.errors import InputError

_FEWEST_CELLS_TO_THREAD = 30_000
_PAGE, _STAGGER = 4096, 320


def thread_count(ranks_on_host: int = 1) -> int:
    """OMP_NUM_THREADS if set, otherwise this process's share of the cores it may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked:
        if not (asked.isdecimal() and int(asked) > 0):
            raise InputError(f"OMP_NUM_THREADS must be a positive whole number, not {asked!r}.")
        return int(asked)
    return usable_cores(ranks_on_host)


def usable_cores(ranks_on_host: int = 1) -> int:
    cores = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    return max(1, min(allowed, cores // ranks_on_host))


def free_host_memory() -> int:
    available = int(psutil.virtual_memory().available)
    limit = Path("/sys/fs/cgroup/memory.max")
    if limit.exists() and (text := limit.read_text().strip()).isdecimal():
        available = min(available, int(text))
    return available


@cache
def processor_name() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _in_place(name: str, values: HostArray, axis: int, threads: int, **options: Any) -> None:
    import scipy.fft
    import scipy.fftpack

    transform = getattr(scipy.fftpack if name.endswith("rfft") else scipy.fft, name)
    with scipy.fft.set_workers(threads if values.size >= _FEWEST_CELLS_TO_THREAD else 1):
        result = transform(values, axis=axis, overwrite_x=True, **options)
    if not np.may_share_memory(result, values):
        values[...] = result


class _HalfComplexPlan:
    """Real-to-real transforms in place, one axis at a time.

    The Laplacian treats a wave's sine and cosine alike, so this diagonalises it as rfftn would,
    and it needs no second array.
    """

    gain = 1.0

    def __init__(self, values: HostArray, axes: Sequence[int], threads: int) -> None:
        self.spectrum = values
        self._axes = tuple(axes)
        self._threads = threads

    def modes(self, axis: int) -> HostArray:
        index = np.arange(self.spectrum.shape[axis])
        return (index + 1) // 2 if axis in self._axes else index

    def forward(self) -> None:
        for axis in reversed(self._axes):
            _in_place("rfft", self.spectrum, axis, self._threads)

    def inverse(self) -> None:
        for axis in self._axes:
            _in_place("irfft", self.spectrum, axis, self._threads)


class HostBackend(Backend):
    xp = np

    def __init__(self, ranks_on_host: int = 1) -> None:
        self.threads = thread_count(ranks_on_host)
        self.device = f"{processor_name()}, {self.threads} thread{'s' * (self.threads > 1)}"
        self._ranks_on_host = ranks_on_host
        self._allocations = itertools.count()

    def empty(self, shape: Shape, dtype: DTypeLike) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size < 64 * _PAGE:
            return np.empty(shape, dtype)
        # Large arrays would all start at one offset in a page and evict each other from the cache.
        raw = np.empty(size + 2 * _PAGE, np.uint8)
        start = -raw.ctypes.data % _PAGE + next(self._allocations) * _STAGGER % _PAGE
        return raw[start : start + size].view(dtype).reshape(shape)

    def upload(self, host: Array) -> Array:
        # A CuPy array given as a field must be asked for its values.
        on_device = hasattr(type(host), "__cuda_array_interface__")
        return np.ascontiguousarray(host.get() if on_device else host)

    def download(self, array: Array) -> HostArray:
        return np.asarray(array)

    def plan_fourier(self, values: Array, axes: Sequence[int]) -> FourierPlan:
        return _HalfComplexPlan(values, axes, self.threads)

    def wall_transform(
        self, values: Array, axis: int, kind: Literal["dct", "idct", "dst", "idst"]
    ) -> None:
        _in_place(kind, values, axis, self.threads, type=2, norm="ortho")

    def free_memory(self) -> int:
        return free_host_memory() // self._ranks_on_host

    def synchronize(self) -> None:
        """Host launches have finished when they return."""
