"""The operator that every solver here inverts, and what it means to have solved it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from gpu_pnp.backends.base import Array, FieldOrConstant
from gpu_pnp.errors import Breakdown, SolverError
from gpu_pnp.grid.coarsening import Barriers


@dataclass
class Operator:
    """(A x)_i = diagonal_i x_i + sum over faces of weight (x_i - x_j).

    Walls and solids are faces of weight zero. `bulk_scale * bulk_weight * bulk` is the part of the
    diagonal that belongs to a cell's volume; the rest ties it to boundaries across `contact_axes`.
    Multigrid coarsens the two differently.
    """

    diagonal: Array
    weights: tuple[Array, ...]
    contact_axes: frozenset[int] = frozenset()
    barriers: Barriers = ()  # per axis of the grid, faces that multigrid keeps
    bulk: FieldOrConstant = 0.0
    bulk_scale: float = 1.0
    bulk_weight: FieldOrConstant = 1.0
    row_scale: FieldOrConstant = 1.0  # of each row, in the norm of a residual

    @cached_property
    def arguments(self) -> dict[str, Any]:
        return {"diagonal": self.diagonal, "weights": self.weights}

    @cached_property
    def with_norm(self) -> dict[str, Any]:
        """For a kernel that also measures a residual."""
        return {**self.arguments, "row_scale": self.row_scale}


@dataclass(frozen=True)
class StoppingCriterion:
    """Stop at |r| <= rtol * reference_norm, kept between two reductions of the starting |r|.

    The test is on the plain residual, which has the units of the right side. One on r.z would
    weigh cells by exp(S) and pass with large errors where ions gather.
    """

    rtol: float
    max_iterations: int
    reference_norm: float | None = None  # by default |rhs|
    tightest_reduction: float = 0.0
    loosest_reduction: float = 1.0

    def threshold(self, start: float, rhs: float) -> float:
        # With a zero right side the answer is zero, and only the start can give a scale.
        scale = (rhs if self.reference_norm is None else self.reference_norm) or start
        return min(
            max(self.rtol * scale, self.tightest_reduction * start), self.loosest_reduction * start
        )


class Convergence(NamedTuple):
    """How a solve ended. The residual, its threshold and the right side are norms."""

    iterations: int
    residual: float
    threshold: float
    rhs: float
    drift: float = 10.0  # how many times the threshold the true residual may be


class NotConverged(SolverError):
    """A linear solve stopped short of its criterion."""


def check_convergence(
    iterations: int, squared: float, threshold: float, rhs: float, criterion: StoppingCriterion
) -> Convergence:
    residual = math.sqrt(squared) if squared >= 0 else math.nan
    if not math.isfinite(residual):
        raise Breakdown("the linear solve overflowed or met a NaN.")
    if squared > threshold * threshold:
        capped = iterations >= criterion.max_iterations
        remedy = "Raise solver.max_iterations, or try" if capped else "It stalled; try"
        raise NotConverged(
            f"the linear solve did not converge in {iterations} iterations (residual "
            f'{residual:.2e}, wanted {threshold:.2e}). {remedy} solver.preconditioner = "multigrid"'
            " or a smaller time.dt."
        )
    return Convergence(iterations, residual, threshold, rhs)
