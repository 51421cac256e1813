"""The potential of each sealed pore, as an unknown of its own.

Ions that cannot leave a pore do not screen a change of its whole potential, which Gauss's law alone
sets. In cells far wider than the Debye length the net charge in that law is lost in the rounding of
sum(q c), so it is taken from what the pore is known to hold.

A change of psi is d = local + level. With K the Poisson operator, r its residual, s = sum q^2 c,
and f the share of a pore's s that a reservoir supplies,

    K d + s (local + f level) = r in each cell,
    sum(K d + f s d) = the error in Gauss's law, in each pore.

This system is symmetric and positive, and is solved by CG.
"""

import math
from collections.abc import Sequence

import numpy as np

from gpu_pnp.backends.base import Array, HostArray, in_turn
from gpu_pnp.linear.cg import Vectors
from gpu_pnp.linear.multigrid import Multigrid
from gpu_pnp.linear.system import StoppingCriterion
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State

_MOST_OPEN_SHARE = 0.5  # beyond this, the ions from a reservoir hold a pore's level themselves


class PoreLevels:
    """Gauss's law for each pore of a steady state. `sealed` is per species and pore."""

    def __init__(self, problem: Problem, start: State, sealed: Sequence[HostArray]) -> None:
        self._problem, self._pores = problem, problem.transport.pores
        self._domain = domain = problem.domain
        self._is_open = ~np.array(sealed)
        self._held = np.array(
            [problem.transport.balance.contents(density) for density in start.densities]
        )
        self._capacitance = self._capacitances()
        with domain.work.borrow() as (charge,):
            problem.weighted_sum(start, problem.valences.tolist(), charge)
            problem.geometry.weigh(charge)
            domain.combine(charge, (1.0, charge), (1.0, problem.poisson.fixed_charge.at(0.0)))
            given = self._pores.totals(charge)
            for terminal in problem.poisson.terminals:
                terminal.add_to(charge, terminal.surface)
            in_box = domain.statistics(charge).total
            domain.combine(charge, (1.0, problem.geometry.measures.volumes))
            self._volumes = self._pores.totals(charge)
        # A third of 1000 mM, times three, is meant to be neutral.
        rounding = 4 * domain.epsilon * (abs(problem.valences) @ self._held)
        self._given_charge = np.where(abs(given) <= rounding, 0.0, given)
        self._charge_in_box = in_box + float((self._given_charge - given).sum())
        self._open_share = self._gauss_error = self._inverse = np.zeros_like(given)
        self._product = domain.scalars()

    def _capacitances(self) -> HostArray:
        """Of each pore against the cells around it, within a factor of two.

        Pores that touch differ in some bit of their numbers, and so get opposite signs.
        """
        domain, pores, found = self._domain, self._pores, []
        numbers = np.arange(self._is_open.shape[1])
        with domain.work.borrow(2) as (potential, charge):
            for bit in range(pores.count.bit_length()):
                signs = (1.0 - 2 * (numbers >> bit & 1)) * ((numbers > 0) | (pores.count == 1))
                potential.fill(0)
                pores.adjust(potential, 1.0, signs)
                self._field_charge(potential, charge)
                found.append(signs * pores.totals(charge))
        return np.asarray(np.max(found, axis=0))

    def _field_charge(self, potential: Array, out: Array) -> None:
        operator = self._problem.poisson.operator
        self._domain.launch("cg_apply", **operator.arguments, p=potential, q=out)

    def measure(self, state: State) -> float | None:
        """Takes Gauss's error in each pore. Returns the box's net charge; None if none floats."""
        problem, held = self._problem, self._held.copy()
        for index in np.flatnonzero(self._is_open.any(axis=1) & (problem.valences != 0)):
            now = problem.transport.balance.contents(state.densities[index])
            held[index] = np.where(self._is_open[index], now, held[index])
        squares = problem.valences**2
        screening, supplied = squares @ held, squares @ (held * self._is_open)
        stiffness = self._capacitance + supplied
        floats = (supplied < _MOST_OPEN_SHARE * screening) & (stiffness > 0)
        if not floats.any():
            return None
        self._open_share = floats * supplied / np.where(floats, screening, 1.0)
        self._inverse = floats / np.where(floats, stiffness, 1.0)
        with self._domain.work.borrow() as (charge,):
            self._field_charge(state.potential, charge)
            for terminal in problem.poisson.terminals:
                terminal.add_to(charge, terminal.supply, -1.0)
            error = self._given_charge - self._pores.totals(charge)
        gained = problem.valences @ (held - self._held)
        net = self._charge_in_box + float(gained.sum())
        if not problem.model.grounded:  # a uniform background cancels it
            error -= net * self._volumes / problem.geometry.measures.total_volume
        self._gauss_error = error + gained
        return net

    def solve(
        self,
        screening: Array,
        multigrid: Multigrid,
        residual: Array,
        criterion: StoppingCriterion,
        local: Array,
        level: Array,
    ) -> int:
        """`multigrid` is that of K + s. `residual` is used up. Returns the iterations taken.

        Rows differ in scale by (h / Debye length)^2, so progress is judged in kT, on the
        preconditioned residual.
        """
        domain, error, share = self._domain, self._gauss_error, self._open_share
        levels, heading, capacity = 0 * error, 0 * error, self._pores.totals(screening)
        local.fill(0)
        with domain.work.borrow(2) as (direction, change):
            direction.fill(0)
            vectors = Vectors(residual, direction, change, [level], self._product, None)
            multigrid.start(vectors, 0.0)
            precondition, before, goal = in_turn(multigrid.apply(vectors)), math.inf, 0.0
            for iteration in range(criterion.max_iterations + 1):
                precondition()
                shifts, extent = self._inverse * error, domain.statistics(change)
                size = math.sqrt(extent.squares + shifts**2 @ self._volumes)
                goal = goal or criterion.rtol * size
                product = float(domain.backend.download(self._product)[0] + shifts @ error)
                if not (size > goal and product > 0) or iteration == criterion.max_iterations:
                    break
                domain.combine(direction, (1.0, change), (product / before, direction))
                heading, before = shifts + product / before * heading, product

                self._spread(direction, heading, level)
                self._field_charge(level, change)
                enclosed, screened = self._pores.sums(change, screening, direction)
                enclosed += share * (screened + capacity * heading)
                self._spread(direction, share * heading, level)
                domain.launch(
                    "multiply_add", out=change, base=change, scale=1.0, x=screening, y=level
                )
                curvature = domain.measure("dot", x=direction, y=change)[0] + heading @ enclosed
                if not curvature > 0:
                    break
                length = float(product / curvature)
                domain.combine(local, (1.0, local), (length, direction))
                domain.combine(residual, (1.0, residual), (-length, change))
                levels, error = levels + length * heading, error - length * enclosed
        self._spread(0.0, levels, level)
        return iteration

    def _spread(self, local: Array | float, levels: HostArray, out: Array) -> None:
        self._domain.combine(out, (1.0, local))
        self._pores.adjust(out, 1.0, levels)
