"""Interval arithmetic: bounds on a formula over boxes, so that nothing hides between samples."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gpu_pnp.case.formula import host_function


class Interval(NDArrayOperatorsMixin):
    """low <= value <= high in each box, and whether the value may jump within it.

    NumPy's functions accept it, so a formula or a callable written for arrays gives its own bounds.
    """

    def __init__(self, low: Any, high: Any, jumps: Any = False) -> None:
        unknown = np.isnan(low) | np.isnan(high)
        if unknown.any():
            low, high = np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high)
        self.low, self.high, self.jumps = low, high, jumps

    @staticmethod
    def of(value: Any) -> "Interval":
        if isinstance(value, Interval):
            return value
        if np.ndim(value):
            raise TypeError("an array has no bounds over a box")
        return Interval(np.float64(value), np.float64(value))

    @property
    def surely(self) -> Any:
        """Whether the value is nowhere zero."""
        return (self.low > 0) | (self.high < 0)

    @property
    def possibly(self) -> Any:
        return (self.low != 0) | (self.high != 0)

    def __bool__(self) -> bool:
        raise TypeError("an interval is neither true nor false")

    def __array__(self, *arguments: Any, **options: Any) -> Any:
        raise TypeError("an interval is not an array")

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        plain = method == "__call__" and not options.keys() - {"out"}
        return _apply(ufunc.__name__, *operands) if plain else NotImplemented

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        return NotImplemented if options else _apply(function.__name__, *operands)


def _apply(name: str, *operands: Any) -> Interval:
    if name not in _RULES:
        raise TypeError(f"{name} has no interval form")
    given = [Interval.of(each) for each in operands]
    with np.errstate(all="ignore"):
        result = _RULES[name](*given)
    for each in given if name not in _CHOOSING else ():
        result.jumps = result.jumps | each.jumps
    return result


def _truth(surely: Any, possibly: Any) -> Interval:
    return Interval(1.0 * surely, 1.0 * possibly, possibly & ~surely)


def _hull(*values: Any) -> Interval:
    low = high = values[0]
    for value in values[1:]:
        low, high = np.minimum(low, value), np.maximum(high, value)
    return Interval(low, high)


def _unbounded_where(pole: Any, a: Interval) -> Interval:
    return Interval(np.where(pole, -np.inf, a.low), np.where(pole, np.inf, a.high), a.jumps)


def _monotonic(name: str, first: float, last: float, a: Interval) -> Interval:
    """The function's domain runs from `first` to `last`."""
    return _hull(*(host_function(name)(np.clip(end, first, last)) for end in (a.low, a.high)))


def _stepped(name: str, a: Interval) -> Interval:
    low, high = host_function(name)(a.low), host_function(name)(a.high)
    return Interval(low, high, low != high)


def _absolute(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def _multiply(a: Interval, b: Interval) -> Interval:
    return _hull(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)


def _divide(a: Interval, b: Interval) -> Interval:
    return _unbounded_where(~b.surely, _multiply(a, Interval(1 / b.high, 1 / b.low)))


def _power(a: Interval, b: Interval) -> Interval:
    if np.ndim(b.low) == 0 and b.low == b.high and float(b.low).is_integer():
        base = a if b.low % 2 else _absolute(a)
        return _unbounded_where((b.low < 0) & ~a.surely, _hull(base.low**b.low, base.high**b.low))
    ends = np.maximum(a.low, 0), np.maximum(a.high, 0)
    return _hull(*(base**exponent for base in ends for exponent in (b.low, b.high)))


def _passes(a: Interval, phase: float, period: float) -> Any:
    return np.floor((a.high - phase) / period) >= np.ceil((a.low - phase) / period)


def _wave(name: str, crest: float, a: Interval) -> Interval:
    ends = _hull(host_function(name)(a.low), host_function(name)(a.high))
    low = np.where(_passes(a, crest + math.pi, math.tau), -1.0, ends.low)
    return Interval(low, np.where(_passes(a, crest, math.tau), 1.0, ends.high))


def _mod(a: Interval, b: Interval) -> Interval:
    turns = _stepped("floor", _divide(a, b))
    within, wraps = _RULES["subtract"](a, _multiply(turns, b)), turns.jumps
    low = np.where(wraps, np.minimum(b.low, 0), within.low)
    return Interval(low, np.where(wraps, np.maximum(b.high, 0), within.high), wraps)


def _angle(y: Interval, x: Interval) -> Interval:
    corners = _hull(*(np.arctan2(up, out) for up in (y.low, y.high) for out in (x.low, x.high)))
    cut = ~y.surely & (x.low <= 0)
    return Interval(np.where(cut, -math.pi, corners.low), np.where(cut, math.pi, corners.high), cut)


def _hypot(a: Interval, b: Interval) -> Interval:
    a, b = _absolute(a), _absolute(b)
    return Interval(np.hypot(a.low, b.low), np.hypot(a.high, b.high))


def _equal(a: Interval, b: Interval) -> Interval:
    return _truth((a.low >= b.high) & (a.high <= b.low), (a.low <= b.high) & (a.high >= b.low))


def _negation(a: Interval) -> Interval:
    return _truth(~a.possibly, ~a.surely)


def _where(test: Interval, then: Interval, otherwise: Interval) -> Interval:
    first, second = test.possibly, ~test.surely
    return Interval(
        np.minimum(np.where(first, then.low, np.inf), np.where(second, otherwise.low, np.inf)),
        np.maximum(np.where(first, then.high, -np.inf), np.where(second, otherwise.high, -np.inf)),
        (first & second) | (first & then.jumps) | (second & otherwise.jumps),
    )


_EVERYWHERE = ("exp", "expm1", "sinh", "tanh", "arctan", "arcsinh", "erf", "erfc", "cbrt")
_DOMAINS = {
    **dict.fromkeys((*_EVERYWHERE, "negative", "positive"), (-math.inf, math.inf)),
    **dict.fromkeys(("log", "log2", "log10", "sqrt"), (0.0, math.inf)),
    **dict.fromkeys(("arcsin", "arccos", "arctanh"), (-1.0, 1.0)),
    "log1p": (-1.0, math.inf),
    "arccosh": (1.0, math.inf),
}
# These decide for themselves whether a jump in an operand shows in the result.
_CHOOSING: dict[str, Callable[..., Interval]] = {
    "less": lambda a, b: _truth(a.high < b.low, a.low < b.high),
    "less_equal": lambda a, b: _truth(a.high <= b.low, a.low <= b.high),
    "greater": lambda a, b: _RULES["less"](b, a),
    "greater_equal": lambda a, b: _RULES["less_equal"](b, a),
    "equal": _equal,
    "not_equal": lambda a, b: _negation(_equal(a, b)),
    "where": _where,
    **dict.fromkeys(("logical_not", "invert"), _negation),
    **dict.fromkeys(
        ("logical_and", "bitwise_and"),
        lambda a, b: _truth(a.surely & b.surely, a.possibly & b.possibly),
    ),
    **dict.fromkeys(
        ("logical_or", "bitwise_or"),
        lambda a, b: _truth(a.surely | b.surely, a.possibly | b.possibly),
    ),
}
_RULES: dict[str, Callable[..., Interval]] = {
    **_CHOOSING,
    **{name: partial(_monotonic, name, *domain) for name, domain in _DOMAINS.items()},
    **{name: partial(_stepped, name) for name in ("floor", "ceil", "rint", "sign")},
    "add": lambda a, b: Interval(a.low + b.low, a.high + b.high),
    "subtract": lambda a, b: Interval(a.low - b.high, a.high - b.low),
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "square": lambda a: _power(a, Interval.of(2)),
    "remainder": _mod,
    "absolute": _absolute,
    "minimum": lambda a, b: Interval(np.minimum(a.low, b.low), np.minimum(a.high, b.high)),
    "maximum": lambda a, b: Interval(np.maximum(a.low, b.low), np.maximum(a.high, b.high)),
    "hypot": _hypot,
    "arctan2": _angle,
    "sin": partial(_wave, "sin", math.pi / 2),
    "cos": partial(_wave, "cos", 0.0),
    "tan": lambda a: _unbounded_where(
        _passes(a, math.pi / 2, math.pi), Interval(np.tan(a.low), np.tan(a.high))
    ),
    "cosh": lambda a: _monotonic("cosh", 0.0, math.inf, _absolute(a)),
}
