"""Transport through a uniform medium, solved in float32 and with no stencil in the loop.

For y = g exp(-S / 2) the operator's face weights differ from a constant only by the square of the
step of S. So it is all but K + V, where K = 1 - mobility Laplacian is what the transforms invert
and V is a field. An iteration solves with each part in turn:

    u = r / (1 + V / 2),   z = K^-1 u,   y += z,   r = V (u / 2 - z)

K^-1 lies between 0 and 1, so r falls to at most |V| / (2 + V) of itself. For a small V that beats
CG with K alone. Each pass starts from the true residual, and goes as far as the likeness holds.
"""

import math
from typing import Any

from gpu_pnp.backends.base import MOST_TOTALS, Array, Launch
from gpu_pnp.backends.reference.krylov import DONE, ITERATIONS, RESIDUAL, STATE_SIZE, THRESHOLD
from gpu_pnp.grid.domain import ONE_CELL, Domain, as_singles
from gpu_pnp.grid.work import Plans
from gpu_pnp.linear.cg import PreconditionedCG
from gpu_pnp.linear.spectral import Spectral
from gpu_pnp.linear.system import Convergence, Operator, StoppingCriterion

MOST_STIFFNESS = 1e4
_STEEPEST = 0.3  # step of S across a face, in kT
_DEEPEST = 0.65  # |V|
_ROUNDING = 1e-7  # what a pass leaves of the residual, for each unit of stiffness
_MOST_PASSES = 5
_LEAST_GAIN = 30  # of a pass


class Splitting:
    """Solves A x = rhs from the guess in x, for a float64 operator whose diagonal is exp(-S).

    `general` takes over where S is too steep or too curved, or the residual does not fit float32.
    """

    def __init__(
        self, domain: Domain, operator: Operator, spectral: Spectral, general: PreconditionedCG
    ) -> None:
        self._domain, self._operator = domain, operator
        self._spectral, self._general = spectral, general
        self._state, self._sums = domain.scalars(STATE_SIZE + MOST_TOTALS), domain.scalars()
        self._found = self._state[STATE_SIZE:]  # by `split_start`, and read with the state
        self._looks_ahead = domain.backend.poll_interval > 1 and not domain.distributed
        self._expected = [1] * _MOST_PASSES  # iterations
        self._plans = Plans(self._plan)

    def _plan(self, x: Array, *arrays: Array) -> tuple[dict[str, Any], Launch]:
        """The arguments that a pass starts with, and an iteration."""
        domain, state, sums = self._domain, self._state, self._sums
        u, potential = as_singles(arrays[0])
        work, transform = self._spectral.transform(arrays[-1])
        shared, diagonal = {"u": u, "work": work, "potential": potential}, self._operator.diagonal
        launches = [
            *transform.launches,
            domain.bind("split_update", sums, **shared, x=x, diagonal=diagonal, state=state),
            domain.bind("cg_judge", None, ONE_CELL, state=state, residual=sums),
        ]
        return shared | self._operator.arguments, domain.sequence(launches, state[DONE:])

    def solve(self, rhs: Array, x: Array, criterion: StoppingCriterion) -> Convergence:
        spent, last = 0, math.inf
        with self._domain.work.borrow(2) as arrays:
            for number in range(_MOST_PASSES):
                state = self._run_pass(number, rhs, x, criterion, arrays)
                start, given = map(math.sqrt, state[STATE_SIZE : STATE_SIZE + 2])
                left, iterations = math.sqrt(abs(state[RESIDUAL])), int(state[ITERATIONS])
                goal, spent = criterion.threshold(start, given), spent + iterations
                if left <= goal < math.inf and (
                    not iterations or state[THRESHOLD] <= goal**2 * 1.001
                ):
                    return Convergence(spent, left, goal, given, drift=1.0)
                criterion = StoppingCriterion(1.0, criterion.max_iterations - iterations, goal)
                if not (iterations and start * _LEAST_GAIN < last):
                    break
                last = start
        done = self._general.solve(rhs, x, criterion)
        return done._replace(iterations=spent + done.iterations)

    def _run_pass(
        self, number: int, rhs: Array, x: Array, criterion: StoppingCriterion, arrays: list[Array]
    ) -> list[float]:
        domain, (arguments, iterate) = self._domain, self._plans.on(x, *arrays)
        self._spectral.load_coefficients(arrays[-1])
        domain.bind(
            "split_restart" if number else "split_start", self._found, **arguments, rhs=rhs, x=x
        )()
        domain.launch(
            "split_reset",
            ONE_CELL,
            state=self._state,
            found=self._found,
            rtol=criterion.rtol,
            reference=criterion.reference_norm or 0.0,
            tightest=criterion.tightest_reduction,
            loosest=criterion.loosest_reduction,
            rounding=_ROUNDING * (10 + self._spectral.mobility * domain.mesh.stiffest),
            steepest=_STEEPEST,
            deepest=_DEEPEST,
            most_iterations=float(criterion.max_iterations),
        )
        # As in `PreconditionedCG`, the answer does not depend on how many are queued.
        queued = self._expected[number] * self._looks_ahead
        while True:
            for _ in range(queued):
                iterate()
            state: list[float] = domain.backend.download(self._state).tolist()
            if state[DONE]:
                self._expected[number] = int(state[ITERATIONS])
                return state
            queued = 1
