"""One rank's slab of a grid.

Launches go through here. Ghost planes are refreshed and totals merged as each kernel's signature
demands, so the solvers above hold no MPI code.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpu_pnp.backends.base import (
    MOST_TOTALS,
    Array,
    Backend,
    Box,
    FieldOrConstant,
    HostArray,
    Launch,
    in_turn,
)
from gpu_pnp.backends.sources import signatures
from gpu_pnp.errors import InputError
from gpu_pnp.grid.mesh import Mesh, padded
from gpu_pnp.grid.work import WorkArrays
from gpu_pnp.parallel.communicator import Communicator

ONE_CELL = Box.line(1)
_MOST_CELLS_TO_REMEMBER = 2**17  # on larger grids a kernel costs far more than binding it
_MOST_REMEMBERED = 1024  # in each of two generations


class Call(NamedTuple):
    """A launch whose totals are wanted. Without a box it covers the domain."""

    kernel: str
    arguments: dict[str, Any]
    box: Box | None = None


def as_singles(field: Array) -> list[Array]:
    """The float32 fields that fit in the memory of this one."""
    return list(field.reshape(-1).view(np.float32).reshape((-1, *field.shape)))


def even_split(count: int, parts: int) -> list[int]:
    return [count // parts + (part < count % parts) for part in range(parts)]


@cache
def _read_with_ghosts(kernel: str) -> list[str]:
    return [name for name, kind in signatures()[kernel].members.items() if kind == "InWithGhosts"]


@cache
def _totals_of(kernel: str) -> int:
    return signatures()[kernel].sums + signatures()[kernel].peaks


def identities(arguments: Iterable[Any]) -> tuple[Hashable, ...]:
    """On a small grid this is much of a launch's cost, hence the one expression."""
    return tuple(
        [
            each
            if (kind := type(each)) is float or kind is int
            else identities(each)
            if kind is list or kind is tuple
            else ~id(each)  # No count or factor is this far below zero.
            for each in arguments
        ]
    )


class Domain:
    """This rank's planes of `mesh` on a backend: its fields, and the launches over them."""

    def __init__(
        self,
        backend: Backend,
        communicator: Communicator,
        real: DTypeLike,
        mesh: Mesh,
        counts: Sequence[int] | None = None,
    ) -> None:
        ranks, rank = communicator.size, communicator.rank
        cells, periodic = mesh.cells, mesh.periodic
        if ranks > cells[0]:
            raise InputError(
                f"{ranks} ranks cannot share {cells[0]} planes of cells along x. "
                f"Use at most {cells[0]} ranks, or make x the longest axis."
            )
        self.backend, self.communicator = backend, communicator
        self.real: np.dtype[Any] = np.dtype(real)
        self.epsilon = float(np.finfo(self.real.name).eps)
        self.mesh, self.cells, self.periodic = mesh, cells, periodic
        self.total_cells = math.prod(cells)
        self.distributed = ranks > 1
        self.x_axis = 3 - len(cells)  # where x sits among a box's three axes
        self.counts = list(counts or even_split(cells[0], ranks))
        start = sum(self.counts[:rank])
        self.slab = slice(start, start + self.counts[rank])
        self.shape = (self.counts[rank], *cells[1:])
        walled = [int(not wraps or n == 1) for wraps, n in zip(periodic, cells, strict=True)]
        walled[0] *= rank == ranks - 1
        ghosts = [int(self.distributed)] + [0] * (len(cells) - 1)
        self.box = Box(padded(self.shape, 1), padded(ghosts, 0), padded(walled, 1))
        self.work = WorkArrays(partial(backend.zeros, self.box.stored, self.real))
        self._totals: list[Array] = []
        self._totals_block: Array = None
        self._bound: dict[Hashable, tuple[Launch, object]] = {}
        self._bound_before = self._bound.copy()
        self.is_small = self.box.size <= _MOST_CELLS_TO_REMEMBER
        self.recorded: list[Launch] | None = None  # See `Replays`.
        self._step, self._step_length = self.scalars(1), 0.0

    # ---- Arrays

    def field(self, dtype: DTypeLike | None = None) -> Array:
        return self.backend.zeros(self.box.stored, self.real if dtype is None else dtype)

    def faces(self, dtype: DTypeLike | None = None) -> tuple[Array, ...]:
        """A field per axis. Axes that the grid lacks share one, which stays zero."""
        absent = None
        if self.x_axis:
            absent = self._no_faces if dtype is None else self.field(dtype)
        return padded([self.field(dtype) for _ in self.cells], absent)

    @cached_property
    def _no_faces(self) -> Array:
        return self.field()

    def axis_tables(self, whole: Sequence[HostArray]) -> tuple[Array, ...]:
        """A table for each axis of the whole grid, as a kernel reads it for this rank's cells."""
        own = padded([whole[0][self.slab], *whole[1:]], np.ones(1))
        return tuple(self.backend.upload(table.astype(self.real)) for table in own)

    def scalars(self, count: int = MOST_TOTALS) -> Array:
        return self.backend.zeros((count,), np.float64)

    def step_length(self, dt: float) -> Array:
        """Returns dt on the device. Kernels read it there, so their launches serve for any step."""
        if dt != self._step_length:
            self._step.fill(dt)
            self._step_length = dt
        return self._step

    def own(self, field: Array) -> Array:
        """A view of this rank's cells, with the grid's own axes."""
        index = (0,) * self.x_axis + self.box.interior[self.x_axis :]
        return field[(..., *index)]

    def stored_indices(self, *cells: HostArray) -> HostArray:
        """Flat positions in a field, from indices among this rank's own cells."""
        box = self.box
        shifted = [at + ghost for at, ghost in zip(padded(cells, 0), box.ghosts, strict=True)]
        return np.asarray(np.ravel_multi_index(shifted, box.stored), np.int64).reshape((1, 1, -1))

    def exchange(self, field: Array) -> None:
        if self.distributed:
            planes = field.reshape((self.shape[0] + 2, -1))
            self.communicator.exchange(
                self.backend, (planes[1], planes[-2]), (planes[0], planes[-1])
            )

    # ---- Launches

    def bind(
        self, kernel: str, totals: Array | None = None, box: Box | None = None, /, **arguments: Any
    ) -> Launch:
        """A reusable launch that leaves the whole grid's totals on the device."""
        launch = self._bind_local(kernel, totals, box or self.box, arguments)
        if not self.distributed or totals is None:
            return launch

        def merge() -> None:
            stacked = self.communicator.stack(self.backend.download(totals))
            self.backend.copy_in(_merged(kernel, stacked), totals)

        return in_turn([launch, merge])

    def _bind_local(
        self, kernel: str, totals: Array | None, box: Box, arguments: dict[str, Any]
    ) -> Launch:
        if not self.is_small:
            return self._bind_afresh(kernel, totals, box, arguments)
        key = (kernel, id(totals), id(box), *arguments, identities(arguments.values()))
        if (found := self._bound.get(key)) is None:
            # What is still in use moves on to the next generation, and the rest is dropped.
            if len(self._bound) == _MOST_REMEMBERED:
                self._bound, self._bound_before = {}, self._bound
            if (found := self._bound_before.get(key)) is None:
                held = totals, box, arguments  # While they are held, no id can come again.
                found = self._bind_afresh(kernel, totals, box, arguments), held
            self._bound[key] = found
        if self.recorded is not None:
            self.recorded.append(found[0])
        return found[0]

    def _bind_afresh(
        self, kernel: str, totals: Array | None, box: Box, arguments: dict[str, Any]
    ) -> Launch:
        if box.size == 0:  # a terminal with no faces on this rank
            return partial(self._nothing, kernel, totals)
        launch = self.backend.bind(kernel, box, self.real, totals, arguments)
        if not self.distributed:
            return launch
        refresh = [partial(self.exchange, arguments[name]) for name in _read_with_ghosts(kernel)]
        return in_turn([*refresh, launch])

    def _nothing(self, kernel: str, totals: Array | None) -> None:
        if totals is not None:
            totals.fill(-math.inf)
            totals[: signatures()[kernel].sums].fill(0)

    def launch(self, kernel: str, box: Box | None = None, /, **arguments: Any) -> None:
        self._bind_local(kernel, None, box or self.box, arguments)()

    def perform(self, action: Launch) -> None:
        """Calls it now. A recording keeps the call itself, and not what that launches."""
        self.performing(action)()

    def _unrecorded(self, action: Launch) -> None:
        recorded, self.recorded = self.recorded, None
        try:
            action()
        finally:
            self.recorded = recorded

    def performing(self, action: Launch) -> Launch:
        """Returns the action as a launch. A recording keeps its place among the bound ones."""
        if self.recorded is None:
            return action
        self.recorded.append(action)
        return partial(self._unrecorded, action)

    def sequence(self, launches: Sequence[Launch], gate: Array | None = None) -> Launch:
        recordable = launches and not self.distributed
        return self.backend.sequence(launches, gate) if recordable else in_turn(launches)

    def launch_all(self, calls: Sequence[Call]) -> Callable[[], list[list[float]]]:
        """Returns a call that fetches their totals, in one synchronisation and one message."""
        if not calls:
            return list
        if len(calls) > len(self._totals):
            rows = 2 * len(calls) + 16
            self._totals_block = self.backend.zeros((rows, MOST_TOTALS), np.float64)
            self._totals = [self._totals_block[row] for row in range(rows)]
        for (kernel, arguments, box), totals in zip(calls, self._totals, strict=False):
            self._bind_local(kernel, totals, box or self.box, arguments)()
        kernels = [call.kernel for call in calls]
        return partial(self._fetch, self._totals_block[: len(calls)], kernels)

    def _fetch(self, totals: Array, kernels: list[str]) -> list[list[float]]:
        found = self.backend.download(totals)
        if self.distributed:
            stacked = self.communicator.stack(found)
            found = np.array([_merged(kernel, stacked[:, n]) for n, kernel in enumerate(kernels)])
        rows = found.tolist()
        for row, kernel in zip(rows, kernels, strict=True):
            del row[_totals_of(kernel) :]
        return rows  # type: ignore[no-any-return]

    def measure_all(self, calls: Sequence[Call]) -> list[list[float]]:
        return self.launch_all(calls)()

    def measure(self, kernel: str, /, **arguments: Any) -> list[float]:
        return self.measure_all([Call(kernel, arguments)])[0]

    # ---- Arithmetic

    def combining(self, out: Array, *terms: tuple[float, FieldOrConstant]) -> Launch:
        """out = the sum of coefficient * field. Only the first three terms may be `out` itself."""
        first = self._bind_local("combine", None, self.box, combination(out, *terms[:3]))
        if len(terms) <= 3:
            return first
        return in_turn([first, self.combining(out, (1.0, out), *terms[3:])])

    def combine(self, out: Array, *terms: tuple[float, FieldOrConstant]) -> None:
        self.combining(out, *terms)()

    def multiplying(
        self,
        out: Array,
        x: FieldOrConstant,
        y: FieldOrConstant,
        base: FieldOrConstant = 0.0,
        scale: float = 1.0,
    ) -> Launch:
        """out = base + scale x y"""
        arguments = {"out": out, "base": base, "scale": scale, "x": x, "y": y}
        return self._bind_local("multiply_add", None, self.box, arguments)

    def clearing(self, field: Array) -> Launch:
        """field = 0. On a small grid that is a kernel, which a recording can join to others."""
        return self.combining(field) if self.is_small else partial(field.fill, 0)

    def invert(self, field: Array) -> None:
        """field = 1 / field"""
        own = self.own(field)

        def divide() -> None:
            own[...] = 1 / own

        self.perform(divide)

    def statistics(self, field: FieldOrConstant) -> "Statistics":
        if isinstance(field, float):
            count = self.total_cells
            return Statistics(
                count * field, count * field * field, count * abs(field), field, field
            )
        total, squares, size, most, least = self.measure("statistics", x=field)
        return Statistics(total, squares, size, most, -least)


class Statistics(NamedTuple):
    total: float
    squares: float
    magnitudes: float
    most: float
    least: float


def combination(out: Array, *terms: tuple[float, FieldOrConstant]) -> dict[str, Any]:
    (a, x), (b, y), (c, z) = (*terms, (0.0, 0.0), (0.0, 0.0), (0.0, 0.0))[:3]
    return {"out": out, "a": a, "x": x, "b": b, "y": y, "c": c, "z": z}


def _merged(kernel: str, stacked: HostArray) -> HostArray:
    sums = signatures()[kernel].sums
    with np.errstate(all="ignore"):
        return np.concatenate([stacked[:, :sums].sum(axis=0), stacked[:, sums:].max(axis=0)])
