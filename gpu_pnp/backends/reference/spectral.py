"""The middle of a direct solve, between two transforms."""

import numpy as np

from gpu_pnp.backends.reference.cells import Arguments, Cells, reciprocal_or_zero


def spectral_multiply(cells: Cells, k: Arguments) -> None:
    first, second, third = np.ix_(*k.eigenvalues)
    k.spectrum *= reciprocal_or_zero(k.shift + k.scale * (first + second + third))


def line_solve(cells: Cells, k: Arguments) -> None:
    values = k.values.reshape(k.length, k.lines)
    ratios = k.ratios.reshape(-1)[: values.size].reshape(values.shape)
    own = k.shift + k.scale * k.eigenvalues.ravel()
    excess, carried = k.scale * k.low, 0.0
    for n in range(k.length):
        last = n == k.length - 1
        link = 0.0 if last else k.scale * k.weight
        held, total = excess + own + last * k.scale * k.high, carried + values[n]
        inverse = reciprocal_or_zero(held + link)
        values[n], ratios[n] = total * inverse, link * inverse
        excess, carried = held * ratios[n], total * ratios[n]
    for n in range(k.length - 2, -1, -1):
        values[n] += ratios[n] * values[n + 1]


def ring_solve(cells: Cells, k: Arguments) -> None:
    values = k.values.reshape(k.length, k.lines)
    own, link = k.shift + k.scale * k.eigenvalues.ravel().astype(float), k.scale * k.weight
    rest = own / 2 + np.sqrt(own * (own / 4 + link))
    keep = (link / (link + rest)).astype(cells.real)
    laps = -1 / np.expm1(k.length * np.log1p(-rest / (link + rest)))
    for rows in (values, values[::-1]):
        carried = np.zeros_like(keep)
        for row in rows:
            carried = keep * carried + row
        carried *= laps
        for row in rows:
            row += keep * carried
            carried = row
    values /= (link + rest).astype(cells.real)


def matrix_product(cells: Cells, k: Arguments) -> None:
    k.out[...] = k.left.reshape(-1, k.length) @ k.right.reshape(-1, k.length, k.columns)
