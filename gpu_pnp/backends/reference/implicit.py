"""Pieces of the nonlinear iteration and of step control."""

import numpy as np

from gpu_pnp.backends.reference.cells import (
    Arguments,
    Cells,
    Totals,
    matrix_diagonal,
    reciprocal_or_zero,
)


def damp_local(cells: Cells, k: Arguments) -> Totals:
    ions = k.screening > 0
    local = -k.gain / np.where(ions, k.screening, 1)
    size = np.maximum(abs(local), 1)
    kept = local * (1 + np.log(size)) / size
    cells.put(k.gain, local)
    cells.put(k.screening, kept)
    return (cells.peak(ions * abs(k.potential - local + kept)),)


def change_density(cells: Cells, k: Arguments) -> None:
    rest = k.share * (k.change + k.valence * k.local)
    exponent = np.minimum(rest, 0) * (k.deepest <= 0) - k.share * k.valence * k.kept
    cells.put(k.density, k.density * (1 + np.maximum(rest, -k.deepest)) * np.exp(exponent))


def extrapolate_density(cells: Cells, k: Arguments) -> None:
    known = (k.now > 0) & (k.before > 0)
    growth = k.extrapolation * np.where(known, np.log(k.now) - np.log(k.before), 0)
    fall = k.extrapolation * k.valence * (k.potential_before - k.potential)
    most = np.maximum(fall, 0) + np.log1p(abs(k.extrapolation))
    cells.put(k.out, k.now * np.exp(np.minimum(growth, most)))


def packing_mismatch(cells: Cells, k: Arguments) -> Totals:
    solvent, fullest = np.exp(-k.crowding), cells.peak(k.packed)
    total, inverse = k.packed + solvent, reciprocal_or_zero(k.mobile + solvent)
    room = np.maximum(1 - (k.packed - k.mobile), 1e-30)
    cells.put(k.mismatch, -np.log((k.mobile + solvent) / room))
    cells.put(k.inverse, inverse)
    cells.put(k.vacant, solvent * inverse)
    return fullest, cells.peak(abs(np.log(total)))


def largest_correction(cells: Cells, k: Arguments) -> Totals:
    return (cells.peak(abs(k.residual) * reciprocal_or_zero(matrix_diagonal(cells, k))),)


def step_error(cells: Cells, k: Arguments) -> Totals:
    start = k.start.astype(np.float64)
    bend = k.end - start - (k.middle - start) / k.fraction
    bend *= np.float64(1) * k.fluid * k.inverse_volume
    return (cells.peak(abs(bend) / np.minimum(abs(k.end) + np.float64(k.typical), k.most)),)
