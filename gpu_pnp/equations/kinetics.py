"""The rate laws on the grid. A rate is an amount per step, in the mesh's unit volume."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, Launch
from gpu_pnp.case.model import Model
from gpu_pnp.equations.boundaries import Terminal
from gpu_pnp.equations.coefficients import GridSpecies
from gpu_pnp.equations.flows import IN_FLUID, FlowTerm
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.vector import CURRENT, POTENTIAL, TERMINALS, Vector
from gpu_pnp.grid.domain import Call
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.sampling import Sampled
from gpu_pnp.grid.stack import Stack

_MOST_ROUNDING = 0.01  # that a fast reaction may leave in the slowest change of its species


class ReactionTerm(FlowTerm):
    """One reaction by mass action in the fluid. `slopes` are its `rate`'s derivatives by ln c."""

    slot = IN_FLUID
    terminal: Terminal | None = None

    def __init__(
        self, geometry: Geometry, model: Model, number: int, species: Sequence[GridSpecies]
    ) -> None:
        self._geometry, self._domain = geometry, geometry.domain
        self.reaction, self.law = number, model.reactions[number]
        law, self.gains = self.law, self.law.changes
        self._species = [species[index] for index in self.gains]
        slopes, self.rate = Stack(self._domain, len(self.gains)), self._domain.field()
        self.slopes = Vector(zip((s.block for s in self._species), slopes.fields, strict=True))
        orders = [[n, law.reactants.get(n, 0), law.products.get(n, 0)] for n in self.gains]
        self._constants = forward, backward = [
            Sampled(k, geometry.centres, geometry.fluid).at(0.0)
            for k in (law.forward, law.backward)
        ]
        self._arguments: dict[str, Any] = {"forward": forward, "backward": backward}
        self._arguments |= {"rate": self.rate, "slopes": slopes.whole, "stride": slopes.stride}
        terms = self._domain.backend.upload(np.array(orders, np.int64))
        self._arguments |= {"count": len(orders), "terms": terms}

    def _at(self, state: State, at: Conditions) -> dict[str, Any]:
        assert state.stack is not None
        return self._arguments | {"densities": state.stack.whole, "dt": at.dt}

    def evaluating(self, state: State, at: Conditions) -> Call:
        geometry, most = self._geometry, _MOST_ROUNDING / self._domain.epsilon
        crossings = at.dt * min(s.fastest for s in self._species) / max(self._domain.mesh.size) ** 2
        limits = {"fastest": most * (at.storage_of(self._species[0].index).weight + crossings)}
        limits["room"] = most * crossings * geometry.fluid_volume / geometry.fluid_cells
        return Call("mass_action", self._at(state, at) | limits | {"fluid": geometry.fluid})

    def extent(self, out: Array) -> None:
        """Sets a field that is above 0 where the reaction can take place."""
        self._domain.combine(out, *((1.0, each) for each in self._constants))
        self._domain.multiplying(out, out, self._geometry.fluid)()

    def speed(self, density: float) -> float:
        """Estimates how often per time it turns over species of that concentration."""
        sides = zip(self._constants, (self.law.reactants, self.law.products), strict=True)
        return sum(
            self._domain.statistics(k).most * density ** (sum(side.values()) - 1)
            for k, side in sides
        )

    def products(self, change: Vector) -> list[tuple[Array, FieldOrConstant]]:
        """Returns pairs of factors. The sum of their products is the rate's change in each cell."""
        return [(slope, change[name]) for name, slope in self.slopes.items()]

    def changing(self, change: Vector, scratch: Array) -> list[tuple[float, Call]]:
        return [
            (y, Call("statistics", {"x": x}))
            if isinstance(y, float)
            else (1.0, Call("dot", {"x": x, "y": y}))
            for x, y in self.products(change)
        ]

    def differentiating(self, change: Vector, out: Array) -> list[Launch]:
        """Returns launches that set `out` to the rate's change."""
        return [
            self._domain.multiplying(out, slope, change[name], out if n else 0.0)
            for n, (name, slope) in enumerate(self.slopes.items())
        ]

    def adding(self, rate: Array, rows: Vector) -> list[Launch]:
        """Returns launches that add what `rate` makes of each species, and the charge it brings."""
        gains = {each.block: self.gains[each.index] for each in self._species}
        return [
            self._domain.combining(rows[name], (1.0, rows[name]), (float(gain), rate))
            for name, gain in (gains | {CURRENT: -self.law.electrons}).items()
            if gain and name in rows
        ]


class ElectrodeReaction(ReactionTerm):
    """One reaction on one terminal, by the Butler-Volmer law. It has a slope by psi too."""

    terminal: Terminal

    def attach(self, terminal: Terminal, mean: int) -> "ElectrodeReaction":
        backend, law = self._domain.backend, self.law
        self.slot, self.terminal = terminal.slot, terminal
        self.slopes[POTENTIAL] = self._domain.field()
        self._area, self._reach, inner = map(self._geometry.as_list, terminal.interface())
        self._reaches = backend.zeros((len(self.gains), *terminal.box.stored), self._domain.real)
        self._set_reaches(0.0)
        valences = backend.upload(np.array([each.valence for each in self._species], float))
        self._arguments |= {"inner": inner, "area": self._area, "reaches": self._reaches}
        self._arguments |= {"faces": terminal.box.size, "valences": valences, "mean": mean}
        self._arguments |= {"electrons": float(law.electrons), "alpha": float(law.alpha)}
        self._arguments["potential_slope"] = self.slopes[POTENTIAL]
        return self

    def _set_reaches(self, time: float) -> None:
        for n, each in enumerate(self._species):
            self._reaches[n] = self._reach * self.terminal.beside(each.diffusivity.at(time))

    def evaluating(self, state: State, at: Conditions) -> Call:
        if any(each.diffusivity.sampler.timed for each in self._species):
            self._set_reaches(at.time)
        given = self._at(state, at) | self.terminal.arguments(state, at)
        del given["depth"]
        given["formal_potential"] = at.ramp * self.law.formal_potential
        return Call("electrode_kinetics", given, self.terminal.box)

    def extent(self, out: Array) -> None:
        out.fill(0)
        for constant in self._constants:
            self.terminal.add_to(out, self._area, 1.0, constant)

    def products(self, change: Vector) -> list[tuple[Array, FieldOrConstant]]:
        """The rate depends on the terminal's potential less psi."""
        rise = float(change[TERMINALS][self.slot]) if TERMINALS in change else 0.0
        return super().products(change) + [(self.slopes[POTENTIAL], -rise)] * bool(rise)

    def differentiating(self, change: Vector, out: Array) -> list[Launch]:
        rising = partial(
            self.terminal.add_to, out, self.terminal.rise, -1.0, self.slopes[POTENTIAL]
        )
        return super().differentiating(change, out) + [rising] * (TERMINALS in change)
