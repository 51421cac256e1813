"""An array in a file, whatever its format.

Opening reads only the header, and reading takes only the planes asked for, so a wrong shape is
refused at once and no MPI rank holds more than its slab.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Planes = Callable[[range], Iterator[NDArray[Any]]]


@dataclass(frozen=True)
class StoredArray:
    """An array as its file holds it; `axes` names the grid axis of each stored axis."""

    shape: tuple[int, ...]
    axes: str
    planes: _Planes  # along the first stored axis

    def read(self, slab: slice) -> NDArray[np.float64]:
        """The cells with x in `slab`, with the axes in the grid's order."""
        across = self.axes.index("x")
        wanted = range(self.shape[across])[slab]
        shape = [len(wanted) if axis == across else n for axis, n in enumerate(self.shape)]
        values = np.empty(shape)
        cut = (slice(None),) * (across - 1) + (slab,) if across else ()
        with decoding():
            for n, plane in enumerate(self.planes(range(self.shape[0]) if across else wanted)):
                values[n] = plane[cut]
        return values.transpose([self.axes.index(axis) for axis in "xyzr" if axis in self.axes])

    def part(self, index: Sequence[slice | int]) -> "StoredArray":
        """As NumPy would index it: a whole number drops its axis."""
        first, rest = index[0], tuple(index[1:])
        kept = [n for n, each in enumerate(index) if isinstance(each, slice)]
        ranges = [range(count)[each] for count, each in zip(self.shape, index, strict=True)]

        def planes(wanted: range) -> Iterator[NDArray[Any]]:
            if isinstance(first, slice):
                chosen = range(self.shape[0])[first][wanted.start : wanted.stop]
                yield from (plane[rest] for plane in self.planes(chosen))
                return
            (plane,) = self.planes(range(first, first + 1))
            yield from plane[rest][wanted.start : wanted.stop]

        shape = tuple(len(each) for each in ranges if isinstance(each, range))
        axes = "".join(self.axes[n] for n in kept) if len(self.axes) == len(index) else self.axes
        return replace(self, shape=shape, axes=axes, planes=planes)

    def as_one_plane(self) -> "StoredArray":
        def planes(wanted: range) -> Iterator[NDArray[Any]]:
            yield from (np.array(list(self.planes(range(self.shape[0])))) for _ in wanted)

        return replace(self, shape=(1, *self.shape), planes=planes)


def fits(shape: Sequence[int], counts: Sequence[int | None]) -> bool:
    """A count of None is not known yet."""
    same_axes = len(shape) == len(counts)
    return same_axes and all(count in (n, None) for n, count in zip(shape, counts, strict=True))


@contextmanager
def decoding() -> Iterator[None]:
    try:
        yield
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # each decoder has exceptions of its own for a damaged file
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"cannot be read: {reason}.") from None


def require_numbers(dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise ValueError(f"holds {dtype} values; only real numbers and booleans are read.")
