"""The base of the case's tables: frozen, forgiving of letter case, and clear about faults."""

import math
import numbers
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Annotated, Any, TypeVar, get_args

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    TypeAdapter,
    ValidationError,
    WrapValidator,
)

from gpu_pnp.case.faults import CaseError, excerpt, suggestion


def normal_key(key: object) -> str:
    return "_".join(str(key).lower().replace("-", " ").split())


def normal_keys(given: Mapping[Any, Any]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in given.items():
        if normal_key(key) in table:
            raise CaseError([(normal_key(key), "is given twice, in different spellings.")])
        table[normal_key(key)] = value
    return table


def plain_number(value: Any) -> float:
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real | str):
        raise ValueError(f"must be a number, not {excerpt(value)}.")
    try:
        number = float(value.replace("−", "-") if isinstance(value, str) else value)
    except (ValueError, OverflowError):
        raise ValueError(f"must be a number, not {excerpt(value)}.") from None
    if not math.isfinite(number):
        raise ValueError(f"must be finite, not {excerpt(value)}.")
    return number


def _choice(value: Any) -> Any:
    return normal_key(value).replace("_", "-") if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return value if isinstance(value, list | tuple) else [value]


class Computed:
    """A number that remembers the formula it came from, so that it follows the parameters."""

    formula: str


class _ComputedReal(Computed, float):
    pass


class _ComputedWhole(Computed, int):
    pass


# Set while a case is validated, since its tables cannot see each other.
EVALUATE: ContextVar[Callable[[str], float] | None] = ContextVar("evaluate", default=None)


def _number_or_formula(value: Any, validate: Callable[[float], float]) -> float:
    try:
        number = plain_number(value)
    except ValueError:
        if not isinstance(value, str) or (evaluate := EVALUATE.get()) is None:
            raise
    else:
        return validate(number)
    number = validate(plain_number(evaluate(value)))
    computed = _ComputedWhole(number) if isinstance(number, int) else _ComputedReal(number)
    computed.formula = value
    return computed


Real = Annotated[float, WrapValidator(_number_or_formula)]
Whole = Annotated[int, WrapValidator(_number_or_formula)]
AnyCase = BeforeValidator(_choice)
OneOrMore = BeforeValidator(_listed)


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    def __init__(self, /, **given: Any) -> None:
        table = normal_keys(given)
        try:
            super().__init__(**table)
        except ValidationError as error:
            faults = [fault for item in error.errors() for fault in self._describe(item, table)]
            raise CaseError(faults) from None

    @classmethod
    def _describe(cls, error: Any, table: Mapping[str, Any]) -> list[tuple[str, str]]:
        if error["type"] == "too_short" and error["input"]:
            return []  # its items have faults of their own
        parts = [part for part in error["loc"] if part != "[key]"]
        if len(parts) > 1 and isinstance(parts[1], int):
            parts[1] = item_label(_listed(table[parts[0]])[parts[1]], parts[1])
        key = ".".join(map(str, parts))
        cause = error.get("ctx", {}).get("error")
        if isinstance(cause, CaseError):
            return [(f"{key}.{inner}".rstrip("."), problem) for inner, problem in cause.faults]
        if cause is not None:
            return [(key, str(cause))]
        if error["type"] == "extra_forbidden":
            return [(key, f"unknown key. {suggestion(key, cls.model_fields)}")]
        if error["type"] == "missing":
            return [(key, "is required.")]
        if error["type"] in ("model_type", "dict_type"):
            return [(key, f"must be a table of keys, not {excerpt(error['input'])}.")]
        message = error["msg"].replace("Input should", "must").replace("Tuple should", "must")
        message = message.partition(" after validation")[0]
        return [(key, f"{message}, not {excerpt(error['input'])}.")]

    def __repr_args__(self) -> Any:
        return [
            (name, _Sketch(value) if getattr(value, "ndim", 0) else value)
            for name, value in super().__repr_args__()
            if name in self.model_fields_set
        ]


AnyTable = TypeVar("AnyTable", bound=Table)


class _Sketch:
    def __init__(self, array: Any) -> None:
        self._text = f"<array {tuple(array.shape)}>"

    def __repr__(self) -> str:
        return self._text


def salvage(kind: type[AnyTable], given: Any) -> AnyTable:
    """The valid keys of a faulty table, and None for the rest, so checks can go on."""
    if isinstance(given, kind):
        return given
    table = {normal_key(k): v for k, v in given.items()} if isinstance(given, Mapping) else {}
    kept: dict[str, Any] = {}
    for name, field in kind.model_fields.items():
        if name not in table:
            kept[name] = None if field.is_required() else field.get_default()
            continue
        try:
            kept[name] = TypeAdapter(field.rebuild_annotation()).validate_python(table[name])
        except ValidationError:
            kept[name] = _salvage_value(field.annotation, table[name])
    return kind.model_construct(**kept)


def _salvage_value(annotation: Any, value: Any) -> Any:
    kinds = (annotation, *get_args(annotation))
    inner = next((k for k in kinds if isinstance(k, type) and issubclass(k, Table)), None)
    if inner is None:
        return None
    origin = getattr(annotation, "__origin__", None)
    if origin is tuple:
        return tuple(salvage(inner, item) for item in _listed(value)[:100])
    if origin is dict:
        items = value.items() if isinstance(value, Mapping) else ()
        return {normal_key(key): salvage(inner, item) for key, item in items}
    return salvage(inner, value)


def item_label(item: Any, index: int) -> str:
    """Species and electrodes go by name in messages and overrides."""
    name = getattr(item, "name", None)
    if isinstance(item, Mapping):
        name = next((value for key, value in item.items() if normal_key(key) == "name"), None)
    usable = isinstance(name, str) and name.isprintable() and 0 < len(name.strip()) <= 64
    return str(name).strip() if usable else str(index)
