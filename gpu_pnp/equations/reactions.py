"""The terms of the reactions in the fluid, and what all reacting species need."""

import numpy as np

from gpu_pnp.backends.base import Launch, in_turn
from gpu_pnp.equations.equation import Equation, Linearisation
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.species import BOLTZMANN, SpeciesBalance
from gpu_pnp.equations.vector import Vector

_LONGEST_STEP = 2.0  # as a share of a species' scale
_ALL_BUT_ABSENT = 1e-3  # of its scale. Such a species may rise freely.


class Reactions(Equation):
    """Adds what each reaction makes of each species. `kinetics.py` has the rate laws."""

    def __init__(self, problem: Problem, species: SpeciesBalance) -> None:
        super().__init__(problem)
        self._species, self.terms = species, problem.fluid_reactions
        self._change = self.domain.field() if self.terms else None
        crossing = [r for each in species.reacting for r in each.species.reservoirs]
        self._crossing = [*crossing, *problem.surface_reactions]

    def linearise(self, point: Linearisation) -> None:
        self._sizes, point.is_badly_scaled = self._species.find_scales(point.state), True
        for term in self.terms:
            in_turn(term.adding(term.rate, point.residual))()

    def subtracting(self, flowing: Vector, stored: Vector, rows: Vector) -> list[Launch]:
        launches: list[Launch] = []
        for term in self.terms:
            launches += term.differentiating(flowing, self._change) + term.adding(
                self._change, rows
            )
        return launches

    def step_limit(self, point: Linearisation, step: Vector) -> float:
        """A rate is a power of c."""
        domain, longest = self.domain, _LONGEST_STEP
        with domain.work.borrow() as (moved,):
            for each, size in zip(self._species.reacting, self._sizes, strict=True):
                if size > _ALL_BUT_ABSENT:
                    domain.combine(moved, (1.0, step[each.block]), (each.valence, step[BOLTZMANN]))
                    domain.multiplying(moved, moved, each.density, scale=1 / each.scale)()
                    extent = domain.statistics(moved)
                    longest = max(longest, extent.most, -extent.least)
        return float(_LONGEST_STEP / longest)

    def excess(self, point: Linearisation, error: Vector, tolerance: float) -> float:
        if point.error <= point.round_off:
            return 0.0
        problem, dt, reacting = self.problem, point.at.dt, self._species.reacting
        members, volume = problem.model.exchanging, problem.geometry.fluid_volume
        flows = problem.flows.change(
            error, self._crossing, dt, lambda s: s.change_by_pore(error, error)
        )
        wrong = abs(flows.inflow).sum(axis=1)
        rates = np.array([each.species.fastest for each in reacting]) / max(problem.mesh.size) ** 2
        rates += point.at.storage_of(members[0]).weight / dt
        stored = rates * [problem.mesh.integral(each.scale * volume) for each in reacting]
        inflow, gross = point.flows.inflow[members], point.flows.gross[members]
        # What one species cannot resolve, those that it reacts with cannot resolve either.
        allowed = problem.tolerances.flow_error(tolerance, stored, inflow, gross).max()
        return float(wrong.max() / allowed)
