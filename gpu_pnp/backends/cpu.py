"""The CUDA kernels' per-cell functions in OpenMP loops."""

import ctypes
import itertools
import math
import struct
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpu_pnp.backends import hartley
from gpu_pnp.backends.base import Array, Box, FourierPlan, Launch, Shape, in_turn
from gpu_pnp.backends.host import HostBackend, usable_cores
from gpu_pnp.backends.host_compiler import Build, host_compiler
from gpu_pnp.backends.launcher import Launcher
from gpu_pnp.backends.sources import C_TYPES, signatures

_ARGUMENT_TYPES = (
    ctypes.c_char_p,
    ctypes.c_char_p,
    ctypes.c_void_p,
    ctypes.c_longlong,
    ctypes.c_longlong,
)
_FEWEST_VALUES_TO_SHARE = 2**18
_MOST_CELLS_FOR_QUICK_BUILDS = 2**10
_MOST_COMPILERS = 8  # Each takes about 200 MB.
_BOX, _BOUND_LAUNCH = struct.Struct("=9q"), struct.Struct("=4Q2q")


def _is_kernel(launch: Launch) -> bool:
    return hasattr(launch, "keep_alive")


def _address(array: Array) -> int:
    # A third of the cost of array.ctypes.data, which matters on small grids.
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return int(array.ctypes.data)


def _repeated(value: float, length: int, real: np.dtype[Any]) -> tuple[int, int, Array]:
    row = np.full(length + 2, value, real)
    return _address(row[1:]), 0, row


class CpuBackend(HostBackend):
    name = "cpu"
    keeps_matrices_whole = True

    def __init__(self, ranks_on_host: int = 1) -> None:
        super().__init__(ranks_on_host)
        self._compiler = host_compiler()
        if "-fopenmp" not in self._compiler.flags:
            self.device += " (kernels on one: the compiler has no OpenMP)"
        self._launcher = Launcher(np, _address, lru_cache(maxsize=512)(_repeated))
        self._functions: dict[tuple[str, np.dtype[Any], bool], Any] = {}
        self._is_quick = False

    def _build_of(self, module: str, real: str) -> Build:
        """The Jacobian's products are a fifth of even the smallest solve."""
        return Build(f"{module}.cu", C_TYPES[real], self._is_quick and module != "jacobian")

    def _function(self, kernel: str, real: np.dtype[Any]) -> Any:
        if (key := (kernel, real, self._is_quick)) not in self._functions:
            library = self._compiler.load(*self._build_of(signatures()[kernel].module, real.name))
            function = library[f"run_{kernel}"]
            function.argtypes, function.restype = _ARGUMENT_TYPES, None
            self._functions[key] = function
        return self._functions[key]

    def prepare(self, modules: Sequence[str], real: str, cells: int) -> None:
        self._is_quick = cells <= _MOST_CELLS_FOR_QUICK_BUILDS
        builds = [self._build_of(each, real) for each in modules]
        self._compiler.prepare(builds, min(usable_cores(self._ranks_on_host), _MOST_COMPILERS))

    def zeros(self, shape: Shape, dtype: DTypeLike) -> Array:
        """The threads share out the first touch of its pages, which also puts them near each."""
        real, count = np.dtype(dtype), math.prod(shape)
        if real.name not in C_TYPES or count < _FEWEST_VALUES_TO_SHARE or self.threads == 1:
            return super().zeros(shape, dtype)
        array, nothing = self.empty(shape, dtype), dict.fromkeys("axbycz", 0.0)
        box = Box((1, count // shape[-1], shape[-1]))
        CpuBackend.bind(
            self, "combine", box, real, None, {"out": array.reshape(box.cells)} | nothing
        )()
        return array

    def joined(self, launches: Sequence[Launch]) -> Launch:
        """Each run of kernels becomes one call into C."""
        found: list[Launch] = []
        for is_kernel, run in itertools.groupby(in_turn(launches).launches, _is_kernel):
            group = list(run)
            found += [self._in_one_call(group)] if is_kernel and len(group) > 1 else group
        return in_turn(found)

    def _in_one_call(self, kernels: list[Any]) -> Launch:
        def pointer(to: Any) -> int:
            return ctypes.cast(to, ctypes.c_void_p).value or 0

        words = [
            (pointer(each.func), *map(pointer, each.args[:2]), each.args[2] or 0, *each.args[3:])
            for each in kernels
        ]
        table = b"".join(_BOUND_LAUNCH.pack(*each) for each in words)
        function = self._compiler.load("diagnostics.cu", "double", quick=True).run_in_turn
        function.argtypes, function.restype = (ctypes.c_char_p, ctypes.c_longlong), None
        launch: Any = partial(function, table, len(kernels))
        launch.held = kernels
        return launch  # type: ignore[no-any-return]

    def plan_fourier(self, values: Array, axes: Sequence[int]) -> FourierPlan:
        if not hartley.suits(values, axes):
            return super().plan_fourier(values, axes)
        library = self._compiler.load("hartley.cpp", C_TYPES[values.dtype.name])
        return hartley.HartleyPlan(library["run_hartley"], values, axes, self.threads)

    def bind(
        self,
        kernel: str,
        box: Box,
        real: np.dtype[Any],
        totals: Array | None,
        arguments: Mapping[str, Any],
    ) -> Launch:
        packed = self._launcher.pack(signatures()[kernel], box, real, totals, arguments)
        launch: Any = partial(
            self._function(kernel, real),
            _BOX.pack(*box.words),
            packed.data,
            None if totals is None else _address(totals),
            self.threads,
            box.size * arguments.get("length", 1) * arguments.get("columns", 1)
            if box.size > 1
            else 1,
        )
        launch.keep_alive = packed.keep_alive
        return launch  # type: ignore[no-any-return]
