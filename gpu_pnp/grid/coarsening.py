"""The next coarser grid of a multigrid hierarchy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.mesh import Mesh, padded
from gpu_pnp.grid.spacing import Line

# Pairs up to this many times a level's scale are joined. Stretched grids converge faster with less.
_ANISOTROPY, _ANISOTROPY_IF_STRETCHED = 1.5, 1.2
_LONGEST_COUNTED = 10**6
_BARRIER = 0.25  # how open a plane is, against the most open ones on its two sides

Barriers = Sequence[Sequence[int]]


def find_barriers(openness: HostArray) -> list[int]:
    """One face in each membrane, given how open the planes between the cells of an axis are.

    A coarse cell that spanned a membrane would short it, and could not mend a jump across it.
    """
    from scipy.ndimage import label, minimum_position

    before, after = np.maximum.accumulate(openness), np.maximum.accumulate(openness[::-1])[::-1]
    runs, count = label(openness < _BARRIER * np.minimum(before, after))
    return [int(minimum_position(openness, runs, run)[0]) + 1 for run in range(1, count + 1)]


@dataclass(frozen=True)
class _Pairing:
    """Along one axis: the first fine cell of each coarse one, and then the number of fine cells."""

    fine: Line
    starts: HostArray

    @property
    def coarse(self) -> Line:
        fine, count = self.fine, len(self.starts) - 1
        if fine.width is None:
            return Line.through(fine.faces[self.starts])
        # A cell left over counts as a whole pair, so an even axis stays even.
        return Line(fine.origin, fine.size, count, fine.width * (1 + (count < fine.cells)))


def _pair(line: Line, limit: float, bounds: list[int]) -> _Pairing:
    """Joins neighbours that together are narrower than `limit`, but never across a bound."""
    starts: list[int] = []
    for first, stop in pairwise(bounds):
        if line.width is not None:
            starts += range(first, stop, 2 if 2 * line.width < limit else 1)
            continue
        widths, at = line.widths.tolist(), first
        while at < stop:
            starts.append(at)
            at += 2 if at + 1 < stop and widths[at] + widths[at + 1] < limit else 1
    return _Pairing(line, np.array([*starts, line.cells]))


def _pair_axes(
    lines: Sequence[Line], bounds: list[list[int]], pair_width: float
) -> tuple[list[_Pairing], float]:
    """The pairings, and the next level's `pair_width`."""
    least = min(2 * line.distances[:-1].min() for line in lines if line.cells > 1)
    is_even = all(line.width for line in lines)
    width = least if is_even else max(least, pair_width)
    allowance = _ANISOTROPY if is_even else _ANISOTROPY_IF_STRETCHED
    while True:
        pairs = [_pair(line, allowance * width, b) for line, b in zip(lines, bounds, strict=True)]
        width *= 2
        if any(len(each.starts) <= each.fine.cells for each in pairs):
            return pairs, width


def coarse_share(mesh: Mesh) -> float:
    """The cells of all coarse levels, over the mesh's own."""
    lines, width, total = mesh.lines, 0.0, 0
    if max(mesh.cells) > _LONGEST_COUNTED:
        return 1.0
    while sum(line.cells > 1 for line in lines) > 1:
        pairs, width = _pair_axes(lines, [[0, line.cells] for line in lines], width)
        lines = tuple(each.coarse for each in pairs)
        total += math.prod(line.cells for line in lines)
    return total / math.prod(mesh.cells)


class Coarsening:
    """Joins only cells that are narrow for this level, and so strongly coupled.

    Point smoothing then works at any spacing and any stretching. `pair_width` is the level's
    scale, which doubles from one level to the next.
    """

    def __init__(self, fine: Domain, barriers: Barriers, pair_width: float) -> None:
        lines = fine.mesh.lines
        bounds = [[0, *accumulate(fine.counts)], *([0, line.cells] for line in lines[1:])]
        barriers = barriers or [[] for _ in lines]
        limits = [sorted({*a, *b}) for a, b in zip(bounds, barriers, strict=True)]
        if all(len(each) > line.cells for each, line in zip(limits, lines, strict=True)):
            limits, barriers = bounds, [[] for _ in lines]  # nothing else is left to join
        pairs, self.next_pair_width = _pair_axes(lines, limits, pair_width)
        self.barriers = [
            np.searchsorted(p.starts, b).tolist() for p, b in zip(pairs, barriers, strict=True)
        ]
        counts = np.diff(np.searchsorted(pairs[0].starts, bounds[0])).tolist()
        mesh = replace(fine.mesh, lines=tuple(each.coarse for each in pairs))
        self.domain = Domain(fine.backend, fine.communicator, fine.real, mesh, counts)
        self._pairs = list(zip(pairs, mesh.lines, strict=True))

        starts = [each.starts for each in pairs]
        starts[0] = starts[0][self.domain.slab.start : self.domain.slab.stop + 1] - fine.slab.start
        starts = list(padded(starts, np.arange(2)))
        parents = [np.arange(len(each) - 1).repeat(np.diff(each)) for each in starts]
        self.starts, self.parents = (
            tuple(fine.backend.upload(each.astype(np.int64)) for each in tables)
            for tables in (starts, parents)
        )
        self.face_scales = self.domain.axis_tables(
            [
                pair.fine.distances[pair.starts[1:] - 1] / line.distances
                for pair, line in self._pairs
            ]
        )

    def contact_scales(self, axes: frozenset[int]) -> tuple[Array, ...]:
        """By how much a tie to a boundary weakens, on average over the box axes that have any."""
        tables = []
        for axis, (pair, line) in enumerate(self._pairs, self.domain.x_axis):
            ratio = pair.fine.widths[pair.starts[:-1]] / line.widths
            tables.append(ratio ** (1 / len(axes) if axis in axes else 0))
        return self.domain.axis_tables(tables)
