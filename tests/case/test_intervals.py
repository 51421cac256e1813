"""Bounds on formulas over boxes."""

import numpy as np
import pytest

from gpu_pnp.case.formula import FUNCTIONS, Formula
from gpu_pnp.case.intervals import Interval

CALLS = [f"{name}({', '.join(['x', 'y', 'x*y'][: n or 2])})" for name, (_, n) in FUNCTIONS.items()]
OPERATIONS = ["x + y", "x - y", "x * y", "x / y", "x % y", "-x", "+x", "x^2", "x^3", "x^-1", "x^-2"]
OPERATIONS += [
    "x^0.5",
    "2^x",
    "x < y",
    "x <= y",
    "x > y",
    "x >= 1",
    "floor(x) == 1",
    "ceil(x) != 0",
]
OPERATIONS += [
    "0 < x < y",
    "x > 0 & y > 0",
    "x > 0 | ~(y > 0)",
    "where(x > 0, y, 3)",
    "x % 1 < 0.1",
]


@pytest.mark.parametrize("text", CALLS + OPERATIONS)
def test_bounds_hold_every_value_and_close_in_on_it(text):
    random, formula = np.random.default_rng(0), Formula(text)
    low, width = random.uniform(-4, 4, (2, 400)), 10 ** random.uniform(-9, 0.7, (2, 400))
    found = formula.evaluate(
        {n: Interval(a, a + w) for n, a, w in zip("xy", low, width, strict=True)}
    )
    inside = low[:, None] + width[:, None] * random.random((2, 60, 400))
    values = formula.evaluate(dict(zip("xy", inside, strict=True)))
    slack = 1e-12 * (1 + abs(values))
    assert not ((values < found.low - slack) | (values > found.high + slack)).any()
    tiny = (width.max(axis=0) < 1e-7) & np.isfinite(values).all(axis=0)
    assert (found.high[tiny] - found.low[tiny] < 1e-3 * (1 + abs(values[0, tiny]))).all()


def test_a_jump_is_told_from_a_slope():
    x = Interval(np.array([0.0, 0.9, 2.0]), np.array([0.5, 1.1, 3.0]))
    assert not np.any(Formula("x^2 + sin(x)").evaluate({"x": x}).jumps)
    for text in ("3 * (x < 1) + x", "exp(where(x < 1, x, 7))"):
        assert Formula(text).evaluate({"x": x}).jumps.tolist() == [False, True, False]
