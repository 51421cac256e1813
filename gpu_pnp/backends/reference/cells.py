"""Neighbours, writes and totals on a box. Ghost planes are computed along, but never count."""

from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np

from gpu_pnp.backends.base import Array, Box

Arguments: TypeAlias = SimpleNamespace
Totals: TypeAlias = tuple[float, ...]

LOWEST = float(np.finfo(np.float64).min)


def _starting_from(field: Array, first: int, axis: int) -> Array:
    """As np.roll, which on a small grid takes several times as long."""
    if not getattr(field, "ndim", 0):
        return field
    before = (slice(None),) * axis
    head, tail = field[(*before, slice(first, None))], field[(*before, slice(first))]
    return np.concatenate((head, tail), axis)


class Cells:
    def __init__(self, box: Box, real: np.dtype[Any]) -> None:
        self.box = box
        self.real = real
        self.axes = [axis for axis in range(3) if box.stored[axis] > 1]

    def high(self, field: Array, axis: int) -> Array:
        return _starting_from(field, 1, axis)

    def low(self, field: Array, axis: int) -> Array:
        return _starting_from(field, -1, axis)

    def linked(self, axis: int) -> Array:
        """1, but 0 where the upper face is a wall."""
        links = np.ones(self.box.stored[axis], self.real)
        links[self.box.interior[axis].stop - 1] = 1 - self.box.walled[axis]
        return links.reshape([-1 if other == axis else 1 for other in range(3)])

    def own(self, values: Array) -> Array:
        if np.shape(values) != self.box.stored:
            values = np.broadcast_to(values, self.box.stored)
        return values[self.box.interior]

    def put(self, field: Array, values: Array) -> None:
        field[self.box.interior] = self.own(values)

    def total(self, values: Array) -> float:
        return float(self.own(values).sum(dtype=np.float64))

    def dot(self, x: Array, y: Array) -> float:
        return self.total(np.multiply(x, y, dtype=np.float64))

    def squares(self, values: Array, scale: Array) -> float:
        scaled = (
            values
            if np.ndim(scale) == 0 and scale == 1
            else np.multiply(values, scale, dtype=np.float64)
        )
        return self.dot(scaled, scaled)

    def peak(self, values: Array, where: Array = True) -> float:
        own = self.own(values).astype(np.float64, copy=False)
        return float(np.fmax.reduce(own, axis=None, initial=LOWEST, where=self.own(where)))


def reciprocal_or_zero(values: Array) -> Array:
    return np.where(values == 0, 0, 1 / values)


def harmonic_mean(a: Array, b: Array) -> Array:
    if np.ndim(a) == 0:
        return a
    return np.where(a + b > 0, 2 * a * (b / (a + b)), 0)


def along(tables: Array, axis: int) -> Array:
    """An axis's table, shaped to broadcast over the cells without their ghosts."""
    return tables[axis].reshape([-1 if other == axis else 1 for other in range(3)])


def flat(field: Array, cells: Array) -> Array:
    return field.reshape(-1)[cells] if np.ndim(field) else field


def apply_operator(cells: Cells, k: Arguments, x: Array) -> Array:
    result = k.diagonal * x
    for axis in cells.axes:
        flow = cells.high(x, axis)
        flow -= x
        flow *= k.weights[axis]
        result -= flow
        result += cells.low(flow, axis)
    return result


def matrix_diagonal(cells: Cells, k: Arguments) -> Array:
    return k.diagonal + sum(k.weights[a] + cells.low(k.weights[a], a) for a in cells.axes)


def neighbour_sum(cells: Cells, weights: Array, x: Array) -> Array:
    return sum(weights[a] * cells.high(x, a) + cells.low(weights[a] * x, a) for a in cells.axes)
