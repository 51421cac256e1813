"""One species' coefficients and openings on the grid."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpu_pnp.backends.base import Array, FieldOrConstant
from gpu_pnp.case.faults import Faults
from gpu_pnp.case.model import Model
from gpu_pnp.equations.openings import Bath, GivenFlux, Opening, Reservoir
from gpu_pnp.equations.state import Conditions, State, species_block
from gpu_pnp.equations.vector import CROWDING
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.laplacian import laplacian_axes
from gpu_pnp.grid.sampling import Sampled


class GridSpecies:
    """D, the excess potential and the source of one species, and the walls that it crosses."""

    def __init__(self, geometry: Geometry, model: Model, index: int, baths: Sequence[Bath]) -> None:
        self._geometry, self._mean, self.block = geometry, model.settings.mean, species_block(index)
        domain, ion = geometry.domain, model.ions[index]
        self.index, self.name, self.valence, self.volume = index, ion.name, ion.valence, ion.volume
        self.closed, self.reacts = model.is_closed(index), index in model.exchanging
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
        inside = {"diffusivity": self.diffusivity, "excess": self.excess}
        self.reservoirs = [
            Reservoir(domain, model, bath, index, inside)
            for bath in baths
            if index in bath.concentrations
        ]
        terminals = [bath.terminal for bath in baths]
        self.given_fluxes = [GivenFlux(t, index) for t in terminals if index in t.wall.fluxes]
        self.openings: list[Opening] = [*self.given_fluxes, *self.reservoirs]
        self.is_supplied = self.has_source or bool(self.given_fluxes)
        walls = [each.terminal.wall for each in self.reservoirs]
        # A reservoir without a potential passes any current, so it barely fixes psi's offset.
        self.loose_walls = [wall.name for wall in walls if wall.potential is None and self.valence]
        self.axes = laplacian_axes(domain.mesh, {wall.name: 0.0 for wall in walls})

    def potential_energy(self, state: State, time: float, out: Array) -> tuple[float, float]:
        """Sets `out` to S = q psi + excess + crowding. Returns its least and its largest value."""
        terms = {"potential": state.potential, "excess": self.excess.at(time)}
        terms |= {"crowding": state[CROWDING], "fluid": self._geometry.fluid}
        most, least = self._geometry.domain.measure(
            "potential_energy", valence=self.valence, **terms, out=out
        )
        return -least, most

    def medium(self, time: float) -> dict[str, object]:
        """Returns what a kernel needs to find the mobility on each face."""
        geometry = {"fluid": self._geometry.fluid, "apertures": self._geometry.apertures}
        return geometry | {"diffusivity": self.diffusivity.at(time), "mean": self._mean}

    def linearise_faces(
        self, energy: Array, density: Array, at: Conditions, faces: Mapping[str, Any]
    ) -> None:
        """Fills `faces` with the flows over a step and their derivatives; see `face_response`."""
        domain = self._geometry.domain
        given = {"energy": energy, "density": density, "scale": domain.mesh.couplings}
        given["step"] = domain.step_length(at.dt)
        kernel = "tilted_face_response" if "tilts" in faces else "face_response"
        domain.launch(kernel, **given, **self.medium(at.time), **faces)

    def constant_terms(self, at: Conditions, storage: FieldOrConstant, out: Array) -> None:
        """Sets `out` to storage times the previous contents, plus the sources and given fluxes."""
        domain, previous = self._geometry.domain, at.previous[self.block] if at.previous else 0.0
        domain.multiplying(out, storage, previous)()
        if self.has_source:
            domain.combine(out, (1.0, out), (at.dt, self.source.at(at.time)))
        self._geometry.weigh(out)
        for opening in self.given_fluxes:
            opening.terminal.add_to(out, opening.rate(at.time), at.dt)
