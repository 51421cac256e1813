"""A field of an earlier result."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from gpu_pnp.case.faults import suggestion
from gpu_pnp.case.readers.stored import StoredArray, decoding


def open_result(path: Path, variable: str, species: str | None, index: int) -> StoredArray:
    import xarray as xr

    with decoding():
        if not (path / ".zmetadata").exists():
            raise ValueError("is not a gpu-pnp result with saved fields.")
        result = xr.open_zarr(path, chunks=None)
    fields = [str(name) for name, values in result.data_vars.items() if "x" in values.dims]
    if variable not in fields:
        raise ValueError(f"has no field {variable!r}. {suggestion(variable, fields)}")
    field = result[variable]
    if "species" in field.dims:
        names = [str(name) for name in result["species"].values]
        if species not in names:
            raise ValueError(f"has no species {species!r}; set `species` to one of {names}.")
        field = field.isel(species=names.index(species))
    if field.dims[0] != "x":
        if not -len(field) <= index < len(field):
            raise ValueError(f"has {len(field)} saved fields, so no index {index}.")
        field = field[index]
    batch = max(1, 2**21 // math.prod(field.shape[1:]))

    def planes(wanted: range) -> Iterator[NDArray[Any]]:
        for start in wanted[::batch]:
            yield from field[start : min(start + batch, wanted.stop)].values

    return StoredArray(field.shape, "".join(map(str, field.dims)), planes, field.attrs.get("units"))
