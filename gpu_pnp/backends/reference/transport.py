"""One species' step with S frozen."""

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.backends.reference.cells import (
    Arguments,
    Cells,
    Totals,
    along,
    apply_operator,
    harmonic_mean,
    matrix_diagonal,
    neighbour_sum,
)

HARMONIC, GEOMETRIC, ARITHMETIC, ENTROPIC = range(4)


def mobility_ratio(mean: int, rise: Array) -> Array:
    """The mean of 1 and exp(-rise)."""
    if mean == GEOMETRIC:
        return np.exp(-rise / 2)
    if mean == ARITHMETIC:
        return (1 + np.exp(-rise)) / 2
    if mean == HARMONIC:
        return 2 / (1 + np.exp(rise))
    return np.where(rise == 0, 1, rise / np.expm1(rise))


def mobility_slope(mean: int, rise: Array) -> Array:
    """-d ln(mobility_ratio) / d rise"""
    if mean == GEOMETRIC:
        return 0 * rise + 0.5
    if mean != ENTROPIC:
        return 1 / (1 + np.exp(rise if mean == ARITHMETIC else -rise))
    series = 0.5 + rise / 12 - rise**3 / 720 + rise**5 / 30240 - rise**7 / 1209600
    return np.where(abs(rise) < 0.25, series, (mobility_ratio(mean, -rise) - 1) / rise)


def tilted_ratio(mean: int, rise: Array, tilt: Array) -> Array:
    return mobility_ratio(mean, rise + tilt) / mobility_ratio(mean, tilt)


def face_fade(cells: Cells, k: Arguments, axis: int) -> Array:
    fade = np.zeros(cells.box.stored, cells.real)
    fade[cells.box.interior] = along(k.fades, axis)
    return fade


def face_tilt(cells: Cells, k: Arguments, axis: int, is_open: Array) -> Array:
    rise = np.log(k.dilution / cells.high(k.dilution, axis))
    return np.where(is_open, face_fade(cells, k, axis) * rise, 0)


def potential_energy(cells: Cells, k: Arguments) -> Totals:
    cells.put(k.out, k.valence * k.potential + k.excess + k.crowding)
    return cells.peak(k.out, k.fluid > 0), cells.peak(-k.out, k.fluid > 0)


def face_diffusivity(cells: Cells, k: Arguments, axis: int) -> Array:
    mean = harmonic_mean(k.diffusivity, cells.high(k.diffusivity, axis))
    wet = np.minimum(k.fluid, cells.high(k.fluid, axis)) > 0
    return cells.linked(axis) * wet * k.apertures[axis] * mean


def assemble(cells: Cells, k: Arguments) -> None:
    factor, wet = np.exp(k.shift - k.energy), k.fluid > 0
    start = k.guess + k.extrapolation * (k.guess - k.guess_before)
    for axis in range(3):
        mobility = k.scale[axis] * face_diffusivity(cells, k, axis)
        rise = cells.high(k.energy, axis) - k.energy
        # Start from the neighbour that the mean is close to, so that nothing overflows.
        if k.mean in (HARMONIC, ENTROPIC):
            mean = np.minimum(factor, cells.high(factor, axis)) * mobility_ratio(k.mean, -abs(rise))
        else:
            mean = np.maximum(factor, cells.high(factor, axis)) * mobility_ratio(k.mean, abs(rise))
        cells.put(k.weights[axis], np.where(mobility > 0, mobility * mean, 0))
    cells.put(k.boltzmann, np.where(wet, factor, 0))
    cells.put(k.diagonal, np.where(wet, k.storage * k.fluid * factor, 0))
    cells.put(k.slotboom, np.where(wet, np.maximum(start, 0) / factor, 0))


def assemble_uniform(cells: Cells, k: Arguments) -> None:
    medium = {"diffusivity": 1.0, "fluid": 1.0, "apertures": (1.0,) * 3, "storage": 1.0}
    assemble(cells, Arguments(**vars(k), **medium, mean=3, boltzmann=k.diagonal))


def positivity_sweep(cells: Cells, k: Arguments) -> Totals:
    diag = matrix_diagonal(cells, k)
    gathered = k.rhs + neighbour_sum(cells, k.weights, np.maximum(k.slotboom, 0))
    r, gross = k.rhs - apply_operator(cells, k, k.slotboom), diag * k.slotboom
    cells.put(k.out, np.where(diag == 0, 0, gathered / diag))
    return _sweep_totals(cells, k, r, gross)


def _sweep_totals(cells: Cells, k: Arguments, r: Array, gross: Array) -> Totals:
    return (
        cells.total(k.rhs),
        cells.dot(k.diagonal, k.out),
        cells.squares(r, k.row_scale),
        cells.squares(gross, k.row_scale),
        cells.total(np.maximum(abs(r) - k.rounding * abs(gross), 0)),
    )


def drift_sweep(cells: Cells, k: Arguments) -> Totals:
    diag, gathered = k.diagonal, k.rhs
    for axis in cells.axes:
        weight = k.weights[axis]
        rise = np.where(weight > 0, cells.high(k.energy, axis) - k.energy, 0)
        forth, back = (weight * mobility_ratio(k.mean, each) for each in (rise, -rise))
        diag = diag + forth + cells.low(back, axis)
        gathered = (
            gathered + back * cells.high(k.density, axis) + cells.low(forth * k.density, axis)
        )
    cells.put(k.out, np.where(diag == 0, 0, gathered / diag))
    return _sweep_totals(cells, k, gathered - diag * k.density, diag * k.density)


def concentration(cells: Cells, k: Arguments) -> Totals:
    cells.put(k.out, np.float64(k.factor) * k.boltzmann * k.slotboom)
    return cells.total(k.out), cells.peak(-k.out)


def face_flux(cells: Cells, k: Arguments) -> Totals:
    dissipation = 0.0
    for axis, inverse in enumerate(k.inverse_distance):
        near, far = k.density, cells.high(k.density, axis)
        rise = cells.high(k.energy, axis) - k.energy
        mobility = inverse * face_diffusivity(cells, k, axis)
        tilt = face_tilt(cells, k, axis, mobility > 0)
        net = tilted_ratio(k.mean, rise, tilt) * near - tilted_ratio(k.mean, -rise, -tilt) * far
        flux = np.where(mobility > 0, mobility * net, 0)
        fall = np.log(near) - np.log(far) - rise
        cells.put(k.flux[axis], flux)
        counted = (mobility > 0) & (near > 0) & (far > 0)
        dissipation += inverse * cells.dot(flux, np.where(counted, fall, 0))
    return (dissipation,)
