"""Turns a `{ file = ... }` value into a function of position."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.model import GridSpec
from gpu_pnp.case.readers.csv_table import read_profile
from gpu_pnp.case.readers.npy import open_numpy
from gpu_pnp.case.readers.result import open_result
from gpu_pnp.case.readers.stored import StoredArray
from gpu_pnp.case.readers.tiff import open_tiff
from gpu_pnp.case.samplers import Points
from gpu_pnp.case.values import File

Reader = Callable[[Points, float], Any]

_VOXELS = {"axes", "labels", "values"}
_OPTIONS = {
    ".npy": _VOXELS,
    ".npz": _VOXELS | {"key"},
    ".tif": _VOXELS,
    ".tiff": _VOXELS,
    ".csv": {"axes", "column", "decimal"},
    ".tsv": {"axes", "column", "decimal"},
    ".txt": {"axes", "column", "decimal"},
    ".zarr": {"variable", "species", "index"},
}


def open_field(
    spec: File,
    grid: GridSpec,
    species: str | None,
    is_mask: bool,
    length_factor: Callable[[str | None], float],
) -> tuple[Reader, str | None]:
    """The reader, and the unit that the file itself states."""
    suffix = ".zarr" if spec.file.is_dir() else spec.file.suffix.lower()
    if not spec.file.exists():
        raise ValueError("does not exist. Paths are relative to the case file.")
    if suffix not in _OPTIONS:
        raise ValueError(f"is of no known type. Use {', '.join(_OPTIONS)}.")
    given = {name for name in spec.model_fields_set if getattr(spec, name) is not None}
    if unused := given - _OPTIONS[suffix] - {"file", "unit"}:
        raise ValueError(f"is a {suffix} file, which takes no {', '.join(sorted(unused))}.")
    if {"labels", "values"} <= given:
        raise ValueError("takes `labels` or `values`, not both.")
    if "column" in _OPTIONS[suffix]:
        return _open_profile(spec, grid, length_factor)

    stored = _open_array(spec, suffix, grid, species)
    expected = tuple(grid.cells[grid.axes.index(axis)] for axis in stored.axes if axis in grid.axes)
    if stored.shape != expected or len(expected) != len(grid.cells):
        by_axis = len(stored.shape) == len(stored.axes)
        pairs = sorted(zip(stored.axes, stored.shape, strict=False))
        found = tuple(n for _, n in pairs) if by_axis else stored.shape
        raise ValueError(
            f"has shape {found} along {', '.join(grid.axes)}, but the grid has {grid.cells}. "
            "Check grid.cells, and the file's axis order (`axes`)."
        )

    def read(points: Points, time: float) -> Any:
        try:
            values = _select_labels(stored.read(points.slab), spec.labels, spec.values)
            if is_mask and values[values != 0].min(initial=np.inf) < values.max():
                raise ValueError("holds several labels; choose among them with `labels = [...]`.")
        except ValueError as error:
            raise ValueError(f"{spec.file} {error}") from None
        return values

    return read, stored.unit


def _open_array(spec: File, suffix: str, grid: GridSpec, species: str | None) -> StoredArray:
    if suffix == ".zarr":
        index = -1 if spec.index is None else spec.index
        variable = spec.variable or "concentration"
        return open_result(spec.file, variable, spec.species or species, index)
    is_tiff = suffix.startswith(".tif")
    if is_tiff and spec.axes is None:
        raise ValueError(
            f'needs its axis order: axes = "{grid.axes[::-1]}" if x runs along each row of pixels.'
        )
    axes = spec.axes or grid.axes
    if sorted(axes) != list(grid.axes):
        raise ValueError(f"needs `axes` to be the letters {grid.axes!r} in some order.")
    return open_tiff(spec.file, axes) if is_tiff else open_numpy(spec.file, spec.key, axes)


def _open_profile(
    spec: File, grid: GridSpec, length_factor: Callable[[str | None], float]
) -> tuple[Reader, str | None]:
    position, column = read_profile(spec.file, spec.column, spec.decimal)
    named = position.name.lower()
    name = spec.axes or (named if named in ("x", "y", "z") else "x" if grid.axes == "x" else None)
    if name not in tuple(grid.axes):
        raise ValueError(f"needs its first heading, or `axes`, to be one of {list(grid.axes)}.")
    axis = grid.axes.index(str(name))
    places = position.values * length_factor(position.unit)
    first, last = grid.inner_span(axis)
    slack = 2e-3 * (first - grid.origin[axis])
    if places[0] > first + slack or places[-1] < last - slack:
        raise ValueError(
            f"covers {name} from {places[0]:g} to {places[-1]:g}, but the cell centres run from "
            f"{first:g} to {last:g}."
        )

    def read(points: Points, time: float) -> Any:
        return np.interp(points.on_host[str(name)], places, column.values)

    return read, column.unit


def _select_labels(
    values: NDArray[np.float64],
    labels: tuple[float, ...] | None,
    table: Mapping[float, float] | None,
) -> NDArray[np.float64]:
    if labels is not None:
        return np.isin(values, labels).astype(np.float64)
    if table is None:
        return values
    mapped = np.full_like(values, np.nan)
    for label, value in table.items():
        mapped[values == label] = value
    if np.isnan(mapped).any():
        raise ValueError(f"holds the label {values[np.isnan(mapped)][0]:g}, which `values` lacks.")
    return mapped
