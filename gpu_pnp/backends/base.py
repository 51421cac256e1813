"""The protocol that every backend implements."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = Any  # a NumPy or a CuPy array, by backend
HostArray: TypeAlias = NDArray[Any]
FieldOrConstant: TypeAlias = Any  # a field, or a float that stands for a uniform one
Launch: TypeAlias = Callable[[], object]
Shape: TypeAlias = tuple[int, ...]

MOST_TOTALS = 8


@dataclass(frozen=True)
class Box:
    """The cells of a launch, always with three axes; `Box` in kernels/cell.cuh."""

    cells: Shape
    ghosts: Shape = (0, 0, 0)
    walled: Shape = (0, 0, 0)

    @staticmethod
    def line(count: int) -> "Box":
        return Box((1, 1, count))

    @cached_property
    def stored(self) -> Shape:
        return tuple(n + 2 * ghost for n, ghost in zip(self.cells, self.ghosts, strict=True))

    @cached_property
    def interior(self) -> tuple[slice, ...]:
        return tuple(slice(g, g + n) for n, g in zip(self.cells, self.ghosts, strict=True))

    @cached_property
    def size(self) -> int:
        return self.cells[0] * self.cells[1] * self.cells[2]

    @cached_property
    def words(self) -> Shape:
        return (*self.cells, *self.ghosts, *self.walled)


@dataclass(frozen=True)
class Reading:
    """A device's own account of itself."""

    name: str
    total_bytes: int
    free_bytes: int
    watts: float | None
    joules: float | None  # since the driver was loaded


class FourierPlan(Protocol):
    """Real transforms between one array and `spectrum`, which may be the same memory."""

    spectrum: Array
    gain: float  # the factor that a forward and an inverse transform leave

    def modes(self, axis: int) -> HostArray:
        """The wave number (or cell, if not transformed) at each index of the spectrum."""

    def forward(self) -> None: ...

    def inverse(self) -> None: ...


class Backend(ABC):
    """Arrays, kernel launches and transforms on one device."""

    name: str
    device: str
    xp: Any  # the array module, for set-up and formulas
    poll_interval = 1  # iterations between looks at a device-side convergence flag
    has_fast_strided_fft = False
    transform_fields = 0  # the memory that its FFT plans take, in fields

    @abstractmethod
    def empty(self, shape: Shape, dtype: DTypeLike) -> Array: ...

    @abstractmethod
    def upload(self, host: Array) -> Array: ...

    @abstractmethod
    def download(self, array: Array) -> HostArray:
        """The array in host memory. On a host backend this is the array itself."""

    @abstractmethod
    def bind(
        self,
        kernel: str,
        box: Box,
        real: np.dtype[Any],
        totals: Array | None,
        arguments: Mapping[str, Any],
    ) -> Launch:
        """Check the arguments once, and return a call that launches the kernel with them."""

    @abstractmethod
    def plan_fourier(self, values: Array, axes: Sequence[int]) -> FourierPlan: ...

    @abstractmethod
    def wall_transform(
        self, values: Array, axis: int, kind: Literal["dct", "idct", "dst", "idst"]
    ) -> None:
        """An orthonormal type 2 cosine or sine transform, or its inverse, in place."""

    @abstractmethod
    def free_memory(self) -> int: ...

    @abstractmethod
    def function(self, name: str) -> Callable[..., Array]:
        """An array function by its name in NumPy, or in scipy.special."""

    def zeros(self, shape: Shape, dtype: DTypeLike) -> Array:
        array = self.empty(shape, dtype)
        array.fill(0)
        return array

    def sequence(self, launches: Sequence[Launch]) -> Launch:
        """One call for a fixed run of bound launches."""
        return in_turn(launches)

    @abstractmethod
    def synchronize(self) -> None: ...

    def seconds(self, launch: Launch) -> float:
        """How long the device takes over a launch."""
        started = time.perf_counter()
        launch()
        return time.perf_counter() - started

    def reading(self) -> Reading | None:
        """The device's own account of its memory and power, if it gives one."""
        return None

    def staging(self, shape: Shape, dtype: DTypeLike) -> HostArray | None:
        """Host memory for passing an array to MPI, or None if MPI can read it where it is."""
        return None

    def copy_out(self, array: Array, host: HostArray) -> None:
        host[...] = array

    def copy_in(self, host: HostArray, array: Array) -> None:
        array[...] = host


def in_turn(launches: Sequence[Launch]) -> Launch:
    fixed = tuple(launches)

    def run() -> None:
        for launch in fixed:
            launch()

    return run
