"""Checks a launch against the kernel's signature, and packs its arguments.

Neither a raw CUDA kernel nor a C call checks anything, so every compiled launch comes through
here. Every member of a kernel struct is made of 8-byte words, so there is no padding to match.
"""

import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, Box, Shape
from gpu_pnp.backends.sources import Signature

_PER_AXIS = {"Faces": "In", "FacesOut": "Out", "Tables": "Table", "Triple": "double"}
_PER_AXIS |= {"IndexTables": "Indices", "FacesOrConstants": "FieldOrConstant", "Counts": "Index"}
_PER_AXIS |= {"SingleFaces": "SinglePrecision", "SingleFacesIn": "SinglePrecision"}
_FIELDS = frozenset({"In", "InWithGhosts", "Out", "InOut", "SinglePrecision"})
FIXED_DTYPES: dict[str, np.dtype[Any]] = {
    **dict.fromkeys(("SinglePrecision", "SingleFaces", "SingleFacesIn"), np.dtype("float32")),
    "Indices": np.dtype("int64"),
    "IndexTables": np.dtype("int64"),
    "Scalars": np.dtype("float64"),
    "ScalarsIn": np.dtype("float64"),
}
_NUMBERS: dict[str, Any] = {"double": float, "Index": int}
_WORDS = {
    "double": "d",
    "Index": "q",
    "Box": "9q",
    "FieldOrConstant": "Qq",
    "TableOrConstant": "Qq",
}


class LaunchError(TypeError):
    """A launch does not fit its kernel: a fault in gpu-pnp, never in the user's input."""


@dataclass
class Packed:
    data: bytes
    keep_alive: list[Array]


@cache
def _layout(kinds: tuple[str, ...]) -> struct.Struct:
    codes = [
        3 * _WORDS.get(_PER_AXIS[kind], "Q") if kind in _PER_AXIS else _WORDS.get(kind, "Q")
        for kind in kinds
    ]
    return struct.Struct("=" + "".join(codes))


# From a value, the length of a row and the precision: two words, and any array that they point to.
Constant = Callable[[float, int, np.dtype[Any]], tuple[int, int, Array | None]]


class Launcher:
    def __init__(self, xp: Any, address: Callable[[Array], int], constant: Constant) -> None:
        self._array_type, self._address, self._constant = xp.ndarray, address, constant

    def pack(
        self,
        signature: Signature,
        box: Box,
        real: np.dtype[Any],
        totals: Array | None,
        arguments: Mapping[str, Any],
        axes: Shape = (0, 1, 2),
    ) -> Packed:
        """`axes` is the order in which the kernel is to see all that is given per axis."""
        kernel = signature.name
        if arguments.keys() != signature.members.keys():
            raise LaunchError(f"{kernel} takes {list(signature.members)}, got {list(arguments)}")
        words: list[float] = []
        held: list[Array] = []
        name = "totals"
        try:
            if totals is not None:
                self._add("Scalars", totals, box, real, [], held)
                if totals.size < signature.sums + signature.peaks:
                    raise LaunchError(f"has room for {totals.size} values only")
            for name, kind in signature.members.items():
                value = arguments[name]
                if type(value) is _NUMBERS.get(kind):
                    words.append(value)
                elif kind in _PER_AXIS:
                    if not isinstance(value, tuple | list) or len(value) != 3:
                        raise LaunchError("must have one item for each of three axes")
                    for axis in axes:
                        self._add(_PER_AXIS[kind], value[axis], box, real, words, held)
                elif kind == "Box":
                    words.extend(value.permuted(axes).words)
                else:
                    self._add(kind, value, box, real, words, held)
        except LaunchError as error:
            raise LaunchError(f"{kernel}: argument {name} {error}") from None
        return Packed(_layout(tuple(signature.members.values())).pack(*words), held)

    def _add(
        self,
        kind: str,
        value: Any,
        box: Box,
        real: np.dtype[Any],
        words: list[float],
        held: list[Array],
    ) -> None:
        if kind == "double":
            if not isinstance(value, float):
                raise LaunchError(f"must be a float, not {type(value).__name__}")
            words.append(value)
        elif kind == "Index":
            if not isinstance(value, int):
                raise LaunchError(f"must be an int, not {type(value).__name__}")
            words.append(value)
        elif kind in ("FieldOrConstant", "TableOrConstant"):
            is_field = kind == "FieldOrConstant"
            if isinstance(value, float):
                *both, row = self._constant(value, box.stored[2] if is_field else 1, real)
                held.append(row)
                words += both
            else:
                self._add("In" if is_field else "Table", value, box, real, words, held)
                words.append(1)
        else:
            if not isinstance(value, self._array_type):
                raise LaunchError(f"must be an array of this backend, not {type(value).__name__}")
            if value.dtype != FIXED_DTYPES.get(kind, real):
                raise LaunchError(f"must be {FIXED_DTYPES.get(kind, real)}, not {value.dtype}")
            if not value.flags.c_contiguous:
                raise LaunchError("must be contiguous")
            if kind in _FIELDS and value.shape != box.stored:
                raise LaunchError(f"must have shape {box.stored}, not {value.shape}")
            held.append(value)
            words.append(self._address(value))
