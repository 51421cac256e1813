"""The rate laws in the fluid. A rate is an amount per step, in the mesh's unit volume."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, Launch
from gpu_pnp.case.model import Model
from gpu_pnp.equations.coefficients import GridSpecies
from gpu_pnp.equations.flow_term import FlowTerm
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.surface_chemistry import IN_FLUID
from gpu_pnp.equations.vector import CROWDING, Vector
from gpu_pnp.grid.domain import Call
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.sampling import Sampled
from gpu_pnp.grid.stack import Stack

_MOST_ROUNDING = 0.01  # that a fast reaction may leave in the slowest change of its species
_AT_REST = 1e10  # times that slowest change, for a reaction that is always at rest


class ReactionTerm(FlowTerm):
    """One reaction by mass action in the fluid. `slopes` are its `rate`'s derivatives by ln c."""

    slot = IN_FLUID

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
        self._constants = [
            Sampled(k, geometry.centres, geometry.fluid).at(0.0)
            for k in (law.forward, law.backward)
        ]
        self._arguments: dict[str, Any] = {"is_at_rest": int(law.is_at_rest)}
        self._time: float | None = None
        self._arguments |= {"rate": self.rate, "slopes": slopes.whole, "stride": slopes.stride}
        terms = self._domain.backend.upload(np.array(orders, np.int64))
        self._arguments |= {"count": len(orders), "terms": terms}

    def _with_excess(self, time: float) -> None:
        """Takes the activities' excess potentials into the constants."""
        domain, sides = self._domain, (self.law.reactants, self.law.products)
        for name, constant, side in zip(
            ("forward", "backward"), self._constants, sides, strict=True
        ):
            excesses = [(float(side.get(s.index, 0)), s.excess.at(time)) for s in self._species]
            if all(isinstance(each, float) for _, each in excesses):
                total = sum(order * each for order, each in excesses)
                self._arguments[name] = constant * math.exp(min(total, 300)) if total else constant
                continue
            out = self._arguments.get(name)
            out = self._arguments[name] = domain.field() if out is None else out
            domain.combine(out, *excesses)
            out[...] = constant * domain.backend.xp.exp(out)

    def evaluating(self, state: State, at: Conditions) -> Call:
        assert state.stack is not None
        is_timed = any(each.excess.sampler.timed for each in self._species)
        if self._time is None or (is_timed and at.time != self._time):
            self._with_excess(at.time)
            self._time = at.time
        geometry, most = self._geometry, _MOST_ROUNDING / self._domain.epsilon
        most = min(most, _AT_REST) if self.law.is_at_rest else most
        crossings = at.dt * min(s.fastest for s in self._species) / max(self._domain.mesh.size) ** 2
        limits = {"fastest": most * (at.storage_of(self._species[0].index).weight + crossings)}
        limits["room"] = most * crossings * geometry.fluid_volume / geometry.fluid_cells
        given = {"densities": state.stack.whole, "crowding": state[CROWDING], "dt": at.dt}
        return Call("mass_action", self._arguments | given | limits | {"fluid": geometry.fluid})

    def bring_to_rest(self, state: State) -> None:
        """Does so nearly, in each cell by itself. Newton's method is slow to, from far away."""
        assert state.stack is not None
        self._with_excess(0.0)
        self._time = 0.0
        given = {name: self._arguments[name] for name in ("count", "stride", "terms")}
        given |= {name: self._arguments[name] for name in ("forward", "backward")}
        self._domain.launch(
            "bring_to_rest", **given, fluid=self._geometry.fluid, densities=state.stack.whole
        )

    def extent(self, out: Array) -> None:
        """Sets a field that is above 0 where the reaction can take place."""
        self._domain.combine(out, *((1.0, each) for each in self._constants))
        self._domain.multiplying(out, out, self._geometry.fluid)()

    def speed(self, density: float) -> float:
        """Estimates how often per time it turns over species of that concentration."""
        if self.law.is_at_rest:
            return math.inf
        sides = zip(self._constants, (self.law.reactants, self.law.products), strict=True)
        return sum(
            self._domain.statistics(k).most * density ** (sum(side.values()) - 1)
            for k, side in sides
        )

    def products(self, change: Vector) -> list[tuple[Array, FieldOrConstant]]:
        """Returns pairs of factors. The sum of their products is the rate's change in each cell."""
        changes = [(slope, change[name]) for name, slope in self.slopes.items()]
        return changes + [(slope, change[CROWDING]) for slope, _ in changes if CROWDING in change]

    def differentiating(self, change: Vector, out: Array) -> list[Launch]:
        """Returns launches that set `out` to the rate's change."""
        return [
            self._domain.multiplying(out, slope, factor, out if n else 0.0)
            for n, (slope, factor) in enumerate(self.products(change))
        ]

    def adding(self, rate: Array, rows: Vector) -> list[Launch]:
        """Returns launches that add what `rate` makes of each species."""
        return [
            self._domain.combining(rows[each.block], (1.0, rows[each.block]), (float(gain), rate))
            for each in self._species
            if (gain := self.gains[each.index])
        ]
