"""Finds the potentials at which terminals pass their given currents.

    (Q - Q_start) / dt + conduction = current      on each such terminal

Broyden's method on the potentials, with a whole solve for each trial. It serves every scheme alike.
"""

from collections.abc import Callable, Sequence

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.faults import CaseError
from gpu_pnp.errors import SolverError
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State

_PROBE = 0.05  # in kT, for the first slopes
_FIRST_REACH = 4.0  # in kT
_MOST_TRIALS = 60
_MOST_POTENTIAL = 1e4  # in kT; beyond it no solve has a chance


class CurrentControl:
    """`tolerance` is that of the solves, in kT."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem, self._tolerance = problem, tolerance
        self.slots = list(problem.model.currents)

    def given(self, time: float) -> HostArray:
        currents = self._problem.model.currents.values()
        for each in currents:
            if not np.isfinite(each.uniform_value(time)):
                raise CaseError([(each.key, f"is not finite at t = {time:.6g}.")])
        return np.array([each.uniform_value(time) for each in currents])

    def start_uncharged(self, state: State) -> None:
        """Sets the initial state's potential."""
        poisson = self._problem.poisson

        def charges() -> tuple[HostArray, HostArray]:
            poisson.solve(state.densities, 0.0, state.potential, state.potential)
            return poisson.charges(state.potential)[self.slots], np.zeros(len(self.slots))

        if self.slots:
            self.solve(state, [0.0] * len(self.slots), 0.0, charges)

    def step(
        self, start: State, target: State, time: float, dt: float, solve: Callable[[], HostArray]
    ) -> HostArray:
        """`solve` takes `target` to `time` with the potentials as set, and returns the inflows."""
        if not self.slots:
            return solve()
        problem, given, inflows = self._problem, self.given(time), []

        def excess() -> tuple[HostArray, HostArray]:
            inflows.append(solve())
            conducted = (problem.valences @ inflows[-1])[self.slots]
            stored = (problem.poisson.charges(target.potential)[self.slots] - start.charges) / dt
            return stored + conducted - given, abs(stored) + abs(conducted) + abs(given)

        self.solve(target, start.levels, time, excess)
        return inflows[-1]

    def solve(
        self,
        state: State,
        guess: Sequence[float],
        time: float,
        excess: Callable[[], tuple[HostArray, HostArray]],
    ) -> None:
        """`excess` solves for `state`. It gives what is to vanish, and the size of its terms."""
        poisson = self._problem.poisson

        def trial(levels: HostArray) -> tuple[HostArray, bool]:
            poisson.set_time(time, levels.tolist())
            found, size = excess()
            state.levels = levels.tolist()
            return found, bool((abs(found) <= 100 * self._tolerance * size).all())

        levels, reach = np.array(guess, float), _FIRST_REACH
        found, is_met = trial(levels)
        slopes = np.eye(len(levels))
        if not is_met:
            slopes = (
                np.array([trial(levels + _PROBE * each)[0] - found for each in slopes]).T / _PROBE
            )
        for _ in range(_MOST_TRIALS):
            if is_met:
                state.charges = poisson.charges(state.potential)[self.slots].tolist()
                return
            change = -np.linalg.lstsq(slopes, found, rcond=None)[0]
            size = abs(change).max()
            if not (abs(levels).max() < _MOST_POTENTIAL and slopes.any()):
                break
            change *= reach / max(size, reach)
            after, is_met = trial(levels + change)
            is_met |= size <= 10 * self._tolerance * max(abs(levels).max(), 1)
            if not is_met:
                slopes += np.outer(after - found - slopes @ change, change) / (change @ change)
                overshot = after @ found < 0 and after @ after > found @ found
                reach = abs(change).max() / 2 if overshot else max(reach, 3 * abs(change).max())
                if not overshot:
                    levels, found = levels + change, after
        keys = " and ".join(each.key for each in self._problem.model.currents.values())
        raise SolverError(
            f"no potential was found that passes {keys}. It may be beyond the limiting current; "
            "lower it."
        )
