"""Turns a formula into one kernel, by evaluating it on symbols."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from gpu_pnp.backends.base import Array, Box, Formula, Shape
from gpu_pnp.backends.sources import file_source

_COORDINATES = ("first", "second", "third")
_MOST_INLINED_CALLS = 64  # a long formula would take minutes to compile

_SAME_NAME = "sin cos tan sinh cosh tanh exp expm1 log log10 log2 log1p sqrt erf erfc"
# By their names in NumPy or SciPy.
_CALLS = {
    **{name: f"{name}(a)" for name in _SAME_NAME.split()},
    **{f"arc{name}": f"a{name}(a)" for name in _SAME_NAME.split()[:6]},
    "arctan2": "atan2(a, b)",
    "hypot": "hypot(a, b)",
    "mod": "remainder_of(a, b)",
    "power": "power_of(a, b)",
}
_EXPRESSIONS = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "negative": "-{0}",
    "positive": "{0}",
    "abs": "fabs({0})",
    "floor": "floor({0})",
    "ceil": "ceil({0})",
    "rint": "rint({0})",
    "sign": "{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : fabs({0})",
    "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "where": "{0} != 0 ? {1} : {2}",
    "logical_not": "{0} == 0",
    "logical_and": "{0} != 0 && {1} != 0",
    "logical_or": "{0} != 0 || {1} != 0",
    "less": "{0} < {1}",
    "less_equal": "{0} <= {1}",
    "greater": "{0} > {1}",
    "greater_equal": "{0} >= {1}",
    "equal": "{0} == {1}",
    "not_equal": "{0} != {1}",
}


@dataclass(frozen=True)
class _Symbol:
    program: "Program"
    name: str

    def __mul__(self, factor: float) -> "_Symbol":
        return self.program.function("multiply")(self, factor)


class Program:
    """The source, box and arguments that fill an array of `shape`.

    Each coordinate varies along at most one of its axes. Whatever does not depend on them is worked
    out on the host and passed in `numbers`, so one source serves for every time and parameter.
    """

    def __init__(self, formula: Formula, coordinates: Mapping[str, Array], shape: Shape) -> None:
        self.numbers: list[float] = []
        self._steps: list[str] = []
        self._calls: list[str] = []
        long_axes = [axis for axis, count in enumerate(shape) if count > 1]
        places = dict(zip(long_axes, ("k", "ik", "ijk")[len(long_axes) - 1], strict=False))
        counts = {place: shape[axis] for axis, place in places.items()}
        self.box = Box(tuple(counts.get(place, 1) for place in "ijk"))
        symbols = {}
        for member, (name, values) in zip(_COORDINATES, coordinates.items(), strict=False):
            along = [f"at.{places[axis]}" for axis in long_axes if values.shape[axis] > 1]
            symbols[name] = self._step(f"{member}[{along[0] if along else 0}]")
        self.tables = dict(zip(_COORDINATES, 3 * list(coordinates.values()), strict=False))
        self._steps.append(f"out[at] = real({self._operand(formula(symbols, self.function))});")

    def _step(self, expression: str) -> _Symbol:
        name = f"v{len(self._steps)}"
        self._steps.append(f"const double {name} = {expression};")
        return _Symbol(self, name)

    def _operand(self, value: Any) -> str:
        if isinstance(value, _Symbol):
            return value.name
        self.numbers.append(float(value))
        return self._step(f"numbers[{len(self.numbers) - 1}]").name

    def function(self, name: str) -> Callable[..., _Symbol]:
        def apply(*operands: Any) -> _Symbol:
            names = list(map(self._operand, operands))
            if name not in _CALLS:
                return self._step(_EXPRESSIONS[name].format(*names))
            self._calls.append(name)
            return self._step(f"call_{name}({', '.join(names)})")

        return apply

    @property
    def source(self) -> str:
        is_short = len(self._calls) <= _MOST_INLINED_CALLS
        calls = (
            f"{'PNP_INLINE' if is_short else '__device__ __noinline__'} "
            f"double call_{name}(double a, double b = 0) {{ return {_CALLS[name]}; }}"
            for name in sorted(set(self._calls))
        )
        text = file_source("formula.cuh").replace("PNP_FORMULA_CALLS", "\n".join(calls))
        return text.replace("PNP_FORMULA_STEPS", "\n".join(self._steps))
