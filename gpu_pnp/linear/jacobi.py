"""Jacobi-preconditioned CG, steered by the device itself."""

import math

from gpu_pnp.backends.base import Array, Launch
from gpu_pnp.backends.reference.krylov import DONE, ITERATIONS, RESIDUAL
from gpu_pnp.linear.system import Convergence, Operator, StoppingCriterion, check_convergence
from gpu_pnp.parallel.domain import ONE_CELL, Domain


class JacobiCG:
    """Once converged the kernels idle, so the host need only look every few iterations."""

    def __init__(self, domain: Domain, operator: Operator) -> None:
        self._domain, self._operator = domain, operator
        self._z, self._p, self._q = (domain.scratch(name) for name in "rpq")
        self._state, self._products = domain.scalars(), domain.scalars()
        self._batch = 1 if domain.distributed else domain.backend.poll_interval
        self._plans: dict[int, tuple[Array, Launch, Launch]] = {}

    def _plan(self, x: Array) -> tuple[Launch, Launch]:
        if id(x) not in self._plans:
            domain, state = self._domain, self._state
            vectors = {"p": self._p, "z": self._z, "q": self._q, "state": state}
            test = [
                domain.bind("jacobi_apply", self._products, **self._operator.arguments, **vectors),
                domain.bind("jacobi_scalars", None, ONE_CELL, state=state, products=self._products),
            ]
            iteration = [*test, domain.bind("jacobi_update", x=x, **vectors)]
            batch = domain.sequence(iteration * self._batch)
            self._plans[id(x)] = x, batch, domain.sequence(iteration)
        return self._plans[id(x)][1:]

    def solve(self, rhs: Array, x: Array, criterion: StoppingCriterion) -> Convergence:
        domain = self._domain
        squared, rhs_squared = domain.measure(
            "jacobi_start", **self._operator.arguments, rhs=rhs, x=x, z=self._z, p=self._p
        )
        threshold = criterion.threshold(math.sqrt(squared), math.sqrt(rhs_squared))
        iterations = 0
        if threshold * threshold < squared < math.inf:
            batch, single = self._plan(x)
            domain.launch(
                "jacobi_reset", ONE_CELL, state=self._state, threshold=threshold * threshold
            )
            # An iteration tests the residual left by the one before, hence one past the limit.
            while (left := criterion.max_iterations + 1 - iterations) > 0:
                (batch if left >= self._batch else single)()
                state = domain.backend.download(self._state)
                iterations, squared = int(state[ITERATIONS]), float(state[RESIDUAL])
                if state[DONE]:
                    break
        return check_convergence(
            min(iterations, criterion.max_iterations),
            squared,
            threshold,
            math.sqrt(rhs_squared),
            criterion,
        )
