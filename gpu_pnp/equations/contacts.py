"""Where a face, an electrode or a solid meets the fluid, measured cell by cell on the host."""

from dataclasses import dataclass, field

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.equations.boundaries import ElectrodeTerminal, WallTerminal
from gpu_pnp.grid.charged_surface import ChargedSurface, Shares
from gpu_pnp.grid.cut_cells import FLUID
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.materials import Surface
from gpu_pnp.grid.node_depths import LEAST_DEPTH, fluid_depths, share_with_neighbours
from gpu_pnp.grid.permittivity import Permittivity
from gpu_pnp.grid.pores import Pores


@dataclass
class Contact:
    """This rank's wetted cells, in order of their pores. Resistances are those to the field."""

    pieces: Surface
    rows: HostArray  # of each piece among the `cells`
    cells: HostArray
    pores: HostArray
    area: HostArray
    reach: HostArray  # the area over its distance from the cell's node
    inner: HostArray = field(init=False)  # from the cell to the fluid's side of the double layer
    outer: HostArray = field(init=False)  # from there to the metal, if there is one
    faces: HostArray = field(init=False)  # of each cell in its terminal's lists
    shares: Shares | None = None  # On a solid, the cells among which its charge is shared.

    def __post_init__(self) -> None:
        self.outer, self.faces = np.zeros(self.cells.size), np.zeros(self.cells.size, np.int64)

    def add_up(self, values: HostArray) -> HostArray:
        """Returns the integral over each cell's area of a value on the pieces."""
        return 1.0 * np.bincount(self.rows, self.pieces.area * values, self.cells.size)


def _contact(geometry: Geometry, pores: Pores, pieces: Surface, depths: HostArray) -> Contact:
    is_wet = geometry.measures.is_own(pieces.cells) & (pieces.area > 0)
    is_wet &= geometry.values_at(geometry.fluid, pieces.cells) > 0
    pieces, depths = pieces.where(is_wet), depths[is_wet]
    cells, rows = np.unique(pieces.cells, return_inverse=True)
    labels = geometry.values_at(pores.labels if pores.count > 1 else 0.0, cells).astype(np.int64)
    order = np.argsort(labels, kind="stable")
    rows = np.argsort(order)[rows]
    area, reach = (1.0 * np.bincount(rows, pieces.area / by, cells.size) for by in (1, depths))
    return Contact(pieces, rows, cells[order], labels[order], area, reach)


def _at_least_deep(
    geometry: Geometry, contact: Contact, inner: HostArray, kappa: HostArray
) -> None:
    width = geometry.measures.widths(contact.cells).min(axis=0)
    contact.inner = np.maximum(inner, LEAST_DEPTH * width / (10 * kappa * contact.area))


def wall_contact(geometry: Geometry, pores: Pores, terminal: WallTerminal) -> Contact:
    faces = terminal.faces
    contact = _contact(geometry, pores, faces.wetted, faces.depth)
    contact.faces = np.searchsorted(faces.cells, contact.cells)
    contact.inner, contact.outer = (
        each[contact.faces] / contact.area for each in terminal.in_series
    )
    return contact


def electrode_contact(geometry: Geometry, pores: Pores, terminal: ElectrodeTerminal) -> Contact:
    faces, layer = terminal.faces, terminal.layer
    least = LEAST_DEPTH * geometry.measures.widths_along(faces.pieces.cells, faces.pieces.normal)
    contact = _contact(geometry, pores, faces.pieces, np.maximum(faces.depths, least))
    contact.faces, kappa = (
        np.searchsorted(faces.cells, contact.cells),
        faces.kappa.at(contact.cells),
    )
    outer = (
        1 / layer.capacitance if layer.capacitance else layer.stern_length / kappa
    ) / contact.area
    whole = 1 / faces.conductance[contact.faces]
    _at_least_deep(geometry, contact, whole - outer, kappa)
    contact.outer = np.clip(whole - contact.inner, 0, outer)
    return contact


def crossed_solid_contact(
    geometry: Geometry, pores: Pores, number: int, kappa: Permittivity
) -> Contact:
    """For a solid whose reactions keep taking ions. Its charge stays in its nodes' cells."""
    materials, cut = geometry.materials, geometry.materials.cut_pieces(number)
    cut, depths = share_with_neighbours(geometry, cut, fluid_depths(geometry, cut))
    on_faces = [
        materials.face_pieces(*each) for each in materials.surface_on_faces(number, [FLUID])
    ]
    depths = np.concatenate([depths, *(fluid_depths(geometry, each) for each in on_faces)])
    contact = _contact(geometry, pores, Surface.joined([cut, *on_faces]), depths)
    contact.inner = 1 / (kappa.at(contact.cells) * contact.reach)
    return contact


def solid_contact(geometry: Geometry, pores: Pores, surface: ChargedSurface) -> Contact:
    contact = _contact(geometry, pores, surface.pieces, fluid_depths(geometry, surface.pieces))
    with geometry.domain.work.borrow() as (
        areas,
    ):  # A ghost cell's area is its own rank's to give.
        areas.fill(0)
        geometry.assign(areas, contact.cells, contact.area)
        geometry.domain.exchange(areas)
        is_wet = geometry.values_at(areas, surface.shares.sources) > 0
    contact.shares = shares = surface.shares.where(is_wet)
    own = shares.where(geometry.measures.is_own(shares.sources))
    order = np.argsort(contact.cells)
    rows = order[np.searchsorted(contact.cells[order], own.sources)]
    kappa = surface.permittivity.at(contact.cells)
    depths = np.bincount(rows, own.areas * own.depths, contact.cells.size) / contact.area
    _at_least_deep(geometry, contact, depths / (kappa * contact.area), kappa)
    return contact
