"""Pointwise pieces of the nonlinear iteration and of step control."""

import numpy as np

from gpu_pnp.backends.reference.cells import Arguments, Cells, Totals


def damped_sum(cells: Cells, k: Arguments) -> Totals:
    whole, size = k.smooth + k.local, np.maximum(abs(k.local), 1)
    kept = (1 + np.log(size)) / size
    cells.put(k.out, k.smooth + k.local * np.where(k.fluid > 0, kept, 1))
    return cells.dot(whole, whole), cells.peak(abs(whole)), cells.peak((k.fluid > 0) * abs(k.out))


def packing_mismatch(cells: Cells, k: Arguments) -> Totals:
    solvent = np.exp(-k.crowding)
    cells.put(k.mismatch, np.log(k.packed + solvent))
    cells.put(k.vacant, solvent / (k.packed + solvent))
    return cells.peak(k.packed), cells.peak(abs(k.mismatch))


def step_error(cells: Cells, k: Arguments) -> Totals:
    start = k.start.astype(np.float64)
    bend = k.end - start - (k.middle - start) / k.fraction
    bend *= np.float64(1) * k.fluid * k.inverse_volume
    return (cells.peak(abs(bend) / np.minimum(abs(k.end) + np.float64(k.typical), k.most)),)
