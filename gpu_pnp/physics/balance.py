"""Makes each pore's equations add up exactly, whatever error the linear solve left."""

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.pores import Pores
from gpu_pnp.physics.species import GridSpecies


def known_or(kept: HostArray | None, summed: HostArray) -> HostArray:
    """Over a very long step, fluxes that balance add nothing to a pore's sum but rounding."""
    return summed if kept is None else np.where(np.isnan(kept), summed, kept)


class MassBalance:
    """Summed over a pore the face terms cancel, which leaves sum(diagonal g) = sum(rhs)."""

    def __init__(self, geometry: Geometry, pores: Pores, diagonal: Array) -> None:
        self._domain, self._fluid = geometry.domain, geometry.fluid
        self._pores, self._diagonal = pores, diagonal
        self._kept: dict[int, HostArray] = {}

    def record_mass(self, species: GridSpecies, density: Array) -> None:
        """Note a closed species' mass, so that round-off cannot build up over many steps."""
        if species.closed:
            self._kept[species.index] = self.contents(density)

    def contents(self, density: Array) -> HostArray:
        """Per pore, in the mesh's unit volume."""
        with self._domain.work.borrow() as (amounts,):
            self._domain.launch(
                "multiply_add", out=amounts, base=0.0, scale=1.0, x=density, y=self._fluid
            )
            return self._pores.totals(amounts)

    def deflate(self, rhs: Array, g: Array, kept: HostArray | None) -> None:
        """Solve exactly for a constant in each pore.

        Coarse multigrid cells span several pores and leak constants into them, which in a long
        step leave almost no residual.
        """
        wanted, held = self._pores.sums(rhs, self._diagonal, g)
        wanted, capacity = known_or(kept, wanted), self._pores.totals(self._diagonal)
        self._pores.adjust(g, 1.0, (wanted - held) / np.where(capacity > 0, capacity, np.inf))

    def restore(self, species: GridSpecies, storage: float, sums: HostArray, g: Array) -> float:
        """Scale g, given both sides of each pore's balance. Returns the factor still due."""
        wanted, held = sums
        if species.index in self._kept:
            kept = storage * self._kept[species.index]
            wanted = np.where(abs(wanted - kept) <= 64 * self._domain.epsilon * kept, kept, wanted)
        # A negative balance is a sink that is too strong; it is left to show as negative c.
        usable = (wanted >= 0) & (held > 0)
        factors = np.where(usable, wanted / np.where(usable, held, 1), 1.0)
        if self._pores.count == 1:
            return float(factors[0])
        self._pores.adjust(g, factors, 0.0)
        return 1.0
