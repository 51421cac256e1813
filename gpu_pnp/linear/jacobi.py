"""Jacobi-preconditioned CG, steered by the device itself."""

import math

from gpu_pnp.backends.base import Array, Launch
from gpu_pnp.backends.reference.krylov import DONE, ITERATIONS, RESIDUAL
from gpu_pnp.grid.domain import ONE_CELL, Domain
from gpu_pnp.grid.work import Plans
from gpu_pnp.linear.system import Convergence, Operator, StoppingCriterion, check_convergence


class JacobiCG:
    """Solves A x = rhs from the guess in x.

    Once converged the kernels idle, so the host need only look every few iterations.
    """

    def __init__(self, domain: Domain, operator: Operator) -> None:
        self._domain, self._operator = domain, operator
        self._state, self._products = domain.scalars(), domain.scalars()
        self._batch = 1 if domain.distributed else domain.backend.poll_interval
        self._plans = Plans(self._plan)

    def _plan(self, x: Array, z: Array, p: Array, q: Array) -> tuple[Launch, Launch]:
        domain, state = self._domain, self._state
        vectors = {"p": p, "z": z, "q": q, "state": state}
        iteration = [
            domain.bind("jacobi_apply", self._products, **self._operator.with_norm, **vectors),
            domain.bind("jacobi_scalars", None, ONE_CELL, state=state, products=self._products),
            domain.bind("jacobi_update", x=x, **vectors),
        ]
        return domain.sequence(iteration * self._batch), domain.sequence(iteration)

    def solve(self, rhs: Array, x: Array, criterion: StoppingCriterion) -> Convergence:
        with self._domain.work.borrow(3) as arrays:
            return self._solve(rhs, x, criterion, arrays)

    def _solve(
        self, rhs: Array, x: Array, criterion: StoppingCriterion, arrays: list[Array]
    ) -> Convergence:
        domain = self._domain
        squared, rhs_squared = domain.measure(
            "jacobi_start", **self._operator.with_norm, rhs=rhs, x=x, z=arrays[0], p=arrays[1]
        )
        threshold = criterion.threshold(math.sqrt(squared), math.sqrt(rhs_squared))
        iterations = 0
        if threshold * threshold < squared < math.inf:
            batch, single = self._plans.on(x, *arrays)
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
