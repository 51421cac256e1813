"""Reaction rates, and what keeps reacting species in Newton's reach."""

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.backends.reference.cells import Arguments, Cells, Totals


def _terms(k: Arguments) -> tuple[Array, Array, Array]:
    """The species' places, and their two orders, shaped to multiply a stack."""
    places, taken, made = k.terms.reshape(-1, 3).T
    return places, taken.reshape(-1, 1, 1, 1), made.reshape(-1, 1, 1, 1)


def mass_action(cells: Cells, k: Arguments) -> Totals:
    places, taken, made = _terms(k)
    density = k.densities[places].astype(np.float64)
    activity = density * np.exp(k.crowding, dtype=np.float64)
    ahead = k.dt * (activity**taken).prod(axis=0) * k.forward
    back = k.dt * (activity**made).prod(axis=0) * k.backward
    slopes = taken * ahead - made * back
    speeds = np.sort(np.where(density > 0, abs(slopes) / density, 0), axis=0)
    speed = k.is_at_rest * speeds[-1]
    speed = np.maximum(speeds[-2], 1e-10 * speed) if k.count > 1 else speed
    most = np.multiply(k.fastest, k.fluid, dtype=np.float64) + k.room
    scale = np.where(speed * k.fluid > most * (not k.is_at_rest), most / speed, k.fluid)
    cells.put(k.rate, scale * (ahead - back))
    for out, slope in zip(k.slopes, slopes, strict=True):
        cells.put(out, scale * slope)
    return cells.total(scale * (ahead - back)), cells.total(scale * (ahead + back))


def bring_to_rest(cells: Cells, k: Arguments) -> None:
    places, taken, made = _terms(k)
    density, net = k.densities[places].astype(np.float64), taken - made
    ratio = np.log(k.forward, dtype=np.float64) - np.log(k.backward, dtype=np.float64)

    def affinity(densities: Array) -> Array:
        return ratio + (net * np.log(np.maximum(densities, 1e-200))).sum(axis=0)

    def after(s: Array) -> Array:
        left = np.maximum(density - used * most, 0) + used * most / (1 + np.exp(s))
        return np.where((used <= 0) | (s < 0), density - used * most / (1 + np.exp(-s)), left)

    sign = np.where(affinity(density) > 0, 1, -1)
    used, s = sign * net, 0 * density[0]
    most = np.where(used > 0, density / used, 1e20).min(axis=0) * (k.fluid > 0)
    for leap in 64 / 2.0 ** np.arange(26):
        s += np.where(sign * affinity(after(s)) > 0, leap, -leap)
    for place, values in zip(places, after(s), strict=True):
        cells.put(k.densities[place], values)


def keep_trace(cells: Cells, k: Arguments) -> None:
    kept = np.where(k.density == 0, k.seed, np.maximum(k.density, k.least))
    cells.put(k.density, np.where(k.fluid > 0, kept, 0))


def boltzmann_profile(cells: Cells, k: Arguments) -> None:
    value = k.size * np.exp(k.gain * (k.middle - k.energy))
    cells.put(k.profile, np.where(k.density > 0, value, 0))
    cells.put(k.ratio, np.where(k.density > 0, value / k.density, 0))
