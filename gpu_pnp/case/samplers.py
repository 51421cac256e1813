"""Fields reduced to one interface: dimensionless values at given points and a given time."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.formula import Library, host_function

Bound = Literal["any", "not negative", "positive"]


@dataclass(frozen=True)
class Points:
    """Where a field is wanted. The coordinates broadcast against each other."""

    coordinates: Mapping[str, Any]
    slab: slice  # the x cells they cover, before any refining
    library: Library
    on_host: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)  # the coordinates


@dataclass(frozen=True)
class Sampler:
    """factor * evaluate(points, time): one field of a case, in the solver's units."""

    key: str
    evaluate: Callable[[Points, float], Any]
    factor: float = 1.0
    variables: frozenset[str] = frozenset()  # the ones it depends on
    gridded: bool = False  # known at cell centres only
    shape: tuple[int, ...] | None = None  # of an array, which has a value for each unrefined cell
    on_device: bool = False  # a callable, which takes arrays of the backend's kind
    constant: float | None = None
    bound: Bound = "any"

    @property
    def timed(self) -> bool:
        return "t" in self.variables

    @property
    def uniform(self) -> bool:
        return not self.gridded and self.variables <= {"t"}

    def __call__(self, points: Points, time: float) -> Any:
        values = self.evaluate(points, time)
        return values if self.factor == 1 else values * self.factor

    def uniform_value(self, time: float) -> float:
        return float(self(Points({}, slice(None), host_function), time))


def constant_sampler(key: str, value: float) -> Sampler:
    return Sampler(key, lambda points, time: value, constant=value)


def callable_variables(function: Callable[..., Any], axes: str) -> list[str]:
    """What a callable is given: variables by name, or the coordinates in order and then t."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return list(axes)
    if isinstance(function, np.ufunc):
        return list(axes)
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return list(axes)
    wanted = [
        p.name
        for p in parameters
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        and (p.default is p.empty or p.name in (*axes, "t"))
    ]
    if set(wanted) <= {*axes, "x", "y", "z", "t"}:
        return wanted
    if len(wanted) not in (len(axes), len(axes) + 1):
        raise ValueError(f"a callable takes ({', '.join(axes)}) or ({', '.join(axes)}, t).")
    return [*axes, "t"][: len(wanted)]
