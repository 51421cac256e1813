"""Which faces lie between neutral cells, in a model with thin layers. See `TiltedRates`."""

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.case.model import Model
from gpu_pnp.equations.state import State
from gpu_pnp.grid.geometry import Geometry

# The fade starts and ends at these distances between two centres, in Debye lengths.
_RESOLVED, _NEUTRAL = 2.0, 8.0


class NeutralFaces:
    """`fades` has a weight for the upper faces along each axis. At 0 the flux is the paper's."""

    def __init__(self, geometry: Geometry, model: Model) -> None:
        self._domain, self._model, self._floor = geometry.domain, model, 1.0
        self.is_used = False
        self._set([np.zeros(count) for count in self._domain.cells])

    def _set(self, fades: list[HostArray]) -> None:
        self.fades = self._domain.axis_tables(fades)

    def fade_in(self, kappa: float, strength: float) -> None:
        """Takes the Debye length from the bulk's ionic strength, sum(q^2 c)."""
        mesh, fades = self._domain.mesh, []
        for line in mesh.lines:
            widths = np.maximum(line.distances * np.sqrt(strength / kappa), _RESOLVED)
            along = np.minimum(np.log(widths / _RESOLVED) / np.log(_NEUTRAL / _RESOLVED), 1)
            fades.append(along**2 * (3 - 2 * along) * (line.cells > 1))
        self._set(fades)
        self.is_used, self._floor = any(each.any() for each in fades), kappa / max(mesh.size) ** 2

    def dilution(self, state: State, out: Array) -> None:
        """Sets `out` to 1 / sum(q^2 c). Ions too few to screen the whole box do not count."""
        ions = zip(self._model.ions, state.densities, strict=True)
        self._domain.combine(
            out, (self._floor, 1.0), *[(i.valence**2, c) for i, c in ions if i.valence]
        )
        self._domain.invert(out)
        self._domain.exchange(out)
