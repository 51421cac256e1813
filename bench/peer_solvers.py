"""The charges3d case in FiPy and in assembled SciPy, each as fast as we could make it."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.fft
import scipy.sparse as sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import cg

KAPPA, INITIAL, RTOL = 1e-3, 0.1, 1e-10
VALENCES = (1, -1)

Field = NDArray[np.float64]


class Peer(Protocol):
    def step(self) -> None: ...

    def cation(self) -> Field: ...


def fixed_charge(x: Any, y: Any, z: Any) -> Any:
    def pair(s: Any) -> Any:
        return np.exp(-100 * (s - 0.75) ** 2) - np.exp(-100 * (s - 0.25) ** 2)

    return pair(x) * pair(y) * pair(z)


class ScipyPeer:
    """The same scheme with a CSR matrix, Jacobi-preconditioned CG and an FFT for Poisson.

    The sparsity pattern is built once, and the matrix is scaled to a unit diagonal, so that an
    iteration costs no preconditioner call.
    """

    def __init__(self, n: int) -> None:
        self._n, self._ratio = n, 0.1 * n  # dt / h^2
        self._charge = fixed_charge(*np.ix_(*[(np.arange(n) + 0.5) / n] * 3))
        self._c = [np.full((n, n, n), INITIAL) for _ in VALENCES]
        waves = 4 * n**2 * np.sin(np.pi * np.arange(n) / n) ** 2
        self._symbol = KAPPA * sum(np.ix_(waves, waves, waves[: n // 2 + 1]), np.zeros(()))
        self._symbol[0, 0, 0] = np.inf
        index = np.arange(n**3, dtype=np.int32).reshape(n, n, n)
        around = [np.roll(index, shift, axis) for axis in range(3) for shift in (-1, 1)]
        self._columns = np.stack([index, *around], axis=-1).ravel()
        self._rows = np.arange(0, 7 * n**3 + 1, 7, dtype=np.int32)
        self._solve_poisson()

    def _solve_poisson(self) -> None:
        spectrum = scipy.fft.rfftn(self._c[0] - self._c[1] + self._charge, workers=-1)
        self._psi = scipy.fft.irfftn(spectrum / self._symbol, self._charge.shape, workers=-1)

    def step(self) -> None:
        for species, valence in enumerate(VALENCES):
            s = valence * self._psi
            boltzmann, weights = np.exp(-s), []
            for axis in range(3):
                rise = np.roll(s, -1, axis) - s
                bernoulli = np.divide(rise, np.expm1(rise), np.ones_like(rise), where=rise != 0)
                weights.append(self._ratio * boltzmann * bernoulli)
            diagonal = boltzmann + sum(w + np.roll(w, 1, a) for a, w in enumerate(weights))
            scale, entries = diagonal**-0.5, [np.ones_like(s)]
            for axis, weight in enumerate(weights):
                upper = -weight * scale * np.roll(scale, -1, axis)
                entries += [upper, np.roll(upper, 1, axis)]
            matrix = sparse.csr_array((np.stack(entries, -1).ravel(), self._columns, self._rows))
            old = self._c[species]
            guess = (old / boltzmann / scale).ravel()
            solved, failed = cg(matrix, (old * scale).ravel(), guess, rtol=RTOL)
            if failed:
                raise RuntimeError("SciPy's CG did not converge")
            self._c[species] = solved.reshape(s.shape) * scale * boltzmann
        self._solve_poisson()

    def cation(self) -> Field:
        return self._c[0]


class FipyPeer:
    """Exponential convection terms, which are the entropic mean; BiCGStab, and CG for Poisson."""

    def __init__(self, n: int, jacobi: bool = False) -> None:
        import fipy
        from fipy.solvers import scipy as solvers

        self._n = n
        mesh = fipy.PeriodicGrid3D(nx=n, ny=n, nz=n, dx=1 / n, dy=1 / n, dz=1 / n)
        self._c = [fipy.CellVariable(mesh=mesh, value=INITIAL) for _ in VALENCES]
        self._psi = fipy.CellVariable(mesh=mesh, value=0.0)
        self._fixed = fixed_charge(*mesh.cellCenters.value)
        self._charge = fipy.CellVariable(mesh=mesh, value=0.0)
        self._drift = fipy.FaceVariable(mesh=mesh, rank=1)
        self._poisson = fipy.DiffusionTerm(coeff=KAPPA) + self._charge == 0
        self._transport = [
            fipy.TransientTerm()
            == fipy.DiffusionTerm(coeff=1.0) + fipy.ExponentialConvectionTerm(valence * self._drift)
            for valence in VALENCES
        ]
        options = {"tolerance": RTOL, "criterion": "RHS", "iterations": 10_000}
        preconditioner = solvers.JacobiPreconditioner() if jacobi else None
        self._bicgstab = solvers.LinearBicgstabSolver(**options, precon=preconditioner)
        self._cg = solvers.LinearCGSolver(**options, precon=None)
        self._solve_poisson()

    def _solve_poisson(self) -> None:
        charge = self._c[0].value - self._c[1].value + self._fixed
        self._charge.value = charge - charge.mean()
        self._poisson.solve(var=self._psi, solver=self._cg)
        self._drift.value = normal_gradient(self._psi)

    def step(self) -> None:
        for equation, concentration in zip(self._transport, self._c, strict=True):
            equation.solve(var=concentration, dt=0.1 / self._n, solver=self._bicgstab)
        self._solve_poisson()

    def cation(self) -> Field:
        return np.asarray(self._c[0].value).reshape((self._n,) * 3).T


def normal_gradient(variable: Any) -> Any:
    """The convection term only uses the normal part, and faceGrad's tangents are costly."""
    mesh = variable.mesh
    near, far = mesh._adjacentCellIDs
    return (
        (variable.value[far] - variable.value[near])
        / mesh._cellDistances
        * mesh._orientedFaceNormals
    )


PEERS: dict[str, Callable[[int], Peer]] = {
    "SciPy": ScipyPeer,
    "FiPy": FipyPeer,
    "FiPy, Jacobi": lambda n: FipyPeer(n, jacobi=True),
}
