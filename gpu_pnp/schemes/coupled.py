"""Solves transport together with the potentials that drive it, by Newton's method.

Each round passes the concentrations through the closing stages of a transport solve, so they
conserve mass and stay non-negative however far the iteration has got. That solve iterates only for
a species that Newton's steps leave unbalanced.
"""

import gc
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from gpu_pnp.errors import Breakdown
from gpu_pnp.physics.ledger import Ledger
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State
from gpu_pnp.physics.transport import LARGEST_SPAN, Forces, TimeStep
from gpu_pnp.schemes.currents import CurrentControl
from gpu_pnp.schemes.moves import CLOSE_ONLY, LOOSE, Flows, Moves
from gpu_pnp.schemes.newton import Newton
from gpu_pnp.schemes.reacting_pores import ReactingPores

ROUGH = 1e-2  # in kT; a tolerance this wide asks for a starting point, not for an answer
_MOST_ROUNDS = 40
_ROUNDS_TO_STALL = 8  # without halving the error

RoundObserver = Callable[[float], None]  # told each round's error, in kT


class CoupledSolver:
    """Backward Euler steps, and steady states. `initial` is the state at t = 0.

    In each, `state` holds the guess on entry and the answer on return, and `tolerance` is in kT.
    """

    def __init__(self, problem: Problem, initial: State, moves_potential: bool = True) -> None:
        self._problem, self._moves_potential = problem, moves_potential
        self.ledger = Ledger(problem, initial)
        self.finest_tolerance = max(10 * problem.criterion.rtol, 200 * problem.domain.epsilon)
        self.currents = CurrentControl(problem, self.finest_tolerance)
        # Ions aim to fill a little less than a cell, so that any answer is packed below 1.
        self.margin = 10 * self.finest_tolerance
        self.iterations = 0  # of every linear solve so far; a multigrid cycle counts as one
        self.rounds = 0
        self.on_round: RoundObserver | None = None

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self._problem, self.ledger, self._moves_potential, self.margin)

    @property
    def reacting_pores(self) -> ReactingPores | None:
        chemistry = self._problem.kinetics and self._newton.chemistry
        return chemistry.pores if chemistry else None

    def release_memory(self) -> None:
        vars(self).pop("_newton", None)
        gc.collect()  # its parts refer to each other

    def step(self, start: State, state: State, time: float, dt: float, tolerance: float) -> Flows:
        """A step that ends at `time`."""
        state.gained = self.ledger.gained_after(start, dt, time)
        contents = np.where(self.ledger.sealed, self.ledger.initial + state.gained, np.nan)
        any_span = self._moves_potential and self._can_screen(time)
        steps = [
            TimeStep(dt, kept=None if np.isnan(kept).all() else kept, any_span=any_span)
            for kept in contents
        ]
        return self.solve(start, state, time, steps, tolerance)

    def _can_screen(self, time: float) -> bool:
        """Whether an S beyond the range of exp(-S) would be one that passes as the ions settle."""
        problem = self._problem
        problem.poisson.set_time(time)
        applied = abs(problem.valences).max() * problem.poisson.largest_applied()
        return bool(applied <= LARGEST_SPAN[problem.domain.real.name])

    def solve(
        self, start: State, state: State, time: float, steps: Sequence[TimeStep], tolerance: float
    ) -> Flows:
        """With a step for each species, which may be one without storage."""
        problem, newton, cycles = self._problem, self._newton, self._newton.cycles
        if self._moves_potential:
            problem.poisson.set_time(time)
        forces, held = (
            Forces(state.potential, state.crowding, time),
            self.ledger.initial.sum(axis=1),
        )
        moves = Moves(
            problem, start, state, forces, steps, held, max(tolerance, self.finest_tolerance)
        )
        try:
            for species in problem.species:
                if not (species.can_move or species.reacts):
                    moves.finish(species.index)
            self._iterate(start, state, forces, steps, moves, tolerance)
            for species in problem.species:
                if species.can_move and species.index not in newton.carriers:
                    moves.finish(species.index)
        finally:
            self.iterations += moves.iterations + newton.cycles - cycles
        if self._moves_potential:
            self._finish_potential(state, time)
        return moves.flows

    def _iterate(
        self,
        start: State,
        state: State,
        forces: Forces,
        steps: Sequence[TimeStep],
        moves: Moves,
        tolerance: float,
    ) -> None:
        newton, chemistry = self._newton, self._newton.chemistry
        carriers = [n for n in newton.carriers if not self._problem.species[n].reacts]
        if chemistry:
            chemistry.pores.begin(start, state, forces.time, steps[chemistry.members[0]])
        is_cold = not (self.rounds or all(step.is_timed for step in steps))
        reductions = [moves.first_reduction(index, is_cold) for index in carriers]
        error, best, best_round = math.inf, math.inf, 0
        for number in range(_MOST_ROUNDS):
            for index, reduction in zip(carriers, reductions, strict=True):
                moves.move(index, reduction)
            if chemistry:
                moves.record(chemistry.close(state, forces, steps, is_first=not number))
            excess = moves.excess[carriers].max(initial=0.0) if tolerance < ROUGH else 0.0
            with newton.linearised(start, state, forces, steps, error) as errors:
                error = errors.largest
                # A small signal is followed to as many digits as a large one, while that pays.
                aim = self.finest_tolerance * (errors.signal if error < best / 2 else 1)
                aim = max(tolerance, aim, errors.round_off)
                is_met = error <= aim and errors.fullest < 1
                if is_met and tolerance < ROUGH and error > errors.round_off:
                    excess = max(
                        excess, newton.reacting_excess(max(tolerance, self.finest_tolerance))
                    )
                if is_met and excess > 1 and not moves.lags.any():
                    aim = max(error / excess, errors.round_off)
                size = 0.0 if is_met and error <= aim else newton.advance(state, error, aim)
            self.rounds += 1
            if self.on_round is not None:
                self.on_round(error)
            if is_met and excess <= 1:
                return
            reductions = [
                (LOOSE if moves.lags[n] and size < 1 else CLOSE_ONLY) if size else moves.needed(n)
                for n in carriers
            ]
            if error < best / 2 or size > 1:
                best, best_round = error, number
            elif number - best_round > _ROUNDS_TO_STALL:
                raise Breakdown(f"the nonlinear iteration stalled at errors of {best:.1e} kT.")
        raise Breakdown(
            f"the nonlinear iteration still had errors of {error:.1e} kT after "
            f"{_MOST_ROUNDS} rounds."
        )

    def _finish_potential(self, state: State, time: float) -> None:
        poisson = self._problem.poisson
        if not self._problem.model.grounded:
            poisson.require_neutral(state.densities, time)
            self._problem.geometry.measures.remove_mean(state.potential)
        poisson.fill_conductors(state.potential)
