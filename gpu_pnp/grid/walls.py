"""The faces on one side of the box."""

from typing import Any

import numpy as np

from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.laplacian import end_conductance
from gpu_pnp.grid.sampling import Locations


class WallFaces(Locations):
    """This rank's faces on a wall, the cells behind them, and the measures between the two."""

    def __init__(self, domain: Domain, axis: int, high: bool) -> None:
        super().__init__(domain, (axis, high))
        self._width = domain.mesh.widths[axis]
        indices = np.indices(self.shape)
        indices[axis] += high * (domain.shape[axis] - 1)
        self.cells = domain.stored_indices(*indices)

    def per_volume(self, per_area: Any) -> Any:
        return per_area / self._width

    def per_area(self, per_volume: Any) -> Any:
        return per_volume * self._width

    def conductance(self, gap: float | None) -> float:
        """Per volume, from the cell's centre to `gap` beyond the face."""
        return end_conductance(self._width, gap) / self._width**2

    def half_cell_conductance(self, coefficient: float) -> float:
        return 2 * coefficient / self._width**2

    @property
    def half_cell_resistance(self) -> float:
        return self._width**2 / 2
