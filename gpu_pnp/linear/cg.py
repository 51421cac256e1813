"""Conjugate gradients with a strong preconditioner."""

import math
from typing import Protocol

from gpu_pnp.backends.base import Array, Launch, in_turn
from gpu_pnp.linear.system import Convergence, Goal, Operator, conclude
from gpu_pnp.parallel.domain import ONE_CELL, Domain


class Preconditioner(Protocol):
    recordable: bool  # whether its launches are nothing but fixed kernels

    def launches(self, r: Array, z: Array, rho: Array) -> list[Launch]:
        """z = M r, leaving r.z in `rho`."""

    def start(self, residual: float) -> None:
        """Called before the first iteration of each solve."""


class PreconditionedCG:
    def __init__(self, domain: Domain, operator: Operator, preconditioner: Preconditioner) -> None:
        self._domain, self._operator, self._preconditioner = domain, operator, preconditioner
        self._r, self._p, self._q = (domain.scratch(name) for name in "rpq")
        self._rho, self._rho_before, self._curvature, self._norm = (
            domain.scalars() for _ in range(4)
        )
        # z is dead once p is formed, and q once r is updated, so they share an array.
        self._precondition = preconditioner.launches(self._r, self._q, self._rho)
        self._plans: dict[int, tuple[Array, Launch]] = {}

    def _iteration(self, x: Array) -> Launch:
        if id(x) not in self._plans:
            domain, p, q = self._domain, self._p, self._q
            history = {"rho": self._rho, "rho_before": self._rho_before}
            step = {"rho": self._rho, "curvature": self._curvature}
            launches = [
                *self._precondition,
                domain.bind("cg_direction", p=p, z=q, **history),
                domain.bind("cg_remember", None, ONE_CELL, **history),
                domain.bind("cg_apply", self._curvature, **self._operator.arguments, p=p, q=q),
                domain.bind("cg_update", self._norm, x=x, r=self._r, p=p, q=q, **step),
            ]
            run = domain.sequence if self._preconditioner.recordable else in_turn
            self._plans[id(x)] = x, run(launches)
        return self._plans[id(x)][1]

    def solve(self, rhs: Array, x: Array, goal: Goal) -> Convergence:
        domain = self._domain
        squared, rhs_squared = domain.measure(
            "residual", **self._operator.arguments, rhs=rhs, x=x, r=self._r
        )
        threshold = goal.threshold(math.sqrt(squared), math.sqrt(rhs_squared))
        iterations = 0
        while threshold * threshold < squared < math.inf and iterations < goal.max_iterations:
            if iterations == 0:
                self._preconditioner.start(math.sqrt(squared))
                self._rho_before.fill(0)
            self._iteration(x)()
            iterations += 1
            before, squared = squared, float(domain.backend.download(self._norm)[0])
            if squared == before:
                break
        return conclude(iterations, squared, threshold, math.sqrt(rhs_squared), goal)
