"""cuFFT real transforms between fixed buffers."""

import math
from collections.abc import Sequence

import numpy as np

from gpu_pnp.backends.base import Array, Backend, HostArray

_ALLOC_FAILED = 2  # CUFFT_ALLOC_FAILED


class CufftPlan:
    """Plans always run over trailing axes; other layouts pass through a reordered copy."""

    def __init__(self, backend: Backend, values: Array, axes: Sequence[int]) -> None:
        from cupy.cuda import cufft
        from cupyx.scipy.fft import get_fft_plan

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
        waves = backend.empty(tuple(shape), complex_type)
        self.spectrum = waves.view(values.dtype)
        self._values, self._waves = values.transpose(order), waves.transpose(order)

        in_order = all(axis < axes[0] or values.shape[axis] == 1 for axis in others)
        # cuFFT wants even a real array aligned for complex numbers.
        self._copies_values = not in_order or values.data.ptr % complex_type.itemsize != 0
        self._copies_waves = not in_order
        staged_values = (
            backend.empty(self._values.shape, values.dtype) if self._copies_values else values
        )
        staged_waves = backend.empty(self._waves.shape, complex_type) if not in_order else waves
        self._real = staged_values.reshape((batch, *lengths))
        self._complex = staged_waves.reshape((batch, *halved))

        trailing = tuple(range(1, len(axes) + 1))
        try:
            self._to_waves = get_fft_plan(self._real, axes=trailing, value_type="R2C")
            self._to_values = get_fft_plan(self._complex, lengths, axes=trailing, value_type="C2R")
        except cufft.CuFFTError as error:
            if error.result == _ALLOC_FAILED:
                raise MemoryError("a cuFFT plan did not fit") from None
            raise

    def modes(self, axis: int) -> HostArray:
        count = self._cells[axis]
        index = np.arange(count // 2 + 1 if axis == self._axes[-1] else count)
        if axis in self._axes:
            index = np.minimum(index, count - index)
        # Real and imaginary parts alternate along the last axis.
        return index.repeat(2) if axis == 2 else index

    def forward(self) -> None:
        if self._copies_values:
            self._real.reshape(self._values.shape)[...] = self._values
        self._to_waves.fft(self._real, self._complex, self._forward_sign)
        if self._copies_waves:
            self._waves[...] = self._complex.reshape(self._waves.shape)

    def inverse(self) -> None:
        if self._copies_waves:
            self._complex.reshape(self._waves.shape)[...] = self._waves
        self._to_values.fft(self._complex, self._real, self._inverse_sign)
        if self._copies_values:
            self._values[...] = self._real.reshape(self._values.shape)
