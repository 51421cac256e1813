"""storage (c - c_start) = dt (div(D exp(-S) grad(c exp(S))) + source), with S given.

The solve is for g = c exp(S), in which the operator is symmetric positive definite. Two closing
stages make the result non-negative and conservative at any tolerance: a sweep that only adds
non-negative terms, and one factor per pore that restores the pore's balance.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, HostArray
from gpu_pnp.case.model import Model
from gpu_pnp.case.schema import MEANS
from gpu_pnp.errors import Breakdown, SolverError, error_context
from gpu_pnp.grid.domain import Call
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.pores import Pores
from gpu_pnp.linear.system import Convergence, NotConverged, Operator, StoppingCriterion
from gpu_pnp.physics.balance import MassBalance, known_or
from gpu_pnp.physics.preconditioning import TransportSolvers
from gpu_pnp.physics.species import GridSpecies

# exp(+-span / 2) must leave room for the concentrations and weights that multiply it.
LARGEST_SPAN = {"float64": 1200.0, "float32": 110.0}
_RESTARTS = 6
_MOST_SWEEPS = 100
_ROUNDINGS = 16  # in one cell's residual


@dataclass(frozen=True)
class TimeStep:
    """storage (c - c_start) = dt (rate of change): backward Euler over dt / storage.

    A steady solve has a storage near zero.
    """

    dt: float
    storage: float = 1.0
    storage_field: FieldOrConstant = None  # used in place of `storage`, where pores differ
    at_equilibrium: HostArray | None = None  # per pore, 1 where g is known to be uniform
    kept: HostArray | None = None  # per pore, the right side's sum if it is known, or NaN
    any_span: bool = False  # whether S may span more than exp(-S) can carry

    @property
    def is_plain(self) -> bool:
        return self.storage_field is None and self.storage == 1

    @property
    def is_timed(self) -> bool:
        """Whether it is a real step, and no part of a steady solve."""
        return self.is_plain and self.at_equilibrium is None


class Forces(NamedTuple):
    """S = valence potential + excess(time) + crowding"""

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
    reference_norm: float | None  # of its residuals; None for the norm of `rhs`
    energy_range: float
    in_range: bool  # if not, the operator is that of S = 0, and g is c


class TransportOutcome(NamedTuple):
    """What one species' solve cost, and what crossed the walls."""

    iterations: int
    imbalance: float  # the cells' residuals beyond round-off, added without signs, per time
    inflow: HostArray  # per terminal, as amount per time
    gross_flow: HostArray  # the two flows whose difference that is, added


class Transport:
    """storage (c - c_start) = dt (div(D exp(-S) grad(c exp(S))) + source), a species at a time."""

    def __init__(self, geometry: Geometry, model: Model, pores: Pores) -> None:
        self._geometry, self._model = geometry, model
        self._domain = domain = geometry.domain
        self.pores = pores
        axes = frozenset(domain.x_axis + wall.axis for wall in model.walls if wall.reservoirs)
        self.operator = Operator(domain.field(), domain.faces(), axes, geometry.barriers)
        self.operator.row_scale = geometry.measures.inverse_volumes
        self.balance = MassBalance(geometry, self.pores, self.operator.diagonal)
        self.solvers = TransportSolvers(geometry, self.operator, model.settings.preconditioner)
        # exp(-S) is the diagonal itself, but for reservoirs, volumes or a steady solve.
        self.boltzmann = domain.field() if axes or not geometry.is_whole else self.operator.diagonal

    def idle(self) -> AbstractContextManager[None]:
        """While nothing is solved, exp(-S) serves as a work array."""
        is_apart = self.boltzmann is not self.operator.diagonal
        return self._domain.work.including(self.boltzmann) if is_apart else nullcontext()

    def potential_energy(
        self, species: GridSpecies, forces: Forces, out: Array
    ) -> tuple[float, float]:
        """out = S. Returns its smallest and largest value."""
        most, least = self._domain.measure(
            "potential_energy",
            valence=species.valence,
            potential=forces.potential,
            excess=species.excess.at(forces.time),
            crowding=forces.crowding,
            fluid=self._geometry.fluid,
            out=out,
        )
        return -least, most

    @contextmanager
    def _right_side(
        self, species: GridSpecies, step: TimeStep, start: Array, time: float
    ) -> Iterator[Array]:
        if species.closed and step.is_plain and self._geometry.is_whole:
            yield start
            return
        domain = self._domain
        storage = step.storage if step.storage_field is None else step.storage_field
        with domain.work.borrow() as (rhs,):
            domain.launch("multiply_add", out=rhs, base=0.0, scale=1.0, x=storage, y=start)
            if species.has_source:
                domain.combine(rhs, (1.0, rhs), (step.dt, species.source.at(time)))
            self._geometry.weigh(rhs)
            yield rhs

    def assemble(
        self,
        species: GridSpecies,
        forces: Forces,
        step: TimeStep,
        guess: Guess,
        rhs: Array,
        g: Array,
    ) -> _System:
        """Builds the operator, adds the walls to `rhs`, and puts the guess in `g`."""
        domain, operator, time = self._domain, self.operator, forces.time
        if not step.is_plain and self.boltzmann is operator.diagonal:
            self.boltzmann = domain.field()
        with domain.work.borrow() as (energy,):
            least, most = self.potential_energy(species, forces, energy)
            in_range = 0 <= most - least <= LARGEST_SPAN[domain.real.name]
            if not in_range:
                energy.fill(0)
            medium = {
                "energy": energy,
                "diffusivity": species.diffusivity.at(time),
                "mean": self._model.settings.mean,
                "boltzmann": self.boltzmann,
            }
            shared = {
                **operator.arguments,
                "shift": (least + most) / 2 if in_range else 0.0,
                "guess": guess.density,
                "guess_before": guess.before,
                "extrapolation": guess.extrapolation,
                "slotboom": g,
            }
            scale = [step.dt * coupling for coupling in domain.mesh.couplings]
            if self._is_uniform(species, most - least):
                scale = [each * medium["diffusivity"] for each in scale]
                domain.launch("assemble_uniform", **shared, energy=energy, scale=scale)
            else:
                domain.launch(
                    "assemble",
                    **shared,
                    **medium,
                    fluid=self._geometry.fluid,
                    apertures=self._geometry.apertures,
                    storage=step.storage if step.storage_field is None else step.storage_field,
                    scale=scale,
                )
            operator.bulk, operator.bulk_scale = self.boltzmann, step.storage
            operator.bulk_weight = 1.0 if self._geometry.is_whole else self._geometry.fluid
            domain.exchange(operator.weights[domain.x_axis])
            if not in_range:
                self.potential_energy(species, forces, energy)
            medium |= {"valence": species.valence, "potential": forces.potential}
            medium["excess"] = species.excess.at(time)
            norm = self._add_walls(species, step, rhs, time, medium)
            return _System(rhs, norm, most - least, in_range)

    def _is_uniform(self, species: GridSpecies, span: float) -> bool:
        """Whether `assemble_uniform` will do."""
        return (
            self.boltzmann is self.operator.diagonal
            and not self._geometry.has_solids
            and species.diffusivity.sampler.constant is not None
            and MEANS[self._model.settings.mean] == "entropic"
            and 0 <= span <= LARGEST_SPAN[self._domain.real.name] / 2
        )

    def _add_walls(
        self,
        species: GridSpecies,
        step: TimeStep,
        rhs: Array,
        time: float,
        medium: dict[str, Array],
    ) -> float | None:
        """Returns the norm to hold residuals against, if that is not the norm of `rhs`."""
        for opening in species.given_fluxes:
            opening.connect(self.operator, rhs, time, step.dt, medium)
        if not species.reservoirs:
            return None
        # A reservoir's supply grows with dt / h^2, and would make the tolerance meaningless.
        squares = self._squared_norm(rhs)
        for reservoir in species.reservoirs:
            reservoir.connect(self.operator, rhs, time, step.dt, medium)
            squares += step.storage**2 * reservoir.level_squares
        return math.sqrt(squares)

    def _squared_norm(self, rhs: Array) -> float:
        domain, scale = self._domain, self.operator.row_scale
        if isinstance(scale, float):
            return domain.statistics(rhs).squares
        with domain.work.borrow() as (scaled,):
            domain.launch("multiply_add", out=scaled, base=0.0, scale=1.0, x=rhs, y=scale)
            return domain.statistics(scaled).squares

    def advance(
        self,
        species: GridSpecies,
        forces: Forces,
        step: TimeStep,
        start: Array,
        guess: Guess,
        criterion: StoppingCriterion,
        out: Array,
    ) -> TransportOutcome:
        """`out` may be one of the guess's arrays, but not `start`.

        With an infinite `loosest_reduction` the guess goes straight to the closing stages.
        """
        with self._right_side(species, step, start, forces.time) as rhs:
            system = self.assemble(species, forces, step, guess, rhs, out)
            if not system.in_range:
                if not (step.any_span and math.isfinite(system.energy_range)):
                    raise self._out_of_range(species, system.energy_range)
                return self._sweep_densities(species, forces, step, rhs, criterion, out)
            if step.at_equilibrium is None or not step.at_equilibrium.all():
                return self._solve(species, step, system, criterion, out)
            with self._domain.work.borrow() as (uniform,):
                uniform.fill(1)
                sums = np.array([self.pores.totals(each) for each in (rhs, self.operator.diagonal)])
                return TransportOutcome(0, 0.0, *self._close(species, step, sums, uniform, out))

    def _solve(
        self,
        species: GridSpecies,
        step: TimeStep,
        system: _System,
        criterion: StoppingCriterion,
        out: Array,
    ) -> TransportOutcome:
        """`out` holds g until the last stage turns it into c."""
        domain, rhs, pores = self._domain, system.rhs, self.pores
        set_aside: HostArray | float = 0.0
        if step.at_equilibrium is not None:  # those pores sit the solve out
            set_aside = pores.totals(rhs) * step.at_equilibrium
            for field in (rhs, out):
                pores.adjust(field, 1 - step.at_equilibrium, 0.0)
        criterion, iterations = replace(criterion, reference_norm=system.reference_norm), 0
        for _ in range(_RESTARTS):
            threshold = math.inf
            if criterion.loosest_reduction < math.inf:
                left = replace(criterion, max_iterations=criterion.max_iterations - iterations)
                done = self._iterate(species, step, system, left, out)
                iterations, threshold = iterations + done.iterations, done.drift * done.threshold
            with domain.work.borrow() as (swept,):
                *totals, squares, gross, excess = domain.measure(
                    "positivity_sweep",
                    **self.operator.with_norm,
                    rhs=rhs,
                    slotboom=out,
                    rounding=_ROUNDINGS * domain.epsilon,
                    out=swept,
                )
                # CG's running residual can drift from the true one, so the true one decides.
                round_off = 64 * domain.epsilon * math.sqrt(gross)
                if not math.sqrt(squares) <= threshold + round_off:
                    continue
                sums = np.array(totals)[:, None]
                if pores.count > 1:
                    if step.at_equilibrium is not None:
                        pores.adjust(swept, 1 - step.at_equilibrium, step.at_equilibrium)
                    sums = pores.sums(rhs, self.operator.diagonal, swept)
                    sums[0] += set_aside
                flows = self._close(species, step, sums, swept, out)
            return TransportOutcome(iterations, domain.mesh.integral(excess) / step.dt, *flows)
        raise NotConverged(
            f"round-off keeps the solve for {species.name} from converging, with its energy "
            f"spanning {system.energy_range:.4g} kT. Try a smaller time.dt or a finer grid."
        )

    def _iterate(
        self,
        species: GridSpecies,
        step: TimeStep,
        system: _System,
        criterion: StoppingCriterion,
        g: Array,
    ) -> Convergence:
        name = self.solvers.choose(species, step.dt / step.storage, system.energy_range)
        solver = self.solvers.prepare(name, species, step.storage, step.dt, system.energy_range)
        with error_context(f"for {species.name}"):
            done = solver.solve(system.rhs, g, criterion)
        is_driven = step.kept is not None and not species.closed
        if is_driven or (name == "multigrid" and self.pores.count > 1):
            self.balance.deflate(system.rhs, g, step.kept)
        return done

    def _sweep_densities(
        self,
        species: GridSpecies,
        forces: Forces,
        step: TimeStep,
        rhs: Array,
        criterion: StoppingCriterion,
        out: Array,
    ) -> TransportOutcome:
        """Jacobi sweeps on c, which suit the short steps that so strong a field calls for."""
        domain, goal = self._domain, None
        shared = {**self.operator.with_norm, "mean": self._model.settings.mean, "rhs": rhs}
        shared["rounding"] = _ROUNDINGS * domain.epsilon
        with domain.work.borrow(2) as (energy, swept):
            self.potential_energy(species, forces, energy)
            for sweeps in range(_MOST_SWEEPS):  # noqa: B007
                *_, squares, _, excess = domain.measure(
                    "drift_sweep", **shared, energy=energy, density=out, out=swept
                )
                goal = criterion.loosest_reduction**2 * squares if goal is None else goal
                if not (squares > goal and excess > 0):
                    break
                out[...] = swept
            sums = self.pores.sums(rhs, self.operator.diagonal, swept)
            flows = self._close(species, step, sums, swept, out)
        return TransportOutcome(sweeps, domain.mesh.integral(excess) / step.dt, *flows)

    def _close(
        self, species: GridSpecies, step: TimeStep, sums: HostArray, g: Array, out: Array
    ) -> tuple[HostArray, HostArray]:
        """Balances each pore, given both sides of its sum, and leaves c in `out`."""
        sums[0] = known_or(step.kept, sums[0])
        factor = self.balance.restore(species, step.storage, sums, g)
        arguments = {"factor": factor, "boltzmann": self.boltzmann, "slotboom": g, "out": out}
        (mass, deficit), *flows = self._domain.measure_all(
            [Call("concentration", arguments), *(o.inflow_call(out) for o in species.openings)]
        )
        if not math.isfinite(mass):
            raise Breakdown(f"the concentration of {species.name} overflowed or became NaN.")
        if deficit > 0:
            raise SolverError(
                f"{species.name} would become negative: its source or boundary flux takes more "
                "than a cell holds. Weaken the sink, or end the run sooner."
            )
        return self.rates(species, flows, step.dt)

    def _out_of_range(self, species: GridSpecies, span: float) -> SolverError:
        real = self._domain.real.name
        remedy = 'Use solver.dtype = "float64", or check' if real == "float32" else "Check"
        return SolverError(
            f"the energy of {species.name} spans {np.ceil(span):.4g} kT across the box, but {real} "
            f"carries {LARGEST_SPAN[real]:g}. {remedy} the applied potentials, that the "
            "initial concentrations balance the fixed charge, and that dt is stable. A start far "
            "from neutral needs automatic steps, with a scheme other than semi-implicit."
        )

    def rates(
        self, species: GridSpecies, flows: list[list[float]], dt: float
    ) -> tuple[HostArray, HostArray]:
        rates = np.zeros((2, len(self._model.terminals)))
        for opening, flow in zip(species.openings, flows, strict=True):
            rates[:, opening.slot] = flow
        rates *= self._domain.mesh.integral(1.0) / dt
        return rates[0], rates[1]
