"""Several fields that are coupled within each cell."""

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.backends.reference.cells import Arguments, Cells, reciprocal_or_zero


def _inverse(matrix: Array) -> Array:
    """Over the first two axes. A row of zeros stays one."""
    a = matrix.copy()
    for p in range(len(a)):
        per, column = reciprocal_or_zero(a[p, p]), a[:, p].copy()
        a[:, p], column[p] = 0, 0
        a[p, p] = 1
        a[p] *= per
        a -= column[:, None] * a[p]
    return a


def _square(matrix: Array, count: int) -> Array:
    return matrix.reshape(count, count, *matrix.shape[1:])


def block_multiply(cells: Cells, k: Arguments) -> None:
    products = (_square(k.matrix, k.count) * k.x).sum(axis=1)
    for out, product in zip(k.out, products, strict=True):
        cells.put(out, out - product if k.subtracts else product)


def block_invert(cells: Cells, k: Arguments) -> None:
    ones = np.eye(k.count, dtype=cells.real)[..., None, None, None]
    inverse = _inverse(ones + k.scales[:, None] * _square(k.matrix, k.count))
    for out, values in zip(k.out, inverse.reshape(k.out.shape), strict=True):
        cells.put(out, values)


def block_chain_factor(cells: Cells, k: Arguments) -> None:
    diagonals, weights = (each.reshape(k.count, -1) for each in (k.diagonals, k.weights))
    matrix, pivots = (each.reshape(k.count, k.count, -1) for each in (k.matrix, k.pivots))
    carried = 0.0
    for n in range(k.length):
        left = matrix[..., n] + carried + np.diag(diagonals[:, n])
        pivots[..., n] = _inverse(left + np.diag(weights[:, n]) * (n + 1 < k.length))
        carried = weights[:, n, None] * (pivots[..., n] @ left)
    k.excess[...] = left.reshape(k.excess.shape)


def block_chain_solve(cells: Cells, k: Arguments) -> None:
    weights, rhs, x = (each.reshape(k.count, -1) for each in (k.weights, k.rhs, k.x))
    pivots, carried = k.pivots.reshape(k.count, k.count, -1), 0.0
    for n in range(k.length):
        x[:, n] = pivots[..., n] @ (rhs[:, n] + carried)
        carried = weights[:, n] * x[:, n]
    for n in range(k.length - 2, -1, -1):
        x[:, n] += pivots[..., n] @ (weights[:, n] * x[:, n + 1])
