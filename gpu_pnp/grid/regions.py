"""Smooth bodies: which points they hold, and which boxes their surfaces may pass through."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.formula import host_function
from gpu_pnp.case.intervals import Interval
from gpu_pnp.case.samplers import Points, Sampler
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.sampling import evaluating, values_at

Coordinates = Sequence[Any] | HostArray  # an array for each axis; they broadcast

_BLURS = 1.4, 2.0  # in voxels
_BLUR_REACH = 7
_HALO = _BLUR_REACH + 2
_INTERPOLATION_VARIANCE = 1 / 6
_MARGIN = 0.05  # by which a voxel's centre stays on its own side of the surface


def bounds(sampler: Sampler, axes: str, low: Coordinates, high: Coordinates) -> Interval | None:
    """Of a formula over boxes. None for a callable that does more than NumPy's arithmetic."""
    boxes = {name: Interval(a, b) for name, a, b in zip(axes, low, high, strict=True)}
    try:
        return Interval.of(sampler(Points(boxes, slice(None), host_function), 0.0))
    except Exception:  # a callable may fail in any way on what is not an array
        if sampler.on_device:
            return None
        raise


class Region(Protocol):
    is_bounded: bool  # whether `may_cut` is exact enough to search for thin walls with

    def contains(self, points: Coordinates) -> HostArray: ...

    def may_cut(self, low: Coordinates, high: Coordinates) -> Any:
        """False for each box that lies wholly inside or wholly outside."""


class FormulaRegion:
    def __init__(self, sampler: Sampler, domain: Domain) -> None:
        self._sampler, self._domain = sampler, domain
        corner = np.array(domain.mesh.origin)[:, None]
        self.is_bounded = bounds(sampler, domain.mesh.axes, corner, corner) is not None

    def contains(self, points: Coordinates) -> HostArray:
        return values_at(self._sampler, self._domain, list(points)) != 0  # type: ignore[no-any-return]

    def may_cut(self, low: Coordinates, high: Coordinates) -> Any:
        found = bounds(self._sampler, self._domain.mesh.axes, low, high)
        return np.True_ if found is None else found.possibly & ~found.surely


class VoxelRegion:
    """The surface through a blurred mask, with every voxel's centre kept on its own side.

    A blur moves a surface towards its centre of curvature, in proportion to the blur's width. Two
    blurs are subtracted so that their movements cancel, and bodies keep their size.
    """

    is_bounded = False

    def __init__(self, sampler: Sampler, domain: Domain) -> None:
        from scipy import ndimage

        mesh = domain.mesh
        mesh.check_shape(sampler)
        self._faces = [line.faces[:: mesh.refine] for line in mesh.lines]
        spans = [(0, len(faces) - 1) for faces in self._faces]
        spans[0] = domain.slab.start // mesh.refine, -(-domain.slab.stop // mesh.refine)
        self._first = [first - _HALO for first, _ in spans]
        index = []
        for (first, stop), faces, wraps in zip(spans, self._faces, mesh.periodic, strict=True):
            around = np.pad(np.arange(len(faces) - 1), _HALO, "wrap" if wraps else "symmetric")
            index.append(around[first : stop + 2 * _HALO])
        needed = np.unique(index[0])
        runs = np.split(needed, np.flatnonzero(np.diff(needed) > 1) + 1)
        planes = np.concatenate([self._read(sampler, mesh.axes, run) for run in runs])
        mask = planes[np.ix_(np.searchsorted(needed, index[0]), *index[1:])]

        signs = mask.astype(np.float32) - 0.5
        sharp, wide = (ndimage.gaussian_filter(signs, each, radius=_BLUR_REACH) for each in _BLURS)
        less, more = (math.sqrt(each**2 + _INTERPOLATION_VARIANCE) for each in _BLURS)
        level = (more * sharp - less * wide) / (more - less)
        self._level = np.where(mask, np.maximum(level, _MARGIN), np.minimum(level, -_MARGIN))
        self._mixed = ndimage.maximum_filter(mask, 3) != ndimage.minimum_filter(mask, 3)

    def _read(self, sampler: Sampler, axes: str, planes: HostArray) -> HostArray:
        centres = [(faces[1:] + faces[:-1]) / 2 for faces in self._faces]
        centres[0] = centres[0][planes]
        at = dict(zip(axes, np.ix_(*centres), strict=True))
        with evaluating(sampler):
            values = sampler(Points(at, slice(planes[0], planes[-1] + 1), host_function, at), 0.0)
        values = values.get() if hasattr(values, "get") else values
        return np.broadcast_to(values != 0, tuple(map(len, centres)))

    def _positions(self, points: Coordinates) -> list[HostArray]:
        """In the held voxels, whose centres are at whole numbers."""
        found = []
        for at, faces, first, held in zip(
            points, self._faces, self._first, self._level.shape, strict=True
        ):
            count = len(faces) - 1
            place = np.interp(at, faces, np.arange(count + 1) - 0.5 - first)
            # A ghost plane may come from the far end of the axis.
            place = place + count * ((place < _HALO - 1.5) * 1.0 - (place > held - _HALO + 0.5))
            found.append(np.clip(place, 0, held - 1))
        return found

    def contains(self, points: Coordinates) -> HostArray:
        from scipy.ndimage import map_coordinates

        positions = np.broadcast_arrays(*self._positions(points))
        return np.asarray(map_coordinates(self._level, positions, order=1) > 0)

    def may_cut(self, low: Coordinates, high: Coordinates) -> Any:
        middle = self._positions([(a + b) / 2 for a, b in zip(low, high, strict=True)])
        return self._mixed[tuple(np.rint(each).astype(np.int64) for each in middle)]
