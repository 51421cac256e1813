"""M = exp(S / 2) (storage - dt D Laplacian)^-1 exp(S / 2), applied in float32."""

import math
from collections.abc import Sequence

import numpy as np

from gpu_pnp.backends.base import Array, Launch
from gpu_pnp.linear.axes import Axis
from gpu_pnp.linear.transform import TransformSolver
from gpu_pnp.parallel.domain import Domain


class Spectral:
    """Set `axes`, `storage` and `mobility` (dt D) before each solve."""

    recordable = False

    def __init__(self, domain: Domain, boltzmann: Array) -> None:
        self._domain, self._boltzmann = domain, boltzmann
        self._work = domain.field(np.float32)
        self._solvers: dict[tuple[Axis, ...], TransformSolver] = {}
        self._launches: Sequence[Launch] = ()
        self.axes: tuple[Axis, ...] = ()
        self.storage = self.mobility = 1.0

    def launches(self, r: Array, z: Array, rho: Array) -> list[Launch]:
        self._vectors = r, z, rho
        return [self._apply]

    def _apply(self) -> None:
        for launch in self._launches:
            launch()

    def start(self, residual: float) -> None:
        domain, (r, z, rho) = self._domain, self._vectors
        if self.axes not in self._solvers:
            self._solvers[self.axes] = TransformSolver(domain, self.axes, self._work, [z])
        solver = self._solvers[self.axes]
        # Near 1, whatever the case's units, so that float32 has room both ways.
        size = residual / math.sqrt(domain.total_cells)
        shared = {"r": r, "boltzmann": self._boltzmann, "work": self._work}
        self._launches = (
            domain.bind("spectral_load", **shared, scale=1 / size),
            lambda: solver.solve(self.storage, self.mobility),
            domain.bind("spectral_store", rho, **shared, scale=size, z=z),
        )
