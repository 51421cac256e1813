"""What each material fills of the cells that a smooth surface passes through."""

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.grid.lattice import Crossings, Lattice, inset
from gpu_pnp.grid.measures import Measures
from gpu_pnp.grid.regions import Region

FLUID = 0
_SLIVER = 1e-6  # a smaller share of a cell goes to the next material
_VERTICES_AT_ONCE = 2**17
_CELLS_AT_ONCE = 2**18
_MOST_FINELY_CUT = 150_000  # in 3D; more cells than this get a coarser lattice


@dataclass
class Columns:
    """Arrays whose last axis runs over `cells`, which are flat positions in a field."""

    cells: HostArray

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """In order of cell."""
        whole = cls(*(np.concatenate([getattr(p, f.name) for p in parts], -1) for f in fields(cls)))
        return whole.where(np.argsort(whole.cells, kind="stable"))

    def where(self, chosen: HostArray) -> Self:
        return type(self)(*(getattr(self, each.name)[..., chosen] for each in fields(self)))

    def pick(self, values: HostArray, cells: HostArray, otherwise: Any) -> HostArray:
        """A column's values in other cells, with `otherwise` for those that are not listed."""
        if not self.cells.size:
            return np.array(
                np.broadcast_to(otherwise, (*values.shape[:-1], cells.size)), values.dtype
            )
        rows = np.minimum(np.searchsorted(self.cells, cells), self.cells.size - 1)
        return np.where(self.cells[rows] == cells, values[..., rows], otherwise)


@dataclass
class Parts(Columns):
    """One material's true shares of cells, and of their (axis, side) faces."""

    material: HostArray
    share: HostArray
    faces: HostArray


@dataclass
class Interfaces(Columns):
    """A surface in a cell, as one flat piece, and the part that its normal points into."""

    area: HostArray  # in the mesh's unit volume, like every area here
    normal: HostArray  # the mean, so shorter than 1 where the surface bends
    point: HostArray
    centroid: HostArray
    face_centroids: HostArray
    is_fluid: HostArray  # whether that part is the fluid
    is_electrode: HostArray  # whether the surface is an electrode's


@dataclass
class Patches(Columns):
    """Points on a surface, each standing for a piece of it. A cell has several."""

    material: HostArray
    point: HostArray
    area: HostArray
    normal: HostArray


@dataclass
class Passages(Columns):
    """`lattice.Connection`, and a point in the fluid."""

    fluid: HostArray
    main: HostArray
    wall: HostArray
    is_hidden: HostArray
    point: HostArray


def _empty_lists(axes: int) -> list[Columns]:
    cells, numbers, flags = (np.zeros(0, kind) for kind in (np.int64, np.uint8, bool))
    values, points, faces = np.zeros(0), np.zeros((axes, 0)), np.zeros((axes, 2, 0))
    bits = faces.astype(np.uint32)
    return [
        Parts(cells, numbers, values, faces),
        Interfaces(
            cells, values, points, points, points, np.zeros((axes, 2, axes, 0)), flags, flags
        ),
        Patches(cells, numbers, points, values, points),
        Passages(cells, bits, bits, numbers, flags, points),
    ]


def _shares(measures: Measures, cells: HostArray, clipped: Any) -> tuple[HostArray, ...]:
    """True shares of the volume and the faces, and their centroids' positions."""
    corners, widths, metric = measures.corners(cells), measures.widths(cells), measures.mesh.metric
    centroid = corners + widths * clipped.centroid
    mean = measures.mesh.integral(measures.volume(cells)) / widths.prod(axis=0)
    face_centroids, faces = corners + widths * clipped.face_centroids, clipped.faces.copy()
    for axis, side in np.ndindex(faces.shape[:2]):
        whole = metric(measures.face_centres(cells, axis, bool(side)))
        if len(corners) > 1 and np.ndim(whole):
            faces[axis, side] *= np.where(whole > 0, metric(face_centroids[axis, side]), 1)
            faces[axis, side] /= np.where(whole > 0, whole, 1)
    return np.minimum(clipped.volume * metric(centroid) / mean, 1), faces, centroid, face_centroids


class CutCells:
    """Materials are numbered from the fluid, 0, and a higher one covers a lower.

    `labels` has the material of each whole cell, and on return `CUT` where there are several.
    Patches are kept for the materials in `detailed`. Electrodes start at `first_electrode`.
    """

    CUT = 255

    def __init__(
        self,
        measures: Measures,
        labels: HostArray,
        regions: Mapping[int, Region],
        candidates: HostArray,
        steps: int,
        first_electrode: int,
        detailed: Set[int],
    ) -> None:
        self._measures, self._first_electrode, self._detailed = measures, first_electrode, detailed
        self._found: dict[type, list[Any]] = {
            type(each): [each] for each in _empty_lists(len(measures.shape))
        }
        self.wetted_areas = np.zeros(self.CUT)  # by material, within this rank's own cells
        flat, count = labels.reshape(-1), _VERTICES_AT_ONCE // (steps + 1) ** len(measures.shape)
        for first in range(0, candidates.size, count):
            cells = candidates[first : first + count]
            lattice = Lattice(
                regions, measures.corners(cells), measures.widths(cells), flat[cells], steps
            )
            flat[cells] = self._cut(lattice, cells)
        self.parts = Parts.joined(self._found.pop(Parts))
        self.interfaces = Interfaces.joined(self._found.pop(Interfaces))
        self.patches = Patches.joined(self._found.pop(Patches))
        self.passages = Passages.joined(self._found.pop(Passages))

    def _cut(self, lattice: Lattice, cells: HostArray) -> HostArray:
        """Peels the materials off each cell from the lowest up. Returns the cells' labels."""
        materials = lattice.materials.reshape(-1, cells.size)
        current, connection = materials.min(axis=0), lattice.connection()
        is_cut = (current < materials.max(axis=0)) | (connection.wall > 0)
        is_cut &= current < self._first_electrode
        labels = np.where(is_cut, self.CUT, current)
        taken, taken_faces = np.zeros(cells.size), np.zeros(connection.fluid.shape)
        inner, active = self._measures.centres(cells), np.flatnonzero(is_cut)
        while active.size:
            following = np.where(
                materials[:, active] > current[active], materials[:, active], self.CUT
            ).min(axis=0)
            # Two electrodes need no surface between them.
            is_last = (following == self.CUT) | (current[active] >= self._first_electrode)
            last, active, following = active[is_last], active[~is_last], following[~is_last]
            self._found[Parts].append(
                Parts(cells[last], current[last], 1 - taken[last], 1 - taken_faces[..., last])
            )
            if not active.size:
                break
            clipped, crossings = lattice.below(active, following)
            share, faces, centroid, face_centroids = _shares(self._measures, cells[active], clipped)
            solid = clipped.volume >= _SLIVER
            part = Parts(
                cells[active],
                current[active],
                share - taken[active],
                faces - taken_faces[..., active],
            )
            self._found[Parts].append(part.where(solid))
            taken[active], taken_faces[..., active] = share * solid, faces * solid
            is_fluid = current[active] == FLUID
            wet = is_fluid & solid
            inner[:, active[wet]] = lattice.fluid_point(active[wet], centroid[:, wet])
            shape = centroid, face_centroids, is_fluid, following >= self._first_electrode
            self._add_surface(cells, active, solid, crossings, shape)
            current[active] = following
        self._found[Passages].append(Passages(cells, *connection, inner).where(is_cut))
        return labels

    def _add_surface(
        self,
        cells: HostArray,
        active: HostArray,
        counts: HostArray,
        crossings: Crossings,
        shape: tuple[HostArray, ...],
    ) -> None:
        mesh, rows = self._measures.mesh, np.searchsorted(active, crossings.cell)
        area = crossings.area * mesh.metric(crossings.point) / mesh.unit_volume
        normal = crossings.vector / np.where(crossings.area > 0, crossings.area, 1)
        total = np.bincount(rows, area, active.size)
        means = (
            np.array([np.bincount(rows, area * each, active.size) for each in values])
            / np.where(total > 0, total, 1)
            for values in (normal, crossings.point)
        )
        found = Interfaces(cells[active], total, *means, *shape)
        self._found[Interfaces].append(found.where(counts & (total > 0)))
        wets, kept = found.is_fluid[rows], counts[rows] & (area > 0)
        patches = Patches(cells[crossings.cell], crossings.material, crossings.point, area, normal)
        mine = kept & wets & self._measures.is_own(patches.cells)
        self.wetted_areas += np.bincount(patches.material[mine], area[mine], self.CUT)
        wanted = np.where(patches.material < self._first_electrode, wets, found.is_electrode[rows])
        self._found[Patches].append(
            patches.where(kept & wanted & np.isin(patches.material, list(self._detailed)))
        )


def doubtful_cells(measures: Measures, test: Any) -> HostArray:
    """The stored cells for whose boxes test(low corners, high corners) is true."""
    lines = measures.mesh.lines
    low, spans = zip(*(inset(line.faces[:-1], line.widths) for line in lines), strict=True)
    ends = measures.spread(low), measures.spread([a + b for a, b in zip(low, spans, strict=True)])
    plane = math.prod(measures.shape[1:])
    planes, found = max(_CELLS_AT_ONCE // plane, 1), []
    for first in range(0, measures.shape[0], planes):
        a, b = ([end[0][first : first + planes], *end[1:]] for end in ends)
        doubt = np.broadcast_to(test(a, b), (len(a[0]), *measures.shape[1:]))
        found.append(first * plane + np.flatnonzero(doubt))
    return np.concatenate(found)


def lattice_steps(dimensions: int, candidates: int) -> int:
    """Lattice steps across a cut cell. A face must have at most 32 vertices."""
    return {1: 16, 2: 8}.get(dimensions, 4 if candidates <= _MOST_FINELY_CUT else 2)
