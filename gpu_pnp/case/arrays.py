"""Arrays in .npy, .npz and TIFF files and in earlier results.

Opening reads only the header, and reading takes only the planes asked for, so a wrong shape is
refused at once and no MPI rank holds more than its slab. Nothing is ever unpickled.
"""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from gpu_pnp.case.faults import suggestion

_Planes = Callable[[range], Iterator[NDArray[Any]]]


@dataclass(frozen=True)
class StoredArray:
    """An array as its file holds it; `axes` names the grid axis of each stored axis."""

    shape: tuple[int, ...]
    axes: str
    planes: _Planes  # along the first stored axis
    unit: str | None = None

    def read(self, slab: slice) -> NDArray[np.float64]:
        """The cells with x in `slab`, with axes x, y, z."""
        across = self.axes.index("x")
        wanted = range(self.shape[across])[slab]
        shape = [len(wanted) if axis == across else n for axis, n in enumerate(self.shape)]
        values = np.empty(shape)
        cut = (slice(None),) * (across - 1) + (slab,) if across else ()
        with _reading():
            for n, plane in enumerate(self.planes(range(self.shape[0]) if across else wanted)):
                values[n] = plane[cut]
        return values.transpose([self.axes.index(axis) for axis in sorted(self.axes)])


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # each decoder has exceptions of its own for a damaged file
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"cannot be read: {reason}.") from None


def _require_numbers(dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise ValueError(f"holds {dtype} values; only real numbers and booleans are read.")


def open_numpy(path: Path, key: str | None, axes: str) -> StoredArray:
    @contextmanager
    def stream() -> Iterator[IO[bytes]]:
        if path.suffix.lower() == ".npy":
            with path.open("rb") as file:
                yield file
            return
        with zipfile.ZipFile(path) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist()]
            if key is None and len(names) != 1:
                raise ValueError(f"holds the arrays {names}; name one with `key`.")
            if key is not None and key not in names:
                raise ValueError(f"has no array {key!r}. {suggestion(key, names)}")
            with archive.open(f"{key or names[0]}.npy") as member:
                yield member

    with _reading(), stream() as file:
        old = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, fortran, dtype = header(file)
        start = file.tell()
    _require_numbers(dtype)
    if fortran:
        shape, axes = shape[::-1], axes[::-1]
    size = math.prod(shape[1:]) * dtype.itemsize

    def planes(wanted: range) -> Iterator[NDArray[Any]]:
        with stream() as file:
            file.seek(start + wanted.start * size)
            for _ in wanted:
                if len(data := file.read(size)) != size:
                    raise ValueError("ends before its last value; the file is cut short.")
                yield np.frombuffer(data, dtype).reshape(shape[1:])

    return StoredArray(shape, axes, planes)


def open_tiff(path: Path, axes: str) -> StoredArray:
    import tifffile

    with _reading(), tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        count, contiguous = len(tiff.pages), tiff.series[0].dataoffset is not None
        # A stack saved page by page is one series per page.
        shape = tuple(tiff.series[0].shape) if len(tiff.series) == 1 else (count, *page.shape)
        contiguous = contiguous and len(tiff.series) == 1
        _require_numbers(np.dtype(page.dtype))

    def planes(wanted: range) -> Iterator[NDArray[Any]]:
        if contiguous or count == 1:
            whole = tifffile.memmap(path, mode="r") if contiguous else tifffile.imread(path)
            yield from (whole[n] for n in wanted)
            return
        with tifffile.TiffFile(path) as tiff:
            for n in wanted:
                if (plane := tiff.pages[n].asarray()).shape != shape[1:]:
                    raise ValueError(f"page {n} has shape {plane.shape}, not {shape[1:]}.")
                yield plane

    return StoredArray(shape, axes, planes)


def open_result(path: Path, variable: str, species: str | None, index: int) -> StoredArray:
    import xarray as xr

    with _reading():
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
