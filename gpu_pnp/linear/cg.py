"""Conjugate gradients with a strong preconditioner."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from gpu_pnp.backends.base import Array, Launch
from gpu_pnp.backends.reference.krylov import DONE, ITERATIONS, RESIDUAL, STATE_SIZE
from gpu_pnp.grid.domain import ONE_CELL, Domain
from gpu_pnp.grid.work import Plans
from gpu_pnp.linear.system import Convergence, Operator, StoppingCriterion, check_convergence

_MOST_UNWATCHED = 32  # iterations
_SPARED = 0.25  # of an iteration: rather look once more than run one too many


class Vectors(NamedTuple):
    """What CG and its preconditioner share during a solve."""

    r: Array
    p: Array
    q: Array  # also z: that is dead once p is formed, and q once r is updated
    work: Sequence[Array]  # the preconditioner's own
    rho: Array  # r.z
    state: Array  # `CgState` in kernels/krylov.cu


class Preconditioner(Protocol):
    """z = M r, for a symmetric positive definite M that is close to the operator's inverse."""

    work_arrays: int

    def start(self, vectors: Vectors) -> None:
        """Called before the first iteration of each solve."""

    def apply(self, vectors: Vectors) -> list[Launch]:
        """z = M r, kept in the memory of q, with r.z left in rho."""

    def update_direction(self, vectors: Vectors) -> Launch:
        """p = z + beta p"""


class PreconditionedCG:
    """Solves A x = rhs from the guess in x.

    The device decides when to stop, and then idles. So the host may queue as many iterations as it
    expects to need, and the answer does not depend on that guess.
    """

    def __init__(self, domain: Domain, operator: Operator, preconditioner: Preconditioner) -> None:
        self._domain, self._operator, self._preconditioner = domain, operator, preconditioner
        self._state, self._sum = domain.scalars(STATE_SIZE), domain.scalars()
        self._looks_ahead = domain.backend.poll_interval > 1 and not domain.distributed
        self._rate = 0.0  # by which ln |r|^2 last fell in an iteration
        self._directions = Plans(self._plan_direction)
        self._iterations = Plans(self._plan_iteration)

    def _vectors(self, r: Array, p: Array, q: Array, *work: Array) -> Vectors:
        return Vectors(r, p, q, work, self._sum, self._state)

    def _plan_direction(self, *arrays: Array) -> list[Launch]:
        vectors = self._vectors(*arrays)
        return [
            *self._preconditioner.apply(vectors),
            self._domain.bind("cg_beta", None, ONE_CELL, state=self._state, rho=self._sum),
            self._preconditioner.update_direction(vectors),
        ]

    def _plan_iteration(self, x: Array, *arrays: Array) -> Launch:
        domain, (r, p, q) = self._domain, arrays[:3]
        launches = [
            *self._directions.on(*arrays),
            domain.bind("cg_apply", self._sum, **self._operator.arguments, p=p, q=q),
            domain.bind("cg_alpha", None, ONE_CELL, state=self._state, curvature=self._sum),
            domain.bind(
                "cg_update",
                self._sum,
                x=x,
                r=r,
                p=p,
                q=q,
                row_scale=self._operator.row_scale,
                state=self._state,
            ),
            domain.bind("cg_judge", None, ONE_CELL, state=self._state, residual=self._sum),
        ]
        return domain.sequence(launches, self._state[DONE:])

    def _expected(self, squared: float, goal: float) -> int:
        if not self._looks_ahead:
            return 1
        if not (self._rate > 0 and goal > 0):
            return 2
        left = (math.log(squared) - math.log(goal)) / self._rate
        return max(math.ceil(min(left, _MOST_UNWATCHED) - _SPARED), 1)

    def solve(self, rhs: Array, x: Array, criterion: StoppingCriterion) -> Convergence:
        with self._domain.work.borrow(3 + self._preconditioner.work_arrays) as arrays:
            return self._solve(rhs, x, criterion, arrays)

    def _solve(
        self, rhs: Array, x: Array, criterion: StoppingCriterion, arrays: list[Array]
    ) -> Convergence:
        domain = self._domain
        squared, rhs_squared = domain.measure(
            "residual", **self._operator.with_norm, rhs=rhs, x=x, r=arrays[0]
        )
        threshold = criterion.threshold(math.sqrt(squared), math.sqrt(rhs_squared))
        iterations, first, goal = 0, squared, threshold * threshold
        is_done = not (goal < squared < math.inf and criterion.max_iterations > 0)
        if not is_done:
            self._preconditioner.start(self._vectors(*arrays))
            domain.launch(
                "cg_reset",
                ONE_CELL,
                state=self._state,
                threshold=goal,
                residual=squared,
                most_iterations=float(criterion.max_iterations),
                size=math.sqrt(squared) / math.sqrt(domain.total_cells),
            )
        while not is_done:
            iterate = self._iterations.on(x, *arrays)
            for _ in range(self._expected(squared, goal)):
                iterate()
            state = domain.backend.download(self._state).tolist()
            iterations, squared, is_done = int(state[ITERATIONS]), state[RESIDUAL], state[DONE]
            if 0 < squared < math.inf:
                self._rate = (math.log(first) - math.log(squared)) / iterations
        return check_convergence(iterations, squared, threshold, math.sqrt(rhs_squared), criterion)
