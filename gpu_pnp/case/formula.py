"""Formulas: parsed against an allow-list and walked as a tree, never run as Python."""

import ast
import copy
import functools
import itertools
import keyword
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from gpu_pnp.case import limits
from gpu_pnp.case.faults import excerpt, suggestion

Library = Callable[[str], Callable[..., Any]]  # an array function by its NumPy or SciPy name

VARIABLES = ("x", "y", "z", "r", "t")
CONSTANTS = {"pi": math.pi, "true": 1.0, "false": 0.0}
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_UNARY = (*_INVERSES, "exp", "expm1", "log", "log10", "log2", "log1p", "sqrt", "abs", "sign")
_MANY = 0
# Name to array function and argument count.
FUNCTIONS: dict[str, tuple[str, int]] = {
    **{name: (name, 1) for name in (*_UNARY, "floor", "ceil", "erf", "erfc")},
    **{prefix + name: ("arc" + name, 1) for name in _INVERSES for prefix in ("a", "arc")},
    "ln": ("log", 1),
    "round": ("rint", 1),
    "atan2": ("arctan2", 2),
    "arctan2": ("arctan2", 2),
    "mod": ("mod", 2),
    "pow": ("power", 2),
    "hypot": ("hypot", _MANY),
    "min": ("minimum", _MANY),
    "minimum": ("minimum", _MANY),
    "max": ("maximum", _MANY),
    "maximum": ("maximum", _MANY),
    "where": ("where", 3),
}
OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Mod: "mod",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Invert: "logical_not",
    ast.Not: "logical_not",
    ast.And: "logical_and",
    ast.Or: "logical_or",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}
_FORBIDDEN = re.compile(r"[^a-z0-9_ .,()+\-*/%^<>=!&|~]")
# Python's own words, such as lambda, are ordinary names here. Formulas hold no capital letter.
_MARK = "_K"
_PYTHON_WORD = re.compile(rf"\b(?:{'|'.join(set(keyword.kwlist) - {'and', 'or', 'not'})})\b")

# A number, a variable's name, or (function, operands).
_Node = float | str | tuple[str, tuple["_Node", ...]]


def host_function(name: str) -> Callable[..., Any]:
    if name.startswith("erf"):
        import scipy.special

        return getattr(scipy.special, name)  # type: ignore[no-any-return]
    return getattr(np, name)  # type: ignore[no-any-return]


class Names(Protocol):
    """The parameters that a formula may use."""

    def __iter__(self) -> Iterator[str]: ...

    def __contains__(self, name: object) -> bool: ...

    def formula(self, name: str) -> "Formula": ...


NO_NAMES: Any = frozenset()


class Formula:
    """Raises ValueError, naming the cause, for anything outside the language.

    With `names` None only the syntax is checked, and any name passes.
    """

    def __init__(self, text: str, names: Names | None = NO_NAMES) -> None:
        self.variables: set[str] = set()
        self.parameters: set[str] = set()
        self.size = self.depth = 0  # with its parameters written out
        self._names = names
        self.tree = self._convert(_parse(text), 0)

    def _name(self, name: str, depth: int) -> _Node:
        if self._names is not None and name in self._names:
            inner = self._names.formula(name)
            self.variables |= inner.variables
            self.parameters |= {name, *inner.parameters}
            self._grow(inner.size, depth + inner.depth)
            return inner.tree
        if self._names is not None and name not in VARIABLES:
            hint = suggestion(name, (*self._names, "x", "y", "z", "t", "pi"))
            if re.fullmatch(r"[cmunp]?[mvs]|kt|mol", name):
                hint += ' A unit follows the whole formula after a space, as in "25*sin(t) mV".'
            raise ValueError(f"unknown name {excerpt(name)} in the formula. {hint}")
        self.variables.add(name)
        return name

    def _grow(self, size: int, depth: int) -> None:
        self.size, self.depth = self.size + size, max(self.depth, depth)
        if depth > limits.FORMULA_DEPTH:
            raise ValueError(_too_deep())
        if self.size > limits.FORMULA_LENGTH:
            raise ValueError(
                f"with its parameters the formula has over {limits.FORMULA_LENGTH} parts."
            )

    def _convert(self, node: ast.expr, depth: int) -> _Node:
        self._grow(1, depth)

        def apply(function: str, *operands: ast.expr) -> _Node:
            return function, tuple([self._convert(operand, depth + 1) for operand in operands])

        match node:
            case ast.Constant(value=int() | float() as number):
                if not abs(number) < 1.79e308:
                    raise ValueError("a number in the formula is too large.")
                return float(number)
            case ast.Name(id=name) if name in CONSTANTS:
                return CONSTANTS[name]
            case ast.Name(id=name):
                return self._name(name.removesuffix(_MARK), depth)
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return apply(OPERATORS[type(op)], left, right)
            case ast.UnaryOp(sign, operand):
                return apply(OPERATORS[type(sign)], operand)
            case ast.BoolOp(link, values):
                return apply(OPERATORS[type(link)], *values)
            case ast.Compare(left, ops, rest) if all(type(op) in OPERATORS for op in ops):
                if len(ops) > 2 or (len(ops) == 2 and isinstance(rest[0], ast.Compare)):
                    raise ValueError("chain at most two comparisons; join more with &.")
                sides = [self._convert(side, depth + 1) for side in (left, *rest)]
                if len(ops) == 1:
                    return OPERATORS[type(ops[0])], tuple(sides)
                return "between", (OPERATORS[type(ops[0])], OPERATORS[type(ops[1])], *sides)
            case ast.Call(ast.Name(id=name), arguments, []):
                return apply(_function_name(name, len(arguments)), *arguments)
            case ast.Tuple():
                raise ValueError("a comma stands outside a function; write decimals with a point.")
        raise ValueError("the formula may hold only numbers, names, operators and functions.")

    def evaluate(self, values: Mapping[str, Any], library: Library = host_function) -> Any:
        with np.errstate(all="ignore"):
            return _as_number(_walk(self.tree, values, library))

    def parts_in_time(self) -> list["Formula"]:
        """The largest parts that depend on t alone."""
        trees: list[_Node] = []

        def variables(node: _Node) -> set[str]:
            if not isinstance(node, tuple):
                return {node} if isinstance(node, str) else set()
            operands = node[1][2:] if node[0] == "between" else node[1]
            each = [variables(operand) for operand in operands]
            if (found := set().union(*each)) - {"t"}:
                trees.extend(part for part, of in zip(operands, each, strict=True) if of == {"t"})
            return found

        if variables(self.tree) == {"t"}:
            trees.append(self.tree)
        parts = {tree: copy.copy(self) for tree in trees if tree != "t"}
        for tree, part in parts.items():
            part.tree, part.variables = tree, {"t"}
        return list(parts.values())


def _too_deep() -> str:
    return f"the formula nests more than {limits.FORMULA_DEPTH} operations deep."


def _function_name(name: str, given: int) -> str:
    if name not in FUNCTIONS:
        raise ValueError(f"unknown function {excerpt(name)}. {suggestion(name, FUNCTIONS)}")
    function, count = FUNCTIONS[name]
    if given != count if count else given < 2:
        raise ValueError(f"{name}() takes {count or 'two or more'} argument(s), not {given}.")
    return function


def _parse(text: str) -> ast.expr:
    if len(text) > limits.FORMULA_LENGTH:
        raise ValueError(f"the formula is longer than {limits.FORMULA_LENGTH} characters.")
    source = " ".join(text.lower().replace("−", "-").replace("×", "*").split())
    if strange := _FORBIDDEN.search(source):
        raise ValueError(f"the character {strange[0]!r} has no meaning in a formula.")
    nesting = itertools.accumulate((char == "(") - (char == ")") for char in source)
    if max(nesting, default=0) > limits.FORMULA_BRACKETS:
        raise ValueError(f"the formula nests more than {limits.FORMULA_BRACKETS} brackets.")
    # As words, & and | bind more loosely than comparisons: x > 0 & y > 0 means what it says.
    source = re.sub(r"\|\|?", " or ", re.sub(r"&&?", " and ", source.replace("^", "**")))
    source = _PYTHON_WORD.sub(r"\g<0>" + _MARK, source)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(source.strip(), mode="eval").body
    except SyntaxError as error:
        hint = " Write decimals with a point." * bool(re.search(r"\d,\d", text))
        raise ValueError(
            f"{excerpt(text)} is not a number or a formula ({error.msg}).{hint}"
        ) from None
    except (RecursionError, MemoryError):
        raise ValueError(_too_deep()) from None


def _as_number(value: Any) -> Any:
    return value.astype(np.float64) if getattr(value, "dtype", None) == np.bool_ else value


def _call(name: str, library: Library, *operands: Any) -> Any:
    # Plain numbers stay on the host, so that constants cost the device nothing.
    on_host = all(isinstance(operand, float | np.generic) for operand in operands)
    if not name.startswith("logical"):
        operands = tuple(_as_number(operand) for operand in operands)
    if on_host:
        return np.float64(host_function(name)(*operands))
    return library(name)(*operands)


def _walk(node: _Node, values: Mapping[str, Any], library: Library) -> Any:
    if isinstance(node, float):
        return node
    if isinstance(node, str):
        return values[node]
    name, operands = node
    if name == "between":
        low, middle, high = (_walk(operand, values, library) for operand in operands[2:])
        first = _call(str(operands[0]), library, low, middle)
        return _call("logical_and", library, first, _call(str(operands[1]), library, middle, high))
    results = (_walk(operand, values, library) for operand in operands)
    if len(operands) == 1 or name == "where":
        return _call(name, library, *results)
    return functools.reduce(lambda left, right: _call(name, library, left, right), results)
