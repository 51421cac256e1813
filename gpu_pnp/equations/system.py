"""The coupled equations of a time step or a steady state, and their derivative."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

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
        self.unknowns = [block for each in self.equations for block in each.unknowns]
        self.rows = self.unknowns + [block for each in self.equations for block in each.sums]

    @contextmanager
    def linearised(
        self, state: State, at: Conditions, blocks: Sequence[Block], regularisation: float = 0.0
    ) -> Iterator[Linearisation]:
        """The residual lies in work arrays. It has the `unknowns`' rows, and any others of `blocks`."""
        count = sum(each.shape is None for each in blocks)
        with self.problem.transport.idle(), self.domain.work.borrow(count) as arrays:
            point = Linearisation(state, at, Vector.of(blocks, iter(arrays)), regularisation)
            self.linearise(point)
            yield point

    def linearise(self, point: Linearisation) -> None:
        problem, state = self.problem, point.state
        extent = self.domain.statistics(state.potential)
        size = max(extent.most, -extent.least, abs(state[TERMINALS]).max(initial=0.0))
        point.unit = max(size / LARGE_POTENTIAL, 1.0)
        point.signal = min(max(size, FAINTEST_SIGNAL), 1.0)
        energy = float(abs(problem.valences).max()) * min(size, LARGE_POTENTIAL)
        point.round_off = problem.tolerances.cell_rounding * (1 + energy)
        point.error = problem.solve_surfaces(state, point.at)
        point.amounts = problem.flows.evaluate(state, point.at)
        point.flows = problem.flows.add_up(point.amounts, point.at.dt)
        for each in self.equations:
            each.prepare(point)
        for each in self.equations:
            each.linearise(point)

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

    def update(self, point: Linearisation, step: Vector) -> None:
        """Takes as much of a Newton step as every equation trusts."""
        with self.species.damping(step) as damped:
            share = min(each.step_limit(point, damped) for each in self.equations)
            for each in self.equations:
                each.update(point.state, damped, share)
