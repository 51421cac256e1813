"""The cells along one axis."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case import limits
from gpu_pnp.case.model import AxisSpec, Grading


@dataclass(frozen=True, eq=False)
class Line:
    """`cells` of one `width`, or with `edges`, of any. An even line holds no array until asked."""

    origin: float
    size: float
    cells: int
    width: float | None = None
    edges: HostArray | None = None

    @staticmethod
    def through(edges: HostArray) -> "Line":
        return Line(float(edges[0]), float(edges[-1] - edges[0]), len(edges) - 1, None, edges)

    @cached_property
    def faces(self) -> HostArray:
        if self.edges is not None:
            return self.edges
        return self.origin + np.linspace(0, self.size, self.cells + 1)

    @cached_property
    def centres(self) -> HostArray:
        if self.width is None:
            return (self.faces[1:] + self.faces[:-1]) / 2  # type: ignore[no-any-return]
        return self.origin + (np.arange(self.cells) + 0.5) * self.width

    @cached_property
    def widths(self) -> HostArray:
        return np.diff(self.faces) if self.width is None else np.full(self.cells, self.width)

    @cached_property
    def distances(self) -> HostArray:
        """From each centre to the next, and from the last round to the first."""
        return (self.widths + np.roll(self.widths, -1)) / 2  # type: ignore[no-any-return]

    @property
    def narrowest(self) -> float:
        return self.width or float(self.widths.min())

    @property
    def widest(self) -> float:
        return self.width or float(self.widths.max())


def lay_out(axis: AxisSpec, refine: int) -> Line:
    """Refining splits each cell along the smooth map that the unrefined edges lie on."""
    if isinstance(axis.cells, Grading):
        return Line.through(_graded(axis.cells, axis.origin, axis.origin + axis.size, refine))
    if isinstance(axis.cells, tuple):
        return Line.through(_interpolated(np.array(axis.cells), refine))
    cells = int(axis.cells) * refine
    return Line(axis.origin, axis.size, cells, axis.size / cells)


def _interpolated(edges: HostArray, refine: int) -> HostArray:
    if refine == 1:
        return edges
    from scipy.interpolate import PchipInterpolator

    steps = np.arange(refine * (len(edges) - 1) + 1) / refine
    finer: HostArray = PchipInterpolator(np.arange(len(edges)), edges)(steps)
    finer[::refine] = edges
    return finer


class _Growth:
    """Widths that rise linearly with the distance from a fine place, and so by a fixed ratio."""

    def __init__(self, grading: Grading) -> None:
        self._rate = math.log(grading.growth)
        self._first = grading.finest * self._rate / (grading.growth - 1)
        self._coarsest = min(grading.coarsest, 1e200)
        self._turn = math.log(self._coarsest / self._first) / self._rate  # where growth ends

    def cells_within(self, distance: float) -> float:
        growing = min(distance, (self._coarsest - self._first) / self._rate)
        grown = math.log1p(self._rate * growing / self._first) / self._rate
        return grown + (distance - growing) / self._coarsest

    def distance_of(self, cells: HostArray) -> HostArray:
        growing = np.minimum(cells, self._turn)
        grown = self._first * np.expm1(self._rate * growing) / self._rate
        return grown + (cells - growing) * self._coarsest  # type: ignore[no-any-return]


def _graded(grading: Grading, first: float, last: float, refine: int) -> HostArray:
    # Two places that differ by rounding alone are one face.
    near = min(1e-6 * grading.finest, 1e-6 * (last - first))
    places = sorted({end for ends in grading.at for end in ends})
    fixed = [first]
    for place in places:
        if fixed[-1] + near < place < last - near:
            fixed.append(place)
    growth, parts, total = _Growth(grading), [np.array([first])], 0
    for low, high in pairwise([*fixed, last]):
        from_low, from_high = (any(abs(end - at) <= near for at in places) for end in (low, high))
        even = any(a - near <= low and high <= b + near for a, b in grading.at)
        sides = int(from_low) + int(from_high)
        span = (
            (high - low) / grading.finest
            if even
            else sides * growth.cells_within((high - low) / sides)
        )
        count = max(math.ceil(span - 1e-9), 1)
        if (total := total + count) > limits.GRADED_CELLS:
            raise ValueError(
                f"has more than {limits.GRADED_CELLS} cells. Raise `finest` or `coarsest`."
            )
        steps = np.linspace(0, span, count * refine + 1)[1:-1]
        if even:
            inner = low + steps * grading.finest
        else:
            rising = steps <= span * from_low / sides
            inner = np.where(
                rising, low + growth.distance_of(steps), high - growth.distance_of(span - steps)
            )
        parts += [inner, np.array([high])]
    return np.concatenate(parts)
