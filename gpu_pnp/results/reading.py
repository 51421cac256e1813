"""Opens a result lazily, so that only what is asked for is read."""

from pathlib import Path

import xarray as xr

from gpu_pnp.errors import InputError
from gpu_pnp.results.store import committed_attributes


def open_result(path: Path) -> xr.Dataset:
    if committed_attributes(path) is None:
        problem = "holds no saved gpu-pnp result" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}.")
    return xr.open_zarr(path, chunks=None, consolidated=True)  # type: ignore[no-any-return]


def label(variable: xr.DataArray, name: str | None = None) -> str:
    unit = variable.attrs.get("units")
    return f"{name or variable.name} ({unit})" if unit else str(name or variable.name)
