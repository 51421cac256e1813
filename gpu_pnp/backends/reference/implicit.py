"""Pointwise pieces of the nonlinear iteration and of step control."""

import numpy as np

from gpu_pnp.backends.reference.cells import Arguments, Cells, Totals


def damped_sum(cells: Cells, k: Arguments) -> Totals:
    whole, size = k.smooth + k.local, abs(k.local)
    cut = np.where(size > 1, np.sign(k.local) * (1 + np.log(size)), k.local)
    cells.put(k.out, k.smooth + cut)
    return cells.dot(whole, whole), cells.peak(abs(whole))


def packing_mismatch(cells: Cells, k: Arguments) -> Totals:
    solvent = np.exp(-k.crowding)
    cells.put(k.mismatch, np.log(k.packed + solvent))
    cells.put(k.vacant, solvent / (k.packed + solvent))
    return cells.peak(k.packed), cells.peak(abs(k.mismatch))


def step_error(cells: Cells, k: Arguments) -> Totals:
    start = k.start.astype(np.float64)
    bend = k.end - start - (k.middle - start) / k.fraction
    return (cells.peak(abs(bend) / np.minimum(abs(k.end) + np.float64(k.typical), k.most)),)
