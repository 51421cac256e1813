"""Turns a `{ file = ... }` value into a function of position."""

from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.model import GridSpec
from gpu_pnp.case.readers.csv_table import read_profile
from gpu_pnp.case.readers.npy import open_numpy
from gpu_pnp.case.readers.resampling import resample
from gpu_pnp.case.readers.result import open_result
from gpu_pnp.case.readers.tiff import open_tiff
from gpu_pnp.case.samplers import Points
from gpu_pnp.case.values import File

Reader = Callable[[Points, float], Any]
LengthFactor = Callable[[str | None], float]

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


class OpenField(NamedTuple):
    read: Reader
    unit: str | None  # that the file itself states
    shape: tuple[int, ...] | None = None  # if it is read cell by cell, and not by coordinates
    note: str | None = None  # a warning


def fits(shape: Sequence[int], counts: Sequence[int | None]) -> bool:
    """A count of None is not known yet."""
    same_axes = len(shape) == len(counts)
    return same_axes and all(count in (n, None) for n, count in zip(shape, counts, strict=True))


def file_type(spec: File, options: Mapping[str, Set[str]]) -> str:
    """The file's suffix, once it is known to exist and to take the options given."""
    suffix = ".zarr" if spec.file.is_dir() else spec.file.suffix.lower()
    if not spec.file.exists():
        raise ValueError("does not exist. Paths are relative to the case file.")
    if suffix not in options:
        raise ValueError(f"is of no known type. Use {', '.join(options)}.")
    given = {name for name in spec.model_fields_set if getattr(spec, name) is not None}
    if unused := given - options[suffix] - {"file", "unit"}:
        raise ValueError(f"is a {suffix} file, which takes no {', '.join(sorted(unused))}.")
    if {"labels", "values"} <= given:
        raise ValueError("takes `labels` or `values`, not both.")
    return suffix


def open_field(
    spec: File, grid: GridSpec, species: str | None, is_mask: bool, length_factor: LengthFactor
) -> OpenField:
    suffix = file_type(spec, _OPTIONS)
    if "column" in _OPTIONS[suffix]:
        return _open_profile(spec, grid, length_factor)
    if suffix == ".zarr":
        found = _open_earlier(spec, grid, species, length_factor)
    else:
        found = _open_array(spec, suffix, grid)

    def read(points: Points, time: float) -> Any:
        try:
            values = _select_labels(found.read(points, time), spec.labels, spec.values)
            if is_mask and values[values != 0].min(initial=np.inf) < values.max():
                raise ValueError("holds several labels; choose among them with `labels = [...]`.")
        except ValueError as error:
            raise ValueError(f"{spec.file} {error}") from None
        return values

    return found._replace(read=read)


def _open_array(spec: File, suffix: str, grid: GridSpec) -> OpenField:
    is_tiff = suffix.startswith(".tif")
    if is_tiff and spec.axes is None:
        raise ValueError(
            f'needs its axis order: axes = "{grid.axes[::-1]}" if x runs along each row of pixels.'
        )
    axes = spec.axes or grid.axes
    if sorted(axes) != sorted(grid.axes):
        raise ValueError(f"needs `axes` to be the letters {grid.axes!r} in some order.")
    stored = open_tiff(spec.file, axes) if is_tiff else open_numpy(spec.file, spec.key, axes)
    shape = stored.shape
    if len(shape) == len(axes):
        shape = tuple(shape[stored.axes.index(axis)] for axis in grid.axes)
    if not fits(shape, grid.counts):
        raise ValueError(
            f"has shape {shape} along {', '.join(grid.axes)}, but the grid has {grid.counts}. "
            "Check grid.cells, and the file's axis order (`axes`)."
        )
    return OpenField(lambda points, time: stored.read(points.slab), None, shape)


def _open_earlier(
    spec: File, grid: GridSpec, species: str | None, length_factor: LengthFactor
) -> OpenField:
    index = -1 if spec.index is None else spec.index
    found = open_result(spec.file, spec.variable or "concentration", spec.species or species, index)
    stored, factor = found.values, length_factor(found.length_unit)
    faces = {name: factor * along for name, along in zip(stored.axes, found.faces, strict=True)}
    box = {n: (a.origin, a.origin + a.size) for n, a in zip(grid.axes, grid.along, strict=True)}
    even = all(isinstance(axis.cells, int) for axis in grid.along) and grid.refine == 1
    if even and found.is_even and (stored.axes, stored.shape) == (grid.axes, grid.counts):
        moved = any(
            np.ptp([f[0] - box[n][0], f[-1] - box[n][1], 0]) > 1e-6 * np.ptp(f)
            for n, f in faces.items()
        )
        note = (
            "has as many cells as this grid but another box, so it is copied cell by cell and "
            "stretched to fit. With any other number of cells it is read by its coordinates."
        )
        return OpenField(
            lambda points, time: stored.read(points.slab),
            stored.unit,
            stored.shape,
            note if moved else None,
        )
    _require_cover(faces, box)

    def read(points: Points, time: float) -> Any:
        at = dict(points.on_host)
        if "r" in faces and "r" not in at:
            at["r"] = np.hypot(at["y"], at["z"])
        places = [at[name] for name in faces]
        return resample(stored.read, list(faces.values()), places, found.known, found.is_mask)

    return OpenField(read, stored.unit)


def _require_cover(
    faces: Mapping[str, NDArray[np.float64]], box: Mapping[str, tuple[float, float]]
) -> None:
    wanted = dict(box)
    if "z" in box:
        # The corners of a square box may lie outside a round one.
        wanted["r"] = (0.0, max(map(abs, (*box["y"], *box["z"]))))
    for name, along in faces.items():
        if name not in wanted:
            raise ValueError(f"varies along {name}, which this grid lacks.")
        (first, last), slack = wanted[name], 1e-6 * np.ptp(along)
        if along[0] > first + slack or along[-1] < last - slack:
            raise ValueError(
                f"covers {name} from {along[0]:g} to {along[-1]:g}, but this grid runs from "
                f"{first:g} to {last:g}."
            )


def _open_profile(spec: File, grid: GridSpec, length_factor: LengthFactor) -> OpenField:
    position, column = read_profile(spec.file, spec.column, spec.decimal)
    named = position.name.lower()
    is_axis = named in ("x", "y", "z", *grid.axes)
    name = spec.axes or (named if is_axis else "x" if grid.axes == "x" else None)
    if name not in tuple(grid.axes):
        raise ValueError(f"needs its first heading, or `axes`, to be one of {list(grid.axes)}.")
    axis = grid.along[grid.axes.index(str(name))]
    places = position.values * length_factor(position.unit)
    (low, high), slack = axis.margins, 2e-3 * min(axis.margins)
    first, last = axis.origin + low, axis.origin + axis.size - high
    if places[0] > first + slack or places[-1] < last - slack:
        raise ValueError(
            f"covers {name} from {places[0]:g} to {places[-1]:g}, but the cell centres run from "
            f"{first:g} to {last:g}."
        )

    def read(points: Points, time: float) -> Any:
        return np.interp(points.on_host[str(name)], places, column.values)

    return OpenField(read, column.unit)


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
