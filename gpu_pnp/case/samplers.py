"""Fields reduced to one interface: dimensionless values at given points and a given time."""

import inspect
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.formula import Library, host_function

Bound = Literal["any", "not negative", "positive"]

_TIME = re.compile(r"(?i)times?|(?:t|time)_\w+|\w+_time")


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
    source: Hashable = None  # a formula's tree or a file's options

    @property
    def identity(self) -> Hashable:
        """The same for one field at two points of a sweep, which changes no array or callable."""
        return self.key, self.source, self.factor, self.constant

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


def callable_variables(function: Callable[..., Any], axes: str) -> tuple[list[str], bool]:
    """What a callable is given: variables by name, or the coordinates in order and then t.

    Also whether that is a guess. Of a spline it is, since its x may as well stand for the time.
    """
    if isinstance(function, np.ufunc):
        return list(axes[: function.nin]), True
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return list(axes), True
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return list(axes), True
    wanted = [
        p.name
        for p in parameters
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        and (p.default is p.empty or p.name in (*axes, "t"))
    ]
    if "t" not in wanted:
        wanted = ["t" if _TIME.fullmatch(name) else name for name in wanted]
    named = [name.lower() if name in ("X", "Y", "Z") else name for name in wanted]
    if set(named) <= {*axes, "x", "y", "z", "t"}:
        return named, not inspect.isroutine(getattr(function, "func", function))
    places = iter(axes)
    if wanted.count("t") == 1 and len(wanted) == len(axes) + 1:
        return [name if name == "t" else next(places) for name in wanted], False
    if "t" in wanted or len(wanted) not in (len(axes), len(axes) + 1):
        raise ValueError(
            f"a callable takes any of {', '.join(axes)} and t by those names, or else all of "
            f"({', '.join(axes)}) or ({', '.join(axes)}, t) in order."
        )
    return [*axes, "t"][: len(wanted)], True
