"""The case: all tables, checked against each other."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from gpu_pnp.case.faults import CaseError, Faults
from gpu_pnp.case.model import Model
from gpu_pnp.case.overrides import raw_tables, set_value
from gpu_pnp.case.parameters import Parameters, unused_parameters
from gpu_pnp.case.resolve import resolve
from gpu_pnp.case.schema import Tables
from gpu_pnp.case.table import EVALUATE, normal_key, salvage

_BUILT: ContextVar[tuple["Case", Model] | None] = ContextVar("built", default=None)


class Case(Tables):
    """A whole problem, as frozen and validated data. Its arguments are the case file's tables."""

    def __init__(self, /, **given: Any) -> None:
        named = next((v for key, v in given.items() if normal_key(key) == "parameters"), None)
        scope = EVALUATE.set(
            Parameters(named).number if named and isinstance(named, Mapping) else None
        )
        try:
            super().__init__(**given)
        except CaseError as error:
            further = Faults()
            resolve(salvage(Tables, given), further)
            seen = [f"{key}." for key, _ in error.faults]
            fresh = [f for f in further.found if not f"{f[0]}.".startswith(tuple(seen))]
            raise CaseError(error.faults + fresh) from None
        finally:
            EVALUATE.reset(scope)
        build_model(self)

    def updated(self, values: Mapping[str, Any]) -> "Case":
        """A copy with some keys changed: `case.updated({"time.dt": 1e-3})`. None removes a key."""
        tables = raw_tables(self)
        for key, value in values.items():
            set_value(tables, key, value)
        return Case(**tables)


def require_case(case: object) -> None:
    if not isinstance(case, Case):
        raise CaseError([("", f"Expected a Case, not {type(case).__name__}; see load_case.")])


@contextmanager
def one_model(case: Case) -> Iterator[Model]:
    """Within the block, `build_model` gives this case one model. Later its files may change."""
    scope = _BUILT.set((case, model := build_model(case)))
    try:
        yield model
    finally:
        _BUILT.reset(scope)


def build_model(case: Case) -> Model:
    require_case(case)
    if (built := _BUILT.get()) and built[0] is case:
        return built[1]
    faults = Faults()
    model = resolve(case, faults)
    faults.raise_if_any()
    unused = unused_parameters(raw_tables(case))
    notes = [f"parameters.{name} is used nowhere, so it changes nothing." for name in unused]
    return replace(model, notes=(*model.notes, *notes))
