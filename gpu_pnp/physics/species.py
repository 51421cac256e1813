"""One species' coefficients and openings on the grid."""

from collections.abc import Sequence

from gpu_pnp.case.faults import Faults
from gpu_pnp.case.model import Model
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.laplacian import laplacian_axes
from gpu_pnp.grid.sampling import Sampled
from gpu_pnp.physics.openings import Bath, GivenFlux, Opening, Reservoir
from gpu_pnp.physics.terminals import WallTerminal


class GridSpecies:
    """D, the excess potential and the source of one species, and the walls that it crosses."""

    def __init__(
        self,
        geometry: Geometry,
        model: Model,
        index: int,
        walls: Sequence[tuple[WallTerminal, Bath]],
    ) -> None:
        domain, ion = geometry.domain, model.ions[index]
        self.index, self.name, self.valence, self.volume = index, ion.name, ion.valence, ion.volume
        self.closed, self.reacts = model.is_closed(index), index in model.reacting
        self.has_source = ion.source.constant != 0
        where, fluid, faults = geometry.centres, geometry.fluid, Faults()
        with faults.under(ion.diffusivity.key):
            self.diffusivity = Sampled(ion.diffusivity, where, fluid)
        with faults.under(ion.excess.key):
            self.excess = Sampled(ion.excess, where, fluid)
        with faults.under(ion.source.key):
            self.source = Sampled(ion.source, where, fluid, self.has_source and geometry.has_solids)
        faults.raise_if_any()

        diffusivity = self.diffusivity.at(0.0)
        self.fastest = self.slowest = self.mean_diffusivity = diffusivity
        if not isinstance(diffusivity, float):
            extent = domain.statistics(diffusivity)
            self.fastest, self.mean_diffusivity = extent.most, extent.total / geometry.fluid_cells
            self.slowest = extent.least
            if geometry.has_solids:
                with domain.work.borrow() as (wet,):
                    wet[...] = domain.backend.xp.where(fluid, diffusivity, extent.most)
                    self.slowest = domain.statistics(wet).least

        self.can_move = self.fastest > 0 or ion.diffusivity.timed
        self.reservoirs = [
            Reservoir(domain, model, terminal, slot, index, bath)
            for slot, (terminal, bath) in enumerate(walls)
            if index in terminal.wall.reservoirs
        ]
        self.given_fluxes = [
            GivenFlux(domain, terminal, slot, index)
            for slot, (terminal, _) in enumerate(walls)
            if index in terminal.wall.fluxes
        ]
        self.openings: list[Opening] = [*self.given_fluxes, *self.reservoirs]
        # A reservoir without a potential passes any current, and so barely holds the ions' level.
        walls_met = [each.terminal.wall for each in self.reservoirs if self.valence]
        self.loose_walls = [wall.name for wall in walls_met if wall.potential is None]
        self.axes = laplacian_axes(
            domain.mesh, {r.terminal.wall.name: 0.0 for r in self.reservoirs}
        )
