"""How far a cut cell's node lies from a surface.

Where a flux crosses a surface, a cell's value belongs to a point in its fluid, since its centre may
lie in the body. The links between cells still span their centres, so they carry too little of that
flux. A flat surface is exact at any tilt if the links are shortened to match, or if the neighbours
take over the area whose flux is missing. Only the second leaves a flux along the surface as it is.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.grid.cut_cells import FLUID, Interfaces
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.materials import Side, Surface
from gpu_pnp.grid.measures import Measures

LEAST_DEPTH = 0.01  # in cells, between a surface and a node; closer would swamp the residual
_NEARLY_PARALLEL = 0.02
_LIMITING_PASSES = 4
_SLIVER = 1e-12  # of a cell's section. A smaller area is rounding.


def centroid_shifts(measures: Measures, found: Interfaces) -> HostArray:
    """Returns how far each centroid lies from its cell's centre, along the normal."""
    return np.asarray((found.normal * (found.centroid - measures.centres(found.cells))).sum(axis=0))


def piece_depths(
    geometry: Geometry, found: Interfaces, pieces: Surface, materials: Iterable[int]
) -> HostArray:
    """Returns the distance from each piece to the centroid of what `materials` fill of its cell."""
    measures, (cells, area, point, normal) = geometry.measures, pieces
    centroids = found.pick(found.centroid, cells, measures.centres(cells))
    width = (abs(normal) * measures.widths(cells)).sum(axis=0)
    # Round a sharp edge, the centroid need not lie before every piece of the surface.
    volume = sum(geometry.materials.share(n, cells) for n in materials) * measures.volume(cells)
    least = np.clip(
        volume / found.pick(found.area, cells, area) / 4, LEAST_DEPTH * width, width / 10
    )
    return np.asarray(np.maximum((normal * (centroids - point)).sum(axis=0), least))


def fluid_depths(geometry: Geometry, pieces: Surface) -> HostArray:
    found = geometry.materials.cut.interfaces
    return piece_depths(geometry, found.where(found.is_fluid), pieces, [FLUID])


def link_shortening(
    measures: Measures, found: Interfaces, shifts: HostArray, side: Side
) -> HostArray:
    """Returns how much nearer two nodes are, along the surface's normal, than their centres."""
    ends = side.near, side.far
    normal = sum(found.pick(found.area * found.normal, cells, 0.0) for cells in ends)
    total = sum(found.pick(found.area, cells, 0.0) for cells in ends)
    widths = measures.distances(side.near, side.far)
    rises = normal / np.where(total > 0, total, 1) * widths
    scale = np.where(rises.any(axis=0), abs(rises).sum(axis=0), 1)
    near, far = (found.pick(shifts, cells, 0.0) for cells in ends)
    rise = rises[side.axis] * (1 if side.high else -1) / scale
    change = (far - near) / scale * rise / (rise**2 + _NEARLY_PARALLEL**2)
    return np.clip(1 + change, 0.3, 1.3)  # type: ignore[no-any-return]


def _transfers(
    geometry: Geometry, found: Interfaces, shifts: HostArray
) -> Iterator[tuple[HostArray, ...]]:
    """Yields the donors' rows in `found`, the receiving cells, the areas, and their depths."""
    measures, domain = geometry.measures, geometry.domain
    centres = (found.normal * (measures.centres(found.cells) - found.point)).sum(axis=0)
    for axis in measures.axes:
        links = geometry.materials.links(axis)
        conductance = geometry.values_at(geometry.apertures[domain.x_axis + axis], links.near)
        conductance *= domain.mesh.couplings[domain.x_axis + axis]
        for side in (links, links.reverse):
            area = conductance * (
                found.pick(shifts, side.near, 0.0) - found.pick(shifts, side.far, 0.0)
            )
            gives = (area > 0) & (geometry.values_at(geometry.fluid, side.far) > 0)
            side, rows = side.where(gives), np.searchsorted(found.cells, side.near[gives])
            distance = measures.distances(side.near, side.far)[axis]
            beyond = centres[rows] + found.normal[axis, rows] * distance * (1 if side.high else -1)
            depth = found.pick(centres + shifts, side.far, np.maximum(beyond, distance / 2))
            yield rows, side.far, area[gives], np.maximum(depth, LEAST_DEPTH * distance)


def share_with_neighbours(
    geometry: Geometry, pieces: Surface, depths: HostArray, least_depth: float = 0.0
) -> tuple[Surface, HostArray]:
    """Takes a smooth body's pieces in cut cells, and returns this rank's new ones and their depths.

    A node lies at its fluid's centroid, or `least_depth` cells from the surface if that is further.
    """
    measures, found = geometry.measures, geometry.materials.cut.interfaces
    found = found.where(found.is_fluid & np.isin(found.cells, pieces.cells))
    wanted = least_depth * measures.widths_along(found.cells, found.normal)
    further = np.maximum(wanted - (found.normal * (found.centroid - found.point)).sum(axis=0), 0)
    shifts = np.maximum(centroid_shifts(measures, found) + further, 0)
    rows, cells, areas, deep = map(
        np.concatenate, zip(*_transfers(geometry, found, shifts), strict=True)
    )
    count = found.cells.size
    takers = found.pick(np.arange(count), cells, count)
    own = found.pick(np.arange(count), pieces.cells, count)
    held = np.bincount(own, pieces.area, count + 1)[:count]
    given, scale = np.bincount(rows, areas, count), np.ones(count)
    for _ in range(
        _LIMITING_PASSES
    ):  # Where a surface bends, a cell may have less than it would give.
        whole = held + np.bincount(takers, areas * scale[rows], count + 1)[:count]
        scale = _from_owners(
            geometry, found.cells, np.minimum(whole / np.where(given > 0, given, 1), 1)
        )
    whole = held + np.bincount(takers, areas * scale[rows], count + 1)[:count]
    kept = np.append(np.maximum(1 - given * scale / np.where(whole > 0, whole, 1), 0), 1)
    moved = Surface(
        cells, areas * scale[rows] * kept[takers], found.point[:, rows], found.normal[:, rows]
    )
    joined = Surface.joined([pieces._replace(area=pieces.area * kept[own]), moved])
    depths = np.append(depths + np.append(further, 0)[own], deep)
    widths = measures.widths(joined.cells).max(axis=0)
    is_kept = measures.is_own(joined.cells) & (
        joined.area * widths > _SLIVER * measures.volume(joined.cells)
    )
    return joined.where(is_kept), depths[is_kept]


def _from_owners(geometry: Geometry, cells: HostArray, values: HostArray) -> HostArray:
    """Replaces the values of ghost cells by those that their own ranks have."""
    if not geometry.domain.distributed:
        return values
    with geometry.domain.work.borrow() as (field,):
        field.fill(1)
        geometry.assign(field, cells, values)
        geometry.domain.exchange(field)
        return geometry.values_at(field, cells)
