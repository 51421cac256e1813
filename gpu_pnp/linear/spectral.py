"""A preconditioner for transport, applied by transforms in float32."""

import numpy as np

from gpu_pnp.backends.base import Array, Launch
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.laplacian import Axis
from gpu_pnp.grid.work import Plans
from gpu_pnp.linear.cg import Vectors
from gpu_pnp.linear.transform import TransformSolver


class Spectral:
    """M = exp(S / 2) (storage - mobility Laplacian)^-1 exp(S / 2), where mobility is dt D.

    Set `storage` and `mobility` before each solve. The residual is scaled to
    near 1, whatever the case's units, so that float32 has room both ways.
    """

    work_arrays = 0

    def __init__(self, domain: Domain, boltzmann: Array, axes: tuple[Axis, ...]) -> None:
        self._domain, self._boltzmann, self._axes = domain, boltzmann, axes
        self.storage = self.mobility = 1.0
        self._transforms = Plans(self._plan)

    def _plan(self, q: Array) -> tuple[Array, TransformSolver]:
        """In float64, z takes half of q's memory, and the transforms may use the rest."""
        singles = q.reshape(-1).view(np.float32)
        z, rest = singles[: q.size].reshape(q.shape), singles[q.size + q.size % 2 :]
        idle = [rest] if rest.size else []
        return z, TransformSolver(self._domain, self._axes, z, idle, shifted=True)

    def transform(self, q: Array) -> tuple[Array, TransformSolver]:
        """The float32 field that lies in `q`, and the middle factor of M, in place on it."""
        return self._transforms.on(q)

    def load_coefficients(self, q: Array) -> None:
        self.transform(q)[1].set(self.storage, self.mobility)

    def start(self, vectors: Vectors) -> None:
        self.load_coefficients(vectors.q)

    def apply(self, vectors: Vectors) -> list[Launch]:
        domain, (work, solver) = self._domain, self.transform(vectors.q)
        shared = {
            "r": vectors.r,
            "boltzmann": self._boltzmann,
            "work": work,
            "state": vectors.state,
        }
        return [
            domain.bind("spectral_load", **shared),
            *solver.launches,
            domain.bind("spectral_finish", vectors.rho, **shared),
        ]

    def update_direction(self, vectors: Vectors) -> Launch:
        work, _ = self.transform(vectors.q)
        return self._domain.bind("spectral_direction", p=vectors.p, work=work, state=vectors.state)
