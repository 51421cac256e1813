"""Newton's nonlinear preconditioner: the positivity and mass projections of every species.

They hold however far the iteration has got. A species that does not react passes through a
transport solve, which iterates only if Newton's steps leave it unbalanced. The reacting ones are
scaled pore by pore, so that every conserved combination of them adds up.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.equations.coefficients import GridSpecies
from gpu_pnp.equations.equation import Linearisation
from gpu_pnp.equations.flows import Amounts, Flows
from gpu_pnp.equations.reacting_pores import ReactingPores
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.system import System
from gpu_pnp.equations.transport import Guess
from gpu_pnp.equations.vector import TERMINALS
from gpu_pnp.errors import SolverError
from gpu_pnp.solvers.rest_potential import relax

# What a transport solve may leave of its residual: all of it, or all but two digits.
_PROJECT_ONLY, _LOOSE = math.inf, 1e-2
_MOST_SOLVES = 8
_TRACE = 1e-6  # of a species' largest concentration
# These are shares of a reacting species' scale. The kernel `gmres_unpack` must still see the least.
_SEED = 8  # roundings
_LEAST = {"float64": 1e-22, "float32": 1e-14}
_LARGEST_SCALING = 0.1  # Beyond it, a pore's linearised equations mislead.
_SHORT_STEP = 0.1  # in kT. Over it, a terminal's kinetics are linear enough for Newton's method.
_NEARLY_SOLVED, _MOST_REPEATS = 1e-2, 2


class Projection:
    """Serves one solve. `is_cold` says that the state is a long way from the answer.

    A species' excess is the sum of its cells' residuals, without signs, over what the tolerance
    allows. That sum bounds the error of its inflows, so an excess up to 1 means they are right.

    If it `waits`, the guess is so near that it is projected only after a first Newton step.
    """

    def __init__(
        self,
        system: System,
        state: State,
        at: Conditions,
        tolerance: float,
        is_cold: bool,
        waits: bool = False,
    ) -> None:
        self._system, self._problem, self._state, self._at = system, system.problem, state, at
        self._waits, self.is_pending = waits, False
        self._tolerance, self._is_cold, problem = tolerance, is_cold, system.problem
        self._moved = [s.species for s in system.species.coupled if not s.species.reacts]
        count = len(problem.species)
        weights = [at.storage_of(index).weight for index in range(count)]
        self._stored = problem.mesh.integral(system.ledger.initial.sum(axis=1)) * weights / at.dt
        self._imbalance, self._excess = np.zeros(count), np.full(count, np.inf)
        self._expected, self._lags = np.full(count, np.inf), np.zeros(count, bool)
        self._was_solved, self._rates = np.zeros(count, bool), Amounts()
        self.iterations, self.is_lagging = 0, False
        # S may pass beyond the range of exp(-S) while ions settle, if what is applied does not.
        self._any_span = system.species.moves_potential and not at.is_steady
        self._any_span &= not all(each.reacts for each in problem.species)
        if self._any_span:
            limit = problem.tolerances.energy_span / max(abs(problem.valences).max(), 1e-300)
            driven, before = (abs(each[TERMINALS]).sum() for each in (state, at.start))
            driven *= before <= limit  # If it started beyond the range, that was the ions' doing.
            self._any_span = problem.electrostatics.largest_applied(at) + driven <= limit

    def _move(self, species: GridSpecies, reduction: float) -> None:
        problem, density = self._problem, self._state[species.block]
        criterion = replace(
            problem.criterion, tightest_reduction=reduction, loosest_reduction=reduction
        )
        spent, self._imbalance[species.index] = problem.transport.advance(
            species, self._state, self._at, Guess(density, density), criterion, self._any_span
        )
        self.iterations += spent
        self._was_solved[species.index] = reduction != _PROJECT_ONLY

    def _excesses(self, flows: Flows) -> HostArray:
        allowed = self._problem.tolerances.flow_error(
            self._tolerance, self._stored, flows.inflow, flows.gross
        )
        return np.asarray(self._imbalance / np.maximum(allowed, 1e-100 * self._imbalance))

    def _needed(self, excess: float) -> float:
        """Returns the reduction that should end such an excess."""
        tightest = math.sqrt(self._problem.domain.epsilon)
        return _PROJECT_ONLY if excess <= 1 else max(0.1 / excess, tightest)

    def _first_reduction(self, species: GridSpecies) -> float:
        """Newton's relative changes cannot fill a cell that is all but empty. A solve can.

        A solve also helps a cold start, unless the field that is to feed a sink is yet to come.
        Beside a reservoir without a potential, a loose one would shift the offset of psi.
        """
        problem, density = self._problem, self._state[species.block]
        if self._is_cold and not species.is_supplied:
            return problem.tolerances.linear if species.loose_walls else _LOOSE
        given = {"density": density, "potential": density, "fluid": problem.geometry.fluid}
        *_, most, minus_least = problem.domain.measure(
            "species_totals", **given, valence=0.0, excess=0.0
        )
        return _LOOSE if -minus_least <= _TRACE * most else _PROJECT_ONLY

    def apply(self, last_step: float | None) -> None:
        for species in self._problem.species if last_step is None else ():
            if not (species.can_move or species.reacts):
                self._solve_alone(species)
        self.is_pending = self._waits and last_step is None
        if last_step and self._system.terminals and not (self._waits and last_step < _SHORT_STEP):
            relax(self._system.terminals, self._state, self._at, min(last_step, 1.0))
        for species in self._moved:
            if last_step is None:
                reduction = self._first_reduction(species)
            elif last_step:
                reduction = _LOOSE if self._lags[species.index] and last_step < 1 else _PROJECT_ONLY
            else:
                reduction = self._needed(float(self._excess[species.index]))
            if not (self.is_pending and reduction == _PROJECT_ONLY):
                self._move(species, reduction)
        if self.is_pending and self._system.reacting_pores:
            self._system.species.find_scales(self._state)
            self._keep_traces(seeds=True)
        elif pores := self._system.reacting_pores:
            scaling = self._scale_reacting(pores, seeds=last_step is None)
            # The nodes follow a scaling only to first order, so a large one is repeated.
            for _ in range(_MOST_REPEATS * bool(self._problem.surfaces and pores.sums)):
                if math.sqrt(self._problem.domain.epsilon) / 8 < scaling < _NEARLY_SOLVED:
                    scaling = self._scale_reacting(pores, seeds=False)

    def excess(self, point: Linearisation) -> float:
        if self.is_pending or not self._moved:
            self._excess[...] = 0.0
            return 0.0
        self._excess = self._excesses(point.flows)
        self._lags = self._excess > np.maximum(self._expected, 1)
        # What a solve of one species gains, the next change of the field may undo.
        self._expected = np.where(self._was_solved, np.inf, self._excess / 2)
        self.is_lagging = bool(self._lags.any())
        return float(self._excess.max())

    def _solve_alone(self, species: GridSpecies) -> Amounts:
        """Solves for a species that is no part of Newton's system."""
        account, reduction = self._problem.flows, _LOOSE
        for _ in range(_MOST_SOLVES):
            self._move(species, reduction)
            amounts = account.evaluate(self._state, self._at, species.openings)
            excess = float(self._excesses(account.add_up(amounts, self._at.dt))[species.index])
            if (reduction := self._needed(excess)) == _PROJECT_ONLY:
                self._imbalance[species.index] = 0.0
                return amounts
        raise SolverError(
            f"round-off keeps the flows of {species.name} from balancing. Raise solver.rtol"
            + (', or use solver.dtype = "float64".' if self._problem.domain.epsilon > 1e-9 else ".")
        )

    def _keep_traces(self, seeds: bool = False) -> None:
        key = (_LEAST, self._system, self._state, seeds, *self._system.species.scales)
        self._problem.replays.run(key, partial(self._fill_traces, seeds))

    def _fill_traces(self, seeds: bool) -> None:
        domain, fluid = self._problem.domain, self._problem.geometry.fluid
        least = _LEAST[domain.real.name]
        for each in self._system.species.reacting:
            given = {
                "density": self._state[each.block],
                "fluid": fluid,
                "least": each.scale * least,
            }
            seed = each.scale * (_SEED * domain.epsilon if seeds else least)
            domain.launch("keep_trace", **given, seed=seed)

    def _scale_reacting(self, pores: ReactingPores, seeds: bool) -> float:
        """Returns the largest scaling, as a share of a species' scale."""
        problem, state, species = self._problem, self._state, self._system.species
        sizes = np.maximum(species.find_scales(state), 1e-15)[:, None]
        self._keep_traces(seeds)
        reservoirs = [wall for each in species.reacting for wall in each.species.reservoirs]
        amounts = problem.flows.evaluate(state, self._at, [*reservoirs, *problem.fluid_reactions])
        is_solved = not problem.solve_surfaces(state, self._at)
        changes = pores.solve(pores.residual(state, self._at))
        changes *= (abs(changes) * sizes).max(axis=0) <= _LARGEST_SCALING * is_solved
        changes = np.maximum(changes, -1.0)
        for each, change in zip(species.reacting, changes, strict=True):
            problem.pores.adjust(state[each.block], 1 + change, 0.0)
        self._keep_traces()
        # A fast reaction's rate is mostly rounding when evaluated, but exact from the balance.
        rates = zip(problem.fluid_reactions, pores.rates_after(changes), strict=True)
        self._rates = {term: (rate, amounts[term][1]) for term, rate in rates}
        return float((abs(changes) * sizes).max())

    def finish(self, point: Linearisation) -> Flows:
        """Solves for the species that act on no other. Returns the flows of all."""
        coupled = [each.species for each in self._system.species.coupled]
        if terminals := self._system.terminals:
            terminals.project(point)
        amounts = point.amounts | self._rates
        amounts |= self._problem.flows.evaluate(
            self._state, self._at, self._problem.surface_reactions
        )
        for species in self._problem.species:
            if species.can_move and species not in coupled:
                amounts |= self._solve_alone(species)
        return self._problem.flows.add_up(amounts, self._at.dt)
