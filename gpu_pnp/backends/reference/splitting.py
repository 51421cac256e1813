"""An iteration in float32 on the scaled operator."""

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.backends.reference.cells import Arguments, Cells, Totals, apply_operator
from gpu_pnp.backends.reference.krylov import DONE, ITERATIONS, MOST_ITERATIONS, RESIDUAL, THRESHOLD


def _root_shortfall(u: Array) -> Array:
    """The series of 1 - 1 / sqrt(1 + u), to the sixth power."""
    total = np.ones_like(u)
    for power in range(6, 1, -1):
        total = 1 + (0.5 - power) / power * u * total
    return u * total / 2


def split_restart(cells: Cells, k: Arguments) -> Totals:
    left = k.rhs - apply_operator(cells, k, k.x)
    cells.put(k.u, left / np.sqrt(k.diagonal) / (1 + k.potential / 2))
    cells.put(k.work, k.u)
    return cells.dot(left, left), cells.dot(k.rhs, k.rhs)


def split_start(cells: Cells, k: Arguments) -> Totals:
    here = k.diagonal
    total, steepest = np.zeros_like(here), np.zeros_like(here)
    for axis in cells.axes:
        up, down = k.weights[axis], cells.low(k.weights[axis], axis)
        above = np.where(up > 0, cells.high(here, axis) / here - 1, 0)
        below = np.where(down > 0, cells.low(here, axis) / here - 1, 0)
        total += up * _root_shortfall(above) + down * _root_shortfall(below)
        steepest = np.maximum(steepest, abs(above))
    cells.put(k.potential, total / here)
    return *split_restart(cells, k), cells.peak(steepest), cells.peak(abs(k.potential))


def split_reset(cells: Cells, k: Arguments) -> None:
    start, scale, steepest = k.found[0], k.reference**2 or k.found[1], k.found[2]
    asked = min(max(k.rtol**2 * scale, k.tightest**2 * start), k.loosest**2 * start)
    fall, most = np.log(start / asked), -2 * np.log(min(max(k.rounding, steepest**2 / 100), 0.1))
    later = sum(fall > passes * most for passes in range(1, 10))
    share = max(fall / (later + 1.5), fall - later * most)
    fits = steepest <= k.steepest and k.found[3] <= k.deepest and asked > 1e-50 and start < 1e40
    k.state[ITERATIONS] = 0
    k.state[[THRESHOLD, RESIDUAL]] = start * np.exp(-share) if later else asked, start
    k.state[MOST_ITERATIONS] = k.most_iterations
    k.state[DONE] = not (fits and start > asked and k.most_iterations > 0)


def split_update(cells: Cells, k: Arguments) -> Totals | None:
    if k.state[DONE]:
        return None
    weight, left = k.diagonal.astype(np.float32), k.potential * (k.u / 2 - k.work)
    cells.put(k.x, k.x + k.work / np.sqrt(weight))
    cells.put(k.u, left / (1 + k.potential / 2))
    cells.put(k.work, k.u)
    return (cells.dot(left, left * weight),)
