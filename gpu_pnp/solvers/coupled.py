"""Puts a `System`, Newton's method and its two preconditioners together."""

import gc
from collections.abc import Callable
from functools import cached_property

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.equations.flows import Flows
from gpu_pnp.equations.ledger import Ledger
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.system import System
from gpu_pnp.errors import NoSolution, SolverError
from gpu_pnp.solvers.bordered import BorderedSolver
from gpu_pnp.solvers.convergence import ConvergenceTest, Patience
from gpu_pnp.solvers.direct import DirectSolver, takes_direct_solves
from gpu_pnp.solvers.krylov import KrylovSolver
from gpu_pnp.solvers.newton import Newton
from gpu_pnp.solvers.projection import Projection

Observer = Callable[[float], None]  # It is told the error of each Newton iteration, in kT.
PATIENCE = Patience()
_EASY = 8  # Newton iterations. After a solve that takes more, a continuation should not speed up.


class CoupledSolver:
    """Solves backward Euler steps and steady states. `initial` is the state at t = 0."""

    def __init__(self, problem: Problem, initial: State, moves_potential: bool = True) -> None:
        self._problem, self._moves_potential = problem, moves_potential
        self.ledger = Ledger(problem, initial)
        self.iterations = 0  # of every linear solve so far; a multigrid cycle counts as one
        self.newton_iterations, self.was_easy = 0, True
        self.observer: Observer | None = None
        self._was_direct = False

    @cached_property
    def system(self) -> System:
        return System(self._problem, self.ledger, self._moves_potential)

    @cached_property
    def _linear(self) -> KrylovSolver:
        terminals = self.system.terminals
        return BorderedSolver(self.system, terminals) if terminals else KrylovSolver(self.system)

    @cached_property
    def _direct(self) -> DirectSolver | None:
        return DirectSolver(self.system) if takes_direct_solves(self.system) else None

    @property
    def is_direct(self) -> bool:
        return self._direct is not None

    @cached_property
    def _guess(self) -> State:
        return self._problem.new_state()

    @property
    def uncertainties(self) -> HostArray:
        """How far round-off has left the potential of each terminal with a given current open."""
        last = self._direct if self._was_direct else self.border
        return last.uncertainties if last and self._problem.model.currents else np.zeros(0)

    def release_memory(self) -> None:
        for name in ("system", "_linear", "_direct"):
            vars(self).pop(name, None)
        gc.collect()  # Their parts refer to each other.

    @property
    def border(self) -> BorderedSolver | None:
        """The linear solver, if it carries something from step to step that a checkpoint needs."""
        is_bordered = self._moves_potential and self._problem.model.currents
        return self._linear if is_bordered and isinstance(self._linear, BorderedSolver) else None

    def _observe(self, error: float) -> None:
        self.newton_iterations += 1
        if self.observer is not None:
            self.observer(error)

    def _iterate(
        self,
        linear: KrylovSolver | DirectSolver,
        state: State,
        at: Conditions,
        tolerance: float,
        patience: Patience,
        is_cold: bool,
    ) -> Flows:
        finest, cycles = self._problem.tolerances.newton, linear.cycles
        waits = linear is self._direct and patience.is_hasty and not at.is_steady
        projection = Projection(self.system, state, at, max(tolerance, finest), is_cold, waits)
        test = ConvergenceTest("the nonlinear iteration", patience)
        try:
            point = Newton(self.system, linear).solve(
                state, at, tolerance, projection, test, self._observe
            )
            flows = projection.finish(point)
        except BaseException:
            linear.forget()
            raise
        finally:
            self.iterations += projection.iterations + linear.cycles - cycles
        self.was_easy = test.iterations <= _EASY
        return flows

    def solve(
        self, state: State, at: Conditions, tolerance: float, patience: Patience | None = None
    ) -> Flows:
        """`state` holds the guess, and then the answer. `tolerance` is in kT; 0 is the finest."""
        problem, flows = self._problem, None
        is_cold, patience = at.is_steady and not self.newton_iterations, patience or PATIENCE
        if direct := self._direct:
            direct.tolerance = tolerance
            self._guess.copy_from(state)
            try:
                flows = self._iterate(direct, state, at, tolerance, patience, is_cold)
            except SolverError as error:
                # The iterative solver's steps are milder, and lose no digits in a pivot.
                if isinstance(error, NoSolution) or patience.is_hasty:
                    raise
                state.copy_from(self._guess)
        self._was_direct = flows is not None
        flows = flows or self._iterate(self._linear, state, at, tolerance, patience, is_cold)
        state.gained = at.gained if isinstance(at.gained, np.ndarray) else None
        if self._moves_potential:
            if not problem.model.grounded:
                problem.electrostatics.require_neutral(state, at)
                problem.geometry.measures.remove_mean(state.potential)
            problem.electrostatics.fill_conductors(state, at)
            state.charges = problem.electrostatics.charges(state, at, list(problem.model.currents))
        return flows
