"""Opens a result lazily, so that only what is asked for is read."""

import itertools
import traceback
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.readers.chunks import open_chunks
from gpu_pnp.case.readers.result import IS_ARCHIVE, cell_faces
from gpu_pnp.errors import InputError
from gpu_pnp.store.zarr_store import COMMIT_FILE, committed_attributes

if TYPE_CHECKING:
    import xarray as xr


def open_result(path: Path) -> "xr.Dataset":
    if path.is_file() and zipfile.is_zipfile(path):
        raise InputError(f"{path} {IS_ARCHIVE}")
    if committed_attributes(path) is None:
        problem = "holds no saved gpu-pnp result" if path.exists() else "does not exist"
        inner = next(path.glob(f"*/{COMMIT_FILE}"), None) if path.is_dir() else None
        raise InputError(f"{path} {problem}.{f' Did you mean {inner.parent}?' if inner else ''}")
    result = open_chunks(path, str(path))
    if not {"potential", "porosity"} & set(result):
        raise InputError(f"{path} was stopped while it was being written. Finish it with --resume.")
    return result


def damage_to(path: Path, result: "xr.Dataset") -> str | None:
    """If any chunk is missing."""
    for name, variable in result.variables.items():
        chunks = zip(variable.shape, variable.encoding["chunks"], strict=True)
        for index in itertools.product(*(range(-(-count // size)) for count, size in chunks)):
            key = f"{name}/{'.'.join(map(str, index)) or 0}"
            is_optional = "point" in variable.dims and key.startswith("flux_")
            if not (path / key).exists() and (not is_optional or result["converged"][index[0]]):
                return f"{path} is damaged: the chunk {key} is missing."
    return None


def faces_of(frame: "xr.Dataset", axis: str) -> NDArray[np.float64]:
    """The n + 1 faces along an axis, of a result or of one of a sweep's points."""
    return cell_faces(frame, axis)


@contextmanager
def reading_result(path: Path, whole: bool = False) -> Iterator["xr.Dataset"]:
    """Chunks are read late, so damage to one may show only while the result is in use."""
    try:
        result = open_result(path)
        if whole and (damage := damage_to(path, result)):
            raise InputError(f"{damage} Copy the whole folder again, or repeat the run.")
        yield result
    except (ValueError, RuntimeError) as error:
        if isinstance(error, InputError) or not _raised_in_zarr(error):
            raise
        raise InputError(f"{path} is damaged: a chunk cannot be decoded ({error})") from None


def _raised_in_zarr(error: Exception) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__", "").startswith("zarr.") for frame, _ in frames)


def label(variable: "xr.DataArray", name: str | None = None) -> str:
    unit = variable.attrs.get("units")
    return f"{name or variable.name} ({unit})" if unit else str(name or variable.name)


def at_centres(frame: "xr.Dataset", name: str) -> NDArray[Any]:
    """A vector that is stored on the faces, as three components in each cell."""
    potential = frame["potential"]
    vector = np.zeros((3, *potential.shape), potential.dtype)
    for number, axis in enumerate(potential.dims):
        faces = np.moveaxis(frame[f"{name}_{axis}"].values, number, 0)
        vector[number] = np.moveaxis(faces[1:] + faces[:-1], 0, number) / 2
    return vector
