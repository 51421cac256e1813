"""A preconditioner for transport, applied by transforms in float32."""

import math
from functools import partial

import numpy as np

from gpu_pnp.backends.base import Array, Launch, in_turn
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.laplacian import Axis
from gpu_pnp.grid.work import Plans
from gpu_pnp.linear.cg import Vectors
from gpu_pnp.linear.transform import TransformSolver


class Spectral:
    """M = exp(S / 2) (storage - mobility Laplacian)^-1 exp(S / 2), where mobility is dt D.

    Set `axes`, `storage` and `mobility` before each solve.
    """

    recordable = False
    work_arrays = 0

    def __init__(self, domain: Domain, boltzmann: Array) -> None:
        self._domain, self._boltzmann = domain, boltzmann
        self._transforms: dict[tuple[Axis, ...], Plans[tuple[Array, TransformSolver]]] = {}
        self._apply: Launch = in_turn([])
        self._update_direction: Launch = in_turn([])
        self.axes: tuple[Axis, ...] = ()
        self.storage = self.mobility = 1.0

    def apply(self, vectors: Vectors) -> list[Launch]:
        return [lambda: self._apply()]

    def update_direction(self, vectors: Vectors) -> Launch:
        return lambda: self._update_direction()

    def _plan(self, q: Array) -> tuple[Array, TransformSolver]:
        """In float64, z takes half of q's memory, and the transforms may use the rest."""
        singles = q.reshape(-1).view(np.float32)
        z, rest = singles[: q.size].reshape(q.shape), singles[q.size + q.size % 2 :]
        idle = [rest] if rest.size else []
        return z, TransformSolver(self._domain, self.axes, z, idle, shifted=True)

    def start(self, vectors: Vectors, residual: float) -> None:
        domain = self._domain
        work, solver = self._transforms.setdefault(self.axes, Plans(self._plan)).on(vectors.q)
        solve = partial(solver.solve, self.storage, self.mobility)
        # Near 1, whatever the case's units, so that float32 has room both ways.
        size = residual / math.sqrt(domain.total_cells)
        shared = {"r": vectors.r, "boltzmann": self._boltzmann, "work": work}
        load = domain.bind("spectral_load", **shared, scale=1 / size)
        finish = domain.bind("spectral_finish", vectors.rho, **shared, scale=size)
        self._apply = in_turn([load, solve, finish])
        self._update_direction = domain.bind(
            "spectral_direction", p=vectors.p, scale=size, work=work, state=vectors.state
        )
