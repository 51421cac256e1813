"""Backward differences of orders 1 to 5, on uneven steps. This is the default for automatic ones.

A step of any order is one backward Euler solve: it starts from a weighted sum of the earlier
states, and is shorter by a factor. Mass is therefore conserved as in that scheme. If the start
would be negative, the step drops to a lower order, and order 1 keeps positivity and the energy law.
"""

from dataclasses import replace

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.equations.flows import Flows
from gpu_pnp.equations.state import State
from gpu_pnp.equations.vector import TERMINALS
from gpu_pnp.stepping.history import History, Totals
from gpu_pnp.stepping.schemes import Implicit, Interval, Outcome, Scheme

_LARGE_GRID = 2**18  # cells. Beyond it, two more states cost more than orders 4 and 5 gain.
_LEAST_GUESS = 0.1  # of a concentration now


def highest_order(cells: int) -> int:
    return 5 if cells <= _LARGE_GRID else 3


class Multistep(Scheme):
    """It tries the `wanted` order, and `order` is that of the last step."""

    def __init__(self, inner: Implicit) -> None:
        super().__init__(problem := inner.problem, inner.solver)
        self._euler, self.spare = inner, problem.new_state()
        self.history = History(problem, self.spare, highest_order(problem.domain.total_cells))
        self._densities = [each.block for each in problem.species]
        self.wanted = self.order = 1
        self.like = self.totals(self.spare, 0 * self.spare.charges, problem.flows.add_up({}, 1.0))

    def totals(self, state: State, charges: HostArray, flows: Flows, dt: float = 0.0) -> Totals:
        """Returns those of a state, with what these `flows` add up to over dt."""
        gained = 0 * self.solver.ledger.initial if state.gained is None else state.gained
        return Totals(state[TERMINALS], charges, gained, dt * flows.inflow, dt * flows.rates)

    def formula(self, order: int, dt: float) -> tuple[list[float], float]:
        """Returns the weights of the start, and the length of the backward Euler solve."""
        rates = [1 / (dt + age) for age in (0.0, *self.history.ages[: order - 1])]
        weights, length = self.history.through(order - 1, dt), 1 / sum(rates)
        return [w * rate * length for w, rate in zip(weights, rates, strict=True)][1:], length

    def _has_start(self, weights: list[float], now: State) -> bool:
        """Puts it in `spare`, unless it would be negative."""
        problem, start = self.problem, self.spare
        amounts = self.history.blend(weights, now, start, self._densities, 0.0)
        for name, (signed, kept) in zip(self._densities, amounts, strict=True):
            if kept - signed > problem.tolerances.linear * kept:
                return False
            if kept > signed:  # Only the solver's own noise was negative.
                problem.domain.combine(start[name], (signed / kept, start[name]))
        self.history.blend_surfaces(weights, now, start)
        return all(each.can_start_from(start, now) for each in problem.surfaces)

    def step(self, now: State, before: State, target: State, interval: Interval) -> Outcome:
        history, dt, start = self.history, interval.dt, now
        self.order = min(self.wanted, len(history.ages) + 1)
        while self.order > 1 and not self._has_start(self.formula(self.order, dt)[0], now):
            self.order -= 1
        weights, length = self.formula(self.order, dt)
        behind = history.change(weights, self.like)
        if weights:
            start = self.spare
            start.gained = self.solver.ledger.gained(now) + behind.gained
            start.charges = now.charges + behind.charges
            start[TERMINALS][...] = now[TERMINALS]
        guess = history.through(self.wanted, dt)[1:]
        history.blend(guess, now, target, list(target.on_cells()), _LEAST_GUESS)
        target.copy_surfaces(now)
        target[TERMINALS][...] = now[TERMINALS] + history.change(guess, self.like).potentials
        outcome = self._euler.solve_from(start, now, target, replace(interval, dt=length))
        self.closing, self._behind, self._length = outcome.flows, behind, length
        inflow, gross, rates = outcome.flows
        means = (behind.inflow + length * inflow) / dt, (behind.rates + length * rates) / dt
        return outcome._replace(flows=Flows(means[0], gross, means[1]))

    def charging(self, change: HostArray) -> HostArray:
        """Returns the displacement currents at the end of a step with this change of charge."""
        return np.asarray((change - self._behind.charges) / self._length)
