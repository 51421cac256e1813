"""A model laid out on a domain: everything that the time schemes work with."""

import math

import numpy as np

from gpu_pnp.backends.base import Array, Backend
from gpu_pnp.case.faults import CaseError, Faults
from gpu_pnp.case.model import Model
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.mesh import Mesh
from gpu_pnp.grid.pores import Pores
from gpu_pnp.linear.system import StoppingCriterion
from gpu_pnp.parallel.communicator import Communicator
from gpu_pnp.physics.kept import Kept
from gpu_pnp.physics.kinetics import Kinetics
from gpu_pnp.physics.openings import Bath
from gpu_pnp.physics.poisson import ChargeImbalance, Poisson
from gpu_pnp.physics.species import GridSpecies
from gpu_pnp.physics.state import State
from gpu_pnp.physics.transport import Transport


class Problem:
    """The discrete Poisson-Nernst-Planck equations of a model. It holds no state of its own."""

    def __init__(
        self, model: Model, backend: Backend, communicator: Communicator, kept: Kept | None = None
    ) -> None:
        def lay_out() -> Geometry:
            return Geometry(
                Domain(backend, communicator, model.settings.dtype, Mesh.of(model)), model
            )

        self.model, kept = model, kept or Kept()
        kept.move_to(model)
        self.geometry = kept.with_shape("geometry", lay_out)
        self.domain, self.mesh = self.geometry.domain, self.geometry.domain.mesh
        self.poisson = Poisson(self.geometry, model, kept)
        walls = [(wall, Bath(self.domain, model, wall)) for wall in self.poisson.walls]
        self.species: list[GridSpecies] = []
        faults = Faults()
        for index, ion in enumerate(model.ions):
            with faults.under(f"species.{ion.name}"):
                self.species.append(GridSpecies(self.geometry, model, index, walls))
        faults.raise_if_any()
        self.transport = Transport(
            self.geometry, model, kept.with_shape("pores", lambda: Pores(self.geometry))
        )
        self.kinetics: Kinetics | None = None
        if model.reactions:
            self.kinetics = Kinetics(
                self.geometry, model, self.poisson, self.species, self.transport.pores
            )
        self.criterion = StoppingCriterion(model.settings.rtol, model.settings.max_iterations)
        self.valences = np.array([ion.valence for ion in model.ions])

    def new_state(self) -> State:
        return State(self.domain, self.valences.tolist(), self.model.crowded)

    def initial_densities(self) -> State:
        """The initial state, but with a potential of zero."""
        state, faults = self.new_state(), Faults()
        for ion, density in zip(self.model.ions, state.densities, strict=True):
            with faults.under(ion.initial.key):
                self.geometry.centres.sample(ion.initial, 0.0, density, self.geometry.fluid)
        faults.raise_if_any()
        for species, density in zip(self.species, state.densities, strict=True):
            self.transport.balance.record_mass(species, density)
        if self.model.crowded:
            self.packing(state, state.crowding)
            if (most := self.domain.statistics(state.crowding).most) >= 1:
                problem = f"the initial ions fill {most:.3g} of the volume; it must stay below 1."
                raise CaseError([("species.*.volume", problem)])
            own = self.domain.own(state.crowding)
            own[...] = -self.domain.backend.xp.log1p(-own)
        try:
            self.poisson.require_neutral(state.densities, 0.0)
        except ChargeImbalance as error:
            raise CaseError([("medium", str(error))]) from None
        return state

    def initial_state(self) -> State:
        state = self.initial_densities()
        self.poisson.solve(state.densities, 0.0, state.potential, state.potential)
        return state

    def weighted_sum(self, state: State, weights: list[float], out: Array) -> None:
        terms = zip(weights, state.densities, strict=True)
        self.domain.combine(out, *[(weight, c) for weight, c in terms if weight])

    def packing(self, state: State, out: Array, margin: float = 0.0) -> None:
        self.weighted_sum(state, [each.volume * (1 + margin) for each in self.species], out)

    def conductivity(self, state: State, weights: list[float], time: float, out: Array) -> None:
        """out = sum weight D c"""
        base: Array = 0.0
        for species, weight, density in zip(self.species, weights, state.densities, strict=True):
            diffusivity = species.diffusivity.at(time)
            self.domain.launch(
                "multiply_add", out=out, base=base, scale=weight, x=diffusivity, y=density
            )
            base = out

    def _largest_over_kappa(self, field: Array) -> float:
        kappa = self.poisson.kappa
        if isinstance(kappa, float):
            return self.domain.statistics(field).most / kappa
        own = self.domain.own(field)
        own /= self.domain.backend.xp.maximum(self.domain.own(kappa), self.poisson.least_kappa)
        return self.domain.statistics(field).most

    def relaxation_time(self, state: State, time: float) -> float:
        """The shortest kappa / sum(q^2 D c) in any cell."""
        with self.domain.work.borrow() as (field,):
            self.conductivity(state, list(self.valences**2), time, field)
            if self.model.has_cut_cells:  # a sliver holds too few ions to set the pace
                self.geometry.weigh(field)
                inverse = self.geometry.measures.inverse_volumes
                self.domain.launch(
                    "multiply_add", out=field, base=0.0, scale=1.0, x=field, y=inverse
                )
            rate = self._largest_over_kappa(field)
        return 1 / rate if rate > 0 else math.inf

    def debye_length(self, state: State) -> float:
        """The shortest sqrt(kappa / sum(q^2 c)) in any cell."""
        with self.domain.work.borrow() as (field,):
            self.weighted_sum(state, list(self.valences**2), field)
            screening = self._largest_over_kappa(field)
        return screening**-0.5 if screening > 0 else math.inf

    @property
    def cell_diffusion_time(self) -> float:
        fastest = max(each.fastest for each in self.species)
        return self.mesh.narrowest**2 / fastest if fastest > 0 else math.inf
