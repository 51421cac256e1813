"""The coupled equations of a time step or a steady state, and their derivative."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from gpu_pnp.backends.base import Array, Launch
from gpu_pnp.equations.equation import Equation, Linearisation, Weights
from gpu_pnp.equations.exchange import SurfaceExchange, SurfaceLeak
from gpu_pnp.equations.ledger import Ledger
from gpu_pnp.equations.poisson import Displacement, SpaceCharge
from gpu_pnp.equations.pores import PoreConservation
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.reacting_pores import ReactingPores
from gpu_pnp.equations.reactions import Reactions
from gpu_pnp.equations.species import SpeciesBalance
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.sterics import Sterics
from gpu_pnp.equations.terminals import TerminalCurrents
from gpu_pnp.equations.tolerances import FAINTEST_SIGNAL, LARGE_POTENTIAL
from gpu_pnp.equations.vector import TERMINALS, Block, Vector
from gpu_pnp.grid.domain import Call

_ALWAYS_TRUSTED = 0.05  # in kT. No equation would shorten such a step.


class System:
    """The residual depends on a state and on its `Conditions`, and on nothing else.

    The terminals in `driven` have a row for their current, as have those with a given one.
    Without `moves_potential`, the electric field is that of the state and is no unknown.
    """

    def __init__(
        self,
        problem: Problem,
        ledger: Ledger,
        moves_potential: bool = True,
        driven: Sequence[int] = (),
    ) -> None:
        self.problem, self.domain, self.ledger = problem, problem.domain, ledger
        model, slots = problem.model, list(dict.fromkeys([*driven, *problem.model.currents]))
        self.species = species = SpeciesBalance(problem, moves_potential)
        self.displacement = Displacement(problem, species) if moves_potential else None
        self.charge = SpaceCharge(problem, species) if moves_potential else None
        self.pores = PoreConservation(problem, species, ledger)
        self.reactions = Reactions(problem, species) if model.exchanging else None
        self.reacting_pores = ReactingPores(problem, species, ledger) if model.exchanging else None
        leak = SurfaceLeak(problem, species) if problem.surfaces else None
        self.exchange = SurfaceExchange(problem, species) if problem.surfaces else None
        self.sterics = Sterics(problem, species) if model.crowded else None
        self.terminals = TerminalCurrents(problem, slots) if slots and moves_potential else None
        # The pores read Poisson's rows while those hold the displacement alone.
        self.equations: list[Equation] = [
            each
            for each in (
                *(self.displacement, leak, self.pores, species, self.charge, self.exchange),
                *(self.reactions, self.reacting_pores, self.sterics, self.terminals),
            )
            if each is not None
        ]
        self._most_valence = float(abs(problem.valences).max())
        self.bindings: tuple[Any, ...] = ()  # all that the last linearisation's launches depend on
        self.unknowns = [block for each in self.equations for block in each.unknowns]
        self.rows = self.unknowns + [block for each in self.equations for block in each.sums]

    @contextmanager
    def linearised(
        self, state: State, at: Conditions, blocks: Sequence[Block], regularisation: float = 0.0
    ) -> Iterator[Linearisation]:
        """The residual lies in work arrays. `blocks` has the `unknowns`, and any other rows."""
        count = sum(each.shape is None for each in blocks)
        with self.problem.transport.idle(), self.domain.work.borrow(count) as arrays:
            point = Linearisation(state, at, Vector.of(blocks, iter(arrays)), regularisation)
            self.linearise(point)
            yield point

    def linearise(self, point: Linearisation) -> None:
        problem, state = self.problem, point.state
        ((*_, most, minus_least),) = problem.replays.measure(
            (self, state.potential), lambda: [Call("statistics", {"x": state.potential})]
        )
        size = max(most, minus_least, *map(abs, state[TERMINALS].tolist()))
        point.unit = max(size / LARGE_POTENTIAL, 1.0)
        point.signal = min(max(size, FAINTEST_SIGNAL), 1.0)
        energy = self._most_valence * min(size, LARGE_POTENTIAL)
        point.round_off = problem.tolerances.cell_rounding * (1 + energy)
        point.error = problem.solve_surfaces(state, point.at)
        point.amounts = problem.flows.evaluate(state, point.at)
        point.flows = problem.flows.add_up(point.amounts, point.at.dt)
        for each in self.equations:
            each.prepare(point)
        self._point, at = point, point.at
        self.domain.step_length(at.dt)
        supplied = at.dt * any(each.is_supplied for each in problem.species)
        self.bindings = (
            self,
            state,
            at.previous,
            supplied,
            at.surface_storage,
            self.species.storage,
            *self.species.storages,
        )
        key = (*self.bindings, *point.residual, *point.residual.fields)
        problem.replays.run(key, self._add_terms)

    def _add_terms(self) -> None:
        for each in self.equations:
            each.begin(self._point)
        for each in self.equations:
            if each.can_replay:
                each.linearise(self._point)
            else:
                self.domain.perform(partial(self._linearise, each))

    def _linearise(self, equation: Equation) -> None:
        equation.linearise(self._point)

    def subtracting(self, flowing: Vector, stored: Vector, rows: Vector) -> list[Launch]:
        """Returns launches that set `rows` to -(A flowing + B stored), which is -J v for one v."""
        launches = self.terminals.loading(flowing) if self.terminals else []
        for each in self.equations:
            launches += each.subtracting(flowing, stored, rows)
        return launches

    def weights(self, point: Linearisation, scratch: Array) -> Weights:
        """They may lie in `scratch`."""
        return {k: v for each in self.equations for k, v in each.weights(point, scratch).items()}

    def excess(self, point: Linearisation, error: Vector, tolerance: float) -> float:
        return max(each.excess(point, error, tolerance) for each in self.equations)

    def update(self, point: Linearisation, step: Vector, size: float) -> None:
        """Takes as much of a Newton step as every equation trusts. Its `size` is in kT."""
        with self.species.damping(step) as damped:
            limits = (each.step_limit(point, damped) for each in self.equations)
            share = 1.0 if size * point.unit < _ALWAYS_TRUSTED else min(limits)
            for each in self.equations:
                each.update(point.state, damped, share)
