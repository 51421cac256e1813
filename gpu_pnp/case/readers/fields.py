"""Turns a `{ file = ... }` value into a function of position."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.model import Mesh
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
    mesh: Mesh,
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
        return _open_profile(spec, mesh, length_factor)

    stored = _open_array(spec, suffix, mesh, species)
    expected = tuple(mesh.cells[mesh.axes.index(axis)] for axis in stored.axes if axis in mesh.axes)
    if stored.shape != expected or len(expected) != len(mesh.cells):
        by_axis = len(stored.shape) == len(stored.axes)
        pairs = sorted(zip(stored.axes, stored.shape, strict=False))
        found = tuple(n for _, n in pairs) if by_axis else stored.shape
        raise ValueError(
            f"has shape {found} along {', '.join(mesh.axes)}, but the grid has {mesh.cells}. "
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


def _open_array(spec: File, suffix: str, mesh: Mesh, species: str | None) -> StoredArray:
    if suffix == ".zarr":
        index = -1 if spec.index is None else spec.index
        variable = spec.variable or "concentration"
        return open_result(spec.file, variable, spec.species or species, index)
    is_tiff = suffix.startswith(".tif")
    if is_tiff and spec.axes is None:
        raise ValueError(
            f'needs its axis order: axes = "{mesh.axes[::-1]}" if x runs along each row of pixels.'
        )
    axes = spec.axes or mesh.axes
    if sorted(axes) != list(mesh.axes):
        raise ValueError(f"needs `axes` to be the letters {mesh.axes!r} in some order.")
    return open_tiff(spec.file, axes) if is_tiff else open_numpy(spec.file, spec.key, axes)


def _open_profile(
    spec: File, mesh: Mesh, length_factor: Callable[[str | None], float]
) -> tuple[Reader, str | None]:
    position, column = read_profile(spec.file, spec.column, spec.decimal)
    named = position.name.lower()
    name = spec.axes or (named if named in ("x", "y", "z") else "x" if mesh.axes == "x" else None)
    if name not in tuple(mesh.axes):
        raise ValueError(f"needs its first heading, or `axes`, to be one of {list(mesh.axes)}.")
    axis = mesh.axes.index(str(name))
    places = position.values * length_factor(position.unit)
    centres, slack = mesh.centres(axis), 1e-3 * mesh.spacing[axis]
    if places[0] > centres[0] + slack or places[-1] < centres[-1] - slack:
        raise ValueError(
            f"covers {name} from {places[0]:g} to {places[-1]:g}, but the cell centres run from "
            f"{centres[0]:g} to {centres[-1]:g}."
        )
    shape = [-1 if other == axis else 1 for other in range(len(mesh.cells))]
    values = np.interp(centres, places, column.values).reshape(shape)
    return (lambda points, time: values if axis else values[points.slab]), column.unit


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
