"""Reaction rates, and what keeps reacting species in Newton's reach."""

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.backends.reference.cells import Arguments, Cells, Totals, flat
from gpu_pnp.backends.reference.transport import mobility_ratio, mobility_slope


def _terms(k: Arguments) -> tuple[Array, Array, Array]:
    """The species' places, and their two orders, shaped to multiply a stack."""
    places, taken, made = k.terms.reshape(-1, 3).T
    return places, taken.reshape(-1, 1, 1, 1), made.reshape(-1, 1, 1, 1)


def mass_action(cells: Cells, k: Arguments) -> Totals:
    places, taken, made = _terms(k)
    density = k.densities[places].astype(np.float64)
    ahead = k.dt * (density**taken).prod(axis=0) * k.forward
    back = k.dt * (density**made).prod(axis=0) * k.backward
    slopes = taken * ahead - made * back
    speeds = np.sort(np.where(density > 0, abs(slopes) / density, 0), axis=0)
    second = speeds[-2] if k.count > 1 else 0 * ahead
    most = np.multiply(k.fastest, k.fluid, dtype=np.float64) + k.room
    scale = np.where(second * k.fluid > most, most / second, k.fluid)
    cells.put(k.rate, scale * (ahead - back))
    for out, slope in zip(k.slopes, slopes, strict=True):
        cells.put(out, scale * slope)
    return cells.total(scale * (ahead - back)), cells.total(scale * (ahead + back))


def electrode_kinetics(cells: Cells, k: Arguments) -> Totals:
    (places, taken, made), valences = _terms(k), k.valences.reshape(-1, 1, 1, 1)
    density = np.maximum([flat(k.densities[n], k.cells) for n in places], 1e-200, dtype=np.float64)
    drop = k.applied.astype(np.float64) - flat(k.potential, k.cells)
    across = k.inner * (k.conductance * drop + k.surface)
    share, rise = k.inner.astype(np.float64) * k.conductance, valences * across
    bias, on_face = k.electrons * (drop - across - k.formal_potential), np.log(density) - rise
    ahead, back = (
        np.log(flat(constant, k.cells), dtype=np.float64) + part * bias + (order * on_face).sum(0)
        for constant, part, order in ((k.forward, -k.alpha, taken), (k.backward, 1 - k.alpha, made))
    )
    ahead_gain = -k.alpha * k.electrons * (1 - share) - (taken * valences).sum() * share
    back_gain = (1 - k.alpha) * k.electrons * (1 - share) - (made * valences).sum() * share
    top = np.maximum(np.maximum(ahead, back), 0)
    one, ahead, back = np.exp(-top), k.area * np.exp(ahead - top), k.area * np.exp(back - top)

    passing, is_taken = k.reaches * mobility_ratio(k.mean, rise) * density, taken > made
    held = (taken - made) * np.where(is_taken, taken * ahead, -made * back) / passing
    held = np.where(passing > 0, held, 0)
    ahead_held, back_held = (held * is_taken).sum(axis=0), (held * ~is_taken).sum(axis=0)
    drift = (held * mobility_slope(k.mean, rise) * valences).sum(axis=0) * share
    per = 1 / (one + ahead_held + back_held)
    net = k.dt * (ahead - back) * per
    pushed = k.dt * per * (ahead * per * (one + back_held) + back * per * ahead_held)
    pulled = k.dt * per * (back * per * (one + ahead_held) + ahead * per * back_held)
    k.slopes.reshape(k.count, -1)[:, k.cells] = taken * pushed - made * pulled + net * (per * held)
    k.rate.reshape(-1)[k.cells] = net
    by_potential = back_gain * pulled - ahead_gain * pushed + net * (per * drift)
    k.potential_slope.reshape(-1)[k.cells] = by_potential
    return cells.total(net), cells.total(k.dt * (ahead + back) * per)


def keep_trace(cells: Cells, k: Arguments) -> None:
    kept = np.where(k.density == 0, k.seed, np.maximum(k.density, k.least))
    cells.put(k.density, np.where(k.fluid > 0, kept, 0))


def boltzmann_profile(cells: Cells, k: Arguments) -> None:
    value = k.size * np.exp(k.gain * (k.middle - k.energy))
    cells.put(k.profile, np.where(k.density > 0, value, 0))
    cells.put(k.ratio, np.where(k.density > 0, value / k.density, 0))
