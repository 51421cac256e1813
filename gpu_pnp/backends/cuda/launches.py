"""Kernels bound to their arguments, and runs of them recorded as CUDA graphs."""

import itertools
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpu_pnp.backends.base import MOST_TOTALS, Array, Backend, Box, HostArray, Launch, Shape
from gpu_pnp.backends.cuda.compilation import options
from gpu_pnp.backends.cuda.shapes import BLOCK_THREADS, STAGE_THREADS, launch_axes, plan_walk
from gpu_pnp.backends.launcher import Launcher
from gpu_pnp.backends.sources import C_TYPES, Signature, module_source, stages

_MOST_STAGE_CELLS = 4 * STAGE_THREADS


def _by_value(data: bytes) -> HostArray:
    """CuPy passes a NumPy array of size one by value, which is how a struct travels."""
    return np.frombuffer(data, dtype=np.dtype((np.void, len(data))))


def _words(words: Shape) -> bytes:
    return struct.pack(f"={len(words)}q", *words)


def _constant(value: float, length: int, real: np.dtype[Any]) -> tuple[int, int, None]:
    return 0, int(np.array([value, 0], real).view(np.int64)[0]), None


@dataclass(frozen=True)
class _Stage:
    """A small launch, as `run_stages` reads it."""

    module: tuple[str, str]  # its name and precision
    data: bytes


@dataclass(frozen=True)
class _Bound:
    run: Any
    grid: Shape
    block: Shape
    arguments: tuple[Any, ...]
    keep_alive: object
    finish: Launch | None = None
    stage: _Stage | None = None

    def __call__(self, gate: Array | None = None) -> None:
        self.run(self.grid, self.block, (*self.arguments, gate))
        if self.finish is not None:
            self.finish()


class Kernels:
    """Compiles modules on first use, and launches their kernels."""

    def __init__(self, backend: Backend) -> None:
        self._cupy, self._empty, self._upload = backend.xp, backend.empty, backend.upload
        self._launcher = Launcher(backend.xp, lambda array: int(array.data.ptr), _constant)
        self._modules: dict[tuple[str, tuple[str, ...]], Any] = {}
        self._functions: dict[tuple[str, tuple[str, ...], str], Any] = {}
        self._partials = self._empty((MOST_TOTALS,), np.float64)

    def function(self, source: str, flags: tuple[str, ...], entry: str) -> Any:
        if (source, flags, entry) not in self._functions:
            if (source, flags) not in self._modules:
                self._modules[source, flags] = self._cupy.RawModule(code=source, options=flags)
            self._functions[source, flags, entry] = self._modules[source, flags].get_function(entry)
        return self._functions[source, flags, entry]

    def bind(
        self,
        signature: Signature,
        box: Box,
        real: np.dtype[Any],
        totals: Array | None,
        arguments: Mapping[str, Any],
        formula: str | None = None,
    ) -> Launch:
        """`formula` is the source of a kernel that is in no module."""
        axes = launch_axes(box, [each for each in arguments.values() if isinstance(each, Box)])
        packed = self._launcher.pack(signature, box, real, totals, arguments, axes)
        box, c_type = box.permuted(axes), C_TYPES[real.name]
        walk = plan_walk(box, signature.has_neighbours)
        code = (
            formula or module_source(signature.module),
            options(c_type, walk.is_wide, bool(formula)),
        )
        count = 0 if totals is None else signature.sums + signature.peaks
        partials, finish, stage = totals if count else None, None, None
        if count and walk.blocks > 1:
            if self._partials.size < count * walk.blocks:
                self._partials = self._empty((MOST_TOTALS * walk.blocks,), np.float64)
            partials = self._partials
            given = partials, np.int64(walk.blocks), np.int64(signature.sums), totals
            shape = (count, 1, 1), (BLOCK_THREADS, 1, 1)
            finish = partial(self.function(*code, "finish_totals"), *shape, given)
        is_small = not (count or formula) and box.size <= _MOST_STAGE_CELLS
        if is_small and signature.name in (kinds := stages(signature.module)):
            heading = kinds.index(signature.name), len(packed.data) // 8, *box.words
            stage = _Stage((signature.module, c_type), _words(heading) + packed.data)
        structs = map(_by_value, (_words(box.words), packed.data, _words(walk.words)))
        run = self.function(*code, f"run_{signature.name}")
        shape = (walk.blocks, 1, 1), (BLOCK_THREADS, 1, 1)
        return _Bound(run, *shape, (*structs, partials), packed.keep_alive, finish, stage)

    def _joined(self, launches: Sequence[Launch]) -> list[Launch]:
        """Each run of small launches becomes one."""

        def module_of(launch: Launch) -> tuple[str, str] | None:
            return launch.stage.module if isinstance(launch, _Bound) and launch.stage else None

        found: list[Launch] = []
        for module, group in itertools.groupby(launches, module_of):
            run: list[Any] = list(group)
            if module is None or len(run) == 1:
                found += run
                continue
            program = self._upload(np.frombuffer(b"".join(e.stage.data for e in run), np.int64))
            function = self.function(module_source(module[0]), options(module[1]), "run_stages")
            given = program, np.int64(len(run))
            found.append(_Bound(function, (1, 1, 1), (STAGE_THREADS, 1, 1), given, run))
        return found

    def record(self, launches: Sequence[Launch], gate: Array | None) -> Launch:
        """A CUDA graph, so that the whole run costs the host one launch."""
        joined = self._joined(launches)
        # Capture needs a stream of its own. It only records, so that stream orders nothing.
        with self._cupy.cuda.Stream(non_blocking=True) as stream:
            stream.begin_capture()
            try:
                for launch in joined:
                    launch(gate) if isinstance(launch, _Bound) else launch()
            finally:
                graph = stream.end_capture()

        def replay(_keep_alive: object = (joined, gate)) -> None:
            graph.launch()

        return replay
