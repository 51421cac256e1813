"""Walls and electrodes, as lists of faces that tie cells to a potential or a charge.

Per unit of cell volume, a face carries the displacement conductance (applied - psi) + surface.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, Box, FieldOrConstant, HostArray
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import Conductor, Wall
from gpu_pnp.case.samplers import constant_sampler
from gpu_pnp.grid.domain import Call
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.sampling import Sampled
from gpu_pnp.grid.walls import WallFaces


class Terminal:
    """D = conductance (applied - psi) + surface, through faces of the listed `cells`."""

    cells: Array
    conductance: Array
    depth: Array

    def __init__(self, geometry: Geometry, cells: HostArray) -> None:
        self._domain = domain = geometry.domain
        self.box = Box.line(cells.size)
        self.cells = domain.backend.upload(cells)
        self.applied, self.surface, self.supply = (self.allocate() for _ in range(3))
        self._setting: tuple[float, float] | None = None
        self._timed = False

    def allocate(self) -> Array:
        return self._domain.backend.zeros(self.box.stored, self._domain.real)

    def _load(self, time: float, share: float) -> None:
        raise NotImplementedError

    def set(self, time: float, share: float) -> None:
        """Take the values at `time`, with `share` of the applied potential."""
        setting = (time if self._timed else 0.0, share)
        if setting != self._setting:
            self._setting = None
            self._load(time, share)
            self.supply[...] = self.conductance * self.applied + self.surface
            self._setting = setting

    @property
    def arguments(self) -> dict[str, Any]:
        names = ("cells", "conductance", "applied", "surface", "depth")
        return {name: getattr(self, name) for name in names}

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

    def __init__(self, geometry: Geometry, wall: Wall, kappa: FieldOrConstant) -> None:
        xp = geometry.domain.backend.xp
        self.wall, self.faces = wall, WallFaces(geometry.domain, wall.axis, wall.high)
        super().__init__(geometry, self.faces.cells)

        behind = geometry.values_at(kappa, self.cells)  # zero where an electrode touches the wall
        self.wet = geometry.values_at(geometry.fluid, self.cells)
        self.conductance = behind * self.faces.conductance(
            None if wall.potential is None else wall.stern_length
        )
        self.depth = (
            self.faces.half_cell_resistance * xp.sign(behind) / xp.where(behind > 0, behind, 1.0)
        )
        potential = wall.potential or constant_sampler(wall.name, 0.0)
        charge = replace(
            wall.surface_charge, factor=self.faces.per_volume(wall.surface_charge.factor)
        )
        self._potential = Sampled(potential, self.faces, as_array=True)
        self._charge = Sampled(charge, self.faces, keep=behind, as_array=True)
        self._timed = potential.timed or charge.timed

    def _load(self, time: float, share: float) -> None:
        self.applied[...] = share * self._potential.at(time)
        self.surface[...] = self._charge.at(time)


class ElectrodeTerminal(Terminal):
    """The conductor's surface lies on the faces of its cells."""

    def __init__(
        self, geometry: Geometry, conductor: Conductor, number: int, kappa: FieldOrConstant
    ) -> None:
        domain, faces = geometry.domain, geometry.electrode_faces(number)
        super().__init__(geometry, faces.cells)
        if not sum(domain.communicator.gather(self.box.size)):
            raise CaseError([(conductor.region.key, "touches no cell outside the electrodes.")])
        ties = domain.backend.upload(faces.conductance.astype(domain.real).reshape(self.box.stored))
        self.conductance = ties * geometry.values_at(kappa, self.cells)
        self.depth = self.allocate()
        self._body = domain.backend.upload(faces.body)
        self._conductor, self._timed = conductor, conductor.potential.timed
        self._level = 0.0

    def _load(self, time: float, share: float) -> None:
        potential = self._conductor.potential
        self._level = share * potential.uniform_value(time)
        if not np.isfinite(self._level):
            raise CaseError([(potential.key, f"is not finite at t = {time:.6g}.")])
        self.applied.fill(self._level)

    def fill_conductors(self, potential: Array) -> None:
        """The solvers leave a conductor's own cells alone; this shows its potential there."""
        potential.reshape(-1)[self._body] = self._level
