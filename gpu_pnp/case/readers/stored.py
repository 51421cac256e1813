"""An array in a file, whatever its format.

Opening reads only the header, and reading takes only the planes asked for, so a wrong shape is
refused at once and no MPI rank holds more than its slab.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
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
    unit: str | None = None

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
