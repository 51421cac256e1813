"""M = exp(S / 2) (storage - dt D Laplacian)^-1 exp(S / 2), applied in float32."""

import math
from functools import partial

import numpy as np

from gpu_pnp.backends.base import Array, Launch, in_turn
from gpu_pnp.linear.axes import Axis
from gpu_pnp.linear.transform import TransformSolver
from gpu_pnp.parallel.domain import Domain


class Spectral:
    """Set `axes`, `storage` and `mobility` (dt D) before each solve."""

    recordable = False

    def __init__(self, domain: Domain, boltzmann: Array) -> None:
        self._domain, self._boltzmann = domain, boltzmann
        self._solvers: dict[tuple[Axis, ...], TransformSolver] = {}
        self._apply: Launch = in_turn([])
        self._turn: Launch = in_turn([])
        self.axes: tuple[Axis, ...] = ()
        self.storage = self.mobility = 1.0

    def apply(self, r: Array, spare: Array, rho: Array) -> list[Launch]:
        singles = spare.reshape(-1).view(np.float32)
        self._work = singles[: spare.size].reshape(spare.shape)
        self._idle = singles[spare.size + spare.size % 2 :]
        self._r, self._rho = r, rho
        return [lambda: self._apply()]

    def turn(self, p: Array, spare: Array, state: Array) -> Launch:
        self._p, self._state = p, state
        return lambda: self._turn()

    def start(self, residual: float) -> None:
        domain, work = self._domain, self._work
        if self.axes not in self._solvers:
            idle = [self._idle] if self._idle.size else []
            self._solvers[self.axes] = TransformSolver(domain, self.axes, work, idle, shifted=True)
        solve = partial(self._solvers[self.axes].solve, self.storage, self.mobility)
        # Near 1, whatever the case's units, so that float32 has room both ways.
        size = residual / math.sqrt(domain.total_cells)
        shared = {"r": self._r, "boltzmann": self._boltzmann, "work": work}
        load = domain.bind("spectral_load", **shared, scale=1 / size)
        finish = domain.bind("spectral_finish", self._rho, **shared, scale=size)
        self._apply = in_turn([load, solve, finish])
        self._turn = domain.bind(
            "spectral_direction", p=self._p, scale=size, work=work, state=self._state
        )
