"""Changes of basis for a direct solve, and its middle."""

import itertools

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.backends.reference.cells import Arguments, Cells, along, reciprocal_or_zero


def set_coefficients(cells: Cells, k: Arguments) -> None:
    k.coefficients[:2] = k.shift, k.scale


def spectral_multiply(cells: Cells, k: Arguments) -> None:
    (first, second, third), (shift, scale) = np.ix_(*k.eigenvalues), k.coefficients[:2].tolist()
    k.spectrum *= reciprocal_or_zero(shift + scale * (first + (second + third)))


def matrix_product(cells: Cells, k: Arguments) -> None:
    product = k.left.reshape(k.rows, k.length) @ k.right.reshape(k.batch, k.length, k.columns)
    k.out.reshape(product.shape)[...] = product


def reorder(cells: Cells, k: Arguments) -> None:
    signs = along(k.signs, 0) * along(k.signs, 1) * along(k.signs, 2)
    k.out[...] = signs * k.values.reshape(-1)[sum(np.ix_(*k.sources))]


def _mixed(k: Arguments, values: Array) -> Array:
    total, factors = 0.0, [each[::2] + 1j * each[1::2] for each in k.factors]
    for terms in itertools.product(*map(range, k.terms)):
        a, b, c = np.ix_(*(each[term::2] for each, term in zip(factors, terms, strict=True)))
        sources = np.ix_(*(each[term::2] for each, term in zip(k.sources, terms, strict=True)))
        total += a * b * c * values[sum(sources)]
    return total


def modes_from_waves(cells: Cells, k: Arguments) -> None:
    waves = k.waves.reshape(-1)
    k.modes[...] = _mixed(k, waves[::2] + 1j * waves[1::2]).real


def waves_from_modes(cells: Cells, k: Arguments) -> None:
    waves, out = _mixed(k, k.modes.reshape(-1)).ravel(), k.waves.reshape(-1)
    out[::2], out[1::2] = waves.real, waves.imag
