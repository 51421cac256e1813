"""Geometric multigrid."""

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.backends.reference.cells import (
    Arguments,
    Cells,
    Totals,
    along,
    apply_operator,
    matrix_diagonal,
    neighbour_sum,
    reciprocal_or_zero,
)


def invert_diagonal(cells: Cells, k: Arguments) -> None:
    cells.put(k.inverse, reciprocal_or_zero(matrix_diagonal(cells, k)))


def _sweep(cells: Cells, k: Arguments, x: Array, damping: float) -> Array:
    return x + damping * (k.inverse * (k.rhs + neighbour_sum(cells, k.weights, x)) - x)


def smooth_from_zero(cells: Cells, k: Arguments) -> None:
    cells.put(k.out, _sweep(cells, k, k.first * k.inverse * k.rhs, k.second))


def smooth(cells: Cells, k: Arguments) -> Totals:
    cells.put(k.out, _sweep(cells, k, k.x, k.damping))
    return (cells.dot(k.rhs, k.out),)


def defect(cells: Cells, k: Arguments) -> None:
    cells.put(k.out, k.rhs - apply_operator(cells, k, k.x))


def _sum_children(k: Arguments, fine: Array, top: int = -1) -> Array:
    values = np.broadcast_to(fine, k.fine.stored)[k.fine.interior]
    for axis, starts in enumerate(k.starts):
        if axis == top:
            values = values.take(starts[1:] - 1, axis)
        elif len(starts) <= values.shape[axis]:
            values = np.add.reduceat(values, starts[:-1], axis)
    return values


def coarsen(cells: Cells, k: Arguments) -> None:
    bulk = k.bulk_scale * k.bulk_weight * k.fine_bulk
    contact = _sum_children(k, np.maximum(k.fine_diagonal - bulk, 0))
    for axis in range(3):
        contact = contact * along(k.contact_scales, axis)
        across = _sum_children(k, k.fine_weights[axis], axis) * along(k.face_scales, axis)
        cells.own(k.weights[axis])[...] = cells.own(cells.linked(axis)) * across
    cells.own(k.bulk)[...] = _sum_children(k, bulk)
    cells.own(k.diagonal)[...] = cells.own(k.bulk) + contact


def restrict_sum(cells: Cells, k: Arguments) -> None:
    cells.own(k.out)[...] = _sum_children(k, k.values)


def prolong_add(cells: Cells, k: Arguments) -> None:
    added = k.correction[k.coarse.interior]
    for axis, parents in enumerate(k.parents):
        added = added.take(parents, axis)
    cells.own(k.x)[...] += np.where(cells.own(k.inverse) != 0, added, 0)


def chain_solve(cells: Cells, k: Arguments) -> None:
    links = [*k.weights.ravel().tolist()[:-1], 0.0]
    rows = zip(k.diagonal.ravel().tolist(), links, k.rhs.ravel().tolist(), strict=True)
    excess = carried = 0.0
    x, ratios = [], []
    for diagonal, link, given in rows:
        excess += diagonal
        carried += given
        inverse = 1 / (excess + link) if excess + link else 0.0
        x.append(carried * inverse)
        ratios.append(link * inverse)
        excess *= ratios[-1]
        carried *= ratios[-1]
    for n in range(k.length - 2, -1, -1):
        x[n] += ratios[n] * x[n + 1]
    k.x.reshape(-1)[:] = x
    k.ratios.reshape(-1)[:] = ratios
