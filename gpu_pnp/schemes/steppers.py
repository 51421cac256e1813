"""The time schemes. Each takes `now` to `target`, which holds the state before `now` on entry."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from gpu_pnp.backends.base import HostArray
from gpu_pnp.errors import SolverError
from gpu_pnp.physics.fluxes import FrozenForces
from gpu_pnp.physics.poisson import ChargeImbalance
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State
from gpu_pnp.physics.transport import Forces, Guess, TimeStep
from gpu_pnp.schemes.coupled import ROUGH, CoupledSolver
from gpu_pnp.schemes.moves import Flows

GAMMA = 1 - math.sqrt(0.5)
_MOST_CONTINUATIONS = 40


@dataclass(frozen=True)
class Interval:
    """The span of one step or stage, and how it is to be solved."""

    start: float
    end: float
    dt: float  # end - start, but free of that subtraction's rounding
    extrapolation: float = 0.0  # how far to extrapolate the starting guess
    tolerance: float = 0.0  # of a nonlinear solve, in kT
    can_shrink: bool = False  # whether a failure is simply retried with a shorter step

    def first(self, fraction: float) -> "Interval":
        dt = fraction * self.dt
        return replace(
            self, end=self.start + dt, dt=dt, extrapolation=fraction * self.extrapolation
        )

    def last(self, fraction: float, extrapolation: float) -> "Interval":
        dt = fraction * self.dt
        return replace(
            self,
            start=self.end - dt,
            dt=dt,
            extrapolation=extrapolation if self.can_shrink else 0.0,
        )


class Outcome(NamedTuple):
    inflow: HostArray  # per species and terminal, averaged over the step
    frozen: FrozenForces
    first_order: bool = False  # a second-order step that had to give up its order
    rates: HostArray | float = 0.0  # see `State`, and averaged too


class Scheme(ABC):
    """One way to take a time step."""

    extrapolates = True

    def __init__(self, problem: Problem, solver: CoupledSolver) -> None:
        self.problem, self.solver = problem, solver

    @abstractmethod
    def step(self, now: State, before: State, target: State, interval: Interval) -> Outcome:
        """`before` feeds the starting guess only, and may be `target` itself."""


class SemiImplicit(Scheme):
    """The paper's step: move the ions with psi frozen, then solve for psi."""

    def step(self, now: State, before: State, target: State, interval: Interval) -> Outcome:
        problem, solver = self.problem, self.solver
        problem.poisson.set_time(interval.start, now.levels)
        forces = Forces(now.potential, target.crowding, interval.end)
        if problem.model.crowded:
            # Crowding stays implicit: lagging it would let cells overfill.
            target.copy_from(now)
            flows = solver.step(now, target, interval.end, interval.dt, interval.tolerance)
        else:
            with problem.domain.work.including(target.potential):  # idle until Poisson's solve
                flows = self._move_ions(now, before, target, forces, interval)
            target.gained = None

        def find_potential() -> HostArray:
            solver.iterations += problem.poisson.solve(
                target.densities, interval.end, now.potential, target.potential
            )
            return flows.inflow

        solver.currents.step(now, target, interval.end, interval.dt, find_potential)
        return Outcome(flows.inflow, FrozenForces(forces, interval.start, now.levels))

    def _move_ions(
        self, now: State, before: State, target: State, forces: Forces, interval: Interval
    ) -> Flows:
        problem, step, moves = self.problem, TimeStep(interval.dt), []
        earlier = before if interval.extrapolation else now
        for species, old, older, new in zip(
            problem.species, now.densities, earlier.densities, target.densities, strict=True
        ):
            guess = Guess(old, older, interval.extrapolation)
            moves.append(
                problem.transport.advance(species, forces, step, old, guess, problem.criterion, new)
            )
            self.solver.iterations += moves[-1].iterations
        return Flows.of(moves)


class Implicit(Scheme):
    """Backward Euler, with psi at the new time level."""

    extrapolates = False  # a long fixed step can follow a jump

    def step(self, now: State, before: State, target: State, interval: Interval) -> Outcome:
        target.extrapolate(now.fields, before.fields, interval.extrapolation)
        return self.solve_from(now, now, target, interval)

    def solve_from(self, start: State, safe: State, target: State, interval: Interval) -> Outcome:
        """Step from `start`'s densities. `target` holds a guess, and `safe` a fallback guess."""
        try:
            inflow = self._solve(start, target, interval, 1.0)
        except SolverError as error:
            if interval.can_shrink or isinstance(error, ChargeImbalance):
                raise
            inflow = self._continue_in_dt(start, safe, target, interval, error)
        forces = Forces(target.potential, target.crowding, interval.end)
        return Outcome(
            inflow, FrozenForces(forces, interval.end, target.levels), rates=target.rates
        )

    def _solve(self, start: State, target: State, interval: Interval, share: float) -> HostArray:
        tolerance = interval.tolerance if share == 1 else ROUGH
        solver, time, dt = self.solver, interval.end, share * interval.dt
        tolerance *= not solver.currents.slots  # trials must be far finer than their differences
        return solver.currents.step(
            start, target, time, dt, lambda: solver.step(start, target, time, dt, tolerance).inflow
        )

    @cached_property
    def _anchor(self) -> State:
        return self.problem.new_state()

    def _continue_in_dt(
        self, start: State, safe: State, target: State, interval: Interval, cause: SolverError
    ) -> HostArray:
        """Solve ever longer steps from the same start, each as the guess for the next."""
        self._anchor.copy_from(safe)
        self._anchor.potential.fill(0)
        reached, share, growth = 0.0, 1.0, 30.0
        for _ in range(_MOST_CONTINUATIONS):
            target.copy_from(self._anchor)
            try:
                inflow = self._solve(start, target, interval, share)
            except SolverError:
                growth = math.sqrt(share / reached) if reached else growth
                if growth < 1.1 or share < 1e-14:
                    break
                share = reached * growth if reached else share / 1000
                if not reached:
                    self._anchor.copy_from(safe)
                continue
            if share == 1:
                return inflow
            self._anchor.copy_from(target)
            reached, share = share, min(1.0, share * growth)
        raise cause


class TwoStage(Scheme):
    """A step that passes through `middle`; the bend in its path estimates its error."""

    fraction = 0.5

    def __init__(self, inner: Scheme) -> None:
        super().__init__(inner.problem, inner.solver)
        self.inner, self.middle = inner, inner.problem.new_state()
        self.extrapolates = inner.extrapolates

    def step(self, now: State, before: State, target: State, interval: Interval) -> Outcome:
        self._first_stage = self.inner.step(now, before, self.middle, interval.first(self.fraction))
        if self.problem.poisson.thin_layers:
            self.middle_charges = self.problem.poisson.charges(self.middle.potential)
        return self.finish(now, target, interval)

    def finish(self, now: State, target: State, interval: Interval) -> Outcome:
        return self.finish_first_order(now, target, interval)._replace(first_order=False)

    def finish_first_order(self, now: State, target: State, interval: Interval) -> Outcome:
        rest = interval.last(1 - self.fraction, 1 / self.fraction - 1)
        closing = self.inner.step(self.middle, now, target, rest)
        return self._join(closing, 1 - self.fraction)._replace(first_order=True)

    def _join(self, closing: Outcome, weight: float) -> Outcome:
        return closing._replace(
            inflow=(1 - weight) * self._first_stage.inflow + weight * closing.inflow,
            rates=(1 - weight) * self._first_stage.rates + weight * closing.rates,
        )


class SecondOrder(TwoStage):
    """The two-stage, L-stable diagonally implicit Runge-Kutta method of order 2.

    Both stages are backward Euler solves of length GAMMA dt. The second starts from a point
    extrapolated through the first; where that point is negative, no second-order step could
    stay positive, and this one finishes with backward Euler instead.
    """

    fraction = GAMMA

    def __init__(self, inner: Implicit) -> None:
        super().__init__(inner)
        self._euler, self._second_start = inner, inner.problem.new_state()

    def finish(self, now: State, target: State, interval: Interval) -> Outcome:
        domain, extrapolation = self.problem.domain, (1 - GAMMA) / GAMMA
        for out, mid, old in zip(
            self._second_start.densities, self.middle.densities, now.densities, strict=True
        ):
            domain.combine(out, (extrapolation, mid), (1 - extrapolation, old))
            signed, kept = domain.measure(
                "drop_negative", x=out, weight=self.problem.geometry.fluid
            )
            if kept - signed > self.problem.criterion.rtol * kept:
                return self.finish_first_order(now, target, interval)
            if kept > signed:  # only the solver's own noise was negative
                domain.combine(out, (signed / kept, out))
        first, second = (self.solver.ledger.gained(each) for each in (now, self.middle))
        self._second_start.gained = first + extrapolation * (second - first)
        charges = zip(now.charges, self.middle.charges, strict=True)
        self._second_start.charges = [old + extrapolation * (new - old) for old, new in charges]
        self._second_start.levels = self.middle.levels
        stage = interval.last(GAMMA, extrapolation)
        target.extrapolate(self.middle.fields, now.fields, stage.extrapolation)
        return self._join(
            self._euler.solve_from(self._second_start, self.middle, target, stage), GAMMA
        )


def make_scheme(name: str, problem: Problem, solver: CoupledSolver, automatic: bool) -> Scheme:
    if name == "second-order":
        return SecondOrder(Implicit(problem, solver))
    scheme = (Implicit if name == "implicit" else SemiImplicit)(problem, solver)
    return TwoStage(scheme) if automatic else scheme
