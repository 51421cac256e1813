"""A finer lattice within some cells, and the materials at its vertices."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.grid.clipping import Clipped, clip, side_of
from gpu_pnp.grid.regions import Coordinates, Region

_BISECTIONS = 24
_DEEPEST_SEARCH = 30
_MOST_OPEN_SEGMENTS = 32  # on one edge; more means that it runs along a surface


def inset(corner: Any, width: Any) -> tuple[Any, Any]:
    """A cell drawn in a little, so that a surface on one of its faces does not cut it."""
    margin = np.maximum(1e-8 * width, 8 * np.spacing(abs(corner) + width))
    return corner + margin, width - 2 * margin


def material_at(regions: Mapping[int, Region], points: Coordinates, least: Any) -> HostArray:
    """The highest number among the regions that hold each point, and `least`."""
    found = np.asarray(least, np.uint8)
    for number, region in regions.items():
        found = np.maximum(found, region.contains(points) * np.uint8(number))
    return found


class Crossings(NamedTuple):
    """Points on a surface, each standing for a piece of it. Normals point to the lower material."""

    cell: HostArray
    material: HostArray  # on the higher side
    point: HostArray
    area: HostArray
    vector: HostArray  # area times normal


class Connection(NamedTuple):
    """Which fluid vertices on each (axis, side, cell) may carry ions, as bits."""

    fluid: HostArray
    main: HostArray  # those joined to the largest body of fluid in the cell
    wall: HostArray  # the material that splits the cell's fluid, or 0
    is_hidden: HostArray  # whether that wall passes between the vertices


class Lattice:
    def __init__(
        self,
        regions: Mapping[int, Region],
        corners: HostArray,
        widths: HostArray,
        least: HostArray,
        steps: int,
    ) -> None:
        self._regions, self._least, self._steps = regions, least, steps
        self._widths = widths
        self._corners, self._spans = inset(corners, widths)
        self._axes = range(len(widths))
        ticks = np.ix_(*[np.linspace(0, 1, steps + 1)] * len(widths), np.zeros(1))[:-1]
        points = [c + s * t for c, s, t in zip(self._corners, self._spans, ticks, strict=True)]
        shape = np.broadcast_shapes(*(each.shape for each in points))
        self.materials = np.broadcast_to(material_at(regions, points, least), shape)

    def position(self, vertices: Any, cells: HostArray) -> HostArray:
        offsets = np.array(vertices) / self._steps
        return self._corners[:, cells] + self._spans[:, cells] * offsets  # type: ignore[no-any-return]

    def below(self, cells: HostArray, threshold: HostArray) -> tuple[Clipped, Crossings]:
        """The part of each of `cells` whose material is under its threshold, and its surface."""
        materials = self.materials[..., cells]
        inside, fractions, found = materials < threshold, [], []
        for axis in self._axes:
            *vertex, which = edges = np.nonzero(np.diff(inside, axis=axis))
            cell, starts_inside = cells[which], inside[edges]
            point = self.position(vertex, cell)
            start, length = point[axis].copy(), self._spans[axis, cell] / self._steps
            beyond = np.maximum(materials[edges], side_of(materials, axis, 1)[edges])
            along, least, limit = np.full(cell.shape, 0.5), self._least[cell], threshold[which]
            for depth in range(2, _BISECTIONS + 2):
                point[axis] = start + along * length
                here = material_at(self._regions, point, least)
                beyond = np.where(here < limit, beyond, here)
                along += np.where((here < limit) == starts_inside, 1, -1) / 2**depth
            fractions.append(np.full(side_of(inside, axis, 0).shape, np.nan))
            fractions[-1][edges] = along
            found.append((edges, cell, beyond, point))
        clipped = clip(inside, fractions, self._widths[:, cells])
        pieces = [
            (cell, beyond, point, areas[edges], np.array([each[edges] for each in normals]))
            for (edges, cell, beyond, point), areas, normals in zip(
                found, clipped.areas, clipped.normals, strict=True
            )
        ]
        return clipped, Crossings(*(np.concatenate(each, -1) for each in zip(*pieces, strict=True)))

    def fluid_point(self, cells: HostArray, wanted: HostArray) -> HostArray:
        """`wanted` where that is in the fluid, and otherwise the nearest vertex that is."""
        dry = np.flatnonzero(material_at(self._regions, wanted, self._least[cells]))
        vertices = np.indices(self.materials.shape[:-1]).reshape(len(self._axes), -1, 1)
        offset = (wanted[:, dry] - self._corners[:, cells[dry]]) / self._spans[:, cells[dry]]
        distance = ((vertices / self._steps - offset[:, None]) ** 2).sum(axis=0)
        distance[self.materials[..., cells[dry]].reshape(distance.shape) > 0] = np.inf
        found = wanted.copy()
        found[:, dry] = self.position(vertices[:, distance.argmin(axis=0), 0], cells[dry])
        return found

    def _hidden_walls(self, axis: int, edges: tuple[HostArray, ...]) -> HostArray:
        """The material on each edge between two fluid vertices, or 0, found by halving."""
        *vertex, cell = edges
        found = np.zeros(cell.shape, np.uint8)
        start = (
            self.position(vertex, cell)
            if any(r.is_bounded for r in self._regions.values())
            else None
        )
        for number, region in self._regions.items():
            if start is None or not region.is_bounded:
                continue
            low, edge, length = start, np.arange(cell.size), self._spans[axis, cell] / self._steps
            for _ in range(_DEEPEST_SEARCH):
                high = [along + length if a == axis else along for a, along in enumerate(low)]
                doubt = np.broadcast_to(region.may_cut(low, high), edge.shape) & (found[edge] == 0)
                doubt &= np.bincount(edge, doubt)[edge] <= _MOST_OPEN_SEGMENTS
                if not doubt.any():
                    break
                low, edge, length = low[:, doubt], edge[doubt], length[doubt] / 2
                middle = low.copy()
                middle[axis] += length
                found[edge[region.contains(middle)]] = number
                low, edge, length = np.hstack([low, middle]), np.tile(edge, 2), np.tile(length, 2)
        return found

    def connection(self) -> Connection:
        from scipy import sparse

        fluid = self.materials == 0
        count, numbers = fluid.shape[-1], np.arange(fluid.size).reshape(fluid.shape)
        ends, hidden = [], np.zeros(count, np.uint8)
        for axis in self._axes:
            edges = np.nonzero(side_of(fluid, axis, 0) & side_of(fluid, axis, 1))
            walls = self._hidden_walls(axis, edges)
            np.maximum.at(hidden, edges[-1][walls > 0], walls[walls > 0])
            ends.append([side_of(numbers, axis, side)[edges][walls == 0] for side in (0, 1)])
        pairs = np.concatenate(ends, axis=1)
        graph = sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (fluid.size,) * 2)
        bodies = sparse.csgraph.connected_components(graph, directed=False)[1].reshape(-1, count)
        sizes = np.bincount(bodies.ravel())[bodies] * fluid.reshape(-1, count)
        largest = bodies[sizes.argmax(axis=0), np.arange(count)]
        main = fluid & (bodies == largest).reshape(fluid.shape)
        split = (main != fluid).reshape(-1, count).any(axis=0)
        wall = np.where(hidden > 0, hidden, self.materials.reshape(-1, count).max(axis=0))
        return Connection(self._bits(fluid), self._bits(main), wall * split, split & (hidden > 0))

    def _bits(self, mask: HostArray) -> HostArray:
        faces = np.array([[mask.take(end, axis) for end in (0, -1)] for axis in self._axes])
        faces = faces.reshape(len(self._axes), 2, -1, mask.shape[-1])
        worth = np.uint32(1) << np.arange(faces.shape[2], dtype=np.uint32)
        return (faces * worth[:, None]).sum(axis=2, dtype=np.uint32)  # type: ignore[no-any-return]
