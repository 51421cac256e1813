"""The second difference along one axis, and its eigenvectors."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.grid.mesh import Mesh

_FIXED = 2.0  # the end conductance of a value fixed on the face, half a cell away
MOST_DENSE_CELLS = 4096


@dataclass(frozen=True)
class Axis:
    """`low` and `high` tie the end cells to the walls, in units of 1 / spacing^2."""

    cells: int = 1
    spacing: float = 1.0
    periodic: bool = True
    low: float = 0.0
    high: float = 0.0

    @property
    def basis(self) -> str:
        if self.cells == 1:
            return "none"
        if self.periodic:
            return "fourier"
        return {(0.0, 0.0): "dct", (_FIXED, _FIXED): "dst"}.get((self.low, self.high), "dense")

    @property
    def coupling(self) -> float:
        return self.spacing**-2

    @cached_property
    def eigenvalues(self) -> HostArray:
        mode = np.arange(self.cells)
        if self.basis == "none":
            scaled = np.array([self.low + self.high])
        elif self.basis == "dense":
            # As a sum of squares, a tiny eigenvalue keeps its digits.
            vectors = self.eigenvectors
            scaled = (np.diff(vectors, axis=0) ** 2).sum(axis=0)
            scaled += self.low * vectors[0] ** 2 + self.high * vectors[-1] ** 2
        else:
            turns = {"fourier": 2 * mode, "dct": mode, "dst": mode + 1}[self.basis]
            scaled = 4 * np.sin(np.pi * turns / (2 * self.cells)) ** 2
        return scaled / self.spacing**2  # type: ignore[no-any-return]

    @cached_property
    def eigenvectors(self) -> HostArray:
        from scipy.linalg import eigh_tridiagonal

        diagonal = np.full(self.cells, 2.0)
        diagonal[0] += self.low - 1
        diagonal[-1] += self.high - 1
        return eigh_tridiagonal(diagonal, -np.ones(self.cells - 1))[1]  # type: ignore[no-any-return]


def _end_conductance(width: float, gap: float | None) -> float:
    """Half a cell and a gap in series, in units of 1 / width^2. With None nothing is fixed."""
    return 0.0 if gap is None else width / (width / 2 + gap)


def laplacian_axes(mesh: Mesh, gaps: Mapping[str, float]) -> tuple[Axis, ...]:
    """Of a uniform mesh. `gaps` names the walls with a fixed value, and how far beyond the face."""
    axes = zip(mesh.axes, mesh.cells, mesh.unit_widths, mesh.periodic, strict=True)
    return tuple(
        Axis(n, h, wraps, *(_end_conductance(h, gaps.get(f"{name}_{e}")) for e in ("low", "high")))
        for name, n, h, wraps in axes
    )
