"""Turns a `{ file = ... }` value into a function of position or of time."""

from collections.abc import Mapping, Set
from typing import Any

from gpu_pnp.case.model import GridSpec
from gpu_pnp.case.readers.context import Context, OpenField
from gpu_pnp.case.readers.labelled import array_shape
from gpu_pnp.case.readers.pictures import PICTURES, TIFFS
from gpu_pnp.case.readers.profiles import open_table
from gpu_pnp.case.readers.result import IS_ARCHIVE, is_result, open_earlier
from gpu_pnp.case.readers.segmenting import check_selection, segment
from gpu_pnp.case.readers.stored import StoredArray, fits
from gpu_pnp.case.readers.voxels import FOLDER, RAW, grid_shape, open_voxels
from gpu_pnp.case.samplers import Points
from gpu_pnp.case.values import File, ValueWithUnit

TABLES = (".csv", ".tsv", ".txt", ".dat")
_SELECTIONS = {"labels", "values", "threshold"}
_VOXELS = {"axes", "crop", *_SELECTIONS}
_OPTIONS = {
    ".npy": _VOXELS,
    ".npz": _VOXELS | {"key"},
    **dict.fromkeys((*TIFFS, *PICTURES), _VOXELS),
    **dict.fromkeys(RAW, _VOXELS | {"dtype", "shape"}),
    **dict.fromkeys(
        TABLES, frozenset({"axes", "column", "decimal", "position", "position_unit", "repeat"})
    ),
    ".zarr": {"variable", "species", "index"},
    FOLDER: _VOXELS,
}


def file_type(spec: File, options: Mapping[str, Set[str]]) -> str:
    """The file's suffix, once it is known to exist and to take the options given."""
    path, suffix = spec.file, spec.file.suffix.lower()
    try:
        path.stat()
    except OSError:
        raise ValueError("does not exist. Paths are relative to the case file.") from None
    if path.is_dir():
        suffix = ".zarr" if is_result(path) else FOLDER
    elif suffix == ".zip":
        raise ValueError(IS_ARCHIVE)
    elif spec.dtype is not None and suffix not in options.keys() - TABLES:
        suffix = RAW[0]
    if suffix not in options:
        raise ValueError(f"is of no known type. Use {', '.join(options)}.")
    given = {name for name in spec.model_fields_set if getattr(spec, name) is not None}
    if unused := given - options[suffix] - {"file", "unit"}:
        what = suffix if suffix == FOLDER else f"{suffix} file"
        raise ValueError(f"is a {what}, which takes no {', '.join(sorted(unused))}.")
    if len(chosen := sorted(given & _SELECTIONS)) > 1:
        raise ValueError(f"takes `{chosen[0]}` or `{chosen[1]}`, not both.")
    return suffix


def shape_of(value: Any, axes: str) -> tuple[int, ...] | None:
    """Of a value that is given cell by cell, along those of the `axes` that it has."""
    value = value.value if isinstance(value, ValueWithUnit) else value
    if not isinstance(value, File):
        return array_shape(value, axes)
    if (suffix := file_type(value, _OPTIONS)) in (".zarr", *TABLES):
        return None
    return grid_shape(open_voxels(value, suffix, axes, {}, []))


def open_scan(spec: File, notes: list[str]) -> StoredArray:
    """Of whatever shape it has."""
    if (suffix := file_type(spec, _OPTIONS)) in (".zarr", *TABLES, *RAW):
        raise ValueError("is no scan with a header. Name it in a case file.")
    return open_voxels(spec, suffix, "xyz", {}, notes)


def open_field(spec: File, grid: GridSpec, context: Context) -> OpenField:
    if (suffix := file_type(spec, _OPTIONS)) in TABLES:
        return open_table(spec, grid, context)
    if suffix == ".zarr":
        found = open_earlier(spec, grid, context)
    else:
        found = _open_array(spec, suffix, grid, context)

    def read(points: Points, time: float) -> Any:
        try:
            return segment(found.read(points, time), spec, context.kind == "mask")
        except ValueError as error:
            raise ValueError(f"{spec.file} {error}") from None

    return found._replace(read=read)


def _open_array(spec: File, suffix: str, grid: GridSpec, context: Context) -> OpenField:
    counts = dict(zip(grid.axes, grid.counts, strict=True))
    stored = open_voxels(spec, suffix, grid.axes, counts, context.notes)
    if not fits(shape := grid_shape(stored), grid.counts):
        raise ValueError(
            f"has shape {shape} along {', '.join(grid.axes)}, but the grid has {grid.counts}. "
            "Check the file's axis order (`axes`), or give grid.voxel_size in place of grid.cells."
        )
    check_selection(stored, spec, context)
    return OpenField(lambda points, time: stored.read(points.slab), spec.unit, shape)
