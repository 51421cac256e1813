"""The charge on a solid's surface, as charges in cells.

Most of it goes to the cell that the surface bounds. The potential has a kink there, which would
leave an error of first order. So charge is also passed between neighbours, by as much as makes the
discrete fluxes exact for a flat wall, with a cut cell's node as deep as its fluid's centroid.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.conversion import check_bound
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.samplers import Sampler
from gpu_pnp.grid.cut_cells import FLUID, Columns
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.materials import Side, Surface
from gpu_pnp.grid.permittivity import Permittivity
from gpu_pnp.grid.sampling import values_at

_Entries = tuple[HostArray, HostArray, HostArray]  # cell, source and coefficient


@dataclass
class Shares(Columns):
    """The `cells` get the charge of `areas` of surface in the `sources`, which are cells too."""

    sources: HostArray
    areas: HostArray
    depths: HostArray  # of the receiving cell's node in the fluid


def on_pieces(geometry: Geometry, sampler: Sampler, pieces: Surface, time: float) -> HostArray:
    """Returns a value of the case on each piece. An array gives that of the cell before it."""
    if sampler.gridded:
        with geometry.domain.work.borrow() as (field,):
            geometry.centres.sample(sampler, time, field, geometry.fluid)
            return geometry.values_at(field, pieces.cells)
    with geometry.domain.communicator.together():
        values = values_at(sampler, geometry.domain, list(pieces.point), time)
        if not np.isfinite(values).all():
            raise CaseError([(sampler.key, "is NaN or infinite on some of the surface.")])
        try:
            check_bound(float(values.min(initial=1.0)), sampler.bound)
        except ValueError as error:
            raise CaseError([(sampler.key, str(error))]) from None
    return values


class ChargedSurface:
    """The `pieces` of one solid's wetted surface, and the `targets` that its charge goes to."""

    def __init__(
        self, geometry: Geometry, permittivity: Permittivity, number: int, density: Sampler
    ) -> None:
        from scipy import sparse

        self._geometry, self.permittivity, self.density = geometry, permittivity, density
        materials, measures = geometry.materials, geometry.measures
        interfaces = materials.cut.interfaces
        self._fluid = interfaces.where(interfaces.is_fluid)
        pieces = [materials.cut_pieces(number)]
        # Charge is moved from a cut cell as a whole, and from each face of the grid by itself.
        sources, entries = (
            [np.searchsorted(self._fluid.cells, pieces[0].cells)],
            self._from_cut_cells(),
        )
        count = self._fluid.cells.size
        for side, share in materials.surface_on_faces(number, [FLUID]):
            pieces.append(materials.face_pieces(side, share)._replace(point=self._points_on(side)))
            sources.append(count + np.arange(share.size))
            entries += self._from_faces(side, sources[-1])
            count += share.size
        self.pieces = Surface.joined(pieces)
        targets, columns, values = (np.concatenate(each) for each in zip(*entries, strict=True))
        self._entries, own = (targets, columns, values), measures.is_own(targets)
        self.targets, rows = np.unique(targets[own], return_inverse=True)
        self._spread = sparse.csr_array(
            (values[own], (rows, columns[own])), (self.targets.size, count)
        )
        self._sources = np.concatenate(sources)

    def _points_on(self, side: Side) -> HostArray:
        """The centroid of what is fluid on the near side of each face, and not on the far."""
        materials, measures, fluid = self._geometry.materials, self._geometry.measures, self._fluid
        middle, shares, moments = measures.face_centres(side.near, side.axis, side.high), [], []
        for view in (side, side.reverse):
            centroid = fluid.pick(
                fluid.face_centroids[view.axis, int(view.high)], view.near, middle
            )
            metric = measures.mesh.metric(centroid)
            shares.append(materials.common_share([FLUID], view) / np.where(metric > 0, metric, 1))
            moments.append(shares[-1] * (centroid - middle))
        step, reach = shares[0] - shares[1], measures.widths(side.near) / 2
        reach[side.axis] = 0
        offset = (moments[0] - moments[1]) / np.where(step > 0, step, np.inf)
        return middle + np.clip(offset, -reach, reach)  # type: ignore[no-any-return]

    def _from_cut_cells(self) -> list[_Entries]:
        materials, measures, fluid = self._geometry.materials, self._geometry.measures, self._fluid
        entries = [(fluid.cells, np.arange(fluid.cells.size), np.ones(fluid.cells.size))]
        depths = (fluid.normal * (fluid.centroid - fluid.point)).sum(axis=0)
        shifts = (fluid.normal * (fluid.centroid - measures.centres(fluid.cells))).sum(axis=0)
        for axis in measures.axes:
            links = materials.links(axis)
            for every in (links, links.reverse):
                side = every.where(np.isin(every.near, fluid.cells))
                rows = np.searchsorted(fluid.cells, side.near)
                area = fluid.area[rows]
                outward = fluid.normal[axis, rows] * (1 if side.high else -1)
                # Two cut cells each see the same surface, and count by their parts of it.
                outward *= area / (area + fluid.pick(fluid.area, side.far, 0.0))
                distance = measures.distances(side.near, side.far)[axis]
                opening = materials.common_share([FLUID], side, side.reverse)
                drop = np.where(opening > 0, outward * distance - shifts[rows], -depths[rows])
                discrete = (
                    self.permittivity.conductance(side) * drop / self.permittivity.at(side.near)
                )
                true = outward * opening * measures.area(side.near, axis, side.high)
                excess = (discrete - true) / area
                entries += [(side.near, rows, excess), (side.far, rows, -excess)]
        return entries

    def _from_faces(self, side: Side, sources: HostArray) -> list[_Entries]:
        materials, measures = self._geometry.materials, self._geometry.measures
        depth = measures.widths(side.near)[side.axis] / 2
        passed = self.permittivity.conductance(side) * depth / self.permittivity.at(side.near)
        passed /= measures.area(side.near, side.axis, side.high)
        passed *= materials.common_share([FLUID], side.reverse) == 0
        return [(side.near, sources, 1 - passed), (side.far, sources, passed)]

    @cached_property
    def shares(self) -> Shares:
        """Where the charge goes, for a density that is the same all over each cell."""
        geometry, fluid, pieces = self._geometry, self._fluid, self.pieces
        (targets, columns, values), count = self._entries, self._spread.shape[1]
        areas, cells = np.bincount(self._sources, pieces.area, count), np.zeros(count, np.int64)
        cells[self._sources] = pieces.cells
        normal, point = (
            np.array([np.bincount(self._sources, pieces.area * axis, count) for axis in each])
            / np.where(areas > 0, areas, 1)
            for each in (pieces.normal, pieces.point)
        )
        nodes = fluid.pick(fluid.centroid, targets, geometry.measures.centres(targets))
        depths = np.maximum((normal[:, columns] * (nodes - point[:, columns])).sum(axis=0), 0)
        depths *= geometry.values_at(geometry.fluid, targets) > 0
        found = Shares(targets, cells[columns], values * areas[columns], depths)
        return found.where(found.areas != 0)

    def densities(self, time: float) -> HostArray:
        """The charge per area on each piece."""
        return on_pieces(self._geometry, self.density, self.pieces, time)

    def charges(self, time: float) -> HostArray:
        """The contents of each of `targets`, in the mesh's unit volume."""
        totals = np.bincount(
            self._sources, self.pieces.area * self.densities(time), self._spread.shape[1]
        )
        return self._spread @ totals  # type: ignore[no-any-return]
