"""Where the cells are, and how large."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.model import Model


def padded(values: Sequence[Any], filler: Any) -> tuple[Any, ...]:
    """Per-axis values for the three axes of a box."""
    return (filler,) * (3 - len(values)) + tuple(values)


@dataclass(frozen=True)
class Mesh:
    """A cell-centred tensor grid. Equations on it are written per unit of cell volume."""

    cells: tuple[int, ...]
    size: tuple[float, ...]
    origin: tuple[float, ...]
    periodic: tuple[bool, ...]
    widths: tuple[float, ...]

    @staticmethod
    def of(model: Model) -> "Mesh":
        grid = model.grid
        widths = tuple(length / n for length, n in zip(grid.size, grid.cells, strict=True))
        return Mesh(grid.cells, grid.size, grid.origin, model.periodic, widths)

    @property
    def axes(self) -> str:
        return "xyz"[: len(self.cells)]

    def centres(self, axis: int) -> HostArray:
        return self.origin[axis] + (np.arange(self.cells[axis]) + 0.5) * self.widths[axis]

    def faces(self, axis: int) -> HostArray:
        return self.origin[axis] + np.linspace(0, self.size[axis], self.cells[axis] + 1)

    def integral(self, total: Any) -> Any:
        """The integral over the box of a density whose sum over the cells is `total`."""
        return math.prod(self.widths) * total

    @property
    def couplings(self) -> tuple[float, ...]:
        """Per axis of a box: a face's area, over the distance across it and the cell's volume."""
        return padded([h**-2 for h in self.widths], 0.0)

    @property
    def inverse_distances(self) -> tuple[float, ...]:
        return padded([1 / h for h in self.widths], 0.0)

    @property
    def narrowest(self) -> float:
        return min(self.widths)

    def widest(self, axes: Iterable[int]) -> float:
        """Along those of `axes` that have more than one cell."""
        return max((self.widths[axis] for axis in axes if self.cells[axis] > 1), default=0.0)
