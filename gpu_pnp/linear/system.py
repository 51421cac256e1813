"""The operator that every solver here inverts, and what it means to have solved it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from gpu_pnp.backends.base import Array, Spread
from gpu_pnp.errors import SolverError


@dataclass
class Operator:
    """(A x)_i = diagonal_i x_i + sum over faces of weight (x_i - x_j).

    Walls and solids are faces of weight zero. `bulk_scale * bulk` is the part of the diagonal
    that belongs to a cell's volume; the rest ties it to boundaries across `contact_axes`.
    Multigrid coarsens the two differently.
    """

    diagonal: Array
    weights: tuple[Array, ...]
    spacing: tuple[float, ...]
    contact_axes: frozenset[int] = frozenset()
    bulk: Spread = 0.0
    bulk_scale: float = 1.0

    @cached_property
    def arguments(self) -> dict[str, Any]:
        return {"diagonal": self.diagonal, "weights": self.weights}


@dataclass(frozen=True)
class Goal:
    """Stop at |r| <= rtol * scale, kept between two multiples of the starting |r|.

    The test is on the plain residual, which has the units of the right side. One on r.z would
    weigh cells by exp(S) and pass with large errors where ions gather.
    """

    rtol: float
    max_iterations: int
    scale: float | None = None  # by default |rhs|
    deepest: float = 0.0
    shallowest: float = 1.0

    def threshold(self, start: float, rhs: float) -> float:
        # With a zero right side the answer is zero, and only the start can give a scale.
        scale = (rhs if self.scale is None else self.scale) or start
        return min(max(self.rtol * scale, self.deepest * start), self.shallowest * start)


class Convergence(NamedTuple):
    iterations: int
    residual: float
    threshold: float
    rhs: float


class NotConverged(SolverError):
    pass


def conclude(
    iterations: int, squared: float, threshold: float, rhs: float, goal: Goal
) -> Convergence:
    residual = math.sqrt(squared) if squared >= 0 else math.nan
    if not math.isfinite(residual):
        raise SolverError("the linear solve overflowed or met a NaN.")
    if squared > threshold * threshold:
        capped = iterations >= goal.max_iterations
        remedy = "Raise solver.max_iterations, or try" if capped else "It stalled; try"
        raise NotConverged(
            f"the linear solve did not converge in {iterations} iterations (residual "
            f'{residual:.2e}, wanted {threshold:.2e}). {remedy} solver.preconditioner = "multigrid"'
            " or a smaller time.dt."
        )
    return Convergence(iterations, residual, threshold, rhs)
