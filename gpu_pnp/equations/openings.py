"""Where a species crosses a wall: at a reservoir, or as a given flux."""

from dataclasses import replace
from typing import Any

from gpu_pnp.backends.base import Array
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import Model
from gpu_pnp.equations.boundaries import WallTerminal
from gpu_pnp.equations.flow_term import FlowTerm
from gpu_pnp.equations.state import Conditions, State, species_block
from gpu_pnp.equations.vector import CROWDING, POTENTIAL, TERMINALS, Vector
from gpu_pnp.grid.domain import Call, Domain
from gpu_pnp.grid.sampling import Sampled


class Opening(FlowTerm):
    """One species on one wall. `net` is what each face lets in during a step."""

    def __init__(self, terminal: WallTerminal, species: int) -> None:
        self.terminal, self.slot, self.gains = terminal, terminal.slot, {species: 1}
        self.net = terminal.allocate()


class GivenFlux(Opening):
    """An inflow that the case prescribes."""

    gross_total = 2

    def __init__(self, terminal: WallTerminal, species: int) -> None:
        super().__init__(terminal, species)
        self.flux = Sampled(terminal.wall.fluxes[species], terminal.faces, terminal.open_area, True)

    def rate(self, time: float) -> Array:
        return self.terminal.open_area * self.flux.at(time)

    def load(self, state: State, at: Conditions) -> float:
        self.net[...] = at.dt * self.rate(at.time)
        return 0.0

    def evaluating(self, state: State, at: Conditions) -> Call:
        return Call("statistics", {"x": self.net}, self.terminal.box)


class Bath:
    """The concentrations beyond one wall, and the crowding that they make there."""

    def __init__(self, domain: Domain, model: Model, terminal: WallTerminal) -> None:
        self._domain, self._model, self.terminal = domain, model, terminal
        self.concentrations = {
            species: Sampled(sampler, terminal.faces, terminal.open_area, as_array=True)
            for species, sampler in terminal.wall.reservoirs.items()
        }
        self.timed = any(each.sampler.timed for each in self.concentrations.values())

    def crowding(self, time: float) -> Array:
        packed = self.terminal.allocate()
        for species, concentration in self.concentrations.items():
            packed += self._model.ions[species].volume * concentration.at(time)
        (totals,) = self._domain.measure_all([Call("statistics", {"x": packed}, self.terminal.box)])
        if (most := totals[3]) >= 1:
            key = f"boundary.{self.terminal.wall.name}.concentration"
            raise CaseError([(key, f"fills {most:.3g} of the volume; it must stay below 1.")])
        return -self._domain.backend.xp.log1p(-packed)


class Reservoir(Opening):
    """net = supply - drain c on each face, where `leaving` is the second term.

    `conductance` is its derivative by the energy across the half cell. Of a change in the cell's
    potential, the share `robin_weight` falls across that half cell.
    """

    has_slopes = True

    def __init__(
        self, domain: Domain, model: Model, bath: Bath, species: int, inside: dict[str, Sampled]
    ) -> None:
        """`inside` has the species' diffusivity and excess potential in the cells."""
        super().__init__(terminal := bath.terminal, species)
        self._domain, self._model, self._bath, self._inside = domain, model, bath, inside
        self._block, self._valence = species_block(species), model.ions[species].valence
        self.concentration, excess = bath.concentrations[species], model.ions[species].excess
        self.supply, self.drain, self.leaving, self.conductance, self._outside = (
            terminal.allocate() for _ in range(5)
        )
        self.robin_weight = terminal.depth * terminal.conductance
        # A formula is known on the face itself, but an array only in the cell behind it.
        self._arguments: dict[str, Any] = {"cell_excess_share": float(excess.gridded)}
        if excess.gridded:
            excess = replace(excess, evaluate=lambda points, time: 0.0)
        self._excess = Sampled(excess, terminal.faces, terminal.open_area, as_array=True)
        self._timed = bath.timed or excess.timed
        self._arguments |= {"face_excess": self._outside, "aperture": terminal.aperture}
        self._arguments |= {"valence": self._valence, "mean": model.settings.mean}
        self._arguments |= {"supply": self.supply, "drain": self.drain, "net": self.net}
        self._arguments |= {"leaving": self.leaving, "flow_conductance": self.conductance}
        self._refresh(0.0)

    def _refresh(self, time: float) -> None:
        self._outside[...] = self._excess.at(time)
        if self._model.crowded:
            self._outside += self._bath.crowding(time)
        call = Call("statistics", {"x": self.concentration.at(time)}, self.terminal.box)
        _, self.squares, _, self.highest, _ = self._domain.measure_all([call])[0]
        self._time = time

    def load(self, state: State, at: Conditions) -> float:
        if self._timed and at.time != self._time:
            self._refresh(at.time)
        self.terminal.values(at, state)
        self._domain.step_length(at.dt)
        return 0.0

    def evaluating(self, state: State, at: Conditions) -> Call:
        self.load(state, at)
        given = {name: each.at(at.time) for name, each in self._inside.items()}
        given |= {"density": state[self._block], "crowding": state[CROWDING]}
        given |= {"bath": self.concentration.at(at.time), **self.terminal.arguments(state, at)}
        given |= {"scale": self.terminal.faces.coupling, "step": self._domain.step_length(at.dt)}
        return Call("reservoir", self._arguments | given, self.terminal.box)

    def restrain(self, weight: float) -> None:
        """Gives a wall without a potential this Robin weight in J. Its true weight is 0."""
        if not self.terminal.is_held:
            self.robin_weight.fill(weight)

    def draining(self, change: Vector, row: Array, current: Array, carried: float) -> Call:
        """The call adds the inflow's change to `row`, and `carried` times that to `current`."""
        faces = {"cells": self.terminal.cells, "leaving": self.leaving, "valence": self._valence}
        faces |= {"conductance": self.conductance, "robin_weight": self.robin_weight}
        faces |= {"change": change[self._block], "crowding": change[CROWDING], "out": row}
        faces |= {"potential": change[POTENTIAL], "current": current, "carried": carried}
        faces["rise"] = self.terminal.rise if TERMINALS in change else 0.0
        return Call("linear_drain", faces, self.terminal.box)

    def changing(self, change: Vector, scratch: Array) -> Call:
        return self.draining(change, scratch, scratch, 0.0)
