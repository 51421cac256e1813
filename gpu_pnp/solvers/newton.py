"""An inexact Newton method. It sees a residual, a linear solver and a nonlinear preconditioner."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

from gpu_pnp.equations.equation import Linearisation
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.system import System
from gpu_pnp.equations.tolerances import ROUGH
from gpu_pnp.equations.vector import Block, Vector
from gpu_pnp.solvers.convergence import ConvergenceTest
from gpu_pnp.solvers.krylov import TIGHTEST_FORCING

# The forcing term is the share of its residual that a linear solve may leave.
_LOOSEST_FORCING = 0.03  # With more, Newton's method wanders.


class LinearSolver(Protocol):
    """Solves J step = residual."""

    def rows(self, at: Conditions) -> Sequence[Block]:
        """Returns those that it wants in the residual."""

    def prepare(self, point: Linearisation) -> AbstractContextManager[Vector]:
        """Gives an estimate of the step, and raises `point.error` to its size."""

    def solve(self, forcing: float, step: Vector) -> float:
        """Returns the size of the step. `step` may be the residual itself."""


class NonlinearPreconditioner(Protocol):
    """Improves a state before each linearisation, and judges what only it can see."""

    is_lagging: bool  # Whether it must do the rest itself, because Newton's steps are not helping.
    is_pending: bool  # Whether it has left the state as it was, which therefore cannot be accepted.

    def apply(self, last_step: float | None) -> None: ...

    def excess(self, point: Linearisation) -> float: ...


class Newton:
    """Solves one `System`. Errors, steps and tolerances are in kT."""

    def __init__(self, system: System, linear: LinearSolver) -> None:
        self._system, self._linear = system, linear
        self._finest = system.problem.tolerances.newton

    def solve(
        self,
        state: State,
        at: Conditions,
        tolerance: float,
        preconditioner: NonlinearPreconditioner,
        test: ConvergenceTest,
        observer: Callable[[float], None],
    ) -> Linearisation:
        """`state` holds the guess, and then the answer. Returns the last linearisation."""
        system, linear, step = self._system, self._linear, None
        while True:
            preconditioner.apply(step)
            regularisation = min(max(test.error, TIGHTEST_FORCING), 1.0)
            with system.linearised(state, at, linear.rows(at), regularisation) as point:
                with linear.prepare(point) as estimate:
                    aim, excess = self._aim(point, estimate, tolerance, preconditioner, test)
                    is_accepted = test.accepts(point.error, aim, excess)
                    is_due = not is_accepted and (
                        point.error > aim or not _may_accept(point, preconditioner)
                    )
                    step = linear.solve(_forcing(point, aim), point.residual) if is_due else 0.0
                if is_due:
                    system.update(point, point.residual, step)
            observer(point.error)
            if is_accepted:
                return point
            test.require_progress(step)

    def _aim(
        self,
        point: Linearisation,
        estimate: Vector,
        tolerance: float,
        preconditioner: NonlinearPreconditioner,
        test: ConvergenceTest,
    ) -> tuple[float, float]:
        """Returns the error to aim for, and the excess of the flows."""
        # A small signal is followed to as many digits as a large one, for as long as that pays.
        point.is_improving = test.is_improving(point.error)
        aim = self._finest * (point.signal if point.is_improving else 1)
        aim, imbalance = max(tolerance, aim, point.round_off), preconditioner.excess(point)
        if point.error > aim or not _may_accept(point, preconditioner):
            return aim, float("inf")
        if tolerance >= ROUGH:
            return aim, 0.0
        unmet = self._system.excess(point, estimate, max(tolerance, self._finest))
        if (excess := max(imbalance, unmet)) > 1 and not preconditioner.is_lagging:
            aim = max(point.error / excess, point.round_off * (unmet <= 1))
        return aim, excess


def _may_accept(point: Linearisation, preconditioner: NonlinearPreconditioner) -> bool:
    return point.is_admissible and not preconditioner.is_pending


def _forcing(point: Linearisation, aim: float) -> float:
    """A step leaves about the square of the error, so a linear solve beyond that is wasted."""
    error = max(point.error, 1e-300)
    if point.is_nearly_singular:
        return TIGHTEST_FORCING
    forcing = min(max(error, 0.3 * aim / error), _LOOSEST_FORCING)
    return max(forcing / max(error * point.is_badly_scaled, 1), TIGHTEST_FORCING)
