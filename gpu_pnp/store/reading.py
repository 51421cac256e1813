"""Opens a result lazily, so that only what is asked for is read."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpu_pnp.case.readers.result import cell_faces
from gpu_pnp.errors import InputError
from gpu_pnp.store.zarr_store import committed_attributes


def open_result(path: Path) -> xr.Dataset:
    if committed_attributes(path) is None:
        problem = "holds no saved gpu-pnp result" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}.")
    result: xr.Dataset = xr.open_zarr(path, chunks=None, consolidated=True)
    if "potential" not in result:
        raise InputError(f"{path} was stopped while it was being written. Finish it with --resume.")
    return result


def faces_of(frame: xr.Dataset, axis: str) -> NDArray[np.float64]:
    """The n + 1 faces along an axis, of a result or of one of a sweep's points."""
    return cell_faces(frame, axis)


@contextmanager
def reading_result(path: Path) -> Iterator[xr.Dataset]:
    """Chunks are read late, so damage to one shows only while the result is in use."""
    try:
        yield open_result(path)
    except (ValueError, RuntimeError) as error:
        if isinstance(error, InputError) or not _raised_in_zarr(error):
            raise
        raise InputError(f"{path} is damaged: a chunk cannot be decoded ({error})") from None


def _raised_in_zarr(error: Exception) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__", "").startswith("zarr.") for frame, _ in frames)


def label(variable: xr.DataArray, name: str | None = None) -> str:
    unit = variable.attrs.get("units")
    return f"{name or variable.name} ({unit})" if unit else str(name or variable.name)
