"""Solves transport together with the potentials that drive it, as a fixed point on those.

Every round's concentrations come from an ordinary transport solve, so they conserve mass and
stay non-negative however far the iteration has got.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.errors import SolverError
from gpu_pnp.linear.system import StoppingCriterion
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State
from gpu_pnp.physics.transport import Forces, Guess, TimeStep
from gpu_pnp.schemes.anderson import Anderson
from gpu_pnp.schemes.correction import Correction, Packing, Step
from gpu_pnp.schemes.levels import PoreLevels

# Transport residuals fall by the first factor each round, and by up to the second at the end.
_LOOSE, _TIGHT = 1e-2, 1e-6
_ROUGH = 1e-3  # in kT; a tolerance this wide asks for a starting point, not for an answer
_REUSE_BELOW = 0.1  # in kT; after a smaller step the correction keeps its operators
_MIXING_STARTS = 0.7  # in kT; further out, the problem is too far from linear
_ROUNDS_TO_TIGHTEN, _ROUNDS_TO_STALL = 8, 30  # rounds without a smaller step
_NOISE_FACTOR = 32

RoundObserver = Callable[[float], None]  # told each round's change, in kT


class Flows(NamedTuple):
    """Per species and terminal: the inflow, and the two opposing flows added."""

    inflow: HostArray
    gross_flow: HostArray


def current_noise(problem: Problem, flows: Flows) -> float:
    """A current is a difference of opposing flows, and shares their rounding error."""
    gross_flow = float((abs(problem.valences) @ flows.gross_flow).sum())
    return _NOISE_FACTOR * problem.domain.epsilon * gross_flow


class CoupledSolver:
    """psi = Poisson(c(psi)), by corrected steps with Anderson mixing."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.finest_tolerance = max(10 * problem.criterion.rtol, 200 * problem.domain.epsilon)
        self.iterations = 0  # of every linear solve so far
        self.rounds = 0
        self.on_round: RoundObserver | None = None

    @cached_property
    def _correction(self) -> Correction:
        return Correction(self._problem)

    @cached_property
    def _anderson(self) -> Anderson:
        return Anderson(self._problem.domain)

    def move_ions(
        self,
        start: Sequence[Array],
        state: State,
        forces: Forces,
        time_steps: Sequence[TimeStep],
        guesses: Sequence[Guess] | None = None,
        criterion: StoppingCriterion | None = None,
    ) -> tuple[Flows, bool]:
        """One transport solve per species, and whether all of them met rtol."""
        problem, criterion = self._problem, criterion or self._problem.criterion
        moves = []
        for species, time_step, old, new in zip(
            problem.species, time_steps, start, state.densities, strict=True
        ):
            guess = guesses[species.index] if guesses else Guess(new, new)
            moves.append(
                problem.transport.advance(species, forces, time_step, old, guess, criterion, new)
            )
            self.iterations += moves[-1].iterations
        flows = Flows(np.array([m.inflow for m in moves]), np.array([m.gross_flow for m in moves]))
        return flows, all(move.accurate for move in moves)

    def solve(
        self,
        start: Sequence[Array],
        state: State,
        time: float,
        time_steps: Sequence[TimeStep],
        tolerance: float = 0.0,
        *,
        moves_potential: bool = True,
        response: TimeStep | None = None,
        levels: PoreLevels | None = None,
        current_tolerance: float | None = None,
        most_rounds: int = 100,
    ) -> Flows:
        """`state` holds the guess on entry and the answer on return. `tolerance` is in kT.

        A steady solve gives `response`, the step that the crowding's correction is to assume, and
        the `levels` of any sealed pores.
        """
        problem, correction = self._problem, self._correction
        tolerance = max(tolerance, self.finest_tolerance)
        unknowns = state.potentials[not moves_potential :]
        steps = [correction.potential_step, correction.crowding_step][not moves_potential :]
        steps = steps[: len(unknowns)]
        conduction = None if response else time_steps[0]
        response = response or time_steps[0]
        if moves_potential:
            problem.poisson.set_time(time)
        forces = Forces(state.potential, state.crowding, time)
        criterion, loose = (
            replace(problem.criterion, rtol=max(problem.criterion.rtol, tolerance / 100)),
            _LOOSE,
        )
        self._anderson.reset()
        size, best, best_round, previous = math.inf, math.inf, 0, None
        for number in range(most_rounds):
            tight = size <= 30 * tolerance
            criterion = replace(
                criterion, tightest_reduction=_TIGHT if tight else loose, loosest_reduction=loose
            )
            flows, accurate = self.move_ions(start, state, forces, time_steps, criterion=criterion)
            found, fullest, correction.iterations = [], 0.0, 0
            with problem.domain.work.borrow(2 * problem.model.crowded) as work:
                packing = Packing(*work) if work else None
                if packing is not None:
                    margin = 10 * self.finest_tolerance
                    step, fullest = correction.crowding(state, response, time, margin, packing)
                    found.append(step)
                if moves_potential:
                    fresh = size > _REUSE_BELOW
                    found.append(
                        correction.potential(state, conduction, time, fresh, packing, levels)
                    )
            self.iterations += correction.iterations
            self.rounds += 1
            size = _meaningful_size(found)
            if self.on_round is not None:
                self.on_round(size)
            converged = size <= tolerance and fullest < 1
            if converged and current_tolerance is not None:
                converged = self._same_current(flows, previous, current_tolerance)
            if converged and (tight or accurate or tolerance >= _ROUGH):
                break
            if size < best or size > _MIXING_STARTS:
                best, best_round = size, number
            elif number - best_round > _ROUNDS_TO_STALL:
                raise SolverError(f"the nonlinear iteration stalled at changes of {best:.1e} kT.")
            elif number - best_round == _ROUNDS_TO_TIGHTEN and loose > _TIGHT:
                # Rough transport solves may be hiding slow modes, which mixing sees as noise.
                loose, best, best_round = max(loose * _LOOSE, _TIGHT), math.inf, number
                self._anderson.reset()
            previous = flows
            if size > _MIXING_STARTS:
                self._anderson.reset()
            if size > 0:
                self._anderson.advance(unknowns, steps)
        else:
            raise SolverError(
                f"the nonlinear iteration still moved {size:.1e} kT after {most_rounds} rounds."
            )
        if moves_potential:
            self._finish_potential(state, time)
        return flows

    def _same_current(self, flows: Flows, previous: Flows | None, tolerance: float) -> bool:
        if not flows.gross_flow.any():
            return True
        if previous is None:
            return False
        currents = self._problem.valences @ flows.inflow
        change = abs(currents - self._problem.valences @ previous.inflow).max()
        noise = current_noise(self._problem, flows)
        return bool(change <= max(tolerance * abs(currents).max(), noise / 2))

    def _finish_potential(self, state: State, time: float) -> None:
        poisson = self._problem.poisson
        if not self._problem.model.grounded:
            poisson.require_neutral(state.densities, time)
            self._problem.geometry.measures.remove_mean(state.potential)
        poisson.fill_conductors(state.potential)


def _meaningful_size(steps: list[Step]) -> float:
    return max((step.size for step in steps if not step.at_round_off), default=0.0)
