"""Turns one value of a case into a dimensionless number or sampler."""

import math
from dataclasses import replace
from typing import Any

from gpu_pnp.case.faults import Faults
from gpu_pnp.case.formula import Formula
from gpu_pnp.case.model import GridSpec
from gpu_pnp.case.parameters import Parameters
from gpu_pnp.case.readers.fields import fits, open_field
from gpu_pnp.case.samplers import Bound, Points, Sampler, callable_variables, constant_sampler
from gpu_pnp.case.units import Scales
from gpu_pnp.case.values import File, FormulaWithUnit

_RADIUS_HINT = ' Set grid.axisymmetric, or define it under [parameters], as in r = "hypot(y, z)".'


def check_bound(value: float, bound: Bound) -> None:
    if not math.isfinite(value):
        raise ValueError(f"is not finite ({value}).")
    if bound == "positive" and value <= 0:
        raise ValueError("must be positive.")
    if bound == "not negative" and value < 0:
        raise ValueError("must not be negative.")


class Converter:
    """A faulty value is recorded in `faults` and replaced by 1, so that checking can go on."""

    def __init__(self, faults: Faults, scales: Scales | None, parameters: Parameters) -> None:
        self.faults = faults
        self.scales = scales
        self.parameters = parameters
        self.notes: list[str] = []
        self.grid: GridSpec | None = None
        self.timed_keys: list[str] = []

    def factor(self, unit: str | None, kind: str) -> float:
        if self.scales is not None:
            return self.scales.factor(unit, "pure number" if kind == "mask" else kind)
        if unit is not None:
            raise ValueError(f"has the unit {unit!r}, but the case has no [units] table.")
        return 1.0

    def agreed_unit(self, spec: File, stated: str | None, kind: str) -> str | None:
        """The unit of a file, which the file itself or the case may state."""
        if (
            stated
            and spec.unit
            and not math.isclose(*(self.factor(u, kind) for u in (stated, spec.unit)))
        ):
            raise ValueError(f"states the unit {stated!r}, but the case {spec.unit!r}.")
        return spec.unit or stated

    def number(self, key: str, value: Any, kind: str, bound: Bound = "any") -> float:
        constant = self.field(key, value, kind, bound).constant
        if constant is None:
            self.faults.add(key, "must be one number; it cannot depend on x, y, z or t.")
        return 1.0 if constant is None else constant

    def field(
        self,
        key: str,
        value: Any,
        kind: str,
        bound: Bound = "any",
        *,
        time: str = "varies",  # or "refused", or "zero"
        species: str | None = None,
        scale: float = 1.0,
    ) -> Sampler:
        with self.faults.under(key):
            if value is None:  # already reported
                return constant_sampler(key, 1.0)
            sampler, unit = self._open(key, value, kind, species)
            axes = self.grid.axes if self.grid else "xyzr"
            if absent := sampler.variables - {*axes, "t"}:
                hint = _RADIUS_HINT * ("r" in absent)
                raise ValueError(
                    f"uses {min(absent)}, but the grid has only {', '.join(axes)}.{hint}"
                )
            if sampler.timed and time == "refused":
                raise ValueError("cannot depend on t.")
            if sampler.timed and time == "varies":
                self.timed_keys.append(key)
            fixed = sampler.uniform and not sampler.timed
            if fixed and unit is None and sampler.uniform_value(0.0) == 0:
                factor = 1.0  # zero needs no unit
            else:
                factor = scale * self.factor(unit, kind)
            sampler = replace(sampler, factor=factor, bound=bound)
            if not fixed:
                return sampler
            check_bound(sampler.uniform_value(0.0), bound)
            return constant_sampler(key, sampler.uniform_value(0.0))
        return constant_sampler(key, 1.0)

    def _open(
        self, key: str, value: Any, kind: str, species: str | None
    ) -> tuple[Sampler, str | None]:
        unit = None
        if isinstance(value, FormulaWithUnit):
            value, unit = Formula(value.formula, self.parameters), value.unit
        elif isinstance(value, str):
            value, unit = self.parameters.read(value)
        if isinstance(value, float):
            return constant_sampler(key, value), unit
        if isinstance(value, Formula):

            def formula(points: Points, time: float) -> Any:
                return value.evaluate({**points.coordinates, "t": float(time)}, points.library)

            return Sampler(key, formula, variables=frozenset(value.variables)), unit
        if self.grid is None:  # the grid has a fault of its own
            return constant_sampler(key, 0.0 if kind != "pure number" else 1.0), None
        if callable(value):
            names = callable_variables(value, self.grid.axes)

            def call(points: Points, time: float) -> Any:
                return value(*(time if name == "t" else points.coordinates[name] for name in names))

            return Sampler(key, call, variables=frozenset(names), on_device=True), None
        if isinstance(value, File):
            return self._open_file(key, value, self.grid, kind, species)
        shape = tuple(value.shape)
        if not fits(shape, self.grid.counts):
            raise ValueError(f"has shape {shape}, but the grid has {self.grid.counts}.")
        return Sampler(
            key, lambda points, time: value[points.slab], gridded=True, shape=shape
        ), None

    def _open_file(
        self, key: str, spec: File, grid: GridSpec, kind: str, species: str | None
    ) -> tuple[Sampler, str | None]:
        try:
            found = open_field(
                spec, grid, species, kind == "mask", lambda unit: self.factor(unit, "length")
            )
            unit = self.agreed_unit(spec, found.unit, kind)
        except ValueError as error:
            raise ValueError(f"{spec.file} {error}") from None
        self.notes += [f"{key}: {spec.file} {found.note}"] if found.note else []
        return Sampler(key, found.read, gridded=True, shape=found.shape), unit
