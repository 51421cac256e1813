"""The one continuation: each problem of a family starts from the answers to those before it.

The parameter is a sweep's value, the share of the applied potentials, a step's length, or time.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpu_pnp.backends.base import Array
from gpu_pnp.equations.state import State
from gpu_pnp.equations.vector import Vector
from gpu_pnp.errors import Breakdown, NoSolution, SolverError

_MOST_STAGES = 200


class Strides(NamedTuple):
    """How far the parameter moves in one stage."""

    first: float
    cut: float  # A stage that fails is tried again with a stride this many times shorter.
    most_failures: float = math.inf
    shortest: float = 0.0  # A failure with a stride up to this is final.


class Continuation:
    """Guesses along the secant through the last two answers, up to `reach` times their distance."""

    def __init__(self, reach: float = 2.0) -> None:
        self._reach = reach
        self.solved: list[tuple[float, Vector]] = []  # the last two, with the newest first

    @property
    def fields(self) -> list[Array]:
        return [field for _, answer in self.solved for field in answer.fields]

    def remember(self, value: float, answer: Vector) -> None:
        """It keeps the answer's own arrays, which must not change afterwards."""
        self.solved = [(value, answer), *self.solved[: bool(self._reach)]]

    def guess(self, value: float, state: State) -> bool:
        """Puts a guess in `state`, and returns whether it has one."""
        usable = [each for each in self.solved if each[1].keys() == state.keys()]
        if not usable:
            return False
        (last, newest), (earlier, older) = usable[0], usable[-1]
        factor = (value - last) / (last - earlier) if last != earlier else 0.0
        state.extrapolate(newest, older, factor if abs(factor) <= self._reach else 0.0)
        return True

    def follow(
        self,
        state: State,
        span: tuple[float, float],
        strides: Strides,
        solve: Callable[[float, float, State], float],
    ) -> None:
        """Takes `state`, which is the answer at the start of the `span`, to its end.

        `solve` gets the next value, the stride to it and the last answer. It finds a guess in
        `state` and leaves its answer there, and returns the factor by which the stride may grow.
        """
        (value, end), stride, failures = span, strides.first, 0
        copies = [state.empty_like() for _ in range(1 + bool(self._reach))]
        for _ in range(_MOST_STAGES):
            if not self.solved or value != self.solved[0][0]:
                copies.reverse()
                copies[0].copy_from(state)
                self.remember(value, copies[0])
            stride = min(stride, end - value)
            target = end if stride == end - value else value + stride
            self.guess(target, state)
            try:
                growth = solve(target, stride, copies[0])
            except SolverError as error:
                failures += 1
                is_final = stride <= strides.shortest or failures > strides.most_failures
                if is_final or isinstance(error, NoSolution):
                    raise
                stride /= strides.cut
                continue
            if target == end:
                return
            value, stride = target, stride * growth
        raise Breakdown(f"the continuation got no further than {value / end:.0%} of the way.")
