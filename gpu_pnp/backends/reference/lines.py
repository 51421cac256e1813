"""Tridiagonal solves down the columns of an array."""

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.backends.reference.cells import Arguments, Cells, reciprocal_or_zero


def line_solve(cells: Cells, k: Arguments) -> None:
    values, (shift, scale) = k.values.reshape(k.length, k.lines), k.coefficients[:2].tolist()
    ratios = k.ratios.reshape(-1)[: values.size].reshape(values.shape)
    own = shift + scale * k.eigenvalues.ravel()
    excess, carried = scale * k.low, 0.0
    for n in range(k.length):
        last = n == k.length - 1
        link = 0.0 if last else scale * k.weight
        held, total = excess + own + last * scale * k.high, carried + values[n]
        inverse = reciprocal_or_zero(held + link)
        values[n], ratios[n] = total * inverse, link * inverse
        excess, carried = held * ratios[n], total * ratios[n]
    for n in range(k.length - 2, -1, -1):
        values[n] += ratios[n] * values[n + 1]


def ring_solve(cells: Cells, k: Arguments) -> None:
    values, (shift, scale) = k.values.reshape(k.length, k.lines), k.coefficients[:2].tolist()
    own, link = shift + scale * k.eigenvalues.ravel().astype(float), scale * k.weight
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


def _rows(k: Arguments) -> tuple[Array, Array, Array]:
    """Each cell's own term, its link to the next, and its right side. The last link is 0."""

    def table(values: Array) -> Array:
        shape = k.length, k.lines
        return values.reshape(shape).copy() if np.ndim(values) else np.full(shape, values)

    own, links = table(k.diagonal) + np.ravel(k.eigenvalues), table(k.weights)
    own[0] += k.low
    own[-1] += k.high
    links[-1] = 0
    shift, scale = k.coefficients[:2].tolist()
    return shift + scale * own, scale * links, table(k.rhs)


def _joints(k: Arguments) -> list[int]:
    return [*range(k.span - 1, k.length - 1, k.span), k.length - 1]


def reduce_segments(cells: Cells, k: Arguments) -> None:
    (own, links, rhs), joints = _rows(k), _joints(k)
    for before, joint in zip([-1, *joints], joints, strict=False):
        for n in range(before + 1, joint):  # links[before] now reaches n
            inverse = reciprocal_or_zero(own[n] + links[before] + links[n])
            for other, link in ((before, links[before]), (n + 1, links[n])):
                own[other] += link * inverse * own[n]
                rhs[other] += link * inverse * rhs[n]
            links[before] *= links[n] * inverse
    for out, values in ((k.joint_diagonal, own), (k.joint_weights, links), (k.joint_rhs, rhs)):
        out[:, 0] = values[joints]


def solve_segments(cells: Cells, k: Arguments) -> None:
    (own, links, rhs), joints = _rows(k), _joints(k)
    x, ratios = (each.reshape(-1)[: rhs.size].reshape(rhs.shape) for each in (k.x, k.ratios))
    known = k.joints.reshape(len(joints), k.lines) if len(joints) > 1 else None
    for number, (before, joint) in enumerate(zip([-1, *joints], joints, strict=False)):
        excess = links[before]
        carried = excess * known[number - 1] if known is not None else 0.0
        for n in range(before + 1, joint + 1):
            excess, carried = excess + own[n], carried + rhs[n]
            inverse = reciprocal_or_zero(excess + links[n])
            x[n], ratios[n] = carried * inverse, links[n] * inverse
            excess, carried = excess * ratios[n], carried * ratios[n]
        if known is not None:
            x[joint] = known[number]
        for n in range(joint - 1, before, -1):
            x[n] += ratios[n] * x[n + 1]
