"""A model laid out on a domain: everything that the equations are built from."""

import math

import numpy as np

from gpu_pnp.backends.base import Array, Backend, HostArray
from gpu_pnp.case.faults import Faults
from gpu_pnp.case.model import Model
from gpu_pnp.equations.coefficients import GridSpecies
from gpu_pnp.equations.contacts import (
    Contact,
    crossed_solid_contact,
    electrode_contact,
    solid_contact,
    wall_contact,
)
from gpu_pnp.equations.electrostatics import Electrostatics
from gpu_pnp.equations.flows import FlowAccount, SurfaceReaction
from gpu_pnp.equations.kinetics import ReactionTerm
from gpu_pnp.equations.neutral_faces import NeutralFaces
from gpu_pnp.equations.openings import Bath
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.surfaces import Surface, Surroundings
from gpu_pnp.equations.tolerances import Tolerances
from gpu_pnp.equations.transport import Transport
from gpu_pnp.grid.cache import GeometryCache
from gpu_pnp.grid.charged_surface import ChargedSurface
from gpu_pnp.grid.domain import Call, Domain
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.materials import MASK, crossed_bodies
from gpu_pnp.grid.mesh import Mesh
from gpu_pnp.grid.pores import Pores
from gpu_pnp.grid.replays import Replays
from gpu_pnp.linear.system import StoppingCriterion
from gpu_pnp.parallel.communicator import Communicator


class Problem:
    """A model's coefficients, boundaries and operators on one domain. It holds no state."""

    def __init__(
        self,
        model: Model,
        backend: Backend,
        ranks: Communicator,
        cache: GeometryCache | None = None,
    ) -> None:
        def lay_out() -> Geometry:
            return Geometry(Domain(backend, ranks, model.settings.dtype, Mesh.of(model)), model)

        self.model, self.tolerances = model, Tolerances(model.settings)
        (cache := cache or GeometryCache()).move_to(model)
        self.geometry = geometry = cache.with_shape("geometry", lay_out)
        self.domain, self.mesh = geometry.domain, geometry.domain.mesh
        self.replays = Replays(self.domain, not model.has_timed_coefficients)
        self.electrostatics = Electrostatics(geometry, model, cache)
        self.terminals = self.electrostatics.terminals
        baths = [Bath(self.domain, model, wall) for wall in self.electrostatics.walls]
        self.species: list[GridSpecies] = []
        faults = Faults()
        for index, ion in enumerate(model.ions):
            with faults.under(f"species.{ion.name}"):
                self.species.append(GridSpecies(geometry, model, index, baths))
        faults.raise_if_any()
        self.pores = cache.with_shape("pores", lambda: Pores(geometry))
        self.pores.replays = self.replays
        self.transport = Transport(geometry, model, self.pores)
        self.neutral_faces = NeutralFaces(geometry, model)
        labels = self.pores.count + (self.pores.count > 1)
        kappa, charge = self.electrostatics.permittivity, self.electrostatics.fixed_charge
        around = Surroundings(
            geometry,
            kappa,
            charge,
            self.terminals,
            self.species,
            self.tolerances,
            self.replays,
            labels,
        )
        self.surfaces = self.electrostatics.surfaces = [
            Surface(model, n, self._contact(n, cache), around) for n in model.active_places
        ]
        self.fluid_reactions = [
            ReactionTerm(geometry, model, number, self.species)
            for number, law in enumerate(model.reactions)
            if not law.places
        ]
        self.surface_reactions = [
            SurfaceReaction(each, n) for each in self.surfaces for n in range(len(each.laws))
        ]
        self.reactions: list[ReactionTerm | SurfaceReaction] = [
            *self.fluid_reactions,
            *self.surface_reactions,
        ]
        openings = [opening for each in self.species for opening in each.openings]
        self.flows = FlowAccount(self.domain, model, [*openings, *self.reactions], self.replays)
        self.criterion = StoppingCriterion(model.settings.rtol, model.settings.max_iterations)
        self.valences = np.array([ion.valence for ion in model.ions])

    def _contact(self, place: int, cache: GeometryCache) -> Contact:
        geometry, electrostatics, model = self.geometry, self.electrostatics, self.model
        if place < len(model.walls):
            return wall_contact(geometry, self.pores, electrostatics.walls[place])

        def measure() -> Contact:
            if (solid := place - len(model.terminals)) < 0:
                return electrode_contact(geometry, self.pores, electrostatics.electrodes[solid])
            kappa, number = electrostatics.permittivity, MASK + 1 + solid
            if number in crossed_bodies(model):
                return crossed_solid_contact(geometry, self.pores, number, kappa)
            charge = model.dielectrics[solid].surface_charge
            return solid_contact(
                geometry, self.pores, ChargedSurface(geometry, kappa, number, charge)
            )

        return cache.with_permittivity(f"contact {place - len(model.walls)}", measure)

    def new_state(self) -> State:
        shapes = [(s.layout.unknowns + s.layout.outputs, s.nodes.count) for s in self.surfaces]
        return State(self.domain, self.model, shapes)

    def solve_surfaces(self, state: State, at: Conditions) -> float:
        """Solves the nodes of `state` for its cells. Returns the error that is left, in kT."""
        return max((each.solve(state, at) for each in self.surfaces), default=0.0)

    def contents(self, density: Array) -> HostArray:
        """Returns the amount in each pore, in the mesh's unit volume."""
        return self.pores.all_products([(density, self.geometry.fluid)])[0]  # type: ignore[no-any-return]

    def bulk_concentrations(self, initial: State) -> HostArray:
        """Returns each species' in its richest reservoir, or else its mean at the start."""
        found = []
        for species, density in zip(self.species, initial.densities, strict=True):
            if species.reservoirs:
                baths = [(r.concentration.at(0.0), r.terminal.box) for r in species.reservoirs]
                calls = [Call("statistics", {"x": values}, box) for values, box in baths]
                found.append(max(totals[3] for totals in self.domain.measure_all(calls)))
            else:
                found.append(self.contents(density).sum() / self.geometry.fluid_volume)
        return np.maximum(found, 0.0)

    def weighted_sum(self, state: State, weights: list[float], out: Array) -> None:
        terms = zip(weights, state.densities, strict=True)
        self.domain.combine(out, *[(weight, c) for weight, c in terms if weight])

    def packing(self, state: State, out: Array, margin: float = 0.0) -> None:
        self.weighted_sum(state, [each.volume * (1 + margin) for each in self.species], out)

    def _largest_over_kappa(self, field: Array) -> float:
        kappa = self.electrostatics.kappa
        if isinstance(kappa, float):
            return self.domain.statistics(field).most / kappa
        own = self.domain.own(field)
        own /= self.domain.backend.xp.maximum(
            self.domain.own(kappa), self.electrostatics.least_kappa
        )
        return self.domain.statistics(field).most

    def relaxation_time(self, state: State, time: float) -> float:
        """Returns the shortest kappa / sum(q^2 D c) in any cell."""
        with self.domain.work.borrow() as (field,):
            field.fill(0)
            for each in self.species:
                diffusivity, density = each.diffusivity.at(time), state[each.block]
                self.domain.multiplying(field, diffusivity, density, field, each.valence**2)()
            if self.model.has_cut_cells:  # A sliver holds too few ions to set the pace.
                self.geometry.weigh(field)
                self.domain.multiplying(field, field, self.geometry.measures.inverse_volumes)()
            rate = self._largest_over_kappa(field)
        return 1 / rate if rate > 0 else math.inf

    def debye_length(self, state: State) -> float:
        """Returns the shortest sqrt(kappa / sum(q^2 c)) in any cell."""
        with self.domain.work.borrow() as (field,):
            self.weighted_sum(state, list(self.valences**2), field)
            screening = self._largest_over_kappa(field)
        return screening**-0.5 if screening > 0 else math.inf

    @property
    def cell_diffusion_time(self) -> float:
        fastest = max(each.fastest for each in self.species)
        return self.mesh.narrowest**2 / fastest if fastest > 0 else math.inf
