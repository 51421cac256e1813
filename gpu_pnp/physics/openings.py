"""Where a species crosses a wall: a reservoir, or a given flux.

In the mesh's unit volume and over one step, a face lets in supply - drain * c.
"""

from dataclasses import replace
from typing import Any

from gpu_pnp.backends.base import Array
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import Model
from gpu_pnp.grid.domain import Call, Domain
from gpu_pnp.grid.sampling import Sampled
from gpu_pnp.linear.system import Operator
from gpu_pnp.physics.terminals import WallTerminal


class Opening:
    """inflow = supply - drain c, for one species on one wall."""

    def __init__(self, domain: Domain, terminal: WallTerminal, slot: int) -> None:
        self._domain, self.terminal = domain, terminal
        self.slot = slot  # the wall's place among the terminals
        self.supply, self.drain, self.net = (terminal.allocate() for _ in range(3))

    def connect(
        self, operator: Operator, rhs: Array, time: float, dt: float, fields: dict[str, Any]
    ) -> None:
        raise NotImplementedError

    def inflow_call(self, density: Array) -> Call:
        lists = {"cells": self.terminal.cells, "supply": self.supply, "drain": self.drain}
        return Call("inflow", {**lists, "density": density, "net": self.net}, self.terminal.box)


class GivenFlux(Opening):
    def __init__(self, domain: Domain, terminal: WallTerminal, slot: int, species: int) -> None:
        super().__init__(domain, terminal, slot)
        self.flux = Sampled(terminal.wall.fluxes[species], terminal.faces, terminal.open_area, True)

    def rate(self, time: float) -> Array:
        return self.terminal.open_area * self.flux.at(time)

    def connect(
        self, operator: Operator, rhs: Array, time: float, dt: float, fields: dict[str, Any]
    ) -> None:
        self.supply[...] = dt * self.rate(time)
        self.terminal.add_to(rhs, self.supply)


class Bath:
    """The concentrations beyond one wall, and the crowding that they make there."""

    def __init__(self, domain: Domain, model: Model, terminal: WallTerminal) -> None:
        self._domain, self._model, self._terminal = domain, model, terminal
        self.levels = {
            species: Sampled(sampler, terminal.faces, terminal.open_area, as_array=True)
            for species, sampler in terminal.wall.reservoirs.items()
        }
        self.timed = any(level.sampler.timed for level in self.levels.values())

    def crowding(self, time: float) -> Array:
        packed = self._terminal.allocate()
        for species, level in self.levels.items():
            packed += self._model.ions[species].volume * level.at(time)
        most = self._domain.measure_all([Call("statistics", {"x": packed}, self._terminal.box)])[0][
            3
        ]
        if most >= 1:
            key = f"boundary.{self._terminal.wall.name}.concentration"
            raise CaseError([(key, f"fills {most:.3g} of the volume; it must stay below 1.")])
        return -self._domain.backend.xp.log1p(-packed)


class Reservoir(Opening):
    def __init__(
        self,
        domain: Domain,
        model: Model,
        terminal: WallTerminal,
        slot: int,
        species: int,
        bath: Bath,
    ) -> None:
        super().__init__(domain, terminal, slot)
        self._model, self._bath, self.level = model, bath, bath.levels[species]
        excess = model.ions[species].excess
        # A formula is known on the face itself; an array only in the cell behind it.
        self._cell_share = float(excess.gridded)
        if excess.gridded:
            excess = replace(excess, evaluate=lambda points, time: 0.0)
        self._excess = Sampled(excess, terminal.faces, terminal.open_area, as_array=True)
        self._timed = bath.timed or excess.timed
        self._outside = terminal.allocate()
        self.rises = terminal.allocate()  # of S, from each cell to its face
        self._refresh(0.0)

    def _refresh(self, time: float) -> None:
        self._outside[...] = self._excess.at(time)
        if self._model.crowded:
            self._outside += self._bath.crowding(time)
        call = Call("statistics", {"x": self.level.at(time)}, self.terminal.box)
        _, self.level_squares, _, self.highest, _ = self._domain.measure_all([call])[0]
        self._time = time

    def connect(
        self, operator: Operator, rhs: Array, time: float, dt: float, fields: dict[str, Any]
    ) -> None:
        if self._timed and time != self._time:
            self._refresh(time)
        self._domain.launch(
            "reservoir",
            self.terminal.box,
            **self.terminal.arguments,
            **fields,
            level=self.level.at(time),
            face_excess=self._outside,
            cell_excess_share=self._cell_share,
            aperture=self.terminal.aperture,
            scale=dt * self.terminal.faces.coupling,
            supply=self.supply,
            drain=self.drain,
            rises=self.rises,
            diagonal=operator.diagonal,
            rhs=rhs,
        )
