"""The nanopore and the porous electrode in FiPy: Newton's method on coupled equations, with LU.

FiPy's terms make the Jacobian. The residual is the Scharfetter-Gummel one, so the answer is that
of gpu-pnp's own discretisation.
"""

from typing import Any

import fipy
import numpy as np
from fipy.solvers.scipy import LinearLUSolver
from scipy.special import exprel

from bench.voxels import Voxels, constant

_MOST_NEWTON_STEPS = 60


def _bernoulli(x: Any) -> Any:
    return 1 / exprel(x)


class _LocalTerm(fipy.ImplicitSourceTerm):  # type: ignore[misc]
    """Always implicit. FiPy's own term lags a coefficient of the wrong sign, which Newton needs."""

    def _getWeight(self, var: Any, *others: Any, **options: Any) -> dict[str, Any]:
        nothing = dict.fromkeys(("old value", "b vector", "new value"), np.zeros(var.shape))
        return {"diagonal": np.ones(var.shape), **nothing}


class FipyDevice:
    def __init__(self, voxels: Voxels) -> None:
        self._model = model = voxels.model
        (nx, ny, nz), (dx, dy, dz) = voxels.mesh.cells, voxels.mesh.unit_widths
        self._cell_volume = dx * dy * dz
        self._mesh = mesh = fipy.PeriodicGrid3DTopBottomFrontBack(dx, dy, dz, nx, ny, nz)
        self._fluid, kappa, self._fixed = (
            field.ravel("F") for field in (voxels.fluid, voxels.kappa, voxels.fixed_charge)
        )
        self._near, self._far = near, far = mesh._adjacentCellIDs
        self._distance, inside = mesh._cellDistances, mesh.interiorFaces.value
        self._conductor = kappa == 0
        both = kappa[near] + kappa[far]
        series = 2 * kappa[near] * kappa[far] / np.maximum(both, 1e-300)
        touching = self._conductor[near] != self._conductor[far]
        self._kappa = inside * np.where(touching, 2 * both, series)
        self._open = inside * self._fluid[near] * self._fluid[far]
        column = np.arange(nx * ny * nz) % nx
        self._walls = [
            (wall, 2 / dx**2 * (column == wall.high * (nx - 1)), kappa)
            for wall in model.walls
            if wall.potential is not None
        ]
        self.applied = [constant(wall.potential) for wall, _, _ in self._walls]
        self.psi = self._conductor * sum(constant(each.potential) for each in model.conductors)
        self.psi = self.psi + np.zeros(nx * ny * nz)
        self.c = [constant(ion.initial) * self._fluid for ion in model.ions]
        self._changes = [fipy.CellVariable(mesh=mesh, value=0.0) for _ in range(len(self.c) + 1)]
        self.currents: list[float] = []

    def _cells(self, values: Any) -> Any:
        return fipy.CellVariable(mesh=self._mesh, value=values)

    def _faces(self, values: Any) -> Any:
        return fipy.FaceVariable(mesh=self._mesh, value=values)

    def _outflow(self, flux: Any) -> Any:
        """The divergence of a flux given from each face's near cell to its far one."""
        amounts, count = flux * self._mesh._faceAreas, len(self.psi)
        net = np.bincount(self._near, amounts, count) - np.bincount(self._far, amounts, count)
        return net / self._mesh.cellVolumes

    def _ion_equation(self, index: int, start: Any, rate: float) -> Any:
        ion, c, psi = self._model.ions[index], self.c[index], self.psi
        change, shift = self._changes[index], self._changes[-1]
        q, speed, near, far = ion.valence, constant(ion.diffusivity), self._near, self._far
        rise, mobility = q * (psi[far] - psi[near]), speed * self._open

        def flow(rise: Any, here: Any, there: Any) -> Any:
            return _bernoulli(rise) * here - _bernoulli(-rise) * there

        def carriers(rise: Any, here: Any, there: Any) -> Any:
            return (flow(rise - 1e-5, here, there) - flow(rise + 1e-5, here, there)) / 2e-5

        residual = rate * (c - start) + self._outflow(
            mobility * flow(rise, c[near], c[far]) / self._distance
        )
        own, coupling = rate * self._fluid + 1 - self._fluid, 0 * c
        for slot, (wall, reach, _) in enumerate(self._walls):
            tie, step = speed * reach * self._fluid, q * (self.applied[slot] - psi)
            level = constant(wall.reservoirs[index])
            residual += tie * flow(step, c, level)
            own, coupling = (
                own + tie * _bernoulli(step),
                coupling + q * tie * carriers(step, c, level),
            )
            self.currents[slot] -= q * (tie * flow(step, c, level)).sum() * self._cell_volume
        drift = fipy.FaceVariable(
            mesh=self._mesh,
            rank=1,
            value=mobility * rise / self._distance * self._mesh._orientedFaceNormals,
        )
        spread = mobility * (_bernoulli(rise) + rise / 2)
        conduction = q * mobility * carriers(rise, c[near], c[far])
        return (
            _LocalTerm(self._cells(own), var=change)
            - fipy.DiffusionTerm(self._faces(spread), var=change)
            - fipy.CentralDifferenceConvectionTerm(drift, var=change)
            - fipy.DiffusionTerm(self._faces(conduction), var=shift)
            + _LocalTerm(self._cells(coupling), var=shift)
            + self._cells(residual)
        )

    def _poisson_equation(self) -> Any:
        psi, shift, free = self.psi, self._changes[-1], ~self._conductor
        residual = self._outflow(self._kappa * (psi[self._near] - psi[self._far]) / self._distance)
        residual -= self._fixed + sum(
            i.valence * c for i, c in zip(self._model.ions, self.c, strict=True)
        )
        own = 1e20 * self._conductor
        for applied, (_, reach, kappa) in zip(self.applied, self._walls, strict=True):
            residual, own = residual + reach * kappa * (psi - applied), own + reach * kappa
        equation = _LocalTerm(self._cells(own), var=shift) + self._cells(residual * free)
        equation -= fipy.DiffusionTerm(self._faces(self._kappa), var=shift)
        for ion, change in zip(self._model.ions, self._changes, strict=False):
            equation -= _LocalTerm(ion.valence, var=change)
        return equation

    def solve(self, start: list[Any], rate: float, tolerance: float) -> None:
        """A backward Euler step of length 1 / rate from `start`; a rate of 0 is a steady solve."""
        for _ in range(_MOST_NEWTON_STEPS):
            self.currents = [0.0] * len(self._walls)
            system = self._poisson_equation()
            for index, old in enumerate(start):
                system &= self._ion_equation(index, old, rate)
            for change in self._changes:
                change.value = 0.0
            system.solve(solver=LinearLUSolver(tolerance=1e-12, criterion="RHS", iterations=2))
            *changes, shift = (change.value for change in self._changes)
            size = abs(shift * self._fluid).max()
            # Logarithmic damping and positive updates, as device simulators use.
            damped = np.where(abs(shift) > 1, np.sign(shift) * np.log1p(abs(shift)), shift)
            self.psi = self.psi + np.where(self._fluid, damped, shift)
            self.c = [np.maximum(c + d, c / 100) for c, d in zip(self.c, changes, strict=True)]
            if size < tolerance:
                return
        raise RuntimeError("Newton's method did not converge in FiPy")
