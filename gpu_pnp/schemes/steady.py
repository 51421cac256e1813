"""Steady states: backward Euler steps so long that nothing of the start is left but its mass."""

import math
from functools import cached_property

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.case.faults import CaseError
from gpu_pnp.errors import Breakdown, SolverError
from gpu_pnp.physics.budget import require_balance
from gpu_pnp.physics.depletion import used_up
from gpu_pnp.physics.diagnostics import diagnose
from gpu_pnp.physics.poisson import ChargeImbalance
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.species import GridSpecies
from gpu_pnp.physics.state import State
from gpu_pnp.physics.transport import TimeStep
from gpu_pnp.schemes.coupled import ROUGH, CoupledSolver, RoundObserver
from gpu_pnp.schemes.integrator import Report
from gpu_pnp.schemes.moves import Flows, current_noise

_NO_STORAGE = {"float64": 1e-60, "float32": 1e-18}
_SEALED_STEP = 1e5  # in diffusion times of the box; each such step gains five digits
_ENDLESS = 1e-13  # times such a step's storage, which still keeps a species that nothing moves
_FIRST_RAMP = 1.0  # in kT; short, since only the later stages have a secant to follow
_RAMP_GROWTH = 3.0
_EASY_STAGE = 8  # rounds
_MOST_STAGES = 200
_MOST_FAILURES = 12


class SteadySolver:
    """div N = source for each species, with Poisson's equation. The answer is left in `state`."""

    def __init__(self, problem: Problem) -> None:
        if timed := problem.model.timed_keys:
            raise CaseError((key, "depends on t, so there is no steady state.") for key in timed)
        self.start = problem.initial_densities()  # what each sealed pore holds
        self.problem, self.coupled = problem, CoupledSolver(problem, self.start)
        self.state = problem.new_state()
        self.current_noise = 0.0

        speeds = [each.fastest for each in problem.species if each.fastest > 0] or [1.0]
        self._crossing_time = max(problem.mesh.size) ** 2 / min(speeds)
        if problem.kinetics:
            self._crossing_time = max(
                self._crossing_time, problem.kinetics.slowest_time(self.start)
            )
        self._dt = problem.mesh.narrowest**2 / max(speeds)
        self._sealed_storage = self._dt / (_SEALED_STEP * self._crossing_time)
        self._needs_repeats = False
        self._least_change = 1000 * self.coupled.finest_tolerance  # in a sealed step, of c
        self._sealed = self.coupled.ledger.sealed
        self._storage_fields: dict[bytes, Array] = {}  # species with the same pores share one
        self._time_steps = [self._time_step(each) for each in problem.species]

    def _time_step(self, species: GridSpecies) -> TimeStep:
        """A pore with a reservoir needs no storage, and one that nothing enters is at rest.

        Only a sealed pore with sources or given fluxes needs real steps, to keep its mass.
        """
        domain, pores = self.problem.domain, self.problem.transport.pores
        none, sealed = _NO_STORAGE[domain.real.name], self._sealed[species.index]
        if species.reacts:
            is_stuck = any(
                self.problem.species[n].slowest == 0 for n in self.problem.model.reacting
            )
            self._needs_repeats |= is_stuck
            return TimeStep(self._dt, self._sealed_storage * (1 if is_stuck else _ENDLESS))
        driven, kept = species.has_source or bool(species.given_fluxes), None
        if driven:
            held = self.problem.transport.balance.contents(self.start.densities[species.index])
            kept = np.where(sealed, self._sealed_storage * held, np.nan)
        if species.slowest == 0 or (driven and sealed.all()):
            self._needs_repeats = True
            return TimeStep(self._dt, self._sealed_storage, kept=kept)
        if sealed.all():
            return TimeStep(self._dt, at_equilibrium=1.0 * sealed)
        if not sealed[1:].any():
            return TimeStep(self._dt, none)
        self._needs_repeats |= driven
        storages = np.where(sealed, self._sealed_storage if driven else 1.0, none)
        if (field := self._storage_fields.get(storages.tobytes())) is None:
            field = self._storage_fields[storages.tobytes()] = domain.field()
            pores.adjust(field, 0.0, storages)
        return TimeStep(self._dt, none, field, None if driven else 1.0 * sealed, kept)

    @cached_property
    def _reached(self) -> State:
        return self.problem.new_state()

    @cached_property
    def _earlier(self) -> State:
        return self.problem.new_state()

    def _converge(self) -> Flows:
        """Short of the whole applied potential, the answer only serves as a guess."""
        tolerance = ROUGH if self.problem.poisson.applied_share < 1 else 0.0
        self.state.gained = None
        try:
            with self.problem.domain.work.including(self.start.potential):  # no solve reads it
                return self.coupled.solve(self.start, self.state, 0.0, self._time_steps, tolerance)
        finally:
            self.start.potential.fill(0)

    def _attempt(self) -> Flows | None:
        try:
            return self._converge()
        except ChargeImbalance:
            raise
        except SolverError:
            return None

    def solve(self, warm: bool = False, on_round: RoundObserver | None = None) -> Report:
        """With `warm`, `state` holds a guess; a cold start follows if that fails."""
        slowest_change = self._least_change / (_SEALED_STEP * self._crossing_time)
        for species, density, sealed in zip(
            self.problem.species, self.start.densities, self._sealed, strict=True
        ):
            if not species.reacts:
                require_balance(self.problem, species, density, sealed, slowest_change)
        if reacting := self.coupled.reacting_pores:
            reacting.require_balance()
        self.coupled.on_round = on_round
        flows = (
            self._with_given_currents(warm) if self.problem.model.currents else self._settle(warm)
        )
        if reacting:
            reacting.require_one_end()
        self.current_noise = current_noise(self.problem, flows.gross_flow)
        found = diagnose(self.problem, self.state, self.state, 0.0)
        return Report(
            math.inf, found, flows.inflow, self.coupled.iterations, rates=self.state.rates
        )

    def _with_given_currents(self, warm: bool) -> Flows:
        """A terminal that blocks all ions floats, and stays uncharged."""
        problem, control = self.problem, self.coupled.currents
        walls, slots, given = problem.model.walls, control.slots, control.given(0.0)
        open_slots = [
            n for n, wall in enumerate(walls) if any(problem.valences[[*wall.reservoirs]])
        ]
        open_slots += [n for law in problem.model.reactions if law.electrons for n in law.terminals]
        conducts = np.isin(slots, open_slots)
        for slot, current in problem.model.currents.items():
            if slot in open_slots:
                is_possible = bool(set(open_slots) - set(slots)) or any(w.fluxes for w in walls)
            else:
                is_possible = current.constant == 0 and not (
                    slot < len(walls) and walls[slot].fluxes
                )
            if not is_possible:
                fault = (
                    "a steady current needs a reservoir here or a reaction, and one elsewhere with "
                    "a potential. Give this a potential, or use `run`."
                )
                raise CaseError([(current.key, fault)])
        solved: list[Flows] = []

        def excess() -> tuple[HostArray, HostArray]:
            solved.append(self._settle(warm or bool(solved)))
            conducted = (problem.valences @ solved[-1].inflow)[slots]
            charges = problem.poisson.charges(self.state.potential)[slots]
            return np.where(conducts, conducted - given, charges), conducts * abs(given)

        beside = [problem.poisson.potential_beside(slot, self.state.potential) for slot in slots]
        control.solve(self.state, beside if warm else [0.0] * len(slots), 0.0, excess)
        return solved[-1]

    def _settle(self, warm: bool) -> Flows:
        """With the potentials as they are set."""
        flows = self._attempt() if warm else None
        if flows is None:
            try:
                flows = self._ramp_potentials()
            except SolverError as error:
                walls = [wall for each in self.problem.species for wall in each.loose_walls]
                if not walls or isinstance(error, ChargeImbalance):
                    raise
                raise SolverError(
                    f"{error} boundary.{walls[0]} has a reservoir but no potential, which can "
                    "leave the steady state all but undetermined. Give it a potential."
                ) from None
            finally:
                self.problem.poisson.applied_share = 1.0
        return self._repeat() if self._needs_repeats else flows

    def _ramp_potentials(self) -> Flows:
        """From no applied potential to all of it, in stages as long as will converge."""
        poisson = self.problem.poisson
        poisson.set_time(0.0)
        largest = poisson.largest_applied()
        poisson.applied_share = share = 0.0 if largest > _FIRST_RAMP else 1.0
        self.state.copy_from(self.start)
        flows = self._attempt() or self._pseudo_transient(self.start)
        if share == 1:
            return flows
        stride, last_stride = _FIRST_RAMP / largest, math.inf
        self._reached.copy_from(self.state)
        for _ in range(_MOST_STAGES):
            stride = min(stride, 1 - share)
            poisson.applied_share = 1.0 if stride == 1 - share else share + stride
            self.state.extrapolate(self._reached.fields, self._earlier.fields, stride / last_stride)
            rounds, found = self.coupled.rounds, self._attempt()
            if found is None and stride * largest > _FIRST_RAMP:
                stride /= _RAMP_GROWTH
                continue
            flows = found or self._pseudo_transient(self._reached)
            if poisson.applied_share == 1:
                return flows
            self._earlier.copy_from(self._reached)
            self._reached.copy_from(self.state)
            share, last_stride = poisson.applied_share, stride
            stride *= _RAMP_GROWTH if self.coupled.rounds - rounds <= _EASY_STAGE else 1
        raise Breakdown(f"no steady state was found beyond {share:.0%} of the applied potentials.")

    def _pseudo_transient(self, start: State) -> Flows:
        """Follow the real dynamics in ever longer steps: slower, but it converges from anywhere."""
        problem, origin = self.problem, self._earlier
        origin.copy_from(start)
        dt = min(problem.relaxation_time(origin, 0.0), self._crossing_time)
        failures = 0
        while dt < 100 * self._crossing_time:
            self.state.copy_from(origin)
            try:
                self.coupled.step(origin, self.state, 0.0, dt, ROUGH / 10)
            except SolverError as error:
                if (failures := failures + 1) > _MOST_FAILURES or isinstance(
                    error, ChargeImbalance
                ):
                    share = problem.poisson.applied_share
                    where = f"at {share:.0%} of the applied potentials, " * (share < 1)
                    raise type(error)(f"no steady state was found: {where}{error}") from None
                dt /= 10
            else:
                self._require_ions_at_walls()
                origin.copy_from(self.state)
                dt *= 4
        return self._converge()

    def _require_ions_at_walls(self) -> None:
        for species, density in zip(self.problem.species, self.state.densities, strict=True):
            if where := used_up(self.problem, species, density, 0.0):
                raise SolverError(
                    f"there is no steady state: {where}, so its flux there is beyond the limiting "
                    "current. Lower the flux."
                )

    def _repeat(self) -> Flows:
        """Where a step is only very long, step again until nothing changes."""
        domain = self.problem.domain
        for _ in range(8):
            self.start.copy_from(self.state)
            flows, unsettled = self._converge(), []
            for species, new, old in zip(
                self.problem.species, self.state.densities, self.start.densities, strict=True
            ):
                with domain.work.borrow() as (change,):
                    domain.combine(change, (1.0, new), (-1.0, old))
                    moved = domain.statistics(change).magnitudes
                allowed = self._least_change * domain.statistics(new).magnitudes
                if moved > allowed:
                    unsettled.append(species.name)
            if not unsettled:
                return flows
        raise SolverError(
            f"there is no steady state: {', '.join(unsettled)} keeps changing. Where no reservoir "
            "reaches, sources and boundary fluxes must add up to zero."
        )
