"""A field of an earlier result."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.faults import suggestion
from gpu_pnp.case.model import GridSpec
from gpu_pnp.case.readers.context import Context, OpenField
from gpu_pnp.case.readers.resampling import PlacedField, place
from gpu_pnp.case.readers.stored import StoredArray, decoding
from gpu_pnp.case.values import File

IS_ARCHIVE = "is a zip archive. Unzip it, and name the folder that it holds."


def is_result(folder: Path) -> bool:
    marks = (folder / name for name in (".zmetadata", ".zgroup", ".zattrs", "zarr.json"))
    return folder.suffix.lower() == ".zarr" or any(map(Path.exists, marks))


def open_earlier(spec: File, grid: GridSpec, context: Context) -> OpenField:
    from gpu_pnp.case.readers.chunks import open_chunks

    usual = "surface_density" if context.kind == "surface density" else "concentration"
    variable, species = spec.variable or usual, spec.species or context.species
    index = -1 if spec.index is None else spec.index
    with decoding():
        if not (spec.file / ".zmetadata").exists():
            raise ValueError("is not a gpu-pnp result with saved fields.")
        result = open_chunks(spec.file, "")
    fields = [str(name) for name, values in result.data_vars.items() if "x" in values.dims]
    fields = [name for name in fields if not name.startswith(("flux_", "current_density_"))]
    if variable not in fields:
        raise ValueError(f"has no field {variable!r}. {suggestion(variable, fields)}")
    for dim in {"species", "surface_species"}.intersection(result[variable].dims):
        names = [str(name) for name in result[dim].values]
        if species not in names:
            raise ValueError(f"has no species {species!r}; set `species` to one of {names}.")
        result = result.isel({dim: names.index(species)})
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
    factor = context.factor(result["x"].attrs.get("units"), "length")
    faces = {axis: factor * cell_faces(result, axis) for axis in axes}
    found = PlacedField(
        StoredArray(field.shape, axes, planes).read,
        {axis: (along[1:] + along[:-1]) / 2 for axis, along in faces.items()},
        faces,
        context.agreed_unit(spec.unit, field.attrs.get("units"), context.kind),
        "grid_spacing" in result.attrs,
        field.dtype == np.bool_,
        fluid if variable == "concentration" and "solid" in result else None,
    )
    return place(found, grid, context)


def cell_faces(frame: Any, axis: str) -> NDArray[np.float64]:
    """The faces along an axis, of a result or of one of a sweep's points."""
    if f"{axis}_edges" in frame:
        return np.asarray(frame[f"{axis}_edges"].values)
    number = "xyz".index(axis)
    origin = np.asarray(frame.get("origin", frame.attrs["grid_origin"]))[number]
    width = np.asarray(frame.get("cell_size", frame.attrs["grid_spacing"]))[number]
    return np.asarray(origin + width * np.arange(frame.sizes[axis] + 1))
