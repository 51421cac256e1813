"""GMRES on several fields at once, for a system that its caller has already preconditioned.

Each solve is one step of an outer iteration and gains a few digits at most, so float32 serves.
"""

import math

import numpy as np

from gpu_pnp.backends.base import Array, Box, HostArray, Launch
from gpu_pnp.errors import Breakdown
from gpu_pnp.grid.domain import Domain

_TOTALS = 2  # of `gmres_project`
# On a huge grid a solve ends with a short basis, if that has gained enough for a restart to pay.
_HUGE, _SHORT_BASIS, _ENOUGH = 2**22, 5, 0.2


def basis_size(cells: int) -> int:
    """Each vector costs four bytes for each cell and unknown."""
    return 80 if cells <= 2**13 else 30 if cells <= 2**20 else 12


class Gmres:
    """Finds the x that makes |b - A x| least among b, A b, A A b, ..."""

    def __init__(self, domain: Domain, count: int) -> None:
        self._domain, self._most = domain, basis_size(domain.total_cells)
        planes, *rest = domain.box.stored
        self._box = Box((count * planes, *rest))  # ghost planes are never written, so they add 0
        self._vector = self._allocate()
        self.parts = [self._vector[n * planes : (n + 1) * planes] for n in range(count)]
        self._basis: list[Array] = []
        self._products = domain.backend.zeros((self._most + 1, _TOTALS), np.float64)
        self._zero = domain.scalars()
        self._projections: dict[tuple[int, int], Launch] = {}

    def _allocate(self) -> Array:
        return self._domain.backend.zeros(self._box.stored, np.float32)

    def _basis_vector(self, step: int) -> Array:
        if step == len(self._basis):
            self._basis.append(self._allocate())
        return self._basis[step]

    def _projection(self, step: int) -> Launch:
        """Takes out basis vector `step` - 1, and measures along the next, if there is one."""
        key = step, min(step, max(len(self._basis) - 1, 0))
        if key not in self._projections:
            self._projections[key] = self._domain.bind(
                "gmres_project",
                self._products[step],
                self._box,
                vector=self._vector,
                overlap=self._products[step - 1] if step else self._zero,
                previous=self._basis_vector(max(step - 1, 0)),
                next=self._basis_vector(key[1]),
            )
        return self._projections[key]

    def _orthogonalise(self, count: int) -> HostArray:
        """The vector's lengths along the first `count` of the basis, and then what is left."""
        for step in range(count + 1):
            self._projection(step)()
        products = self._domain.backend.download(self._products[: count + 1])
        if not math.isfinite(products[count, 1]):
            raise Breakdown("the nonlinear iteration overflowed or met a NaN.")
        return np.append(products[:count, 0], math.sqrt(products[count, 1]))

    def solve(self, operator: Launch, reduction: float) -> int:
        """`parts` hold b on entry and x on return, and `operator` multiplies them by A.

        It stops short of that `reduction` if the basis fills up. Returns the iterations.
        """
        start = length = float(self._orthogonalise(0)[0])
        hessenberg = np.zeros((self._most + 1, self._most))
        unreached = np.eye(1, self._most + 1)[0]  # at right angles to every column so far
        count, reached = 0, 1.0
        while length > 0 and reached > reduction and count < self._most:
            kept = {"vector": self._vector, "copy": self._basis_vector(count)}
            self._domain.launch("gmres_keep", self._box, **kept, scale=1 / length)
            operator()
            count += 1
            hessenberg[: count + 1, count - 1] = column = self._orthogonalise(count)
            length = float(column[-1])
            unreached[count] = -(unreached[:count] @ column[:-1]) / max(length, 1e-100)
            reached = 1 / float(np.linalg.norm(unreached))
            is_full = count == len(self._basis) >= _SHORT_BASIS
            if is_full and reached < _ENOUGH and self._domain.total_cells > _HUGE:
                break
        if count:
            right = start * np.eye(1, count + 1)[0]
            self._add_up(np.linalg.lstsq(hessenberg[: count + 1, :count], right, rcond=None)[0])
        return count

    def _add_up(self, lengths: HostArray) -> None:
        table = np.zeros((len(lengths), _TOTALS))
        table[:, 0] = -lengths
        self._domain.backend.copy_in(table, self._products[: len(lengths)])
        self._vector.fill(0)
        for step in range(len(lengths), 0, -1):  # each overwrites the length that the next has used
            self._projection(step)()
