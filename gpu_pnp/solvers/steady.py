"""Steady states: backward Euler steps so long that nothing of the start is left but its mass."""

import math
from dataclasses import replace

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.case.faults import CaseError
from gpu_pnp.equations.coefficients import GridSpecies
from gpu_pnp.equations.depletion import require_supply
from gpu_pnp.equations.diagnostics import Report, diagnose
from gpu_pnp.equations.initial import initial_densities
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions, State, Storage
from gpu_pnp.equations.terminals import (
    TerminalCurrents,
    beyond_limiting_current,
    require_steady_currents,
)
from gpu_pnp.equations.tolerances import ROUGH
from gpu_pnp.equations.vector import TERMINALS
from gpu_pnp.errors import NoSolution, SolverError
from gpu_pnp.solvers.continuation import Continuation, Strides
from gpu_pnp.solvers.convergence import Patience
from gpu_pnp.solvers.coupled import CoupledSolver, Observer
from gpu_pnp.solvers.rest_potential import bath_potential, start_from_rest

_NO_STORAGE = {"float64": 1e-60, "float32": 1e-18}  # It only keeps a solid cell from 0 / 0.
_SEALED_STEP = 1e5  # in diffusion times of the box. Each such step gains five digits.
_ENDLESS = 1e-13  # times such a step's storage, which still keeps a species that nothing moves
_ENDLESS_FOR_SITES = {"float64": 1e-25, "float32": 1e-13}  # A trace may have to fill them.
_MOST_REPEATS = 8
# Immobile sites can hold far more than the fluid, so they need steps this many times longer.
_LENGTHENINGS = 1e2, 1e4, 1e6, 1e8, 1e10, 1e12
_LEAST_LENGTHENING = 1e6
_FIRST_RAMP = 1.0  # in kT. It is short, since only the later stages have a secant to follow.
_RAMP_GROWTH = 3.0
# Exact Newton steps seldom need a ramp up to this many kT, so they first try without one.
_MILD, _HASTY = 4.0, Patience(most=12, stalled=2, is_hasty=True)
_CURRENT_STRIDES = Strides(first=0.25, cut=4, most_failures=5)
_WARM_PATIENCE = Patience(strayed=2)  # A cold start is cheaper than a warm one that strays.


class SteadySolver:
    """div N = source for each species, with Poisson's equation. The answer is left in `state`."""

    def __init__(self, problem: Problem, time: float | None = None) -> None:
        """With a `time`, all that depends on it keeps the value that it has then."""
        self._time = time or 0.0
        if time is None and (timed := problem.model.timed_keys):
            raise CaseError((key, "depends on t, so there is no steady state.") for key in timed)
        self.start = initial_densities(problem)  # It says what each sealed pore holds.
        self.problem, self.coupled = problem, CoupledSolver(problem, self.start)
        self.state = problem.new_state()
        speeds = [each.fastest for each in problem.species if each.fastest > 0] or [1.0]
        self._crossing_time = max(problem.mesh.size) ** 2 / min(speeds)
        if in_fluid := problem.fluid_reactions:
            densities = (self.start.densities[n] for n in problem.model.reacting)
            most = max(problem.domain.statistics(each).most for each in densities) or 1.0
            times = [1 / speed for each in in_fluid if (speed := each.speed(most)) > 0]
            self._crossing_time = max([self._crossing_time, *times])
        dt = problem.mesh.narrowest**2 / max(speeds)
        self._sealed_storage, self._needs_repeats = dt / (_SEALED_STEP * self._crossing_time), False
        self._has_immobile_sites = any(s.reacts and s.slowest == 0 for s in problem.species)
        self._storage_fields: dict[bytes, Array] = {}  # Species with the same pores share one.
        storage = tuple(self._storage(each) for each in problem.species)
        on_surfaces = self._exchanging_storage()
        self.conditions = Conditions(
            self._time, dt, self.start, storage, on_surfaces, is_steady=True
        )

    def _exchanging_storage(self) -> float:
        model = self.problem.model
        endless = _ENDLESS_FOR_SITES[model.settings.dtype] if model.surface_species else _ENDLESS
        return float(self._sealed_storage * (1 if self._has_immobile_sites else endless))

    def _storage(self, species: GridSpecies) -> Storage:
        """A pore with a reservoir needs no storage, and one that nothing enters is at equilibrium.

        Only a sealed pore with sources or given fluxes needs real steps, to keep its mass.
        """
        problem, ledger, driven = self.problem, self.coupled.ledger, species.is_supplied
        none, sealed = _NO_STORAGE[problem.domain.real.name], ledger.sealed[species.index]
        if species.reacts:
            return Storage(self._exchanging_storage())
        held = np.where(sealed, ledger.initial[species.index], np.nan)
        totals = self._sealed_storage * held if driven or species.closed else None
        if species.slowest == 0 or (driven and sealed.all()):
            self._needs_repeats = True
            return Storage(self._sealed_storage, totals=totals)
        if sealed.all():
            return Storage(at_equilibrium=1.0 * sealed, totals=held)
        if not sealed[1:].any():
            return Storage(none)
        self._needs_repeats |= driven
        weights = np.where(sealed, self._sealed_storage if driven else 1.0, none)
        if (field := self._storage_fields.get(weights.tobytes())) is None:
            field = self._storage_fields[weights.tobytes()] = problem.domain.field()
            problem.pores.adjust(field, 0.0, weights)
        return Storage(none, field, None if driven else 1.0 * sealed, totals)

    def solve(self, warm: bool = False, observer: Observer | None = None) -> Report:
        """With `warm`, `state` holds a guess. A cold start follows if that strays or fails."""
        problem, coupled, reacting = self.problem, self.coupled, self.coupled.system.reacting_pores
        slowest_change = problem.tolerances.steady_change / (_SEALED_STEP * self._crossing_time)
        for species in (each for each in problem.species if not each.reacts):
            coupled.ledger.require_balance(species, slowest_change, self._time)
        if reacting:
            reacting.require_balance(self._time)
        require_steady_currents(problem, coupled.ledger, self._time)
        coupled.observer = observer
        if warm and (terminals := coupled.system.terminals):
            start_from_rest(terminals, self.state, self.conditions)
        if not (warm and self._attempt(self.conditions, _WARM_PATIENCE)):
            self._solve_from_cold()
        if self._has_immobile_sites:
            self._fill_sites()
        if self._needs_repeats or self._has_immobile_sites:
            self._repeat()
        if reacting:
            reacting.require_one_end()
        found = diagnose(problem, self.state, self.state, self._time)
        return Report(math.inf, found, self.flows.inflow, self.flows.rates, coupled.iterations)

    def _converge(
        self, at: Conditions, patience: Patience | None = None, is_final: bool = False
    ) -> None:
        """Short of the case's own conditions, the answer only serves as a guess."""
        tolerance = 0.0 if is_final or at is self.conditions else ROUGH
        try:
            with self.problem.domain.work.including(self.start.potential):  # No solve reads it.
                self.flows = self.coupled.solve(self.state, at, tolerance, patience)
        finally:
            self.start.potential.fill(0)

    def _attempt(self, at: Conditions, patience: Patience | None = None) -> bool:
        try:
            self._converge(at, patience)
        except NoSolution:
            raise
        except SolverError:
            return False
        return True

    def _solve_from_cold(self) -> None:
        try:
            if terminals := self.coupled.system.terminals:
                self._ramp_up(resting := self._resting(terminals))
                if not self._attempt(self.conditions):
                    self._ramp_up(resting)  # This spares the usual case a copy of the state.
                    self._release(terminals)
            else:
                self._ramp_up(None)
        except SolverError as error:
            walls = [wall for each in self.problem.species for wall in each.loose_walls]
            if not walls or isinstance(error, NoSolution):
                raise
            raise SolverError(
                f"{error} boundary.{walls[0]} has a reservoir but no potential, which can "
                "leave the steady state all but undetermined. Give it a potential."
            ) from None

    def _resting(self, terminals: TerminalCurrents) -> HostArray:
        """Returns a first potential for each terminal with a given current."""
        self.state.copy_from(self.start)
        self.state.potential.fill(bath_potential(terminals, self.state))
        start_from_rest(terminals, self.state, self.conditions)
        return np.array(self.state[TERMINALS])

    def _release(self, terminals: TerminalCurrents) -> None:
        """Goes from the currents that the held terminals pass to the given ones."""
        unmet = terminals.terms(self.state, self.conditions, self.flows).sum(axis=0)

        def stage(share: float, *_: object) -> float:
            at = replace(self.conditions, unmet=(1 - share) * unmet)
            self._converge(at if share < 1 else self.conditions)
            return _RAMP_GROWTH if self.coupled.was_easy else 1.0

        try:
            Continuation().follow(self.state, (0.0, 1.0), _CURRENT_STRIDES, stage)
        except SolverError:
            if not (cause := beyond_limiting_current(self.problem.model)):
                raise
            raise SolverError(f"no potential passes the given current. {cause}") from None

    def _ramp_up(self, held: HostArray | None) -> None:
        """Goes from no applied potential to all of it, in stages as long as will converge."""
        largest = self.problem.electrostatics.largest_applied(self.conditions)
        largest = largest if held is None else max(largest, abs(held).max())
        shortest = _FIRST_RAMP / max(largest, _FIRST_RAMP)

        def stage(ramp: float, stride: float, last: State) -> float:
            at = self.conditions
            if ramp < 1 or held is not None:
                at = replace(at, ramp=ramp, holds_terminals=True)
                self.state[TERMINALS][...] = 0.0 if held is None else ramp * held
            if stride > shortest:
                self._converge(at)
            elif not self._attempt(at):
                self._follow_in_time(at, last)
                return 1.0
            return _RAMP_GROWTH if self.coupled.was_easy else 1.0

        self.state.copy_from(self.start)
        if held is None and _FIRST_RAMP < largest <= _MILD and self.coupled.is_direct:
            if self._attempt(self.conditions, _HASTY):
                return
            self.state.copy_from(self.start)
        stage(float(shortest == 1), 0.0, self.start)
        if shortest < 1:
            strides = Strides(shortest, _RAMP_GROWTH, shortest=shortest)
            Continuation(reach=math.inf).follow(self.state, (0.0, 1.0), strides, stage)

    def _follow_in_time(self, steady: Conditions, start: State) -> None:
        """Takes ever longer real steps. That is slower, but it converges from anywhere."""
        problem, state, ramp = self.problem, self.state, steady.ramp

        def step(time: float, dt: float, last: State) -> float:
            at = replace(
                self.coupled.ledger.step(last, self._time, dt), ramp=ramp, holds_terminals=True
            )
            self.coupled.solve(state, at, ROUGH / 10)
            require_supply(problem, state, self._time)
            return 4.0

        held = state[TERMINALS].copy()
        state.copy_from(start)
        state[TERMINALS][...] = held
        dt = min(problem.relaxation_time(state, 0.0), self._crossing_time)
        strides, span = Strides(dt, cut=10, most_failures=12), (0.0, 130 * self._crossing_time)
        try:
            Continuation(reach=0).follow(state, span, strides, step)
        except NoSolution as error:
            raise NoSolution(f"there is no steady state: {error}") from None
        except SolverError as error:
            where = f"at {ramp:.0%} of the applied potentials, " * (ramp < 1)
            raise type(error)(f"no steady state was found: {where}{error}") from None
        self._converge(steady)

    def _step_on(self, at: Conditions) -> list[str]:
        """Takes one more long step. Returns the species that it has changed."""
        domain, allowed = self.problem.domain, self.problem.tolerances.steady_change
        self.start.copy_from(self.state)
        self._converge(at, is_final=True)
        unsettled = []
        for species in self.problem.species:
            new, old = self.state[species.block], self.start[species.block]
            with domain.work.borrow() as (change,):
                domain.combine(change, (1.0, new), (-1.0, old))
                moved = domain.statistics(change).magnitudes
            unsettled += [species.name] * (moved > allowed * domain.statistics(new).magnitudes)
        return unsettled

    def _fill_sites(self) -> None:
        """Takes ever longer steps, until the reacting species have settled."""
        at = self.conditions
        for lengthening in _LENGTHENINGS:
            weight = at.surface_storage / lengthening
            pairs = zip(self.problem.species, at.storage, strict=True)
            storage = tuple(Storage(weight) if each.reacts else own for each, own in pairs)
            try:
                unsettled = self._step_on(replace(at, storage=storage, surface_storage=weight))
            except SolverError:  # Rounding allows no longer step. The usual ones may still do.
                self.state.copy_from(self.start)
                return
            if not unsettled and lengthening >= _LEAST_LENGTHENING:
                return

    def _repeat(self) -> None:
        """Where a step is only very long, it is repeated until nothing changes."""
        for _ in range(_MOST_REPEATS):
            if not (unsettled := self._step_on(self.conditions)):
                return
        raise SolverError(
            f"there is no steady state: {', '.join(unsettled)} keeps changing. Where no reservoir "
            "reaches, sources and boundary fluxes must add up to zero."
        )
