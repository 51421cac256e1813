"""Turns one value of a case into a dimensionless number or sampler."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpu_pnp.case.faults import Faults
from gpu_pnp.case.formula import Formula
from gpu_pnp.case.model import GridSpec
from gpu_pnp.case.parameters import Parameters
from gpu_pnp.case.quantities import is_current, is_thermal
from gpu_pnp.case.readers.context import Context, OpenField, Timing
from gpu_pnp.case.readers.fields import open_field
from gpu_pnp.case.readers.labelled import open_array
from gpu_pnp.case.samplers import Bound, Points, Sampler, callable_variables, constant_sampler
from gpu_pnp.case.units import Scales
from gpu_pnp.case.values import File, FormulaWithUnit, PointsInTime, ValueWithUnit, is_quantity
from gpu_pnp.case.waveforms import CallableInTime, FormulaInTime, PiecewiseLinear, Waveform

_RADIUS_HINT = ' Set grid.axisymmetric, or define it under [parameters], as in r = "hypot(y, z)".'
_PROBES = 0.19, 0.5, 0.83  # along each axis, where a callable is watched for jumps in time
_MOST_PROBED = 4096


def check_bound(value: float, bound: Bound) -> None:
    if not math.isfinite(value):
        raise ValueError(f"is not finite ({value}).")
    if bound == "positive" and value <= 0:
        raise ValueError("must be positive.")
    if bound == "not negative" and value < 0:
        raise ValueError("must not be negative.")


class Owner(NamedTuple):
    """Whose value it is."""

    species: str | None = None
    valence: float = 1.0
    face: str | None = None
    is_conductor: bool = False


class _Opened(NamedTuple):
    sampler: Sampler
    unit: str | None
    waveforms: tuple[Waveform, ...] = ()


class Converter:
    """A faulty value is recorded in `faults` and replaced by 1, so that checking can go on."""

    def __init__(self, faults: Faults, scales: Scales | None, parameters: Parameters) -> None:
        self.faults = faults
        self.scales = scales
        self.parameters = parameters
        self.notes: list[str] = []
        self.grid: GridSpec | None = None
        self.species: list[str] = []
        self.end = 0.0
        self.waveforms: dict[str, tuple[Waveform, ...]] = {}  # of each key that changes with time

    def factor(self, unit: str | None, kind: str, valence: float = 1.0) -> float:
        if self.scales is None:
            if unit is not None and not is_thermal(unit, kind):
                raise ValueError(f"has the unit {unit!r}, but the case has no [units] table.")
            return 1.0
        factor = self.scales.factor(unit, "pure number" if kind == "mask" else kind)
        if kind not in ("flux", "source") or unit is None or not is_current(unit):
            return factor
        if valence == 0:
            raise ValueError(f"is a current ({unit}), but this species has no charge.")
        return factor / valence

    def context(self, kind: str, owner: Owner | None = None, timing: Timing = "never") -> Context:
        species, valence, *_ = owner or Owner()
        return Context(
            kind,
            lambda unit, of: self.factor(unit, of, valence),
            self.scales is not None,
            species,
            self.species,
            timing,
            self.end,
        )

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
        owner: Owner | None = None,
        scale: float = 1.0,
    ) -> Sampler:
        owner = owner or Owner()
        timing: Timing = "usual" if owner.face or owner.is_conductor else "possible"
        context = self.context(kind, owner, timing if time == "varies" else "never")
        with self.faults.under(key):
            if value is None:  # already reported
                return constant_sampler(key, 1.0)
            sampler, unit, waveforms = self._open(key, value, owner, context)
            self.notes += [f"{key}: {note}" for note in context.notes]
            axes = self.grid.axes if self.grid else "xyzr"
            if absent := sampler.variables - {*axes, "t"}:
                hint = _RADIUS_HINT * ("r" in absent)
                raise ValueError(
                    f"uses {min(absent)}, but the grid has only {', '.join(axes)}.{hint}"
                )
            if sampler.timed and time == "refused":
                raise ValueError("cannot depend on t.")
            if sampler.timed and time == "varies":
                self.waveforms[key] = waveforms
            fixed = sampler.uniform and not sampler.timed
            if fixed and unit is None and sampler.uniform_value(0.0) == 0:
                factor = 1.0  # zero needs no unit
            else:
                factor = scale * context.factor(unit, kind)
            sampler = replace(sampler, factor=factor, bound=bound)
            for table in (each for each in waveforms if isinstance(each, PiecewiseLinear)):
                check_bound(float(table.values.min()), bound)
            if not fixed:
                return sampler
            check_bound(sampler.uniform_value(0.0), bound)
            return constant_sampler(key, sampler.uniform_value(0.0))
        return constant_sampler(key, 1.0)

    def _open(self, key: str, value: Any, owner: Owner, context: Context) -> _Opened:
        unit = None
        if isinstance(value, FormulaWithUnit):
            value, unit = Formula(value.formula, self.parameters), value.unit
        elif isinstance(value, ValueWithUnit):
            value, unit = value.value, value.unit
        if isinstance(value, str):
            value, written = self.parameters.read(value)
            unit = context.agreed_unit(unit, written, context.kind)
        if isinstance(value, float):
            return _Opened(constant_sampler(key, value), unit)
        if isinstance(value, Formula):
            return self._open_formula(key, value, unit, context)
        if isinstance(value, PointsInTime):
            return _sampled(key, self._open_points(value, context))
        if self.grid is None:  # the grid has a fault of its own
            return _Opened(constant_sampler(key, float(context.kind == "pure number")), None)
        if callable(value):
            return self._open_callable(key, value, unit, self.grid, owner, context)
        if not isinstance(value, File):
            return _sampled(key, open_array(value, unit, self.grid, context))
        try:
            found = open_field(value, self.grid, context)
        except ValueError as error:
            raise ValueError(f"{value.file} {error}") from None
        if owner.face and found.shape is not None:
            raise ValueError("takes a table, in time or along the face, but no array.")
        context.notes[:] = [f"{value.file} {note}" for note in context.notes]
        return _sampled(key, found, repr(value))

    def _open_formula(
        self, key: str, formula: Formula, unit: str | None, context: Context
    ) -> _Opened:
        def evaluate(points: Points, time: float) -> Any:
            return formula.evaluate({**points.coordinates, "t": float(time)}, points.library)

        kind = context.kind
        name = unit and self.parameters.unit_within(formula, kind)
        if name and not math.isclose(context.factor(unit, kind), context.factor(None, kind)):
            context.notes.append(
                f"{name} enters the formula in the case's unit of {kind}, but the whole is "
                f"then read in {unit}. If {name} is to keep its size, drop that unit."
            )
        sampler = Sampler(
            key, evaluate, variables=frozenset(formula.variables), source=formula.tree
        )
        parts = formula.parts_in_time() if sampler.timed else []
        return _Opened(sampler, unit, tuple(map(FormulaInTime, parts)))

    def _open_points(self, table: PointsInTime, context: Context) -> OpenField:
        def in_solver_units(given: float | str, default: str | None, kind: str) -> float:
            value, unit = self.parameters.read(given) if isinstance(given, str) else (given, None)
            if isinstance(value, Formula):
                if value.variables:
                    raise ValueError(f"a point cannot depend on {min(value.variables)}.")
                value = float(value.evaluate({}))
            check_bound(value, "any")
            if value and (unit, kind) not in factors:
                factors[unit, kind] = context.factor(unit or default, kind)
            return value * factors.get((unit, kind), 1.0)

        factors: dict[tuple[str | None, str], float] = {}
        times = np.array([in_solver_units(time, None, "time") for time, _ in table.points])
        values = np.array([in_solver_units(v, table.unit, context.kind) for _, v in table.points])
        unit = next((unit or table.unit for unit, kind in factors if kind != "time"), table.unit)
        waveform = PiecewiseLinear(times, values / context.factor(unit, context.kind), table.repeat)
        return OpenField(lambda points, time: waveform.at(time), unit, waveform=waveform)

    def _open_callable(
        self,
        key: str,
        function: Callable[..., Any],
        unit: str | None,
        grid: GridSpec,
        owner: Owner,
        context: Context,
    ) -> _Opened:
        names, is_guess = callable_variables(function, grid.axes)
        if is_guess and owner.is_conductor:
            names = ["t"]
        elif is_guess and owner.face and self.end and "t" not in names:
            context.notes.append(
                f"this callable is given the position ({', '.join(names)}), so it stays the same "
                "in time. Say which is meant, by `lambda t: f(t)` or `lambda x: f(x)`."
            )

        def call(at: Mapping[str, Any], time: float) -> Any:
            found = function(*(time if name == "t" else at[name] for name in names))
            if not is_quantity(found):
                return found
            stated = context.factor(f"{found.units:C}", context.kind)
            return found.magnitude * (stated / context.factor(unit, context.kind))

        shares = {name: np.array(_PROBES) for name in grid.axes}
        if owner.face:
            shares[owner.face[0]] = np.array([float(owner.face.endswith("high"))])
        places = (a.origin + a.size * shares[n] for n, a in zip(grid.axes, grid.along, strict=True))
        probes = dict(zip(grid.axes, np.ix_(*places), strict=True))

        def probe(time: float) -> float:
            found = np.ravel(call(probes, time))
            if found.size > _MOST_PROBED:
                raise ValueError("too costly to watch")
            return float(found @ np.sqrt(np.arange(1, found.size + 1)))

        sampler = Sampler(
            key,
            lambda points, time: call(points.coordinates, time),
            variables=frozenset(names),
            on_device=True,
        )
        return _Opened(sampler, unit, (CallableInTime(probe),) * sampler.timed)


def _sampled(key: str, found: OpenField, source: str | None = None) -> _Opened:
    if found.waveform is None:
        sampler = Sampler(key, found.read, gridded=True, shape=found.shape, source=source)
        return _Opened(sampler, found.unit)
    sampler = Sampler(key, found.read, variables=frozenset("t"))
    return _Opened(sampler, found.unit, (found.waveform,))
