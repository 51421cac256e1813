"""kappa in each cell, and the conductances that it gives faces and electrodes.

A cut cell's potential is that of its material of highest kappa, which is mostly the fluid. A face
that this material reaches conducts by the mean of kappa over its area. Any other face lies beyond
the surface, and the two materials are then in series. Either choice alone is only first order.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, HostArray
from gpu_pnp.case.model import Conductor, Dielectric, DoubleLayer, Model
from gpu_pnp.grid.cut_cells import FLUID, Columns
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.materials import Side, Surface, crossed_bodies, numbered_bodies
from gpu_pnp.grid.node_depths import (
    LEAST_DEPTH,
    centroid_shifts,
    link_shortening,
    piece_depths,
    share_with_neighbours,
)
from gpu_pnp.grid.sampling import Locations, Sampled
from gpu_pnp.grid.walls import WallFaces

_LONGEST_DETOUR = 3.0  # in cells, for a link that runs nearly along a surface
_TIE = 3.0  # a sliver's link has at least this times the geometric mean of the two kappas


@dataclass
class _Mixtures(Columns):
    """kappa in the cut cells, outside any electrode."""

    largest: HostArray
    least: HostArray
    mean_inverse: HostArray
    face_sums: HostArray  # (axis, side, cell): kappa times share
    face_peaks: HostArray


class Permittivity:
    """`field` is zero in electrodes. In a cut cell it is the fluid's."""

    def __init__(self, geometry: Geometry, model: Model) -> None:
        self._geometry, self._materials = geometry, geometry.materials
        self._measures, domain, materials = geometry.measures, geometry.domain, geometry.materials
        self.field: FieldOrConstant = Sampled(model.kappa, geometry.centres).at(0.0)
        cut = materials.cut.passages.cells
        in_cut_cells = dict.fromkeys(materials.dielectrics, geometry.values_at(self.field, cut))
        self._bodies, self._crossed = numbered_bodies(model), crossed_bodies(model)
        for number, body in self._bodies.items():
            if isinstance(body, Dielectric) and body.kappa is not None:
                own = Sampled(body.kappa, Locations(domain)).at(0.0)
                in_cut_cells[number] = geometry.values_at(own, cut)
                self._fill(materials.labels == number, own)
        extent = domain.statistics(self.field)
        self.least, self.most = extent.least, extent.most
        self._mixtures = self._mix(cut, in_cut_cells)
        varies = any((values != self.least).any() for values in in_cut_cells.values())
        if self.least == self.most and not any(domain.communicator.gather(varies)):
            self.field = self.least
        else:
            self._fill(np.zeros(materials.labels.shape, bool), 0.0)
        if model.conductors:
            labels = materials.labels
            self._fill((labels >= materials.first_electrode) & (labels != materials.cut.CUT), 0.0)
        interfaces = materials.cut.interfaces
        self._surfaces = interfaces.where(~interfaces.is_electrode)
        self._electrodes = interfaces.where(interfaces.is_electrode)
        self._shifts, self._lags = self._node_shifts()

    def _fill(self, mask: HostArray, values: FieldOrConstant) -> None:
        domain, before = self._geometry.domain, self.field
        if isinstance(before, float):
            self.field = domain.field()
            self.field.fill(before)
        chosen = domain.backend.upload(mask.reshape(domain.box.stored))
        self.field[...] = domain.backend.xp.where(chosen, values, self.field)

    def _mix(self, cells: HostArray, kappas: dict[int, HostArray]) -> _Mixtures:
        faces = (len(self._measures.shape), 2, cells.size)
        found = _Mixtures(cells, *np.zeros((3, cells.size)), *np.zeros((2, *faces)))
        volume, found.least = np.zeros(cells.size), np.full(cells.size, np.inf)
        for number, values in kappas.items():
            part = self._materials.part(number)
            rows = np.searchsorted(cells, part.cells)
            kappa, share = values[rows], np.maximum(part.share, 1e-12)
            volume[rows] += share
            found.largest[rows] = np.maximum(found.largest[rows], kappa)
            found.least[rows] = np.minimum(found.least[rows], kappa)
            found.mean_inverse[rows] += share / kappa
            found.face_sums[..., rows] += kappa * np.maximum(part.faces, 0)
            found.face_peaks[..., rows] = np.maximum(
                found.face_peaks[..., rows], kappa * (part.faces > 0)
            )
        found.mean_inverse /= np.where(volume > 0, volume, 1)
        return found

    def at(self, cells: HostArray) -> HostArray:
        return self._geometry.values_at(self.field, cells)

    def _node_shifts(self) -> tuple[HostArray, HostArray]:
        """Beside an electrode, how far a node is from its cell's centre, and from the centroid.

        Both are along the normal. At the centroid, a cell's ions feel the right potential. Behind
        a thick Stern layer the field has a part along the surface too, which wants the centre.
        """
        found, patches = self._electrodes, self._materials.cut.patches
        stern = np.zeros(found.cells.size)
        for number, body in self._bodies.items():
            if isinstance(body, Conductor):
                stern[np.isin(found.cells, patches.cells[patches.material == number])] = (
                    body.layer.stern_length
                )
        whole = centroid_shifts(self._measures, found)
        width = (abs(found.normal) * self._measures.widths(found.cells)).sum(axis=0)
        lag = whole * stern / np.where(stern > 0, stern + width, 1)
        # Beside an electrode that ions cross, the field takes their way of sharing its area.
        is_shared = found.is_fluid & np.isin(
            found.cells, patches.cells[np.isin(patches.material, self._crossed)]
        )
        return (whole - lag) * ~is_shared, lag * ~is_shared

    def _half_link(self, side: Side) -> tuple[HostArray, HostArray]:
        """The mean kappa on faces, and the resistance of unit area from there to the near nodes."""
        axis, high, cells, _ = side
        mixtures, surfaces, whole = self._mixtures, self._surfaces, self.at(cells)
        share = self._materials.common_share(self._materials.dielectrics, side)
        summed = mixtures.pick(mixtures.face_sums[axis, int(high)], cells, whole)
        kappa = np.where(share > 0, summed / np.where(share > 0, share, 1), 0)
        largest = mixtures.pick(mixtures.largest, cells, whole)
        beyond = mixtures.pick(mixtures.face_peaks[axis, int(high)], cells, whole) < largest
        width = self._measures.widths(cells)[axis]
        normal = surfaces.pick(surfaces.normal, cells, 0.0)
        offset = surfaces.pick(surfaces.point, cells, 0.0) - self._measures.face_centres(
            cells, axis, high
        )
        with np.errstate(all="ignore"):
            detour = np.minimum(
                abs((normal * offset).sum(axis=0) / normal[axis]), _LONGEST_DETOUR * width
            )
            low = np.where(beyond & np.isfinite(detour), detour, width / 2)
            return kappa, np.where(kappa > 0, low / kappa + (width / 2 - low) / largest, np.inf)

    def _most_resistivity(self, side: Side, wet: list[HostArray]) -> HostArray:
        """Of the face through which a sliver of fluid meets the rest.

        A sliver takes in a whole face's flux from the solid. Were that to leave by its own narrow
        opening, its potential and its ions would stand far out from their neighbours'.
        """
        surfaces, mixtures, cells = self._surfaces, self._mixtures, side.near
        outward = surfaces.pick(
            surfaces.normal * surfaces.is_fluid, cells, 0.0
        ) / self._measures.widths(cells)
        is_main = outward[side.axis] * (1 if side.high else -1) >= abs(outward).max(axis=0)
        is_main &= outward.any(axis=0) & (np.minimum(*wet) > 0)
        fluid = self.at(cells)
        least = np.minimum(
            _TIE * np.sqrt(fluid * mixtures.pick(mixtures.least, cells, fluid)), fluid / 2
        )
        return np.asarray(np.where(is_main, 1 / np.where(is_main, least, 1), np.inf))

    def conductance(self, side: Side) -> HostArray:
        """Of faces between cells, in the mesh's unit volume."""
        materials, views = self._materials, (side, side.reverse)
        (near, first), (far, second) = map(self._half_link, views)
        resistance = first + second
        # A surface on the face itself leaves the fluid only what is open on both sides.
        wet = [materials.common_share([FLUID], view) for view in views]
        partly = (np.minimum(*wet) > 0) & (abs(wet[0] - wet[1]) > 1e-6)
        distance = self._measures.distances(side.near, side.far)[side.axis]
        resistance[partly] = distance[partly] / np.minimum(near, far)[partly]
        for view in views:
            resistance = np.minimum(resistance, distance * self._most_resistivity(view, wet))
        area = self._measures.area(side.near, side.axis, side.high)
        area *= materials.common_share(materials.dielectrics, *views)
        shortening = link_shortening(self._measures, self._electrodes, self._shifts, side)
        return area / resistance / shortening  # type: ignore[no-any-return]

    def correct_cut_faces(self, weights: tuple[Array, ...]) -> None:
        """Replaces the weights that whole cells would have."""
        fields = weights[self._geometry.domain.x_axis :]
        for field, (cells, values) in zip(fields, self._cut_faces, strict=True):
            self._geometry.assign(field, cells, values)

    @cached_property
    def _cut_faces(self) -> list[tuple[HostArray, HostArray]]:
        every = map(self._materials.links, self._measures.axes)
        return [(links.near, self.conductance(links)) for links in every]

    def _depth_behind(self, side: Side) -> HostArray:
        """From faces where the potential is given to the nodes behind them."""
        (axis, high, cells, _), found = side, self._electrodes
        face, width = (
            self._measures.face_centres(cells, axis, high)[axis],
            self._measures.widths(cells)[axis],
        )
        depth = abs(found.pick(found.centroid[axis], cells, np.nan) - face)
        return np.asarray(
            np.where(np.isnan(depth), width / 2, np.maximum(depth, LEAST_DEPTH * width))
        )

    def wall_resistances(self, faces: WallFaces) -> tuple[HostArray, HostArray]:
        """Of unit area: from a wall to the nodes behind it, and of unit length beyond the wall."""
        kappa, resistance = self._half_link(faces.side)
        resistance *= self._depth_behind(faces.side) / faces.depth
        return resistance, 1 / np.where(kappa > 0, kappa, np.inf)

    def electrode_ties(
        self, number: int, layer: DoubleLayer
    ) -> tuple[Surface, HostArray, HostArray]:
        """Returns an electrode's pieces on this rank, their depths and specific resistances."""
        materials, measures, found = self._materials, self._measures, self._electrodes
        cut = materials.cut_pieces(number)
        depth = piece_depths(self._geometry, found, cut, materials.dielectrics)
        depth -= found.pick(self._lags, cut.cells, 0.0)
        if (
            number in self._crossed
        ):  # Behind a thin layer, slivers get no more area than they can serve.
            cut, depth = share_with_neighbours(self._geometry, cut, depth, 0.5 * layer.is_thin)
        pieces, depths = [cut], [depth]
        for side, share in materials.surface_on_faces(number, materials.dielectrics):
            pieces.append(materials.face_pieces(side, share))
            depths.append(self._depth_behind(side))
        surface = Surface.joined(pieces)
        own = measures.is_own(surface.cells)
        surface, depth = surface.where(own), np.concatenate(depths)[own]
        # A coating thinner than the cell is in series with the fluid.
        cells, mixtures = surface.cells, self._mixtures
        inverse = 1 / mixtures.pick(mixtures.largest, cells, self.at(cells))
        coating = (
            2
            * np.maximum(depth, 0)
            * (mixtures.pick(mixtures.mean_inverse, cells, inverse) - inverse)
        )
        return surface, depth, (layer.stern_length + depth) * inverse + coating
