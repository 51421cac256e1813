"""The keys and the values that a sweep runs through."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpu_pnp.case import limits
from gpu_pnp.case.definition import Case, build_model
from gpu_pnp.case.faults import CaseError, excerpt
from gpu_pnp.case.overrides import full_key, raw_tables
from gpu_pnp.case.parameters import unused_parameters
from gpu_pnp.case.quantities import convert
from gpu_pnp.case.table import plain_number
from gpu_pnp.case.values import number_and_unit
from gpu_pnp.grid.mesh import Mesh

_NAMED_UNITS = {
    "potential": ("potential",),
    "concentration": ("concentration", "initial", "fixed_charge"),
    "length": ("size", "origin", "stern_length", "finest", "coarsest", "voxel_size"),
}


@dataclass(frozen=True)
class SweptKey:
    key: str
    values: list[float]
    unit: str | None  # None: that of a bare number

    def unit_in(self, case: Case) -> str:
        parts = set(self.key.lower().replace("[", ".").split("."))
        kinds = [kind for kind, names in _NAMED_UNITS.items() if parts.intersection(names)]
        return self.unit or (build_model(case).measure(kinds[0]).unit if kinds else "")


@dataclass(frozen=True)
class Series:
    """All its keys change together, and the first labels the points."""

    swept: list[SweptKey]
    cells: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.swept[0].values)

    def values_at(self, point: int) -> list[float]:
        return [each.values[point] for each in self.swept]

    def describe(self, point: int) -> str:
        return ", ".join(f"{each.key} = {each.values[point]:g}" for each in self.swept)

    def case_at(self, case: Case, point: int) -> Case:
        changes = {
            each.key: f"{value!r} {each.unit}" if each.unit else value
            for each, value in zip(self.swept, self.values_at(point), strict=True)
        }
        try:
            return case.updated(changes)
        except CaseError as error:
            hint = ' In a sweep the unit follows the values: "280:320:5 K".'
            faults = [
                (key, text + hint * ("own unit" in text or "its unit" in text))
                for key, text in error.faults
            ]
            raise CaseError(faults, f"With {self.describe(point)}") from None


def in_one_unit(values: Any, unit: str | None) -> tuple[list[float], str | None]:
    """Numbers, texts such as "1 mM", or quantities. Without `unit`, the first one's is taken."""
    if isinstance(values, str) or not 0 < len(values) <= limits.SWEEP_POINTS:
        raise ValueError(f"a sweep takes a list of 1 to {limits.SWEEP_POINTS} values.")
    labelled = getattr(values, "attrs", {}).get("units")
    pairs = [number_and_unit(each) for each in (values.values if labelled else values)]
    pairs = [(number, own or labelled or unit) for number, own in pairs]
    wanted = unit or next((own for _, own in pairs if own), None)
    if bare := [number for number, own in pairs if number and wanted and not own]:
        raise ValueError(f"some values have a unit, but {bare[0]:g} has none.")
    found = [convert(number, own, wanted) if own and wanted else number for number, own in pairs]
    return list(map(plain_number, found)), wanted


def _columns(key: Any, values: Any, unit: Any) -> list[tuple[Any, Any, Any]]:
    """Each key with its values and its unit."""
    if isinstance(key, Mapping) and values is None:
        keys, columns = list(key), list(key.values())
    elif values is None or not isinstance(key, str | Sequence):
        raise ValueError("a sweep takes a key or a list of keys and their values, or a dictionary.")
    elif isinstance(key, str):
        keys, columns = [key], [values]
    elif all(isinstance(row, list | tuple) or np.ndim(row) for row in values):
        if any(len(row) != len(key) for row in values):
            raise ValueError(f"each point needs {len(key)} values, one for each key.")
        keys, columns = list(key), [[row[n] for row in values] for n in range(len(key))]
    else:
        keys, columns = list(key), [values] * len(key)
    if not 0 < len(keys) <= limits.SWEEP_KEYS or not all(isinstance(k, str) for k in keys):
        raise ValueError(f"a sweep takes 1 to {limits.SWEEP_KEYS} dotted keys, not {excerpt(key)}.")
    units = unit if isinstance(unit, list | tuple) else [unit] * len(keys)
    if len(units) != len(keys) or len({each.strip() for each in keys}) < len(keys):
        raise ValueError("a sweep takes each key once, and one unit for each or for all.")
    return list(zip(keys, columns, units, strict=True))


def make_series(case: Case, key: Any, values: Any, unit: Any) -> Series:
    swept, name = [], key if isinstance(key, str) else ""
    try:
        for name, column, own in _columns(key, values, unit):
            swept.append(SweptKey(name.strip(), *in_one_unit(column, own)))
    except (ValueError, TypeError) as error:
        raise CaseError([(name, str(error))]) from None
    series = Series(swept)
    for each in swept:
        if len(each.values) != len(series):
            problem = f"has {len(each.values)} values, but {swept[0].key} has {len(series)}."
            raise CaseError([(each.key, f"{problem} Swept keys change together, point by point.")])
        if each.key.lower().startswith(("grid.cells", "time", "output")):
            raise CaseError(
                [(each.key, "cannot be swept: points share one grid, and have no time.")]
            )
    unused = [
        f"parameters.{n}".lower() for n in unused_parameters(raw_tables(series.case_at(case, 0)))
    ]
    for each in swept:
        if full_key(raw_tables(case), each.key).lower() in unused:
            problem = "is used nowhere in the case, so every point would be the same."
            raise CaseError([(each.key, problem)])
    return replace(series, cells=_shared_cells(case, series))


def _shared_cells(case: Case, series: Series) -> tuple[int, ...]:
    first = series.swept[0]
    shapes = {
        Mesh.of(build_model(series.case_at(case, point))).cells: value
        for point, value in enumerate(first.values)
    }
    if len(shapes) > 1:
        found = " and ".join(f"{cells} at {value:g}" for cells, value in list(shapes.items())[:2])
        problem = f"changes the number of cells ({found}), but the points of a sweep share it."
        remedy = "Give the grid one `at` range that serves every point."
        raise CaseError([(first.key, f"{problem} {remedy}")])
    return next(iter(shapes))
