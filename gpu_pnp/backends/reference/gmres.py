"""GMRES, whose vectors are float32 in either precision."""

import numpy as np

from gpu_pnp.backends.reference.cells import Arguments, Cells, Totals


def gmres_project(cells: Cells, k: Arguments) -> Totals:
    cells.put(k.vector, k.vector - np.float32(k.overlap[0]) * k.previous)
    return cells.dot(k.vector, k.next), cells.dot(k.vector, k.vector)


def gmres_keep(cells: Cells, k: Arguments) -> None:
    cells.put(k.vector, np.float64(k.scale) * k.vector)
    cells.put(k.copy, k.vector)


def gmres_pack(cells: Cells, k: Arguments) -> Totals:
    values = k.sign * k.x * (k.a * k.b)
    cells.put(k.part, values)
    return (cells.peak(abs(values)),)


def gmres_unpack(cells: Cells, k: Arguments) -> Totals:
    weight = k.a * k.b
    cells.put(k.x, np.where(weight > 1e-25, k.part.astype(cells.real) / weight, 0))
    return (cells.peak(abs(k.part)),)
