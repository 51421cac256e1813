"""The time schemes. Each takes `now` to `target`, which holds the state before `now` on entry."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.equations.flows import Flows
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions, State, Storage
from gpu_pnp.equations.tolerances import ROUGH
from gpu_pnp.equations.transport import Guess
from gpu_pnp.equations.vector import POTENTIAL, TERMINALS
from gpu_pnp.errors import NoSolution, SolverError
from gpu_pnp.solvers.continuation import Continuation, Strides
from gpu_pnp.solvers.convergence import Patience
from gpu_pnp.solvers.coupled import CoupledSolver
from gpu_pnp.solvers.rest_potential import start_from_rest
from gpu_pnp.solvers.superposition import FieldSolver

GAMMA = 1 - math.sqrt(0.5)


@dataclass(frozen=True)
class Interval:
    """The span of one step or stage, and how it is to be solved."""

    start: float
    end: float
    dt: float  # end - start, but free of that subtraction's rounding
    extrapolation: float = 0.0  # how far to extrapolate the starting guess
    tolerance: float = 0.0  # of a nonlinear solve, in kT
    can_shrink: bool = False  # whether a failure is simply retried with a shorter step
    patience: Patience | None = None

    def first(self, fraction: float) -> "Interval":
        dt, extrapolation = fraction * self.dt, fraction * self.extrapolation
        return replace(self, end=self.start + dt, dt=dt, extrapolation=extrapolation)

    def last(self, fraction: float, extrapolation: float) -> "Interval":
        dt, extrapolation = fraction * self.dt, extrapolation * self.can_shrink
        return replace(self, start=self.end - dt, dt=dt, extrapolation=extrapolation)


class Outcome(NamedTuple):
    flows: Flows  # averaged over the step
    moved_in: tuple[State, Conditions]  # the new ions, in the field in which they were moved
    first_order: bool = False  # whether a second-order step had to give up its order


class Scheme(ABC):
    """One way to take a time step."""

    extrapolates = True

    def __init__(self, problem: Problem, solver: CoupledSolver) -> None:
        self.problem, self.solver = problem, solver

    @abstractmethod
    def step(self, now: State, before: State, target: State, interval: Interval) -> Outcome:
        """`before` feeds the starting guess only, and may be `target` itself."""


class SemiImplicit(Scheme):
    """The paper's step: it moves the ions with psi frozen, and then solves for psi."""

    @cached_property
    def _field(self) -> FieldSolver:
        return FieldSolver(self.problem)

    def step(self, now: State, before: State, target: State, interval: Interval) -> Outcome:
        problem, solver, frozen = self.problem, self.solver, target.in_field_of(now)
        if problem.model.crowded:  # The crowding stays implicit, or cells could overfill.
            at = solver.ledger.step(now, interval.end, interval.dt)
            target.copy_from(now)
            flows = solver.solve(
                frozen, replace(at, lagged_time=interval.start), interval.tolerance
            )
            target.gained = frozen.gained
        else:
            closed = zip(problem.species, solver.ledger.initial, strict=True)
            storage = tuple(Storage(totals=held if each.closed else None) for each, held in closed)
            at = Conditions(interval.end, interval.dt, now, storage)
            with problem.domain.work.including(target.potential):  # It is idle until it is solved.
                flows = self._move_ions(
                    before, frozen, replace(at, lagged_time=interval.start), interval
                )
            target.gained = None
        solver.iterations += self._field.solve(target, at, flows)
        return Outcome(flows, (frozen, Conditions(interval.end, lagged_time=interval.start)))

    def _move_ions(self, before: State, frozen: State, at: Conditions, interval: Interval) -> Flows:
        problem, earlier = self.problem, before if interval.extrapolation else at.start
        for each in problem.species:
            guess = Guess(at.start[each.block], earlier[each.block], interval.extrapolation)
            outcome = problem.transport.advance(each, frozen, at, guess, problem.criterion)
            self.solver.iterations += outcome.iterations
        return problem.flows.of(frozen, at)


class Implicit(Scheme):
    """Backward Euler, with psi at the new time level."""

    extrapolates = False  # A long fixed step can follow a jump.

    def step(self, now: State, before: State, target: State, interval: Interval) -> Outcome:
        target.extrapolate(now, before, interval.extrapolation)
        return self.solve_from(now, now, target, interval)

    def solve_from(self, start: State, safe: State, target: State, interval: Interval) -> Outcome:
        """Steps from `start`. `target` holds a guess, and `safe` is one to fall back on."""

        def solve(share: float, *_: object) -> float:
            at = self.solver.ledger.step(start, interval.end, share * interval.dt)
            if interval.start == 0 and share == 1 and (terminals := self.solver.system.terminals):
                start_from_rest(terminals, target, at)
            tolerance = interval.tolerance if share == 1 else ROUGH
            self._flows = self.solver.solve(target, at, tolerance, interval.patience)
            return 30.0 if self.solver.was_easy else 4.0

        try:
            solve(1.0)
        except SolverError as error:
            if interval.can_shrink or isinstance(error, NoSolution):
                raise
            try:  # A start far from neutral has a huge potential, which is a poor guess.
                target.copy_from(safe)
                for name in (POTENTIAL, TERMINALS):
                    target[name].fill(0)
                solve(1.0)
            except SolverError:
                # Ever longer steps from the same start each give the guess for the next.
                target.copy_from(safe)
                strides = Strides(first=1e-3, cut=30, most_failures=20, shortest=1e-14)
                try:
                    Continuation(reach=0).follow(target, (0.0, 1.0), strides, solve)
                except SolverError:
                    raise error from None
        return Outcome(self._flows, (target, Conditions(interval.end)))


class TwoStage(Scheme):
    """A step that passes through `middle`. The bend in its path estimates its error."""

    fraction = 0.5

    def __init__(self, inner: Scheme) -> None:
        super().__init__(inner.problem, inner.solver)
        self.inner, self.middle = inner, inner.problem.new_state()
        self.extrapolates = inner.extrapolates
        self.middle_charges: HostArray = np.zeros(0)  # on the terminals with a thin layer

    def step(self, now: State, before: State, target: State, interval: Interval) -> Outcome:
        first, electrostatics = interval.first(self.fraction), self.problem.electrostatics
        self._first_flows = self.inner.step(now, before, self.middle, first).flows
        slots = [each.slot for each in self.problem.surfaces if each.is_thin and each.is_held]
        self.middle_charges = electrostatics.charges(self.middle, Conditions(first.end), slots)
        return self.finish(now, target, interval)

    def finish(self, now: State, target: State, interval: Interval) -> Outcome:
        return self.finish_first_order(now, target, interval)._replace(first_order=False)

    def finish_first_order(self, now: State, target: State, interval: Interval) -> Outcome:
        rest = interval.last(1 - self.fraction, 1 / self.fraction - 1)
        closing = self.inner.step(self.middle, now, target, rest)
        return self._join(closing, 1 - self.fraction)._replace(first_order=True)

    def _join(self, closing: Outcome, weight: float) -> Outcome:
        stages = zip(self._first_flows, closing.flows, strict=True)
        return closing._replace(flows=Flows(*((1 - weight) * a + weight * b for a, b in stages)))


class SecondOrder(TwoStage):
    """The two-stage, L-stable diagonally implicit Runge-Kutta method of order 2.

    Both stages are backward Euler solves of length GAMMA dt. The second starts from a point
    extrapolated through the first. Where that point is negative, no second-order step could
    stay positive, and this one finishes with backward Euler instead.
    """

    fraction = GAMMA

    def __init__(self, inner: Implicit) -> None:
        super().__init__(inner)
        self._euler, self._second_start = inner, inner.problem.new_state()

    def finish(self, now: State, target: State, interval: Interval) -> Outcome:
        problem, start, factor = self.problem, self._second_start, (1 - GAMMA) / GAMMA
        for name in (each.block for each in problem.species):
            out = start[name]
            problem.domain.combine(out, (factor, self.middle[name]), (1 - factor, now[name]))
            signed, kept = problem.domain.measure(
                "drop_negative", x=out, weight=problem.geometry.fluid
            )
            if kept - signed > problem.tolerances.linear * kept:
                return self.finish_first_order(now, target, interval)
            if kept > signed:  # Only the solver's own noise was negative.
                problem.domain.combine(out, (signed / kept, out))
        for table, old, new in zip(start.surfaces, now.surfaces, self.middle.surfaces, strict=True):
            table[...] = old + factor * (new - old)
        if not all(each.can_start_from(start, self.middle) for each in problem.surfaces):
            return self.finish_first_order(now, target, interval)
        first, second = (self.solver.ledger.gained(each) for each in (now, self.middle))
        start.gained = first + factor * (second - first)
        start.charges = now.charges + factor * (self.middle.charges - now.charges)
        stage = interval.last(GAMMA, factor)
        target.extrapolate(self.middle, now, stage.extrapolation)
        return self._join(self._euler.solve_from(start, self.middle, target, stage), GAMMA)


def make_scheme(name: str, problem: Problem, solver: CoupledSolver, automatic: bool) -> Scheme:
    if name == "second-order":
        return SecondOrder(Implicit(problem, solver))
    scheme = (Implicit if name == "implicit" else SemiImplicit)(problem, solver)
    return TwoStage(scheme) if automatic else scheme
