"""A field of an earlier result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.faults import suggestion
from gpu_pnp.case.readers.resampling import Planes
from gpu_pnp.case.readers.stored import StoredArray, decoding


@dataclass(frozen=True)
class EarlierField:
    values: StoredArray
    faces: list[NDArray[np.float64]]  # along each axis
    length_unit: str | None
    is_even: bool
    is_mask: bool
    known: Planes | None  # where it has a meaning, if not everywhere


def open_result(path: Path, variable: str, species: str | None, index: int) -> EarlierField:
    import xarray as xr

    with decoding():
        if not (path / ".zmetadata").exists():
            raise ValueError("is not a gpu-pnp result with saved fields.")
        result = xr.open_zarr(path, chunks=None)
    fields = [str(name) for name, values in result.data_vars.items() if "x" in values.dims]
    fields = [name for name in fields if not name.startswith("flux_")]
    if variable not in fields:
        raise ValueError(f"has no field {variable!r}. {suggestion(variable, fields)}")
    if "species" in result[variable].dims:
        names = [str(name) for name in result["species"].values]
        if species not in names:
            raise ValueError(f"has no species {species!r}; set `species` to one of {names}.")
        result = result.isel(species=names.index(species))
    if (frames := result[variable].dims[0]) != "x":
        if not -result.sizes[frames] <= index < result.sizes[frames]:
            raise ValueError(f"has {result.sizes[frames]} saved fields, so no index {index}.")
        result = result.isel({frames: index})
    field = result[variable]
    batch = max(1, 2**21 // math.prod(field.shape[1:]))

    def planes(wanted: range) -> Iterator[NDArray[Any]]:
        for start in wanted[::batch]:
            yield from field[start : min(start + batch, wanted.stop)].values

    def fluid(part: slice) -> NDArray[Any]:
        with decoding():
            return np.logical_not(result["solid"][part].values)  # type: ignore[no-any-return]

    axes = "".join(map(str, field.dims))
    return EarlierField(
        StoredArray(field.shape, axes, planes, field.attrs.get("units")),
        [cell_faces(result, axis) for axis in axes],
        result["x"].attrs.get("units"),
        "grid_spacing" in result.attrs,
        field.dtype == np.bool_,
        fluid if variable == "concentration" and "solid" in result else None,
    )


def cell_faces(frame: Any, axis: str) -> NDArray[np.float64]:
    """The faces along an axis, of a result or of one of a sweep's points."""
    if f"{axis}_edges" in frame:
        return np.asarray(frame[f"{axis}_edges"].values)
    number = "xyz".index(axis)
    origin = np.asarray(frame.get("origin", frame.attrs["grid_origin"]))[number]
    width = np.asarray(frame.get("cell_size", frame.attrs["grid_spacing"]))[number]
    return np.asarray(origin + width * np.arange(frame.sizes[axis] + 1))
