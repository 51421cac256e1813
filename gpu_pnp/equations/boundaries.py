"""Walls and electrodes, as lists of faces that tie cells to a potential or a charge.

In the mesh's unit volume, a face carries the displacement conductance (applied - psi) + surface.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_pnp.backends.base import Array, Box, FieldOrConstant, HostArray
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import Conductor, DoubleLayer, Wall
from gpu_pnp.case.samplers import constant_sampler
from gpu_pnp.equations.state import Conditions
from gpu_pnp.equations.vector import POTENTIAL, TERMINALS, Vector
from gpu_pnp.grid.domain import Call
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.materials import Surface
from gpu_pnp.grid.permittivity import Permittivity
from gpu_pnp.grid.sampling import Sampled
from gpu_pnp.grid.walls import WallFaces

_LEAST_WEIGHT = 1e-30  # so that a wall of no area still has a mean potential


class BoundaryValues(NamedTuple):
    """A terminal's values on each face."""

    applied: Array  # less the potential of zero charge
    surface: Array
    supply: Array  # conductance applied + surface, which is its term in Poisson's right side


class Terminal:
    """A wall or an electrode. It has one face for each of the listed `cells`."""

    conductance: Array
    depth: Array  # the resistance to the field of the half cell before each face
    weight: Array  # of each face, in the mean potential
    is_held = True  # whether it has a potential, which may be one that a given current calls for

    def __init__(self, geometry: Geometry, cells: HostArray, slot: int, layer: DoubleLayer) -> None:
        self.layer = layer
        self._domain, self.slot = geometry.domain, slot  # its place among the model's terminals
        self.box, self.cells = Box.line(cells.size), geometry.as_list(cells)
        self._values = BoundaryValues(*(self.allocate() for _ in range(3)))
        self.rise = self.allocate()  # of its potential, in the vector that J is multiplying
        self._loaded: tuple[float, float, float] | None = None
        self._timed = False

    def allocate(self) -> Array:
        return self._domain.backend.zeros(self.box.stored, self._domain.real)

    def _load(self, time: float, ramp: float, offset: float) -> None:
        raise NotImplementedError

    def values(self, at: Conditions, state: Vector | None = None) -> BoundaryValues:
        """They hold until it is asked for others. Without a state, an unknown potential is 0."""
        time = at.time if at.lagged_time is None else at.lagged_time
        offset = 0.0 if state is None else float(state[TERMINALS][self.slot])
        applied, surface, supply = self._values
        if (wanted := (time if self._timed else 0.0, at.ramp, offset)) != self._loaded:
            self._loaded = None
            self._load(time, at.ramp, offset)
            supply[...] = self.conductance * applied + surface
            self._loaded = wanted
        return self._values

    def arguments(self, state: Vector, at: Conditions) -> dict[str, Any]:
        """Returns what a kernel needs to find the displacement through each face."""
        applied, surface, _ = self.values(at, state)
        faces = {"cells": self.cells, "conductance": self.conductance, "depth": self.depth}
        return faces | {"applied": applied, "surface": surface, "potential": state[POTENTIAL]}

    def totals(self, state: Vector, at: Conditions) -> Call:
        """It totals the charge, a share of the free energy, and two sums for the mean potential."""
        extra = {"weight": self.weight, "held": float(self.is_held)}
        return Call("terminal_totals", self.arguments(state, at) | extra, self.box)

    def changing_totals(self, change: Vector) -> Call:
        """The same for a change of psi, and of this terminal's potential as in `charging_rise`."""
        faces = {"cells": self.cells, "conductance": self.conductance, "depth": self.depth}
        faces |= {"applied": self.charging_rise, "surface": self._no_charge, "held": 1.0}
        faces |= {"potential": change[POTENTIAL], "weight": self.weight}
        return Call("terminal_totals", faces, self.box)

    @cached_property
    def charging_rise(self) -> Array:
        return self.allocate()

    @cached_property
    def _no_charge(self) -> Array:
        return self.allocate()

    def applied_extent(self, at: Conditions) -> Call:
        return Call("statistics", {"x": self.values(at).applied}, self.box)

    def beside(self, field: FieldOrConstant) -> FieldOrConstant:
        """Returns a field's value in the cell before each face."""
        return field if isinstance(field, float) else field.reshape(-1)[self.cells]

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

    def __init__(self, geometry: Geometry, wall: Wall, slot: int, kappa: Permittivity) -> None:
        self.wall, self.faces = wall, WallFaces(geometry, wall.axis, wall.high)
        super().__init__(geometry, self.faces.cells, slot, wall.layer)
        area, as_list = self.faces.area, geometry.as_list  # An electrode on the wall leaves none.
        mesh, end = geometry.domain.mesh, -int(wall.high)
        is_used = any((wall.potential, wall.reservoirs, wall.fluxes))
        is_used |= wall.surface_charge.constant != 0
        if is_used and mesh.cross_section and not mesh.face_metrics[0][end]:
            raise CaseError(
                [(f"boundary.{wall.name}", "has no area, since the cross-section is 0 there.")]
            )
        inside, per_length = kappa.wall_resistances(self.faces)
        self.is_held = wall.potential is not None
        beyond, wet = wall.layer.stern_length * per_length, self.faces.wetted.area
        conductance = self.is_held * area / (inside + beyond)
        if wall.layer.capacitance:
            beyond = np.full(area.shape, 1 / wall.layer.capacitance)
            conductance = (area - wet) / inside + wet / (inside + beyond)
        self.in_series = inside, beyond  # of unit wetted area: the half cell, and the layer
        self.conductance = as_list(conductance)
        self.weight = as_list(np.maximum(area, _LEAST_WEIGHT))
        self.depth = as_list(np.where(area > 0, inside, 0) / np.where(area > 0, area, 1))
        self._area, self.open_area = as_list(area), as_list(self.faces.wetted.area)
        self.aperture = as_list(self.faces.aperture)
        potential = wall.potential or constant_sampler(wall.name, 0.0)
        self._potential = Sampled(potential, self.faces, as_array=True)
        self._charge = Sampled(wall.surface_charge, self.faces, keep=self._area, as_array=True)
        self._timed = potential.timed or wall.surface_charge.timed

    def _load(self, time: float, ramp: float, offset: float) -> None:
        self._values.applied[...] = (
            ramp * (self._potential.at(time) - self.layer.zero_charge_potential) + offset
        )
        self._values.surface[...] = self._area * self._charge.at(time)


class ElectrodeFaces(NamedTuple):
    pieces: Surface
    depths: HostArray  # from each piece to its cell's node
    cells: HostArray  # those before the electrode
    conductance: HostArray
    body: Array  # those inside it
    kappa: Permittivity


def electrode_faces(
    geometry: Geometry, conductor: Conductor, number: int, kappa: Permittivity
) -> ElectrodeFaces:
    pieces, depths, resistance = kappa.electrode_ties(number, conductor.layer)
    cells, rows = np.unique(pieces.cells, return_inverse=True)
    if not sum(geometry.domain.communicator.gather(cells.size)):
        raise CaseError([(conductor.region.key, "touches no cell outside the electrodes.")])
    if conductor.layer.capacitance:
        is_wet = geometry.values_at(geometry.fluid, pieces.cells) > 0
        resistance = resistance + is_wet / conductor.layer.capacitance
    conductance = np.bincount(rows, pieces.area / resistance, cells.size).astype(float)
    body = np.flatnonzero(geometry.materials.labels == number)
    own = body[geometry.measures.is_own(body)]
    return ElectrodeFaces(pieces, depths, cells, conductance, geometry.as_list(own), kappa)


class ElectrodeTerminal(Terminal):
    """A conductor inside the box."""

    def __init__(
        self, geometry: Geometry, conductor: Conductor, slot: int, faces: ElectrodeFaces
    ) -> None:
        super().__init__(geometry, faces.cells, slot, conductor.layer)
        self.faces, self.conductance = faces, geometry.as_list(faces.conductance)
        self.depth, self.weight = self.allocate(), self.conductance
        self.conductor, self._timed = conductor, conductor.potential.timed
        self._applied = 0.0

    def _load(self, time: float, ramp: float, offset: float) -> None:
        potential = self.conductor.potential
        self._applied = ramp * potential.uniform_value(time) + offset
        if not np.isfinite(self._applied):
            raise CaseError([(potential.key, f"is not finite at t = {time:.6g}.")])
        self._values.applied.fill(self._applied - ramp * self.layer.zero_charge_potential)

    def fill(self, state: Vector, at: Conditions) -> None:
        """Shows its potential in its own cells, which the solvers leave alone."""
        self.values(at, state)
        state[POTENTIAL].reshape(-1)[self.faces.body] = self._applied
