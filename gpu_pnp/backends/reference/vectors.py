"""Arithmetic on whole fields, and on lists of cells."""

import numpy as np

from gpu_pnp.backends.reference.cells import Arguments, Cells, Totals, flat, harmonic_mean


def combine(cells: Cells, k: Arguments) -> None:
    a, b, c = np.array([k.a, k.b, k.c])
    cells.put(k.out, a * k.x + b * k.y + c * k.z)


def statistics(cells: Cells, k: Arguments) -> Totals:
    x = k.x
    return cells.total(x), cells.dot(x, x), cells.total(abs(x)), cells.peak(x), cells.peak(-x)


def multiply_add(cells: Cells, k: Arguments) -> None:
    cells.put(k.out, k.base + k.scale * k.x * k.y)


def keep_where(cells: Cells, k: Arguments) -> None:
    cells.put(k.x, np.where(k.keep != 0, k.x, 0))


def dot(cells: Cells, k: Arguments) -> Totals:
    return (cells.dot(k.x, k.y),)


def drop_negative(cells: Cells, k: Arguments) -> Totals:
    before = cells.dot(k.x, k.weight)
    cells.put(k.x, np.maximum(k.x, 0))
    return before, cells.dot(k.x, k.weight)


def face_conductances(cells: Cells, k: Arguments) -> None:
    for axis in range(3):
        mean = harmonic_mean(k.coefficient, cells.high(k.coefficient, axis))
        added = cells.linked(axis) * k.scale[axis] * k.apertures[axis] * mean
        cells.put(k.weights[axis], added)


def scatter_add(cells: Cells, k: Arguments) -> None:
    k.out.reshape(-1)[k.cells] += k.scale * k.values * flat(k.factor, k.cells)
