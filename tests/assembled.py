"""An independent solver: matrices built face by face from the paper's formulas, solved directly."""

import itertools

import mpmath
import numpy as np


def face_mean(mean, near, far):
    """exp(-S) on a face, from S in its two cells, in high precision."""
    with mpmath.workdps(60):
        near, far = mpmath.mpf(float(near)), mpmath.mpf(float(far))
        a, b = mpmath.exp(-near), mpmath.exp(-far)
        if mean == "entropic":
            return a if near == far else (far - near) / (1 / b - 1 / a)
        return {"harmonic": 2 * a * b / (a + b), "geometric": mpmath.sqrt(a * b)}.get(
            mean, (a + b) / 2
        )


def faces(shape, walled=()):
    """(axis, cell, its upper neighbour)"""
    for axis, cell in itertools.product(range(len(shape)), np.ndindex(shape)):
        if shape[axis] > 1 and not (axis in walled and cell[axis] == shape[axis] - 1):
            yield axis, cell, tuple((n + (a == axis)) % shape[a] for a, n in enumerate(cell))


def in_series(a, b):
    return 2 * a * b / (a + b) if a + b else 0.0


def transport_step(c, s, spacing, dt, mean, diffusivity=1.0, walled=()):
    """The new concentration, solved for in c itself, and the flux on each upper face."""
    diffusivity = np.broadcast_to(diffusivity, c.shape)
    matrix, index = np.eye(c.size), np.arange(c.size).reshape(c.shape)
    rates = {}
    for axis, near, far in faces(c.shape, walled):
        weight = in_series(diffusivity[near], diffusivity[far]) / spacing[axis]
        mobility = face_mean(mean, s[near], s[far])
        out, back = (float(weight * mobility * mpmath.exp(s[cell])) for cell in (near, far))
        rates[axis, near, far] = out, back
        block = np.ix_(*[[index[near], index[far]]] * 2)
        matrix[block] += dt / spacing[axis] * np.array([[out, -back], [-out, back]])
    new = np.linalg.solve(matrix, c.ravel()).reshape(c.shape)
    flux = np.zeros((c.ndim, *c.shape))
    for (axis, near, far), (out, back) in rates.items():
        flux[axis][near] = out * new[near] - back * new[far]
    return new, flux


def poisson(charge, kappa, spacing, boundary, conductor=None, level=0.0):
    """`boundary` is a case's table, with numbers only; `conductor` is a mask held at `level`."""
    shape = charge.shape
    kappa, index = np.broadcast_to(kappa, shape), np.arange(charge.size).reshape(shape)
    conductor = np.zeros(shape, bool) if conductor is None else conductor
    matrix, rhs = np.zeros((charge.size,) * 2), charge.ravel().copy()
    for axis, near, far in faces(shape, {"xyz".index(face[0]) for face in boundary}):
        sides = [kappa[cell] for cell in (near, far) if not conductor[cell]]
        weight = (in_series(*sides) if len(sides) == 2 else 2 * sum(sides)) / spacing[axis] ** 2
        matrix[np.ix_(*[[index[near], index[far]]] * 2)] += weight * np.array([[1, -1], [-1, 1]])
    for face, keys in boundary.items():
        axis, end = "xyz".index(face[0]), 0 if face.endswith("low") else -1
        cells, h = index.take(end, axis).ravel(), spacing[axis]
        rhs[cells] += keys.get("surface_charge", 0) / h
        if "potential" in keys:
            tie = kappa.ravel()[cells] / (h / 2 + keys.get("stern_length", 0)) / h
            matrix[cells, cells] += tie
            rhs[cells] += tie * keys["potential"]
    held = index[conductor]
    matrix[held], rhs[held] = np.eye(charge.size)[held], level
    if not (held.size or any("potential" in keys for keys in boundary.values())):
        matrix, rhs = matrix + 1, rhs - rhs.mean()  # picks the solution of zero mean
    return np.linalg.solve(matrix, rhs).reshape(shape)
