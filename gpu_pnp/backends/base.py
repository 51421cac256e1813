"""The protocol that every backend implements."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = Any  # a NumPy or a CuPy array, by backend
HostArray: TypeAlias = NDArray[Any]
FieldOrConstant: TypeAlias = Any  # a field, or a float that stands for a uniform one
Formula: TypeAlias = Callable[[Mapping[str, Any], Callable[[str], Any]], Any]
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

    def permuted(self, axes: Shape) -> "Box":
        if axes == (0, 1, 2):
            return self
        parts = self.cells, self.ghosts, self.walled
        return Box(*(tuple(part[axis] for axis in axes) for part in parts))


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
    has_wall_transform = True
    keeps_matrices_whole = False  # whether it is quicker with each node's small matrix in one piece
    most_fft_values = 2**62  # in one transform
    lanes = 0  # the threads that it takes to fill a GPU
    tile: Shape = (1, 256, 1)  # rows, columns and spread of a launch cell in `matrix_product`
    place = ""  # the same for two ranks exactly if they share a GPU
    sharers = 1  # the ranks on that GPU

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

    def wall_transform(
        self, values: Array, axis: int, kind: Literal["dct", "idct", "dst", "idst"]
    ) -> None:
        """An orthonormal type 2 cosine or sine transform, or its inverse, in place."""
        raise NotImplementedError

    @abstractmethod
    def free_memory(self) -> int: ...

    def prepare(self, modules: Sequence[str], real: str, cells: int) -> None:  # noqa: B027
        """Learns which files in kernels/ a grid of that many cells will need, to build them."""

    def fuse(self, formula: Formula, coordinates: Mapping[str, Array], out: Array) -> bool:
        """out = formula(coordinates, library) in one launch, if this backend can do that."""
        return False

    def product_box(self, batch: int, rows: int, columns: int) -> Box:
        """The launch cells of `matrix_product`."""
        height, width, spread = self.tile
        return Box.line(batch * -(-rows // height) * -(-columns // (width * spread)) * spread)

    def activated(self) -> AbstractContextManager[object]:
        """Launches and allocations within the block go to this backend's device."""
        return nullcontext()

    def zeros(self, shape: Shape, dtype: DTypeLike) -> Array:
        array = self.empty(shape, dtype)
        array.fill(0)
        return array

    def sequence(self, launches: Sequence[Launch], gate: Array | None = None) -> Launch:
        """One call for a fixed run of bound launches. It may skip any while `gate[0]` is set."""
        return in_turn(launches)

    def joined(self, launches: Sequence[Launch]) -> Launch:
        """One call for launches that will be repeated often. Any may be work on the host."""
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
        """Host memory to copy an array to, or None if the host can read it where it is."""
        return None

    def copy_out(self, array: Array, host: HostArray) -> None:
        host[...] = array

    def copy_in(self, host: HostArray, array: Array) -> None:
        array[...] = host


class _InTurn:
    """A launch that is made of others."""

    def __init__(self, launches: Sequence[Launch]) -> None:
        self.launches: list[Launch] = []
        for each in launches:
            self.launches += each.launches if isinstance(each, _InTurn) else [each]

    def __call__(self) -> None:
        for launch in self.launches:
            launch()


def in_turn(launches: Sequence[Launch]) -> _InTurn:
    return _InTurn(launches)
