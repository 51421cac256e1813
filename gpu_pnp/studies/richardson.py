"""Richardson extrapolation: f(h) = f(0) + C h^p, from values on ever finer grids."""

import math
from collections.abc import Sequence
from typing import NamedTuple

_FORMAL_ORDER = 2.0
_SLOWEST, _FASTEST = 0.5, 3.0  # outside these, an observed order is chance
_SAME_ORDER = 0.2
_SAFETY = 1.25  # Roache's factor for a grid convergence index from three grids


class Extrapolation(NamedTuple):
    """The limit, a bound on its error, and the observed order if the values show one."""

    value: float
    error: float
    order: float | None = None


def _shrinkage(widths: Sequence[float], order: float) -> float:
    """The second difference of three values over the first."""
    a, b, c = (width**order for width in widths)
    return float((b - c) / (a - b))


def _tail(widths: Sequence[float], order: float) -> float:
    """What is still to come, over the last difference."""
    return float(1 / ((widths[-2] / widths[-1]) ** order - 1))


def _observed_order(widths: Sequence[float], values: Sequence[float]) -> float | None:
    """Of three values."""
    from scipy.optimize import brentq

    first, second = values[1] - values[0], values[2] - values[1]
    ratio = second / first if first else math.inf
    if not _shrinkage(widths, _FASTEST) <= ratio <= _shrinkage(widths, _SLOWEST):
        return None
    return float(brentq(lambda p: _shrinkage(widths, p) - ratio, _SLOWEST, _FASTEST))


def extrapolate(
    widths: Sequence[float], values: Sequence[float], noise: float = 0.0
) -> Extrapolation:
    """The error is infinite until there are three values. Differences up to `noise` are none."""
    if len(values) < 3:
        return Extrapolation(values[-1], math.inf)
    last, first, second = widths[-3:], values[-2] - values[-3], values[-1] - values[-2]
    if max(abs(first), abs(second)) <= noise:
        return Extrapolation(values[-1], max(abs(first), abs(second)))
    if (order := _observed_order(last, values[-3:])) is None:
        step = max(abs(second), abs(first) * _shrinkage(last, 1))
        slow = _SLOWEST if second * first >= first**2 / 2 else 1
        return Extrapolation(values[-1], _SAFETY * step * _tail(last, slow))
    # Errors of two signs can cancel and feign a high order, so one is trusted only once it repeats.
    before = _observed_order(widths[-4:-1], values[-4:-1]) if len(values) > 3 else None
    repeats = before is not None and abs(order - before) < _SAME_ORDER
    step = max(abs(second), abs(first) * _shrinkage(last, _FORMAL_ORDER))
    error = _SAFETY * step * _tail(last, min(order, _FORMAL_ORDER if repeats else 1))
    return Extrapolation(values[-1] + second * _tail(last, min(order, _FORMAL_ORDER)), error, order)
