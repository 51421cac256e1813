"""Conjugate gradients with a strong preconditioner."""

import math
from typing import Protocol

from gpu_pnp.backends.base import Array, Launch, in_turn
from gpu_pnp.linear.system import Convergence, Operator, StoppingCriterion, check_convergence
from gpu_pnp.parallel.domain import ONE_CELL, Domain


class Preconditioner(Protocol):
    recordable: bool  # whether its launches are nothing but fixed kernels

    def apply(self, r: Array, spare: Array, rho: Array) -> list[Launch]:
        """z = M r, kept in the memory of `spare`, with r.z left in `rho`."""

    def turn(self, p: Array, spare: Array, state: Array) -> Launch:
        """p = z + beta p"""

    def start(self, residual: float) -> None:
        """Called before the first iteration of each solve."""


class PreconditionedCG:
    def __init__(self, domain: Domain, operator: Operator, preconditioner: Preconditioner) -> None:
        self._domain, self._operator, self._preconditioner = domain, operator, preconditioner
        self._r, self._p, self._q = (domain.scratch(name) for name in "rpq")
        self._state, self._sum = domain.scalars(), domain.scalars()
        # z is dead once p is formed, and q once r is updated, so they share memory.
        self._new_direction = [
            *preconditioner.apply(self._r, self._q, self._sum),
            domain.bind("cg_beta", None, ONE_CELL, state=self._state, rho=self._sum),
            preconditioner.turn(self._p, self._q, self._state),
        ]
        self._plans: dict[int, tuple[Array, Launch]] = {}

    def _iteration(self, x: Array) -> Launch:
        if id(x) not in self._plans:
            domain, p, q = self._domain, self._p, self._q
            launches = [
                *self._new_direction,
                domain.bind("cg_apply", self._sum, **self._operator.arguments, p=p, q=q),
                domain.bind("cg_alpha", None, ONE_CELL, state=self._state, curvature=self._sum),
                domain.bind("cg_update", self._sum, x=x, r=self._r, p=p, q=q, state=self._state),
            ]
            run = domain.sequence if self._preconditioner.recordable else in_turn
            self._plans[id(x)] = x, run(launches)
        return self._plans[id(x)][1]

    def solve(self, rhs: Array, x: Array, criterion: StoppingCriterion) -> Convergence:
        domain = self._domain
        squared, rhs_squared = domain.measure(
            "residual", **self._operator.arguments, rhs=rhs, x=x, r=self._r
        )
        threshold = criterion.threshold(math.sqrt(squared), math.sqrt(rhs_squared))
        iterations = 0
        while threshold * threshold < squared < math.inf and iterations < criterion.max_iterations:
            if iterations == 0:
                self._preconditioner.start(math.sqrt(squared))
                self._state.fill(0)
            self._iteration(x)()
            iterations += 1
            before, squared = squared, float(domain.backend.download(self._sum)[0])
            if squared == before:
                break
        return check_convergence(iterations, squared, threshold, math.sqrt(rhs_squared), criterion)
