"""storage (c - c_start) = dt (div(D exp(-S) grad(c exp(S))) + source), with S given.

The solve is for g = c exp(S), in which the operator is symmetric positive definite. Two closing
stages make the result non-negative and conservative at any tolerance: a sweep that only adds
non-negative terms, and one factor per pore that restores the pore's balance.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, HostArray
from gpu_pnp.case.model import Model
from gpu_pnp.errors import SolverError, error_context
from gpu_pnp.linear.system import NotConverged, Operator, StoppingCriterion
from gpu_pnp.parallel.domain import Call
from gpu_pnp.physics.balance import MassBalance
from gpu_pnp.physics.geometry import Geometry
from gpu_pnp.physics.pores import Pores
from gpu_pnp.physics.preconditioning import TransportSolvers
from gpu_pnp.physics.species import GridSpecies

# exp(+-span / 2) must leave room for the concentrations and weights that multiply it.
LARGEST_SPAN = {"float64": 1200.0, "float32": 110.0}
_RESTARTS = 6


@dataclass(frozen=True)
class TimeStep:
    """storage (c - c_start) = dt (rate of change): backward Euler over dt / storage.

    A steady solve has a storage near zero.
    """

    dt: float
    storage: float = 1.0
    storage_field: FieldOrConstant = None  # used in place of `storage`, where pores differ
    at_equilibrium: HostArray | None = None  # per pore, 1 where g is known to be uniform


class Forces(NamedTuple):
    potential: Array
    crowding: FieldOrConstant
    time: float


class Guess(NamedTuple):
    """c + extrapolation (c - before)"""

    density: Array
    before: Array
    extrapolation: float = 0.0


class _System(NamedTuple):
    rhs: Array
    scale: float | None  # of its residuals; None for the norm of `rhs`
    energy_range: float


class TransportOutcome(NamedTuple):
    iterations: int
    accurate: bool  # whether the solve met rtol, and not just a looser criterion
    inflow: HostArray  # per terminal, as amount per time
    gross_flow: HostArray  # the two flows whose difference that is, added


class Transport:
    def __init__(self, geometry: Geometry, model: Model) -> None:
        self._geometry, self._model = geometry, model
        self._domain = domain = geometry.domain
        self.pores = Pores(geometry)
        axes = frozenset(domain.x_axis + wall.axis for wall in model.walls if wall.reservoirs)
        self.operator = Operator(domain.field(), domain.faces(), geometry.spacing, axes)
        self._boltzmann: Array = None
        self.balance = MassBalance(domain, self.pores, self.operator.diagonal)
        self._use_boltzmann(domain.field() if axes else self.operator.diagonal)

    def _use_boltzmann(self, array: Array) -> None:
        """exp(-S) is the diagonal itself, unless reservoirs or a steady solve change that."""
        self._boltzmann = self.operator.bulk = array
        asked = self._model.settings.preconditioner
        self.solvers = TransportSolvers(self._geometry, self.operator, array, asked)

    def potential_energy(self, species: GridSpecies, forces: Forces) -> tuple[Array, float, float]:
        """S in a scratch field, and its smallest and largest value."""
        out = self._domain.scratch("q")
        most, least = self._domain.measure(
            "potential_energy",
            valence=species.valence,
            potential=forces.potential,
            excess=species.excess.at(forces.time),
            crowding=forces.crowding,
            fluid=self._geometry.fluid,
            out=out,
        )
        return out, -least, most

    def assemble(
        self,
        species: GridSpecies,
        forces: Forces,
        time_step: TimeStep,
        start: Array,
        guess: Guess,
        g: Array,
    ) -> _System:
        domain, operator, time = self._domain, self.operator, forces.time
        storage = time_step.storage if time_step.storage_field is None else time_step.storage_field
        stored_whole = time_step.storage_field is None and time_step.storage == 1
        if not stored_whole and self._boltzmann is operator.diagonal:
            self._use_boltzmann(domain.field())
        rhs, scale = start, None
        if not (species.closed and stored_whole):
            rhs = domain.scratch("rhs")
            domain.launch("multiply_add", out=rhs, base=0.0, scale=1.0, x=storage, y=start)
            if species.has_source:
                domain.combine(rhs, (1.0, rhs), (time_step.dt, species.source.at(time)))

        energy, least, most = self.potential_energy(species, forces)
        medium = {
            "energy": energy,
            "diffusivity": species.diffusivity.at(time),
            "mean": self._model.settings.mean,
            "boltzmann": self._boltzmann,
            "fluid": self._geometry.fluid,
        }
        domain.launch(
            "assemble",
            **medium,
            **operator.arguments,
            shift=(least + most) / 2,
            storage=storage,
            scale=[time_step.dt * inverse for inverse in self._geometry.inverse_square_spacing],
            guess=guess.density,
            guess_before=guess.before,
            extrapolation=guess.extrapolation,
            slotboom=g,
        )
        operator.bulk_scale = time_step.storage
        domain.exchange(operator.weights[domain.x_axis])

        medium |= {"valence": species.valence, "potential": forces.potential}
        medium["excess"] = species.excess.at(time)
        given = len(species.openings) - len(species.reservoirs)
        for opening in species.openings[:given]:
            opening.connect(operator, rhs, time, time_step.dt, medium)
        if species.reservoirs:
            # A reservoir's supply grows with dt / h^2, and would make the tolerance meaningless.
            squares = domain.statistics(rhs).squares
            for reservoir in species.reservoirs:
                reservoir.connect(operator, rhs, time, time_step.dt, medium)
                squares += time_step.storage**2 * reservoir.level_squares
            scale = math.sqrt(squares)
        return _System(rhs, scale, most - least)

    def advance(
        self,
        species: GridSpecies,
        forces: Forces,
        time_step: TimeStep,
        start: Array,
        guess: Guess,
        criterion: StoppingCriterion,
        out: Array,
    ) -> TransportOutcome:
        """`out` may be one of the guess's arrays, but not `start`."""
        domain, swept = self._domain, self._domain.scratch("p")
        system = self.assemble(species, forces, time_step, start, guess, out)
        self._require_in_range(species, system.energy_range)
        if time_step.at_equilibrium is not None and time_step.at_equilibrium.all():
            swept.fill(1)
            iterations, accurate = 0, True
            sums = np.array(
                [self.pores.totals(each) for each in (system.rhs, self.operator.diagonal)]
            )
        else:
            iterations, accurate, sums = self._solve(
                species, time_step, system, criterion, out, swept
            )
        factor = self.balance.restore(species, time_step.storage, sums, swept)
        arguments = {
            "factor": factor,
            "boltzmann": self._boltzmann,
            "slotboom": swept,
            "out": out,
        }
        (mass, deficit), *flows = domain.measure_all(
            [Call("concentration", arguments), *(o.inflow_call(out) for o in species.openings)]
        )
        if not math.isfinite(mass):
            raise SolverError(f"the concentration of {species.name} overflowed or became NaN.")
        if deficit > 0:
            raise SolverError(
                f"{species.name} would become negative: its source or boundary flux takes more "
                "than a cell holds. Weaken the sink, or end the run sooner."
            )
        return TransportOutcome(iterations, accurate, *self.rates(species, flows, time_step.dt))

    def _solve(
        self,
        species: GridSpecies,
        time_step: TimeStep,
        system: _System,
        criterion: StoppingCriterion,
        g: Array,
        out: Array,
    ) -> tuple[int, bool, HostArray]:
        """Solves in g and leaves the swept result in `out`.

        Returns the iterations, whether rtol was met, and both sides of each pore's balance.
        """
        domain, rhs, pores = self._domain, system.rhs, self.pores
        name = self.solvers.choose(species, time_step.dt / time_step.storage, system.energy_range)
        solver = self.solvers.prepare(name, species, time_step.storage, time_step.dt)
        if time_step.at_equilibrium is not None:  # those pores sit the solve out
            set_aside = pores.totals(rhs) * time_step.at_equilibrium
            for field in (rhs, g):
                pores.adjust(field, 1 - time_step.at_equilibrium, 0.0)
        iterations = 0
        for _ in range(_RESTARTS):
            left = replace(
                criterion,
                reference_norm=system.scale,
                max_iterations=criterion.max_iterations - iterations,
            )
            with error_context(f"for {species.name}"):
                done = solver.solve(rhs, g, left)
            iterations += done.iterations
            if name == "multigrid" and pores.count > 1:
                self.balance.deflate(rhs, g)
            *sums, squares, gross = domain.measure(
                "positivity_sweep", **self.operator.arguments, rhs=rhs, slotboom=g, out=out
            )
            # CG's running residual can drift from the true one, so the true one decides.
            round_off = 64 * domain.epsilon * math.sqrt(gross)
            if math.sqrt(squares) <= 10 * done.threshold + round_off:
                break
        else:
            raise NotConverged(
                f"round-off keeps the solve for {species.name} from converging, with its energy "
                f"spanning {system.energy_range:.4g} kT. Try a smaller time.dt or a finer grid."
            )
        accurate = done.residual <= criterion.rtol * (
            done.rhs if system.scale is None else system.scale
        )
        if pores.count == 1:
            return iterations, accurate, np.array(sums)[:, None]
        if time_step.at_equilibrium is None:
            return iterations, accurate, pores.sums(rhs, self.operator.diagonal, out)
        pores.adjust(out, 1 - time_step.at_equilibrium, time_step.at_equilibrium)
        wanted, held = pores.sums(rhs, self.operator.diagonal, out)
        return iterations, accurate, np.array([wanted + set_aside, held])

    def _require_in_range(self, species: GridSpecies, span: float) -> None:
        real = self._domain.real.name
        if not 0 <= span <= LARGEST_SPAN[real]:
            remedy = 'Use solver.dtype = "float64", or check' if real == "float32" else "Check"
            raise SolverError(
                f"the energy of {species.name} spans {span:.4g} kT across the box, but {real} "
                f"carries {LARGEST_SPAN[real]:g}. {remedy} the applied potentials, that the "
                "initial concentrations balance the fixed charge, and that dt is stable."
            )

    def rates(
        self, species: GridSpecies, flows: list[list[float]], dt: float
    ) -> tuple[HostArray, HostArray]:
        rates = np.zeros((2, len(self._model.terminals)))
        for opening, flow in zip(species.openings, flows, strict=True):
            rates[:, opening.slot] = flow
        rates *= self._model.mesh.cell_volume / dt
        return rates[0], rates[1]
