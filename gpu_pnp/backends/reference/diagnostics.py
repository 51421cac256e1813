"""Charge density, and the numbers recorded at every step."""

import numpy as np

from gpu_pnp.backends.reference.cells import Arguments, Cells, Totals, harmonic_mean


def charge_density(cells: Cells, k: Arguments) -> Totals:
    one = np.float64(k.first_valence) * k.first
    other = np.float64(k.second_valence) * k.second
    cells.put(k.out, one + other + k.base)
    return cells.total(k.out), cells.total(abs(one) + abs(other))


def species_totals(cells: Cells, k: Arguments) -> Totals:
    c = k.density
    entropy = np.log(np.where(c > 0, c, 1))
    external = np.float64(k.valence) * k.potential + k.excess
    size = cells.dot(c, 1 + abs(entropy) + abs(external))
    energy = cells.dot(c, entropy + external)
    return cells.total(c), energy, size, cells.peak(c), cells.peak(-c, k.fluid > 0)


def field_totals(cells: Cells, k: Arguments) -> Totals:
    stored = steepest = 0.0
    for axis in cells.axes:
        jump = cells.linked(axis) * (cells.high(k.potential, axis) - k.potential)
        kappa = harmonic_mean(k.kappa, cells.high(k.kappa, axis))
        stored += k.coupling[axis] * cells.dot(kappa * jump, jump) / 2
        steepest = max(steepest, cells.peak(abs(jump)))
    change = k.potential - k.potential_before
    fixed = cells.dot(k.fixed_charge, k.potential)
    return fixed, stored, cells.dot(change, change), cells.peak(abs(k.potential)), steepest


def crowding_energy(cells: Cells, k: Arguments) -> Totals:
    filled = k.packed.astype(np.float64)
    left = 1 - filled
    full = (left * np.log(np.where(left > 0, left, 1)) + filled) / filled
    dilute = filled / 2 + filled**2 / 6 + filled**3 / 12 + filled**4 / 20
    return (cells.dot(k.count, np.where(filled > 1e-3, full, dilute)),)
