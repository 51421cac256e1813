"""Walls and electrodes, as lists of faces that tie cells to a potential or a charge.

In the mesh's unit volume, a face carries the displacement conductance (applied - psi) + surface.
"""

from typing import Any, NamedTuple

import numpy as np

from gpu_pnp.backends.base import Array, Box, FieldOrConstant, HostArray
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import Conductor, Wall
from gpu_pnp.case.samplers import constant_sampler
from gpu_pnp.grid.domain import Call
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.materials import Surface
from gpu_pnp.grid.permittivity import Permittivity
from gpu_pnp.grid.sampling import Sampled
from gpu_pnp.grid.walls import WallFaces

_NEAREST = 0.05  # in cells; a cut cell's centre may even lie within the electrode
_LEAST_WEIGHT = 1e-30  # so that a wall of no area still has a mean potential


class Interface(NamedTuple):
    """Where a terminal meets the fluid, by face, on the host."""

    area: HostArray
    reach: HostArray  # the area over its distance from the cell's centre
    inner: HostArray  # the resistance to the field, from the cell to the fluid's side of the layer


class Terminal:
    """D = conductance (applied - psi) + surface, through faces of the listed `cells`."""

    cells: Array
    conductance: Array
    depth: Array
    weight: Array  # of each face, in the mean potential
    is_held = True  # whether it has a potential, which may be one that a given current calls for

    def __init__(self, geometry: Geometry, cells: HostArray) -> None:
        self._domain = geometry.domain
        self.box = Box.line(cells.size)
        self.cells = geometry.as_list(cells)
        self.applied, self.surface, self.supply = (self.allocate() for _ in range(3))
        self.level = 0.0  # added to the case's potential
        self._setting: tuple[float, float, float] | None = None
        self._timed = False

    def allocate(self) -> Array:
        return self._domain.backend.zeros(self.box.stored, self._domain.real)

    def interface(self) -> Interface:
        raise NotImplementedError

    def _load(self, time: float, share: float) -> None:
        raise NotImplementedError

    def set(self, time: float, share: float) -> None:
        """Take the values at `time`, with `share` of the applied potential."""
        setting = (time if self._timed else 0.0, share, self.level)
        if setting != self._setting:
            self._setting = None
            self._load(time, share)
            self.supply[...] = self.conductance * self.applied + self.surface
            self._setting = setting

    @property
    def arguments(self) -> dict[str, Any]:
        names = ("cells", "conductance", "applied", "surface", "depth")
        return {name: getattr(self, name) for name in names}

    def totals(self, potential: Array) -> Call:
        """The charge, the share of the free energy, and the two sums of the mean potential."""
        extra = {"potential": potential, "weight": self.weight, "held": float(self.is_held)}
        return Call("terminal_totals", self.arguments | extra, self.box)

    def applied_extent(self) -> Call:
        return Call("statistics", {"x": self.applied}, self.box)

    def add_to(
        self, out: Array, values: Array, scale: float = 1.0, factor: FieldOrConstant = 1.0
    ) -> None:
        self._domain.launch(
            "scatter_add",
            self.box,
            cells=self.cells,
            values=values,
            scale=scale,
            factor=factor,
            out=out,
        )


class WallTerminal(Terminal):
    """One side of the box."""

    def __init__(self, geometry: Geometry, wall: Wall, kappa: Permittivity) -> None:
        self.wall, self.faces = wall, WallFaces(geometry, wall.axis, wall.high)
        super().__init__(geometry, self.faces.cells)
        area, as_list = (
            self.faces.area,
            geometry.as_list,
        )  # zero where an electrode touches the wall
        mesh, end = geometry.domain.mesh, -int(wall.high)
        is_used = (
            wall.potential or wall.reservoirs or wall.fluxes or wall.surface_charge.constant != 0
        )
        if is_used and mesh.cross_section and not mesh.face_metrics[0][end]:
            raise CaseError(
                [(f"boundary.{wall.name}", "has no area, since the cross-section is 0 there.")]
            )
        inside, per_length = kappa.wall_resistances(self.faces)
        self.is_held = wall.potential is not None
        conductance = self.is_held * area / (inside + wall.stern_length * per_length)
        if wall.capacitance:
            wet = self.faces.wetted.area
            conductance = (
                conductance * (1 - wet / np.where(area > 0, area, 1)) + wall.capacitance * wet
            )
        self.conductance, self.weight = (
            as_list(conductance),
            as_list(np.maximum(area, _LEAST_WEIGHT)),
        )
        self.depth = as_list(np.where(area > 0, inside, 0) / np.where(area > 0, area, 1))
        self._area, self.open_area = as_list(area), as_list(self.faces.wetted.area)
        self.aperture = as_list(self.faces.aperture)
        potential = wall.potential or constant_sampler(wall.name, 0.0)
        self._potential = Sampled(potential, self.faces, as_array=True)
        self._charge = Sampled(wall.surface_charge, self.faces, keep=self._area, as_array=True)
        self._timed = potential.timed or wall.surface_charge.timed

    def interface(self) -> Interface:
        area, inner = self.faces.wetted.area, self._domain.backend.download(self.depth).ravel()
        return Interface(area, area / self.faces.depth, inner * (not self.wall.capacitance))

    def _load(self, time: float, share: float) -> None:
        self.applied[...] = share * (self._potential.at(time) + self.level)
        self.surface[...] = self._area * self._charge.at(time)


class ElectrodeFaces(NamedTuple):
    pieces: Surface
    cells: HostArray  # before it
    conductance: Array
    body: Array  # its own cells


def electrode_faces(
    geometry: Geometry, conductor: Conductor, number: int, kappa: Permittivity
) -> ElectrodeFaces:
    pieces, resistance = kappa.electrode_ties(number, conductor.stern_length)
    cells, rows = np.unique(pieces.cells, return_inverse=True)
    if not sum(geometry.domain.communicator.gather(cells.size)):
        raise CaseError([(conductor.region.key, "touches no cell outside the electrodes.")])
    each = pieces.area / resistance
    if conductor.capacitance:
        is_wet = geometry.values_at(geometry.fluid, pieces.cells) > 0
        each = np.where(is_wet, conductor.capacitance * pieces.area, each)
    conductance = np.bincount(rows, each, cells.size).astype(float)
    body = np.flatnonzero(geometry.materials.labels == number)
    own = body[geometry.measures.is_own(body)]
    return ElectrodeFaces(pieces, cells, geometry.as_list(conductance), geometry.as_list(own))


class ElectrodeTerminal(Terminal):
    """A conductor inside the box."""

    def __init__(
        self, geometry: Geometry, conductor: Conductor, faces: ElectrodeFaces, kappa: Permittivity
    ) -> None:
        super().__init__(geometry, faces.cells)
        self._geometry, self._kappa = geometry, kappa
        self.pieces, self.conductance, self._body = faces.pieces, faces.conductance, faces.body
        self.depth, self.weight = self.allocate(), self.conductance
        self.conductor, self._timed = conductor, conductor.potential.timed
        self._applied = 0.0

    def interface(self) -> Interface:
        geometry, (cells, areas, points, normals) = self._geometry, self.pieces
        distances = (normals * (geometry.measures.centres(cells) - points)).sum(axis=0)
        distances = np.maximum(distances, _NEAREST * geometry.measures.widths_along(cells, normals))
        cells, rows = np.unique(cells, return_inverse=True)
        area, reach = (np.bincount(rows, each, cells.size) for each in (areas, areas / distances))
        conductance = self._domain.backend.download(self.conductance).ravel()
        is_wet = (geometry.values_at(geometry.fluid, cells) > 0) & (area > 0)
        with np.errstate(all="ignore"):
            inner = 1 / conductance - self.conductor.stern_length / (self._kappa.at(cells) * area)
        inner = np.where(is_wet & (inner > 0) & (not self.conductor.capacitance), inner, 0.0)
        return Interface(1.0 * area * is_wet, 1.0 * reach, inner)

    def _load(self, time: float, share: float) -> None:
        potential = self.conductor.potential
        self._applied = share * (potential.uniform_value(time) + self.level)
        if not np.isfinite(self._applied):
            raise CaseError([(potential.key, f"is not finite at t = {time:.6g}.")])
        self.applied.fill(self._applied)

    def fill_conductors(self, potential: Array) -> None:
        """The solvers leave a conductor's own cells alone; this shows its potential there."""
        potential.reshape(-1)[self._body] = self._applied
