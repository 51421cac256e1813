""".npy and .npz files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from gpu_pnp.case.faults import suggestion
from gpu_pnp.case.readers.stored import StoredArray, decoding, require_numbers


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

    with decoding(), stream() as file:
        old = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, fortran, dtype = header(file)
        start = file.tell()
    require_numbers(dtype)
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
