"""The transport solves within one nonlinear solve, and how well each leaves its cells balanced."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.errors import SolverError
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State
from gpu_pnp.physics.transport import Forces, Guess, TimeStep, TransportOutcome

# What a solve asks of its residual: nothing but the closing stages, or a first two digits.
CLOSE_ONLY, LOOSE = math.inf, 1e-2
CURRENT_FACTOR = 100  # a current is held to this many times the tolerance
NOISE_FACTOR = 32
_TRACE = 1e-6  # of a species' largest concentration
_MOST_SOLVES = 8


class Flows(NamedTuple):
    """Per species and terminal: the inflow, and the two opposing flows added."""

    inflow: HostArray
    gross_flow: HostArray

    @staticmethod
    def of(moves: Iterable[TransportOutcome]) -> "Flows":
        inflow, gross_flow = zip(*((move.inflow, move.gross_flow) for move in moves), strict=True)
        return Flows(np.array(inflow), np.array(gross_flow))


def current_noise(problem: Problem, gross_flows: HostArray) -> float:
    """A current is a difference of opposing flows, and shares their rounding error."""
    gross_flow = float((abs(problem.valences) @ gross_flows).sum())
    return NOISE_FACTOR * problem.domain.epsilon * gross_flow


class Moves:
    """Takes each species from `start` to `state`. `held` is its usual amount, in unit volumes.

    A species' `excess` is the sum of its cells' residuals, without signs, over what the tolerance
    allows. That sum bounds the error of its inflows, so at most 1 means that they are right.
    """

    def __init__(
        self,
        problem: Problem,
        start: State,
        state: State,
        forces: Forces,
        steps: Sequence[TimeStep],
        held: HostArray,
        tolerance: float,
    ) -> None:
        self._problem, self._start, self._state, self._forces = problem, start, state, forces
        self._steps, self._held, self._tolerance = steps, held, tolerance
        self._last: dict[int, TransportOutcome] = {}
        self.excess = np.full(len(steps), np.inf)
        self.lags = np.zeros(len(steps), bool)  # whether its excess is failing to fall
        self._expected = self.excess.copy()
        self.iterations = 0

    @property
    def flows(self) -> Flows:
        return Flows.of(self._last[index] for index in range(len(self._steps)))

    def move(self, index: int, reduction: float) -> None:
        problem, step, density = self._problem, self._steps[index], self._state.densities[index]
        self._last[index] = move = problem.transport.advance(
            problem.species[index],
            self._forces,
            step,
            self._start.densities[index],
            Guess(density, density),
            replace(problem.criterion, tightest_reduction=reduction, loosest_reduction=reduction),
            density,
        )
        self.iterations += move.iterations
        stored = problem.mesh.integral(self._held[index]) * step.storage / step.dt
        allowed = self._tolerance * (stored + CURRENT_FACTOR * abs(move.inflow).sum())
        allowed += NOISE_FACTOR * problem.domain.epsilon * move.gross_flow.sum()
        self.excess[index] = move.imbalance / max(allowed, 1e-100 * move.imbalance, 1e-300)
        self.lags[index] = self.excess[index] > max(self._expected[index], 1)
        # What a solve of one species gains, the next change of the forces may undo.
        self._expected[index] = self.excess[index] / 2 if reduction == CLOSE_ONLY else np.inf

    def record(self, outcomes: Mapping[int, TransportOutcome]) -> None:
        """Of species that are moved elsewhere."""
        self._last |= outcomes

    def needed(self, index: int) -> float:
        """The reduction that should end a species' excess."""
        excess = float(self.excess[index])
        if excess <= 1:
            return CLOSE_ONLY
        return max(0.1 / excess, float(self._problem.domain.epsilon**0.5))

    def finish(self, index: int) -> None:
        """Solves for a species that is no part of Newton's system."""
        for _ in range(_MOST_SOLVES):
            self.move(index, self.needed(index) if index in self._last else LOOSE)
            if self.excess[index] <= 1:
                return
        raise SolverError(
            f"round-off keeps the flows of {self._problem.species[index].name} from balancing. "
            'Raise solver.rtol, or use solver.dtype = "float64".'
        )

    def first_reduction(self, index: int, is_cold: bool) -> float:
        """Newton's relative changes cannot fill a cell that is all but empty.

        A solve also helps a cold start, unless the field that is to feed a sink is yet to come.
        Beside a reservoir without a potential its error would move a level that little holds.
        """
        species = self._problem.species[index]
        if is_cold and not (species.has_source or species.given_fluxes):
            return self._problem.criterion.rtol if species.loose_walls else LOOSE
        density = self._state.densities[index]
        *_, most, minus_least = self._problem.domain.measure(
            "species_totals",
            density=density,
            valence=0.0,
            excess=0.0,
            potential=density,
            fluid=self._problem.geometry.fluid,
        )
        return LOOSE if -minus_least <= _TRACE * most else CLOSE_ONLY
