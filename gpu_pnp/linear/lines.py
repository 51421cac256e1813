"""Tridiagonal solves for a GPU, where the lines alone are too few to keep it busy.

Each line is cut into segments, whose last cells are its joints. Eliminating the other cells leaves
a shorter line of joints, which is solved in the same way. Then the segments are filled in.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, Backend, Box, FieldOrConstant, Launch

_SHORTEST_SPAN, _LONGEST_SPAN = 4, 64
_LONGEST_WHOLE = 32  # a thread is through such a line before two more launches would be


@dataclass(frozen=True)
class LineSystem:
    """(shift + scale (diagonal + eigenvalue)) x - scale div(weights grad x) = rhs

    Arrays are (length, lines), but the eigenvalues are one a line. `coefficients` holds the shift
    and the scale, which default to 0 and 1. `low` and `high` add to the diagonal at the ends.
    """

    length: int
    lines: int
    diagonal: FieldOrConstant
    weights: FieldOrConstant
    eigenvalues: FieldOrConstant = 0.0
    coefficients: Array = None
    low: float = 0.0
    high: float = 0.0


def needs_segments(backend: Backend, length: int, lines: int) -> bool:
    return lines < backend.lanes and length > _LONGEST_WHOLE


def segment_span(backend: Backend, length: int, lines: int) -> int:
    if not needs_segments(backend, length, lines):
        return length
    return min(max(length * lines // backend.lanes, _SHORTEST_SPAN), _LONGEST_SPAN, length // 2)


class SegmentedLines:
    def __init__(self, backend: Backend, real: np.dtype[Any], system: LineSystem) -> None:
        self._backend, self._real = backend, real
        span = segment_span(backend, system.length, system.lines)
        self._box = Box((-(-system.length // span), 1, system.lines))
        self._arguments = {**vars(system), "span": span}
        if system.coefficients is None:
            self._arguments["coefficients"] = backend.upload(np.array([0.0, 1.0]))
        self._joints: SegmentedLines | None = None
        if span < system.length:
            self._arrays = [backend.empty(self._box.cells, real) for _ in range(3)]
            joints = LineSystem(self._box.cells[0], system.lines, *self._arrays[:2])
            self._joints = SegmentedLines(backend, real, joints)

    def _bind(self, kernel: str, **arguments: Any) -> Launch:
        return self._backend.bind(kernel, self._box, self._real, None, self._arguments | arguments)

    def launches(self, rhs: Array, x: Array, spare: Array) -> list[Launch]:
        """`x` may be `rhs`."""
        if self._joints is None:
            return [self._bind("solve_segments", rhs=rhs, joints=0.0, ratios=spare, x=x)]
        diagonal, weights, values = self._arrays
        reduced = {"joint_diagonal": diagonal, "joint_weights": weights, "joint_rhs": values}
        return [
            self._bind("reduce_segments", rhs=rhs, **reduced),
            *self._joints.launches(values, values, spare),
            self._bind("solve_segments", rhs=rhs, joints=values, ratios=spare, x=x),
        ]
