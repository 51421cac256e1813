"""The part of a cell on one side of a surface, from where the surface crosses a finer lattice.

Within a small cube the surface is taken as flat. The part inside is then a set of cones from a
point of that surface to the inside parts of the cube's faces, which are cones to their edges in
turn. Arrays have the lattice's axes, and then one for the cells. Positions run from 0 to 1.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_pnp.backends.base import HostArray


class Clipped(NamedTuple):
    volume: HostArray
    centroid: HostArray  # (axis, cell)
    faces: HostArray  # (axis, side, cell)
    face_centroids: HostArray  # (axis, side, coordinate, cell)
    areas: list[HostArray]  # per axis, the true area that each crossing of an edge stands for
    normals: list[
        HostArray
    ]  # likewise (component, ...), its area times its normal, pointing inside


class _Cubes(NamedTuple):
    """The lattice's vertices, edges, squares or cubes that extend along some axes."""

    measure: HostArray
    moments: dict[int, HostArray]
    crossings: Any  # their number, times a factor that depends on the dimension alone
    crossing_sums: dict[int, HostArray]


def side_of(values: Any, axis: int, high: bool | int) -> Any:
    """Of each step along an axis, the value at its low or its high end."""
    return values[(slice(None),) * axis + (slice(1, None) if high else slice(None, -1),)]


def _build(
    axes: tuple[int, ...], lower: dict[tuple[int, ...], _Cubes], given: HostArray | None
) -> _Cubes:
    """`given` is where an edge is crossed, for cubes that are edges."""
    size = len(axes)
    facets = [(a, side, lower[tuple(b for b in axes if b != a)]) for a in axes for side in (0, 1)]
    count: Any
    sums: dict[int, Any]
    if given is not None:
        count = 1.0 * ~np.isnan(given)
        sums = {axes[0]: np.nan_to_num(given)}
    else:
        count = sum(side_of(facet.crossings, a, side) for a, side, facet in facets)
        sums = {
            b: sum(
                side_of(facet.crossings if a == b else facet.crossing_sums[b], a, side)
                for a, side, facet in facets
                if a != b or side
            )
            for b in axes
        }
    apex = {b: sums[b] / np.maximum(count, 1) for b in axes}
    measure: Any = 0.0
    bases: dict[int, Any] = dict.fromkeys(axes, 0.0)
    for a, side, facet in facets:
        height = (1 - apex[a] if side else apex[a]) / size
        cone = height * side_of(facet.measure, a, side)
        measure = measure + cone
        for b in axes:
            if b != a or side:
                bases[b] = bases[b] + (
                    cone if b == a else height * side_of(facet.moments[b], a, side)
                )
    moments = {b: (measure * apex[b] + size * bases[b]) / (size + 1) for b in axes}
    return _Cubes(measure, moments, count, sums)


def _totals(
    cubes: _Cubes, steps: int, pick: tuple[Any, ...]
) -> tuple[HostArray, dict[int, HostArray]]:
    """The measure of the picked cubes as a share of all, and its centroid."""
    measure = cubes.measure[pick]
    lattice = tuple(range(measure.ndim - 1))
    total, centroid = measure.sum(axis=lattice), {}
    for axis, moment in cubes.moments.items():
        offsets = np.arange(steps).reshape([-1 if a == axis else 1 for a in range(measure.ndim)])
        summed = (moment[pick] + offsets * measure).sum(axis=lattice)
        centroid[axis] = np.where(total > 0, summed / np.where(total > 0, total, 1) / steps, 0.5)
    return total / steps ** len(cubes.moments), centroid


def _onto_edges(values: HostArray, axis: int, dimensions: int) -> HostArray:
    """Each edge along `axis` gets the sum over the cubes round it."""
    for other in range(dimensions):
        if other != axis:
            wider = np.zeros([n + (a == other) for a, n in enumerate(values.shape)])
            side_of(wider, other, 0)[...] = values
            side_of(wider, other, 1)[...] += values
            values = wider
    return values


def clip(inside: HostArray, crossings: Sequence[HostArray], widths: HostArray) -> Clipped:
    """`crossings` has, per axis, how far along each edge the surface is, or NaN."""
    dimensions, steps, count = len(crossings), inside.shape[0] - 1, inside.shape[-1]
    every = tuple(range(dimensions))
    built: dict[tuple[int, ...], _Cubes] = {(): _Cubes(1.0 * inside, {}, None, {})}
    for size in range(1, dimensions + 1):
        for axes in itertools.combinations(every, size):
            built[axes] = _build(axes, built, crossings[axes[0]] if size == 1 else None)

    volume, centroid = _totals(built[every], steps, (...,))
    faces = np.empty((dimensions, 2, count))
    face_centroids = np.empty((dimensions, 2, dimensions, count))
    vectors = []
    for axis in every:
        squares = built[tuple(b for b in every if b != axis)]
        for side in (0, 1):
            pick = (slice(None),) * axis + (slice(-1, None) if side else slice(1),)
            faces[axis, side], middle = _totals(squares, steps, pick)
            for other in every:
                face_centroids[axis, side, other] = middle.get(other, side)
        whole = (widths / steps).prod(axis=0) / (widths[axis] / steps)
        vectors.append(whole * np.diff(squares.measure, axis=axis))

    each = math.factorial(dimensions - 1) / np.maximum(built[every].crossings, 1)
    area = np.sqrt(sum(vector**2 for vector in vectors)) * each
    return Clipped(
        volume,
        np.array([centroid[axis] for axis in every]),
        faces,
        face_centroids,
        [_onto_edges(area, axis, dimensions) for axis in every],
        [np.array([_onto_edges(v * each, axis, dimensions) for v in vectors]) for axis in every],
    )
