"""The forms that a value in a case may take: number, quantity, formula, file, array, callable."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, PlainValidator

from gpu_pnp.case import limits
from gpu_pnp.case.faults import excerpt
from gpu_pnp.case.formula import Formula
from gpu_pnp.case.table import AnyCase, OneOrMore, Real, Table, Whole, normal_keys, plain_number
from gpu_pnp.case.units import split_quantity


def _formula(text: str) -> str:
    Formula(text, None)
    return text


class FormulaWithUnit(Table):
    formula: Annotated[str, AfterValidator(_formula)]
    unit: str | None = None


class File(Table):
    file: Path
    unit: str | None = None
    axes: Annotated[str | None, AnyCase] = None
    labels: Annotated[tuple[Real, ...], OneOrMore] | None = None
    values: dict[Real, Real] | None = None
    key: str | None = None
    column: str | None = None
    decimal: Literal[".", ","] | None = None
    variable: Annotated[str | None, AnyCase] = None
    species: str | None = None
    index: Whole | None = None


def _check_text(text: str) -> None:
    """Its syntax alone: which names exist is only known from the whole case."""
    quantity = split_quantity(text)
    # "2 x" is a formula that lacks its *, not two of a unit.
    if quantity is None or quantity[1].lower() in ("x", "y", "z", "r", "t", "pi"):
        Formula(text, None)


def _scalar(value: Any) -> float | str:
    if hasattr(value, "magnitude") and hasattr(value, "units"):  # a Pint quantity
        value = f"{plain_number(value.magnitude)!r} {value.units:C}"
    if isinstance(value, str):
        try:
            float(value)
        except ValueError:
            _check_text(value)
            return value
    return plain_number(value)


def _face_value(value: Any) -> Any:
    if isinstance(value, Mapping):
        return FormulaWithUnit(**normal_keys(value))
    return value if callable(value) or isinstance(value, FormulaWithUnit) else _scalar(value)


def _field(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return float(value)
    if isinstance(value, File):
        return value
    if isinstance(value, Mapping) and "formula" not in normal_keys(value):
        return File(**normal_keys(value))
    if isinstance(value, list | tuple):
        value = np.array(value)
    if hasattr(value, "magnitude") and np.ndim(value.magnitude):
        raise ValueError("an array cannot carry a unit; give its values in the case's units.")
    if not getattr(value, "ndim", 0):
        return _face_value(value[()] if isinstance(value, np.ndarray) else value)
    if np.ma.is_masked(value):
        raise ValueError("a masked array has cells without a value; fill them first.")
    # A copy, so that the case stays as it was when the caller goes on to change the array.
    array = value.copy() if hasattr(type(value), "__cuda_array_interface__") else np.array(value)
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
