"""Conjugate gradients."""

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.backends.reference.cells import (
    Arguments,
    Cells,
    Totals,
    apply_operator,
    matrix_diagonal,
    reciprocal_or_zero,
)

ALPHA, BETA, DONE, ITERATIONS, THRESHOLD, RESIDUAL = range(6)
RHO_BEFORE, MOST_ITERATIONS, SIZE, INVERSE_SIZE = range(6, 10)
STATE_SIZE = 10


def residual(cells: Cells, k: Arguments) -> Totals:
    given = cells.squares(k.rhs, k.row_scale)
    cells.put(k.r, k.rhs - apply_operator(cells, k, k.x))
    return cells.squares(k.r, k.row_scale), given


def jacobi_start(cells: Cells, k: Arguments) -> Totals:
    r = k.rhs - apply_operator(cells, k, k.x)
    cells.put(k.z, r * reciprocal_or_zero(matrix_diagonal(cells, k)))
    cells.put(k.p, k.z)
    return cells.squares(r, k.row_scale), cells.squares(k.rhs, k.row_scale)


def jacobi_reset(cells: Cells, k: Arguments) -> None:
    k.state[: RESIDUAL + 1] = 0
    k.state[THRESHOLD] = k.threshold


def jacobi_apply(cells: Cells, k: Arguments) -> Totals | None:
    if k.state[DONE]:
        return None
    diag, product = matrix_diagonal(cells, k), apply_operator(cells, k, k.p)
    cells.put(k.q, product * reciprocal_or_zero(diag))
    r = diag * k.z
    pairs = (k.p, product), (k.z, r), (k.z, product), (k.q, product)
    return *(cells.dot(*pair) for pair in pairs), cells.squares(r, k.row_scale)


def jacobi_scalars(cells: Cells, k: Arguments) -> None:
    if k.state[DONE]:
        return
    curvature, rho, cross, second, k.state[RESIDUAL] = k.products[:5]
    if not (k.state[RESIDUAL] > k.state[THRESHOLD] and curvature > 0 and rho > 0):
        k.state[DONE] = 1
        return
    k.state[ALPHA] = alpha = rho / curvature
    k.state[BETA] = max(rho - alpha * (2 * cross - alpha * second), 0) / rho
    k.state[ITERATIONS] += 1


def jacobi_update(cells: Cells, k: Arguments) -> None:
    if k.state[DONE]:
        return
    alpha, beta = float(k.state[ALPHA]), float(k.state[BETA])
    cells.put(k.x, k.x + alpha * k.p)
    cells.put(k.z, k.z - alpha * k.q)
    cells.put(k.p, k.z + beta * k.p)


def cg_reset(cells: Cells, k: Arguments) -> None:
    k.state[:STATE_SIZE] = 0
    k.state[[THRESHOLD, RESIDUAL, MOST_ITERATIONS]] = k.threshold, k.residual, k.most_iterations
    k.state[[SIZE, INVERSE_SIZE]] = k.size, np.divide(1, k.size)


def cg_judge(cells: Cells, k: Arguments) -> None:
    if k.state[DONE]:
        return
    moves = k.state[THRESHOLD] < k.residual[0] < np.inf and k.residual[0] != k.state[RESIDUAL]
    k.state[RESIDUAL] = k.residual[0]
    k.state[ITERATIONS] += 1
    k.state[DONE] = not (moves and k.state[ITERATIONS] < k.state[MOST_ITERATIONS])


def _quotient(above: float, below: float) -> float:
    return above / below if below > 0 else 0.0


def cg_beta(cells: Cells, k: Arguments) -> None:
    k.state[BETA], k.state[RHO_BEFORE] = _quotient(k.rho[0], k.state[RHO_BEFORE]), k.rho[0]


def cg_alpha(cells: Cells, k: Arguments) -> None:
    k.state[ALPHA] = _quotient(k.state[RHO_BEFORE], k.curvature[0])


def _next_direction(cells: Cells, k: Arguments, z: Array) -> None:
    beta = float(k.state[BETA])
    cells.put(k.p, z + beta * k.p if beta else z)


def cg_direction(cells: Cells, k: Arguments) -> None:
    _next_direction(cells, k, k.z)


def cg_apply(cells: Cells, k: Arguments) -> Totals:
    cells.put(k.q, apply_operator(cells, k, k.p))
    return (cells.dot(k.p, k.q),)


def cg_update(cells: Cells, k: Arguments) -> Totals | None:
    if k.state[DONE]:
        return None
    alpha = float(k.state[ALPHA])
    x, r = cells.own(k.x), cells.own(k.r)
    x += alpha * cells.own(k.p)
    r -= alpha * cells.own(k.q)
    return (cells.squares(k.r, k.row_scale),)


def _half_power(boltzmann: Array) -> Array:
    return reciprocal_or_zero(np.sqrt(boltzmann.astype(np.float32)))


def spectral_load(cells: Cells, k: Arguments) -> None:
    scaled = float(k.state[INVERSE_SIZE]) * k.r
    cells.put(k.work, scaled.astype(np.float32) * _half_power(k.boltzmann))


def spectral_finish(cells: Cells, k: Arguments) -> Totals:
    cells.put(k.work, k.work * _half_power(k.boltzmann))
    return (k.state[SIZE] * cells.dot(k.work, k.r),)


def spectral_direction(cells: Cells, k: Arguments) -> None:
    _next_direction(cells, k, float(k.state[SIZE]) * k.work.astype(cells.real))
