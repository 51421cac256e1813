"""The `cpu` backend's own transform of periodic axes, with a line in each vector lane.

SciPy's is built for the oldest processors, and passes through memory once for each axis.
"""

import ctypes
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gpu_pnp.backends.base import HostArray, in_turn

_RADICES = 8, 4, 2, 3, 5
_FEWEST_LINES = 32  # to fill the lanes
_LONGEST = 4096  # for a set of lines to stay in the cache
_FEWEST_VALUES = 2**15  # below it, building the kernel costs more than it saves


def _radices(length: int) -> list[int]:
    found = []
    for radix in _RADICES:
        while length % radix == 0 and not (radix == 8 and length % 32 == 16):  # 4 x 4 beats 8 x 2
            found.append(radix)
            length //= radix
    return found


def suits(values: HostArray, axes: Sequence[int]) -> bool:
    def axis_suits(axis: int) -> bool:
        length = values.shape[axis]
        lines = math.prod(values.shape[axis + 1 :]) if axis < 2 else values.shape[1]
        return (
            length <= _LONGEST and math.prod(_radices(length)) == length and lines >= _FEWEST_LINES
        )

    return (
        values.flags.c_contiguous and values.size >= _FEWEST_VALUES and all(map(axis_suits, axes))
    )


class HartleyPlan:
    """The Laplacian treats a wave's sine and cosine alike, so their sum diagonalises it too.

    `run` is `run_hartley` of kernels/hartley.cpp.
    """

    def __init__(self, run: Any, values: HostArray, axes: Sequence[int], threads: int) -> None:
        run.argtypes = [
            ctypes.c_void_p,
            *[ctypes.c_longlong] * 3,
            *[ctypes.c_void_p] * 2,
            ctypes.c_longlong,
        ]
        run.restype = None
        self.spectrum, self._axes = values, tuple(axes)
        self.gain = math.prod(4.0 * values.shape[axis] for axis in axes)
        self._tables: list[HostArray] = []
        plans = [self._plan(axis) if axis in axes else None for axis in range(3)]
        (planes, *plane), start = values.shape, values.ctypes.data
        launches = [partial(run, start, planes, *plane, *plans[1:], threads)] * any(plans[1:])
        launches += [partial(run, start, 1, planes, math.prod(plane), plans[0], None, threads)] * (
            0 in axes
        )
        self._transform = in_turn(launches)

    def _plan(self, axis: int) -> int:
        """The address of a `Plan`."""
        length = self.spectrum.shape[axis]
        radices = _radices(length)
        places = np.arange(length, dtype=np.int64).reshape(radices).T.ravel()  # digits reversed
        roots = np.exp(-2j * np.pi * np.arange(length) / length).view(float)
        tables = [np.array([*radices, 0], np.int64), places, roots.astype(self.spectrum.dtype)]
        plan = np.array([length, *(each.ctypes.data for each in tables)], np.uint64)
        self._tables += [*tables, plan]
        return int(plan.ctypes.data)

    def modes(self, axis: int) -> HostArray:
        index = np.arange(self.spectrum.shape[axis])
        return np.minimum(index, index.size - index) if axis in self._axes else index

    def forward(self) -> None:
        self._transform()

    inverse = forward
