"""cuFFT real transforms between fixed buffers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import DTypeLike

from gpu_pnp.backends.base import Array, Backend, HostArray, Shape

MOST_VALUES = 2**30  # in one plan; CuPy's plans count in 32 bits
_ALLOC_FAILED = 2  # CUFFT_ALLOC_FAILED


def half_spectrum_modes(cells: Shape, transformed: Sequence[int], axis: int) -> HostArray:
    count = cells[axis]
    index = np.arange(count // 2 + 1 if axis == transformed[-1] else count)
    if axis in transformed:
        index = np.minimum(index, count - index)
    # Real and imaginary parts alternate along the last axis.
    return index.repeat(2) if axis == 2 else index


@dataclass
class _Buffer:
    data: Array


class SharedMemory(WeakValueDictionary[str, _Buffer]):
    """Transforms run one at a time, so their plans share a buffer of each kind while any lives."""


class CufftPlan:
    """Plans always run over trailing axes; other layouts pass through a reordered copy.

    `spectrum` holds only until another plan runs. That one may transform it further.
    """

    def __init__(
        self, backend: Backend, shared: SharedMemory, values: Array, axes: Sequence[int]
    ) -> None:
        from cupy.cuda import cufft

        self._backend, self._shared = backend, shared
        self._held: list[_Buffer] = []
        self._forward_sign, self._inverse_sign = cufft.CUFFT_FORWARD, cufft.CUFFT_INVERSE
        self._axes, self._cells = tuple(axes), values.shape
        others = [axis for axis in range(3) if axis not in axes]
        order = (*others, *axes)
        lengths = tuple(values.shape[axis] for axis in axes)
        halved = (*lengths[:-1], lengths[-1] // 2 + 1)
        batch = math.prod(values.shape[axis] for axis in others)
        self.gain = float(math.prod(lengths))

        complex_type = np.result_type(values.dtype, np.complex64)
        shape = [n // 2 + 1 if axis == axes[-1] else n for axis, n in enumerate(values.shape)]
        waves = self._borrow("waves", tuple(shape), complex_type)
        self.spectrum = waves.view(values.dtype)
        self._values, self._waves = values.transpose(order), waves.transpose(order)

        in_order = all(axis < axes[0] or values.shape[axis] == 1 for axis in others)
        # cuFFT wants even a real array aligned for complex numbers.
        self._copies_values = not in_order or values.data.ptr % complex_type.itemsize != 0
        self._copies_waves = not in_order
        if self._copies_values:
            values = self._borrow("reordered values", self._values.shape, values.dtype)
        if self._copies_waves:
            waves = self._borrow("reordered waves", self._waves.shape, complex_type)
        self._real, self._complex = (
            values.reshape((batch, *lengths)),
            waves.reshape((batch, *halved)),
        )

        step = max(MOST_VALUES // math.prod(lengths) // 2 * 2, 2)  # even, to stay aligned
        self._parts = [
            self._plan(self._real[first : first + step], self._complex[first : first + step])
            for first in range(0, batch, step)
        ]

    def _borrow(self, name: str, shape: Shape, dtype: DTypeLike) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        buffer = self._shared.get(name)
        if buffer is None or buffer.data.size < size:
            buffer = self._shared[name] = _Buffer(self._backend.empty((size,), np.uint8))
        self._held.append(buffer)
        return buffer.data[:size].view(dtype).reshape(shape)

    def _plan(self, real: Array, waves: Array) -> tuple[Array, Array, Any, Any]:
        from cupy.cuda import cufft, using_allocator
        from cupyx.scipy.fft import get_fft_plan

        def work_area(size: int) -> Any:
            with using_allocator(usual):
                return self._borrow("work area", (max(size, 1),), np.uint8).data

        usual, trailing = self._backend.xp.cuda.get_allocator(), tuple(range(1, real.ndim))
        try:
            with using_allocator(work_area):
                there = get_fft_plan(real, axes=trailing, value_type="R2C")
                back = get_fft_plan(waves, real.shape[1:], axes=trailing, value_type="C2R")
        except cufft.CuFFTError as error:
            if error.result == _ALLOC_FAILED:
                raise MemoryError("a cuFFT plan did not fit") from None
            raise
        return real, waves, there, back

    def modes(self, axis: int) -> HostArray:
        return half_spectrum_modes(self._cells, self._axes, axis)

    def forward(self) -> None:
        if self._copies_values:
            self._real.reshape(self._values.shape)[...] = self._values
        for real, waves, plan, _ in self._parts:
            plan.fft(real, waves, self._forward_sign)
        if self._copies_waves:
            self._waves[...] = self._complex.reshape(self._waves.shape)

    def inverse(self) -> None:
        if self._copies_waves:
            self._complex.reshape(self._waves.shape)[...] = self._waves
        for real, waves, _, plan in self._parts:
            plan.fft(waves, real, self._inverse_sign)
        if self._copies_values:
            self._values[...] = self._real.reshape(self._values.shape)
