"""The formula language: what it means, and that nothing else gets through."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpu_pnp.case.formula import Formula

POINT = {"x": 0.3, "y": 2.0, "z": -1.5, "r": 0.7, "t": 4.0}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("-y^2", -4),
        ("2*y**2 + 1", 9),
        ("y^-1", 0.5),
        ("x > 0 & y > 3 | z < 0", 1),
        ("(x > 0) + (y > 0)", 2),
        ("~(x > 0)*5 + 1", 1),
        ("0 < x < y", 1),
        ("0 < y < x", 0),
        ("where(z < 0, 1, log(z))", 1),
        ("MAX(x, y, t) − Min(1, 7 % 4)", 3),
        ("sin(pi/6)\n + erf(x)", 0.5 + math.erf(0.3)),
        ("atan2(1, -1) * hypot(3, t)", 15 * math.pi / 4),
    ],
)
def test_meaning(text, expected):
    arrays = {name: np.full(2, value) for name, value in POINT.items()}
    for point in (POINT, arrays):
        assert Formula(text).evaluate(point) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os')", "character"),
        ("x.real", "may hold only"),
        ("eval(x)", "unknown function"),
        ("sine(x)", "Did you mean 'sin'"),
        ("pie", "Did you mean 'pi'"),
        ("sin(x, y)", "takes 1 argument"),
        ("max(x, default=y)", "may hold only"),
        ("x if y else z", "not a number or a formula"),
        ("1j", "may hold only"),
        ("0,5", "decimals with a point"),
        ("10²", "character"),
        ("1e999", "too large"),
        ("", "not a number or a formula"),
        ("(" * 1000 + "1" + ")" * 1000, "50 brackets"),
        ("-" * 19000 + "1", "200 operations"),
        ("+".join("x" * 9000), "200 operations"),
        ("9" * 5000, "not a number|too large"),
        ("x" * 30000, "longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        Formula(text)


def test_nested_range_tests_evaluate_each_part_once():
    text = "x"
    for _ in range(45):
        text = f"(0 < 0.5*{text} < 1)"
    assert Formula(text).evaluate(POINT) == 1


TOKENS = [*"xyzrt()+-*/^%<>=!&|~,. 019e_", "**", "sin", "where", "max", "pi", "not", "lambda", "if"]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(TOKENS), max_size=14).map("".join) | st.text(max_size=12))
def test_any_text_is_a_number_or_a_value_error(text):
    try:
        formula = Formula(text)
    except ValueError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert isinstance(formula.evaluate(POINT), float)


def _combine(parts):
    operations = {"+": float.__add__, "-": float.__sub__, "*": float.__mul__}
    binary = st.tuples(parts, st.sampled_from(list(operations)), parts).map(
        lambda p: (f"({p[0][0]} {p[1]} {p[2][0]})", operations[p[1]](p[0][1], p[2][1]))
    )
    chosen = st.tuples(parts, parts, parts).map(
        lambda p: (f"where({p[0][0]} > 1, {p[1][0]}, {p[2][0]})", p[1 if p[0][1] > 1 else 2][1])
    )
    return binary | chosen | parts.map(lambda p: (f"abs({p[0]})", abs(p[1])))


@settings(max_examples=200)
@given(st.recursive(st.sampled_from([*POINT.items(), ("2.5", 2.5)]), _combine, max_leaves=12))
def test_random_expressions_have_the_value_they_were_built_with(expression):
    text, value = expression
    assert Formula(text).evaluate(POINT) == value
