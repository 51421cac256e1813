"""Solves one species' balance while S is held fixed. This is the paper's step.

The solve is for g = c exp(S), in which the operator is symmetric and positive definite. Two
projections make the result non-negative and conservative at any tolerance. The first is a sweep
that only adds non-negative terms. The second scales each pore so that its equations add up.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.case.model import Model
from gpu_pnp.case.schema import MEANS
from gpu_pnp.equations.coefficients import GridSpecies
from gpu_pnp.equations.state import Conditions, State, Storage
from gpu_pnp.equations.tolerances import Tolerances
from gpu_pnp.equations.transport_solvers import TransportSolvers
from gpu_pnp.errors import Breakdown, SolverError, error_context
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.pores import Pores
from gpu_pnp.linear.system import NotConverged, Operator, StoppingCriterion

_RESTARTS = 6  # of CG, when its own residual has drifted from the true one
_MOST_SWEEPS = 100


class Guess(NamedTuple):
    """The starting guess c + extrapolation (c - before)."""

    density: Array
    before: Array
    extrapolation: float = 0.0


class Assembled(NamedTuple):
    """One species' linear system, whose matrix is `Transport.operator`."""

    species: GridSpecies
    storage: Storage
    dt: float
    rhs: Array
    reference_norm: float | None  # for its residuals; None stands for the norm of `rhs`
    energy_range: float
    in_range: bool  # If it is not, the operator is that of S = 0, and g is c.


class TransportOutcome(NamedTuple):
    """What one species' solve cost, and how well it balances."""

    iterations: int
    imbalance: float = 0.0  # the cells' residuals beyond round-off, added without signs, per time


def _known_or(totals: HostArray | None, summed: HostArray) -> HostArray:
    """Counted totals are preferred, so that round-off does not build up over many steps."""
    return summed if totals is None else np.where(np.isnan(totals), summed, totals)


class Transport:
    """storage (c - c_previous) = dt (div(D exp(-S) grad(c exp(S))) + source)"""

    def __init__(self, geometry: Geometry, model: Model, pores: Pores) -> None:
        self._geometry, self._mean, self._pores = geometry, model.settings.mean, pores
        self._domain = domain = geometry.domain
        self._tolerances = Tolerances(model.settings)
        axes = frozenset(domain.x_axis + wall.axis for wall in model.walls if wall.reservoirs)
        self.operator = Operator(domain.field(), domain.faces(), axes, geometry.barriers)
        self.operator.row_scale = geometry.measures.inverse_volumes
        self.solvers = TransportSolvers(geometry, self.operator, model.settings.preconditioner)
        # exp(-S) is the diagonal itself, unless there are reservoirs, volumes or a steady solve.
        self.boltzmann = domain.field() if axes or not geometry.is_whole else self.operator.diagonal

    def idle(self) -> AbstractContextManager[None]:
        """While nothing is solved, exp(-S) serves as a work array."""
        is_apart = self.boltzmann is not self.operator.diagonal
        return self._domain.work.including(self.boltzmann) if is_apart else nullcontext()

    @contextmanager
    def _right_side(self, species: GridSpecies, at: Conditions) -> Iterator[Array]:
        storage = at.storage_of(species.index)
        if species.closed and storage.is_one and self._geometry.is_whole:
            yield at.start[species.block]
            return
        with self._domain.work.borrow() as (rhs,):
            species.constant_terms(at, storage.field, rhs)
            yield rhs

    def assemble(
        self, species: GridSpecies, state: State, at: Conditions, guess: Guess, rhs: Array
    ) -> Assembled:
        """Builds the operator, adds the reservoirs to `rhs`, and puts the guess of g in `state`."""
        domain, operator, storage = self._domain, self.operator, at.storage_of(species.index)
        if not storage.is_one and self.boltzmann is operator.diagonal:
            self.boltzmann = domain.field()
        for call in (each.evaluating(state, at) for each in species.reservoirs):
            domain.launch(call.kernel, call.box, **call.arguments)
        with domain.work.borrow() as (energy,):
            least, most = species.potential_energy(state, at.time, energy)
            in_range = 0 <= most - least <= self._tolerances.energy_span
            if not in_range:
                energy.fill(0)
            given = {**operator.arguments, "energy": energy, "slotboom": state[species.block]}
            given |= {"guess": guess.density, "guess_before": guess.before}
            given |= {"extrapolation": guess.extrapolation}
            given["shift"] = (least + most) / 2 if in_range else 0.0
            scale = [at.dt * coupling for coupling in domain.mesh.couplings]
            if self._is_uniform(species, most - least):
                scale = [each * species.diffusivity.at(at.time) for each in scale]
                domain.launch("assemble_uniform", **given, scale=scale)
            else:
                given |= {"boltzmann": self.boltzmann, "storage": storage.field}
                domain.launch("assemble", **given, **species.medium(at.time), scale=scale)
        operator.bulk, operator.bulk_scale = self.boltzmann, storage.weight
        operator.bulk_weight = 1.0 if self._geometry.is_whole else self._geometry.fluid
        domain.exchange(operator.weights[domain.x_axis])
        norm = self._add_reservoirs(species, storage, rhs) if species.reservoirs else None
        return Assembled(species, storage, at.dt, rhs, norm, most - least, in_range)

    def _is_uniform(self, species: GridSpecies, span: float) -> bool:
        """Returns whether the quicker kernel, `assemble_uniform`, will do."""
        return (
            self.boltzmann is self.operator.diagonal
            and not self._geometry.has_solids
            and species.diffusivity.sampler.constant is not None
            and MEANS[self._mean] == "entropic"
            and 0 <= span <= self._tolerances.energy_span / 2
        )

    def _add_reservoirs(self, species: GridSpecies, storage: Storage, rhs: Array) -> float:
        """Returns a norm for residuals. It leaves out the supply, which grows as dt / h^2."""
        with self._domain.work.borrow(not isinstance(self.operator.row_scale, float)) as scaled:
            for field in scaled:
                self._domain.multiplying(field, rhs, self.operator.row_scale)()
            squares = self._domain.statistics(scaled[0] if scaled else rhs).squares
        for each in species.reservoirs:
            each.terminal.add_to(self.operator.diagonal, each.drain, 1.0, self.boltzmann)
            each.terminal.add_to(rhs, each.supply)
            squares += storage.weight**2 * each.squares
        return math.sqrt(squares)

    def advance(
        self,
        species: GridSpecies,
        state: State,
        at: Conditions,
        guess: Guess,
        criterion: StoppingCriterion,
        any_span: bool = False,
    ) -> TransportOutcome:
        """Moves the species from `at.previous` to `state`, in the field of `state`.

        With an infinite `loosest_reduction`, the guess is only projected. With `any_span`, S may
        span more than exp(-S) can carry.
        """
        out = state[species.block]
        with self._right_side(species, at) as rhs:
            system = self.assemble(species, state, at, guess, rhs)
            if not system.in_range:
                if not (any_span and math.isfinite(system.energy_range)):
                    raise self._out_of_range(system)
                return self._sweep_densities(system, state, at.time, criterion)
            if (at_rest := system.storage.at_equilibrium) is None or not at_rest.all():
                return self._solve(system, criterion, out)
            with self._domain.work.borrow() as (uniform,):
                uniform.fill(1)
                sums = np.array([self._pores.totals(f) for f in (rhs, self.operator.diagonal)])
                self._project_mass(system, sums, uniform, out)
            return TransportOutcome(0)

    def _solve(self, system: Assembled, criterion: StoppingCriterion, g: Array) -> TransportOutcome:
        """The last projection turns g into c."""
        domain, rhs, pores = self._domain, system.rhs, self._pores
        set_aside: HostArray | float = 0.0
        if (at_rest := system.storage.at_equilibrium) is not None:  # These pores need no solve.
            set_aside = pores.totals(rhs) * at_rest
            for field in (rhs, g):
                pores.adjust(field, 1 - at_rest, 0.0)
        criterion, iterations = replace(criterion, reference_norm=system.reference_norm), 0
        given = {**self.operator.with_norm, "rhs": rhs, "rounding": self._tolerances.cell_rounding}
        for _ in range(_RESTARTS):
            threshold = math.inf
            if criterion.loosest_reduction < math.inf:
                left = replace(criterion, max_iterations=criterion.max_iterations - iterations)
                spent, threshold = self._iterate(system, left, g)
                iterations += spent
            with domain.work.borrow() as (swept,):
                *totals, squares, gross, excess = domain.measure(
                    "positivity_sweep", **given, slotboom=g, out=swept
                )
                round_off = self._tolerances.sum_rounding * math.sqrt(gross)
                if not math.sqrt(squares) <= threshold + round_off:
                    continue
                sums = np.array(totals)[:, None]
                if pores.count > 1:
                    if at_rest is not None:
                        pores.adjust(swept, 1 - at_rest, at_rest)
                    sums = pores.sums(rhs, self.operator.diagonal, swept)
                    sums[0] += set_aside
                self._project_mass(system, sums, swept, g)
            return TransportOutcome(iterations, domain.mesh.integral(excess) / system.dt)
        raise NotConverged(
            f"round-off keeps the solve for {system.species.name} from converging, with its energy "
            f"spanning {system.energy_range:.4g} kT. Try a smaller time.dt or a finer grid."
        )

    def _iterate(
        self, system: Assembled, criterion: StoppingCriterion, g: Array
    ) -> tuple[int, float]:
        """Returns the iterations, and how large the true residual may be."""
        species, storage, pores = system.species, system.storage, self._pores
        name = self.solvers.choose(species, system.dt / storage.weight, system.energy_range)
        solver = self.solvers.prepare(name, species, storage.weight, system.dt, system.energy_range)
        with error_context(f"for {species.name}"):
            done = solver.solve(system.rhs, g, criterion)
        is_driven = storage.totals is not None and not species.closed
        if is_driven or (name == "multigrid" and pores.count > 1):
            # Coarse multigrid cells span several pores and leak constants into them. In a long step
            # those leave almost no residual, so each pore's constant is solved for exactly.
            wanted, held = pores.sums(system.rhs, self.operator.diagonal, g)
            capacity = pores.totals(self.operator.diagonal)
            missing = _known_or(storage.totals, wanted) - held
            pores.adjust(g, 1.0, missing / np.where(capacity > 0, capacity, np.inf))
        return done.iterations, done.drift * done.threshold

    def _sweep_densities(
        self, system: Assembled, state: State, time: float, criterion: StoppingCriterion
    ) -> TransportOutcome:
        """Takes Jacobi sweeps on c itself. They suit the short steps of so strong a field."""
        domain, goal, out = self._domain, None, state[system.species.block]
        given = {**self.operator.with_norm, "mean": self._mean, "rhs": system.rhs}
        given["rounding"] = self._tolerances.cell_rounding
        with domain.work.borrow(2) as (energy, swept):
            system.species.potential_energy(state, time, energy)
            for sweeps in range(_MOST_SWEEPS):  # noqa: B007
                *_, squares, _, excess = domain.measure(
                    "drift_sweep", **given, energy=energy, density=out, out=swept
                )
                goal = criterion.loosest_reduction**2 * squares if goal is None else goal
                if not (squares > goal and excess > 0):
                    break
                out[...] = swept
            sums = self._pores.sums(system.rhs, self.operator.diagonal, swept)
            self._project_mass(system, sums, swept, out)
        return TransportOutcome(sweeps, domain.mesh.integral(excess) / system.dt)

    def _project_mass(self, system: Assembled, sums: HostArray, g: Array, out: Array) -> None:
        """Scales g so that sum(diagonal g) = sum(rhs) in each pore, and leaves c in `out`."""
        wanted, held, name = _known_or(system.storage.totals, sums[0]), sums[1], system.species.name
        usable = (wanted >= 0) & (held > 0)  # A sink that is too strong is left to show in c.
        factors = np.where(usable, wanted / np.where(usable, held, 1), 1.0)
        if self._pores.count > 1:
            self._pores.adjust(g, factors, 0.0)
        factor = 1.0 if self._pores.count > 1 else float(factors[0])
        mass, deficit = self._domain.measure(
            "concentration", factor=factor, boltzmann=self.boltzmann, slotboom=g, out=out
        )
        if not math.isfinite(mass):
            raise Breakdown(f"the concentration of {name} overflowed or became NaN.")
        if deficit > 0:
            raise SolverError(
                f"{name} would become negative: its source or boundary flux takes more "
                "than a cell holds. Weaken the sink, or end the run sooner."
            )

    def _out_of_range(self, system: Assembled) -> SolverError:
        real = self._domain.real.name
        remedy = 'Use solver.dtype = "float64", or check' if real == "float32" else "Check"
        return SolverError(
            f"the energy of {system.species.name} spans {np.ceil(system.energy_range):.4g} kT "
            f"across the box, but {real} carries {self._tolerances.energy_span:g}. {remedy} the "
            "applied potentials, that the initial concentrations balance the fixed charge, and "
            "that dt is stable. A start far from neutral needs automatic steps, with a scheme "
            "other than semi-implicit."
        )
