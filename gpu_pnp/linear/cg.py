"""Conjugate gradients with a strong preconditioner."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from gpu_pnp.backends.base import Array, Launch, in_turn
from gpu_pnp.grid.domain import ONE_CELL, Domain
from gpu_pnp.grid.work import Plans
from gpu_pnp.linear.system import Convergence, Operator, StoppingCriterion, check_convergence


class Vectors(NamedTuple):
    """What CG and its preconditioner share during a solve."""

    r: Array
    p: Array
    q: Array  # also z: that is dead once p is formed, and q once r is updated
    work: Sequence[Array]  # the preconditioner's own
    rho: Array  # r.z
    state: Array  # alpha and beta


class Preconditioner(Protocol):
    """z = M r, for a symmetric positive definite M that is close to the operator's inverse."""

    recordable: bool  # whether its launches are nothing but fixed kernels
    work_arrays: int

    def start(self, vectors: Vectors, residual: float) -> None:
        """Called before the first iteration of each solve."""

    def apply(self, vectors: Vectors) -> list[Launch]:
        """z = M r, kept in the memory of q, with r.z left in rho."""

    def update_direction(self, vectors: Vectors) -> Launch:
        """p = z + beta p"""


class PreconditionedCG:
    """Solves A x = rhs from the guess in x."""

    def __init__(self, domain: Domain, operator: Operator, preconditioner: Preconditioner) -> None:
        self._domain, self._operator, self._preconditioner = domain, operator, preconditioner
        self._state, self._sum = domain.scalars(), domain.scalars()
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
        ]
        return (domain.sequence if self._preconditioner.recordable else in_turn)(launches)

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
        iterations = 0
        while threshold * threshold < squared < math.inf and iterations < criterion.max_iterations:
            if iterations == 0:
                self._preconditioner.start(self._vectors(*arrays), math.sqrt(squared))
                self._state.fill(0)
            self._iterations.on(x, *arrays)()
            iterations += 1
            before, squared = squared, float(domain.backend.download(self._sum)[0])
            if squared == before:
                break
        return check_convergence(iterations, squared, threshold, math.sqrt(rhs_squared), criterion)
