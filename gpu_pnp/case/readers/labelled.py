"""Arrays given in Python. A DataArray is read by its dims, coordinates and units."""

from typing import Any

import numpy as np

from gpu_pnp.case.model import GridSpec
from gpu_pnp.case.readers.context import Context, OpenField
from gpu_pnp.case.readers.resampling import Floats, PlacedField, place
from gpu_pnp.case.readers.segmenting import has_several_labels
from gpu_pnp.case.readers.stored import fits
from gpu_pnp.case.values import is_labelled

_AXES = tuple("xyzr")


def _axis_dims(array: Any) -> dict[str, Any]:
    """Its dims that name an axis, in the grid's order."""
    found = {str(dim).lower(): dim for dim in array.dims} if is_labelled(array) else {}
    return {axis: found[axis] for axis in _AXES if axis in found}


def array_shape(value: Any, axes: str) -> tuple[int, ...] | None:
    if dims := _axis_dims(value):
        is_whole = axes.startswith("".join(dims))
        return tuple(value.sizes[dim] for dim in dims.values()) if is_whole else None
    return tuple(value.shape) if 0 < getattr(value, "ndim", 0) <= len(axes) else None


def _cell_by_cell(values: Any, unit: str | None, grid: GridSpec) -> OpenField:
    if not fits(shape := tuple(values.shape), grid.counts):
        raise ValueError(f"has shape {shape}, but the grid has {grid.counts}.")
    return OpenField(lambda points, time: values[points.slab], unit, shape)


def open_array(array: Any, unit: str | None, grid: GridSpec, context: Context) -> OpenField:
    if context.kind == "mask" and has_several_labels(array.values if is_labelled(array) else array):
        context.notes.append("holds several values besides 0, and all of them count as true.")
    if not is_labelled(array):
        return _cell_by_cell(array, unit, grid)
    if (stated := str(array.attrs.get("units", ""))) not in ("", "1") and context.kind != "mask":
        unit = context.agreed_unit(unit, context.usable(stated, context.kind), context.kind)
    if not (dims := _axis_dims(array)) or (
        len(dims) < array.ndim == len(grid.axes) and _is_unlabelled(array, dims)
    ):
        if not all(str(dim).startswith("dim_") for dim in array.dims):
            context.notes.append(
                f"has the dims {array.dims}, taken as {', '.join(grid.axes)} in that order."
            )
        return _cell_by_cell(array.values, unit, grid)
    array = _on_axes(array, dims, context).transpose(*dims.values())
    centres = {}
    for axis, dim in dims.items():
        if dim in array.coords and array[dim].dtype.kind in "iuf":
            array = array.sortby(dim)
            length = context.usable(array[dim].attrs.get("units"), "length")
            centres[axis] = array[dim].values * float(context.factor(length, "length"))
    if len(centres) < len(dims):
        if "".join(dims) != grid.axes:
            raise ValueError(
                f"has the dims {', '.join(dims)} and the grid {', '.join(grid.axes)}, so it needs "
                "a coordinate for each."
            )
        return _cell_by_cell(array.values, unit, grid)
    return place(_placed(array.values, centres, unit, context.kind == "mask"), grid, context)


def _is_unlabelled(array: Any, dims: dict[str, Any]) -> bool:
    """Whether its other dims could be axes under other names."""
    others = set(array.dims) - set(dims.values())
    return not others & {"time", "point", "species"} and all(array.sizes[d] > 1 for d in others)


def _on_axes(array: Any, dims: dict[str, Any], context: Context) -> Any:
    if "species" in array.coords and array.sizes.get("species", 1) > 1:
        names = [str(name) for name in array["species"].values]
        if context.species in names:
            array = array.isel(species=names.index(context.species))
    for dim in set(array.dims) - set(dims.values()):
        if array.sizes[dim] > 1:
            raise ValueError(f"also varies along {dim!r}. Choose one, as in .isel({dim}=-1).")
        array = array.isel({dim: 0})
    return array


def _placed(
    values: Any, centres: dict[str, Floats], unit: str | None, is_mask: bool
) -> PlacedField:
    faces, is_even = {}, True
    for axis, along in centres.items():
        gaps = np.diff(along) if len(along) > 1 else np.array([np.inf])
        if not (np.isfinite(along).all() and (gaps > 0).all()):
            raise ValueError(f"needs its coordinates along {axis} to be finite and to differ.")
        between = (along[1:] + along[:-1]) / 2
        faces[axis] = np.concatenate(
            [[along[0] - gaps[0] / 2], between, [along[-1] + gaps[-1] / 2]]
        )
        is_even &= bool(gaps.max() <= 1.001 * gaps.min())
    return PlacedField(
        lambda part: values[part], centres, faces, unit, is_even, is_mask, has_true_ends=False
    )
