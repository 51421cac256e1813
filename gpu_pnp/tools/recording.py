"""A NumPy backend that notes its launches, and can take the paths that a GPU does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

from gpu_pnp.backends.base import Array, Box, FourierPlan, HostArray, Launch
from gpu_pnp.backends.cuda.backend import CudaBackend
from gpu_pnp.backends.cuda.fourier import half_spectrum_modes
from gpu_pnp.backends.plain import NumpyBackend


class _HalfSpectrum:
    """A real FFT in cuFFT's layout."""

    def __init__(self, values: HostArray, axes: Sequence[int]) -> None:
        self._values, self._axes = values, tuple(axes)
        self._lengths = [values.shape[axis] for axis in axes]
        self._waves = np.ascontiguousarray(scipy.fft.rfftn(np.zeros_like(values), axes=axes))
        self.spectrum, self.gain = self._waves.view(values.dtype), 1.0

    def modes(self, axis: int) -> HostArray:
        return half_spectrum_modes(self._values.shape, self._axes, axis)

    def forward(self) -> None:
        self._waves[...] = scipy.fft.rfftn(self._values, axes=self._axes)

    def inverse(self) -> None:
        self._values[...] = scipy.fft.irfftn(self._waves, self._lengths, self._axes)


@dataclass
class Binding:
    kernel: str
    box: Box
    real: str
    arguments: Mapping[str, Any]
    launches: int = 0


class Recorder(NumpyBackend):
    def __init__(self, as_gpu: bool = False) -> None:
        super().__init__()
        self.bindings: list[Binding] = []
        if as_gpu:
            self.has_wall_transform = CudaBackend.has_wall_transform
            self.has_fast_strided_fft = CudaBackend.has_fast_strided_fft
            self.lanes = CudaBackend.lanes

    def plan_fourier(self, values: Array, axes: Sequence[int]) -> FourierPlan:
        return _HalfSpectrum(values, axes) if self.lanes else super().plan_fourier(values, axes)

    def bind(
        self,
        kernel: str,
        box: Box,
        real: np.dtype[Any],
        totals: Array | None,
        arguments: Mapping[str, Any],
    ) -> Launch:
        self.bindings.append(binding := Binding(kernel, box, real.name, arguments))
        launch = super().bind(kernel, box, real, totals, arguments)

        def counted() -> None:
            binding.launches += 1
            launch()

        return counted
