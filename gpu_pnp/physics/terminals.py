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
from gpu_pnp.parallel.domain import Call
from gpu_pnp.physics.geometry import Geometry
from gpu_pnp.physics.sampling import Locations, Sampled


def end_conductance(wall: Wall, spacing: float) -> float:
    """Half a cell and the Stern layer in series, in units of kappa / spacing^2."""
    return 0.0 if wall.potential is None else spacing / (spacing / 2 + wall.stern_length)


class Terminal:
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
    def __init__(self, geometry: Geometry, wall: Wall, kappa: FieldOrConstant) -> None:
        domain, xp = geometry.domain, geometry.domain.backend.xp
        self.wall, self.spacing = wall, geometry.mesh.spacing[wall.axis]
        self.faces = Locations(domain, geometry.mesh, (wall.axis, wall.high))
        indices = np.indices(self.faces.shape)
        indices[wall.axis] += wall.high * (domain.shape[wall.axis] - 1)
        super().__init__(geometry, geometry.stored_indices(*indices))

        behind = geometry.values_at(kappa, self.cells)  # zero where an electrode touches the wall
        self.wet = geometry.values_at(geometry.fluid, self.cells)
        self.conductance = behind * (end_conductance(wall, self.spacing) / self.spacing**2)
        self.depth = self.spacing**2 / 2 * xp.sign(behind) / xp.where(behind > 0, behind, 1.0)
        potential = wall.potential or constant_sampler(wall.name, 0.0)
        charge = replace(wall.surface_charge, factor=wall.surface_charge.factor / self.spacing)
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
        domain = geometry.domain
        owner = geometry.electrode_of
        assert owner is not None
        inside, ties = owner == number, np.zeros(domain.box.cells)
        for axis in range(domain.x_axis, 3):
            for direction in (1, -1):
                touches = (np.roll(inside, -direction, axis) & (owner == 0))[domain.box.interior]
                if self._is_wall(geometry, axis - domain.x_axis, high=direction > 0):
                    np.moveaxis(touches, axis, 0)[-1 if direction > 0 else 0] = False
                ties[touches] += 2 * geometry.inverse_square_spacing[axis]
        beside = np.nonzero(ties)
        super().__init__(geometry, geometry.stored_indices(*beside))
        if not sum(domain.communicator.gather(self.box.size)):
            raise CaseError([(conductor.region.key, "touches no cell outside the electrodes.")])
        reach = domain.backend.upload(ties[beside].astype(domain.real).reshape(self.box.stored))
        self.conductance = reach * geometry.values_at(kappa, self.cells)
        self.depth = self.allocate()
        body = geometry.stored_indices(*np.nonzero(inside[domain.box.interior]))
        self._body = domain.backend.upload(body)
        self._conductor, self._timed = conductor, conductor.potential.timed
        self._level = 0.0

    @staticmethod
    def _is_wall(geometry: Geometry, axis: int, high: bool) -> bool:
        domain = geometry.domain
        at_end = domain.slab.stop == domain.cells[0] if high else domain.slab.start == 0
        return not domain.periodic[axis] and (axis > 0 or at_end)

    def _load(self, time: float, share: float) -> None:
        potential = self._conductor.potential
        self._level = share * potential.uniform_value(time)
        if not np.isfinite(self._level):
            raise CaseError([(potential.key, f"is not finite at t = {time:.6g}.")])
        self.applied.fill(self._level)

    def fill_conductors(self, potential: Array) -> None:
        """The solvers leave a conductor's own cells alone; this shows its potential there."""
        potential.reshape(-1)[self._body] = self._level
