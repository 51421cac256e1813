"""Volumes without a header."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.readers.stored import StoredArray, decoding

_TYPE = re.compile(r"([<>|]?)(bool|u?int(?:8|16|32|64)|float(?:16|32|64)|b1|[ui][1248]|f[248])")


def open_raw(path: Path, axes: str, type_name: str | None, shape: tuple[int, ...]) -> StoredArray:
    """The last axis runs fastest."""
    if not (named := _TYPE.fullmatch((type_name or "").strip().lower())):
        raise ValueError(
            'needs its type, as in dtype = "uint8", "uint16" or "float32". They are little-endian; '
            'write ">uint16" for big-endian.'
        )
    dtype = np.dtype(named[2]).newbyteorder(">" if named[1] == ">" else "<")
    with decoding():
        held, needed = path.stat().st_size, math.prod(shape) * dtype.itemsize
    if held != needed:
        raise ValueError(
            f"has {held} bytes, but {' x '.join(map(str, shape))} values of {dtype.name} take "
            f"{needed}. Check `dtype` and `shape`, and that it has no header."
        )

    def planes(wanted: range) -> Iterator[NDArray[Any]]:
        yield from np.memmap(path, dtype, "r", shape=shape)[wanted.start : wanted.stop]

    return StoredArray(shape, axes, planes)
