"""Charge density, and the numbers recorded at every step."""

import numpy as np

from gpu_pnp.backends.reference.cells import Arguments, Cells, Totals, along


def charge_density(cells: Cells, k: Arguments) -> Totals:
    one = np.float64(k.first_valence) * k.first
    other = np.float64(k.second_valence) * k.second
    cells.put(k.out, (one + other) * k.fluid + k.base)
    return cells.total(k.out), cells.dot(abs(one) + abs(other), k.fluid)


def species_totals(cells: Cells, k: Arguments) -> Totals:
    c = k.density
    entropy = np.log(np.where(c > 0, c, 1))
    external = np.float64(k.valence) * k.potential + k.excess
    amount = c.astype(np.float64) * k.fluid
    size = cells.dot(amount, 1 + abs(entropy) + abs(external))
    energy = cells.dot(amount, entropy + external)
    return cells.total(amount), energy, size, cells.peak(c), cells.peak(-c, k.fluid > 0)


def field_totals(cells: Cells, k: Arguments) -> Totals:
    stored = steepest = 0.0
    for axis in cells.axes:
        jump = cells.linked(axis) * (cells.high(k.potential, axis) - k.potential)
        stored += k.scale[axis] * cells.dot(k.weights[axis] * jump, jump) / 2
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


def layer_resolution(cells: Cells, k: Arguments) -> Totals:
    here, wet = k.charge.astype(np.float64), np.broadcast_to(k.fluid > 0, k.charge.shape)
    steps = slopes = np.zeros(cells.box.cells)
    for axis in range(3):
        up = cells.own(
            np.where(
                cells.high(wet, axis), cells.linked(axis) * (cells.high(here, axis) - here) ** 2, 0
            )
        )
        down = cells.own(np.where(cells.low(wet, axis), (cells.low(here, axis) - here) ** 2, 0))
        step = np.where(along(k.linked_below, axis) > 0, np.maximum(up, down), up)
        steps, slopes = steps + step, slopes + step / along(k.widths, axis).astype(np.float64) ** 2
    size, screening, fluid = abs(cells.own(here)), cells.own(k.screening), cells.own(k.fluid)
    scale = (np.float64(k.unit) * fluid * cells.own(k.inverse_volume)) ** 2
    reach = np.where((slopes > 0) & (fluid > 0), steps / slopes * scale / cells.own(k.kappa), 0)
    is_layer = (size * reach > k.least_bend) & (size > k.least_imbalance * screening)
    ratio = np.where(is_layer, reach * screening, 0)
    cells.own(k.out)[...] = ratio
    return float((size * fluid).sum()), float((size * fluid * np.minimum(ratio, k.most)).sum())
