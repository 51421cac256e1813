"""The forms that a value in a case may take: number, quantity, formula, file, array, callable."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from gpu_pnp.case import limits
from gpu_pnp.case.faults import excerpt
from gpu_pnp.case.formula import Formula
from gpu_pnp.case.table import AnyCase, OneOrMore, Real, Table, Whole, normal_keys, plain_number
from gpu_pnp.case.texts import as_quantity, split_formula


def _formula(text: str) -> str:
    Formula(text, None)
    return text


def _path(path: Path) -> Path:
    if not str(path).isprintable():
        raise ValueError(
            f"{excerpt(str(path))} holds a control character, as \\n and \\t become in double "
            "quotes. Put a Windows path in single quotes, or write it with /."
        )
    return path


def _table_of_axes(given: Any) -> Any:
    if not isinstance(given, Mapping):
        raise ValueError("takes [from, to] for each axis, as in { x = [0, 128], z = [64, 96] }.")
    return normal_keys(given)


def _type_name(given: Any) -> Any:
    is_numpy = isinstance(given, np.dtype) or (
        isinstance(given, type) and issubclass(given, np.generic)
    )
    return np.dtype(given).str if is_numpy else given


def _points(given: Any) -> tuple[tuple[float | str, float | str], ...]:
    rows = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(rows, list | tuple) or not 2 <= len(rows) <= limits.POINTS_IN_TIME:
        raise ValueError(f"must list 2 to {limits.POINTS_IN_TIME} pairs of [t, value].")
    for row in rows:
        if not isinstance(row, list | tuple) or len(row) != 2:
            raise ValueError(f"each point is [t, value], not {excerpt(row)}.")
    return tuple((_scalar(time), _scalar(value)) for time, value in rows)


class FormulaWithUnit(Table):
    formula: Annotated[str, AfterValidator(_formula)]
    unit: str | None = None


class ValueWithUnit(Table):
    value: Annotated[Any, PlainValidator(lambda value: _unwrapped(value))]
    unit: str


class PointsInTime(Table):
    points: Annotated[Any, PlainValidator(_points)]
    repeat: bool = False
    unit: str | None = None


class File(Table):
    file: Annotated[Path, AfterValidator(_path)]
    unit: str | None = None
    axes: Annotated[str | None, AnyCase] = None
    labels: Annotated[tuple[Real, ...], OneOrMore] | None = None
    values: dict[Real, Real] | None = None
    threshold: Annotated[tuple[Real, ...], OneOrMore, Field(min_length=1, max_length=2)] | None = (
        None
    )
    crop: Annotated[dict[str, tuple[Whole, Whole]], BeforeValidator(_table_of_axes)] | None = None
    dtype: Annotated[str, BeforeValidator(_type_name)] | None = None
    shape: Annotated[tuple[Annotated[Whole, Field(ge=1)], ...], OneOrMore] | None = None
    key: str | None = None
    column: str | None = None
    position: str | None = None
    position_unit: str | None = None
    repeat: bool | None = None
    decimal: Literal[".", ","] | None = None
    variable: Annotated[str | None, AnyCase] = None
    species: str | None = None
    index: Whole | None = None


_TABLES: dict[str, type[Table]] = {
    "formula": FormulaWithUnit,
    "points": PointsInTime,
    "value": ValueWithUnit,
    "file": File,
}


def is_quantity(value: Any) -> bool:
    """Of Pint, from whichever registry."""
    return hasattr(type(value), "magnitude") and hasattr(type(value), "units")


def is_labelled(value: Any) -> bool:
    """An xarray.DataArray, without importing xarray."""
    return hasattr(type(value), "dims") and hasattr(type(value), "coords")


def _scalar(value: Any) -> float | str:
    """A text is checked for its syntax alone: which names exist is known from the whole case."""
    if is_labelled(value) and not value.ndim:
        unit = value.attrs.get("units")
        value = f"{value.item()!r} {unit}" if unit else value.item()
    if is_quantity(value):
        value = f"{plain_number(value.magnitude)!r} {value.units:C}"
    if isinstance(value, str):
        try:
            float(value)
        except ValueError:
            if as_quantity(value) is None:
                split_formula(value)
            return value
    return plain_number(value)


def number_and_unit(value: Any) -> tuple[float, str | None]:
    """Of a number, a text such as "1 mM", or a quantity."""
    if is_quantity(value):
        return plain_number(value.magnitude), f"{value.units:~C}" or None
    found = _scalar(value)
    return (as_quantity(found) if isinstance(found, str) else None) or (plain_number(found), None)


def _table(value: Mapping[Any, Any]) -> Table:
    given = normal_keys(value)
    if not (forms := [key for key in _TABLES if key in given]):
        raise ValueError(f"a table here needs one of the keys {', '.join(_TABLES)}.")
    return _TABLES[forms[0]](**given)


def _face_value(value: Any) -> Any:
    if isinstance(value, Mapping):
        value = _table(value)
    if isinstance(value, ValueWithUnit) and hasattr(value.value, "ndim"):
        raise ValueError("takes no array; write a formula or a callable.")
    if isinstance(value, list | tuple):
        raise ValueError("takes no list. A value in time is { points = [[t, value], ...] }.")
    return (
        value if callable(value) or isinstance(value, tuple(_TABLES.values())) else _scalar(value)
    )


def _unwrapped(value: Any) -> Any:
    found = _field(value)
    if isinstance(found, Table):
        raise ValueError("must be a number, a formula, an array or a callable, without a unit.")
    return found


def _field(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return float(value)
    if isinstance(value, Mapping | ValueWithUnit):
        return value if isinstance(value, ValueWithUnit) else _table(value)
    if isinstance(value, list | tuple):
        value = np.array(value)
    if hasattr(value, "to_xarray") and value.ndim == 1 and value.index.name in tuple("xyzr"):
        value = value.to_xarray()  # a pandas Series
    if is_labelled(value) and is_quantity(value.data):
        value = value.copy(data=value.data.magnitude).assign_attrs(units=f"{value.data.units:C}")
    if is_quantity(value) and np.ndim(value.magnitude):
        return ValueWithUnit(value=value.magnitude, unit=f"{value.units:C}")
    if not getattr(value, "ndim", 0):
        return _face_value(value[()] if isinstance(value, np.ndarray) else value)
    if np.ma.is_masked(value):
        raise ValueError("a masked array has cells without a value; fill them first.")
    # A copy, so that the case stays as it was when the caller goes on to change the array.
    if is_labelled(value):
        array = value.compute().copy()
    else:
        array = (
            value.copy() if hasattr(type(value), "__cuda_array_interface__") else np.array(value)
        )
    if array.dtype.kind not in "biuf":
        raise ValueError(f"an array must hold real numbers, not {array.dtype}.")
    return array


def _position(value: Any) -> Any:
    if not isinstance(value, list | tuple | np.ndarray):
        return _scalar(value)
    if len(value) != 2:
        raise ValueError(f"a range is [from, to], not {excerpt(value)}.")
    return tuple(map(_scalar, value))


def _edges(value: Any) -> Any:
    if isinstance(value, File | Mapping):
        return value if isinstance(value, File) else File(**normal_keys(value))
    if not isinstance(value, list | tuple | np.ndarray):
        raise ValueError(f'must be a list, or {{ file = "..." }}, not {excerpt(value)}.')
    return tuple(map(_scalar, value))


def _name(text: str) -> str:
    name = text.strip()
    if not (0 < len(name) <= limits.NAME_LENGTH and name.isprintable()):
        raise ValueError(
            f"must be 1 to {limits.NAME_LENGTH} printable characters, not {excerpt(text)}."
        )
    return name


Scalar = Annotated[Any, PlainValidator(_scalar)]
Position = Annotated[Any, PlainValidator(_position)]
FaceValue = Annotated[Any, PlainValidator(_face_value)]
FieldValue = Annotated[Any, PlainValidator(_field)]
Name = Annotated[str, AfterValidator(_name)]


def or_absent(check: Any) -> Any:
    return PlainValidator(lambda value: None if value is None else check(value))


MaybeScalar = Annotated[Any, or_absent(_scalar)]
MaybeFaceValue = Annotated[Any, or_absent(_face_value)]
MaybeEdges = Annotated[Any, or_absent(_edges)]
MaybeField = Annotated[Any, or_absent(_field)]
