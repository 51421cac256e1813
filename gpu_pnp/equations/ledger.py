"""What each sealed pore holds, counted from what it started with and what it was given.

In cells far wider than the Debye length, a pore's net charge is lost in the rounding of sum(q c).
Here it never passes through that sum.
"""

from collections.abc import Iterable

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.equations.boundaries import WallTerminal
from gpu_pnp.equations.coefficients import GridSpecies
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions, State, Storage
from gpu_pnp.errors import SolverError


class Ledger:
    """contents = initial + gained, apart from reactions and what the surfaces take.

    Tables are by species and pore, in the mesh's unit volume.
    """

    def __init__(self, problem: Problem, start: State) -> None:
        self._problem, self._domain, self._pores = problem, problem.domain, problem.pores
        self._rounding, valences = problem.tolerances.sum_rounding, problem.valences
        self.sealed = ~np.array(
            [self.reached_from(r.terminal for r in s.reservoirs) for s in problem.species]
        )
        self._has_sealed = bool(self.sealed.any())
        self.takes_place = np.zeros((len(problem.reactions), self.sealed.shape[1]), bool)
        with self._domain.work.borrow() as (field,):
            for term, row in zip(problem.reactions, self.takes_place, strict=True):
                term.extent(field)
                row[...] = self._pores.totals(field) > 0
            problem.electrostatics.space_charge(start, 0.0, field)
            given, in_box = self._pores.totals(field), self._domain.statistics(field).total
        # Where this is true, the species changes a pore's charge only by what it is given.
        self.keeps_charge, reacting = self.sealed.copy(), problem.model.exchanging
        transfers = self.takes_place[
            [n for n, t in enumerate(problem.reactions) if t.law.electrons]
        ]
        is_shut = self.sealed[[n for n in reacting if valences[n]]].all(axis=0)
        self.keeps_charge[reacting] = self.reactions_keep_charge = is_shut & ~transfers.any(axis=0)
        self.initial_on_surfaces = self.on_surfaces(start)
        self._surface_charge = self._charge_on_surfaces(start)
        self.initial = np.array([problem.contents(c) for c in start.densities])
        self._fixed = self._fixed_charge(0.0)
        rounding = problem.tolerances.neutral_pore * (abs(valences) @ self.initial)
        self._given = np.where(abs(given) <= rounding, 0.0, given)
        self._given = np.append(self._given, in_box + (self._given - given).sum())

    def on_surfaces(self, state: State) -> HostArray:
        """Returns what the nodes hold of each species, with its worth in the surface species."""
        held = (each.contents @ each.linear_totals(state) for each in self._problem.surfaces)
        return sum(held, np.zeros(self.sealed.shape))

    def _charge_on_surfaces(self, state: State) -> HostArray:
        held = (each.charge @ each.linear_totals(state) for each in self._problem.surfaces)
        return sum(held, np.zeros(self.sealed.shape[1]))

    def reached_from(self, walls: Iterable[WallTerminal]) -> HostArray:
        """Returns whether each pore touches any of these walls."""
        with self._domain.work.borrow() as (area,):
            area.fill(0)
            for wall in walls:
                wall.add_to(area, wall.open_area)
            return np.asarray(self._pores.totals(area) > 0)

    def _fixed_charge(self, time: float) -> HostArray:
        """Returns it for each pore, and then for the whole box."""
        with self._domain.work.borrow() as (charge,):
            self._domain.combine(charge, (1.0, self._problem.electrostatics.fixed_charge.at(time)))
            return np.append(self._pores.totals(charge), self._domain.statistics(charge).total)

    def supply(self, species: GridSpecies, time: float) -> HostArray:
        """Returns what sources and given fluxes bring to each pore per time: net, and gross."""
        if not species.is_supplied:
            return np.zeros((2, self.sealed.shape[1]))
        with self._domain.work.borrow() as (rate,):
            species.constant_terms(Conditions(time), 0.0, rate)
            net = self._pores.totals(rate)
            rate[...] = abs(rate)
            return np.array([net, self._pores.totals(rate)])

    def gained(self, state: State) -> HostArray:
        """Since t = 0. If no count was kept it is measured, and is 0 where that is all rounding."""
        if state.gained is not None:
            return state.gained
        gained = np.array([self._problem.contents(c) for c in state.densities]) - self.initial
        is_real = abs(gained) > self._rounding * self.initial
        is_real[self._problem.model.exchanging] = False
        return np.asarray(gained * (is_real & self.sealed))

    def step(self, previous: State, time: float, dt: float) -> Conditions:
        """Returns the conditions of a backward Euler step that ends at `time`."""
        gained = self.gained(previous).copy()
        if not self._has_sealed:
            return Conditions(time, dt, previous, (Storage(),) * len(gained), gained=0 * gained)
        for species, sealed in zip(self._problem.species, self.sealed, strict=True):
            if species.is_supplied and sealed.any():
                net, gross = self.supply(species, time)
                gained[species.index] += dt * np.where(abs(net) <= self._rounding * gross, 0.0, net)
        contents = np.where(self.sealed, self.initial + gained, np.nan)
        storage = (Storage(totals=None if np.isnan(each).all() else each) for each in contents)
        return Conditions(time, dt, previous, tuple(storage), gained=gained * self.sealed)

    def charges(self, state: State, at: Conditions) -> tuple[HostArray, float]:
        """Returns the net charge in each pore and in the box, without that on the walls."""
        problem, gained = self._problem, np.zeros_like(self.initial) + at.gained
        for index in np.flatnonzero(~self.keeps_charge.all(axis=1) & (problem.valences != 0)):
            measured = problem.contents(state.densities[index]) - self.initial[index]
            gained[index] = np.where(self.keeps_charge[index], gained[index], measured)
        ionic = problem.valences @ gained
        if problem.surfaces and not self.reactions_keep_charge.all():
            ionic += ~self.reactions_keep_charge * (
                self._charge_on_surfaces(state) - self._surface_charge
            )
        charges = self._given + np.append(ionic, ionic.sum())
        if problem.model.timed_keys:
            charges += self._fixed_charge(at.time) - self._fixed
        return charges[:-1], float(charges[-1])

    def require_balance(self, species: GridSpecies, slowest_change: float, time: float) -> None:
        """Refuses a steady state if a sealed pore fills or drains by over that share per time."""
        model, (net, gross) = self._problem.model, self.supply(species, time)
        held, sealed = self.initial[species.index], self.sealed[species.index]
        unbalanced = sealed & (abs(net) > np.maximum(self._rounding * gross, slowest_change * held))
        if (sealed & ~unbalanced & (gross > 0) & (held == 0)).any():
            raise SolverError(
                f"there is no steady state: a source or boundary flux removes {species.name} from "
                "a region that holds none and has no reservoir. Give it an initial concentration "
                "there."
            )
        if not unbalanced.any():
            return
        worst, count = np.argmax(abs(net) * unbalanced), int(unbalanced.sum())
        where = "the box" if self._pores.count == 1 else f"{count} of the {self._pores.count} pores"
        effect = ("add" if net[worst] > 0 else "remove") + " up to" * (count > 1)
        amount = model.show(self._domain.mesh.integral(abs(net[worst])), "mass")
        raise SolverError(
            f"there is no steady state: {species.name} keeps changing in {where}, where it has no "
            f"reservoir. Its sources and boundary fluxes {effect} {amount} per "
            f"{model.measure('time').unit or 'unit of time'}, which is "
            f"{100 * abs(net[worst]) / gross[worst]:.2g}% of all that they move. Make them add up "
            "to zero, give it a reservoir, or follow it in time with `run`."
        )
