"""What each sealed pore holds, counted from what it started with and what it was given.

In cells far wider than the Debye length a pore's net charge is lost in the rounding of sum(q c).
Here it never passes through that sum.
"""

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.physics.budget import is_sealed, supply
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State

_ROUNDINGS = 64


class Ledger:
    """contents = initial + gained, apart from reactions.

    Arrays are by species and pore, in the mesh's unit volume.
    """

    def __init__(self, problem: Problem, start: State) -> None:
        self._problem, self._pores = problem, problem.transport.pores
        self.sealed = np.array([is_sealed(problem, each) for each in problem.species])
        # Whether it can change a pore's charge only by what it is given.
        self.keeps_charge = self.sealed.copy()
        if kinetics := problem.kinetics:
            charged = [index for index in kinetics.members if problem.valences[index]]
            transfers = kinetics.takes_place[kinetics.electrons > 0].any(axis=0)
            self.keeps_charge[kinetics.members] = self.sealed[charged].all(axis=0) & ~transfers
        self.initial = self._measure(start)
        self._fixed = self._fixed_charge(0.0)
        with problem.domain.work.borrow() as (charge,):
            problem.weighted_sum(start, problem.valences.tolist(), charge)
            problem.geometry.weigh(charge)
            problem.domain.combine(
                charge, (1.0, charge), (1.0, problem.poisson.fixed_charge.at(0.0))
            )
            given, in_box = self._pores.totals(charge), problem.domain.statistics(charge).total
        # A third of 1000 mM, times three, is meant to be neutral.
        rounding = 4 * problem.domain.epsilon * (abs(problem.valences) @ self.initial)
        self._given = np.where(abs(given) <= rounding, 0.0, given)
        self._given = np.append(self._given, in_box + (self._given - given).sum())

    def _measure(self, state: State) -> HostArray:
        return np.array([self._problem.transport.balance.contents(c) for c in state.densities])

    def _fixed_charge(self, time: float) -> HostArray:
        """In each pore, and then in the whole box."""
        domain = self._problem.domain
        with domain.work.borrow() as (charge,):
            domain.combine(charge, (1.0, self._problem.poisson.fixed_charge.at(time)))
            return np.append(self._pores.totals(charge), domain.statistics(charge).total)

    def gained(self, state: State) -> HostArray:
        """Since t = 0. Where nobody kept count it is measured, and is 0 if that is all rounding."""
        if state.gained is not None:
            return state.gained
        gained = self._measure(state) - self.initial
        is_real = abs(gained) > _ROUNDINGS * self._problem.domain.epsilon * self.initial
        is_real[self._problem.model.reacting] = False
        return np.asarray(gained * (is_real & self.sealed))

    def gained_after(self, start: State, dt: float, time: float) -> HostArray:
        """By the end of a backward Euler step. It is 0 where a reservoir reaches."""
        rounding, gained = _ROUNDINGS * self._problem.domain.epsilon, self.gained(start).copy()
        for species in self._problem.species:
            is_given = species.has_source or species.given_fluxes
            if is_given and self.sealed[species.index].any():
                net, gross = supply(self._problem, species, time)
                gained[species.index] += dt * np.where(abs(net) <= rounding * gross, 0.0, net)
        return np.asarray(gained * self.sealed)

    def charges(self, state: State, time: float) -> tuple[HostArray, float]:
        """The net charge in each pore and in the box, without that on the walls."""
        problem = self._problem
        gained = np.zeros_like(self.initial) if state.gained is None else state.gained.copy()
        for index in np.flatnonzero(~self.keeps_charge.all(axis=1) & (problem.valences != 0)):
            now = problem.transport.balance.contents(state.densities[index])
            gained[index] = np.where(
                self.keeps_charge[index], gained[index], now - self.initial[index]
            )
        ionic = problem.valences @ gained
        charges = self._given + np.append(ionic, ionic.sum())
        if problem.model.timed_keys:
            charges += self._fixed_charge(time) - self._fixed
        return charges[:-1], float(charges[-1])
