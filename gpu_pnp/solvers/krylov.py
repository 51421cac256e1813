"""Solves the linearised system by left-preconditioned GMRES.

The preconditioned residual is an estimate of the error itself, in kT. The plain residual would
weigh the equations of two cells differently, by as much as (h / Debye length)^2.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from gpu_pnp.backends.base import Launch, in_turn
from gpu_pnp.equations.equation import Linearisation
from gpu_pnp.equations.state import Conditions
from gpu_pnp.equations.system import System
from gpu_pnp.equations.vector import Block, Vector
from gpu_pnp.grid.domain import Call
from gpu_pnp.linear.gmres import Gmres
from gpu_pnp.solvers.preconditioner import BlockPreconditioner

TIGHTEST_FORCING = 1e-4  # Vectors in float32 cannot be trusted to leave less of a residual.


class KrylovSolver:
    """Finds the fields, with the terminals held. With two `parts`, a vector is complex."""

    def __init__(self, system: System, parts: int = 1) -> None:
        self._system, self._domain = system, system.domain
        self._preconditioner = BlockPreconditioner(system)
        self._blocks = [block for block in system.unknowns if block.shape is None]
        self._gmres = Gmres(system.domain, parts * len(self._blocks))
        self.cycles = 0  # of multigrid, so far

    def rows(self, at: Conditions) -> Sequence[Block]:
        return [*self._system.rows, *self._preconditioner.optional_rows(at)]

    def forget(self) -> None:
        """Drops what it has learnt from earlier solves, since the last one has failed."""

    @contextmanager
    def _workspace(self, point: Linearisation) -> Iterator[None]:
        """The residual's own arrays hold the rows of every product."""
        count, preconditioner = len(self._blocks), self._preconditioner
        with self._domain.work.borrow(1 + count + preconditioner.work_arrays) as (spare, *arrays):
            self._rows, self._change = point.residual, Vector.of(self._blocks, iter(arrays))
            self._weights = self._system.weights(point, spare)
            self._inverse = in_turn(
                preconditioner.solving(self._rows, self._change, arrays[count:])
            )
            yield

    def _precondition(self) -> None:
        """Sets `_change` from `_rows`, whose fields are used up."""
        self._inverse()
        self.cycles += self._preconditioner.cycles

    def _packing(self, vector: Vector, part: int = 0) -> list[dict[str, Any]]:
        """Returns the arguments of `gmres_pack` and `gmres_unpack`, for each field."""
        parts = self._gmres.parts[part * len(self._blocks) :]
        return [
            {"x": vector[name], "a": self._weights[name][0], "b": self._weights[name][1], "part": p}
            for (name, _), p in zip(self._blocks, parts, strict=False)
        ]

    def _binding(self, kernel: str, vector: Vector, part: int = 0, **more: float) -> list[Launch]:
        return [self._domain.bind(kernel, **each, **more) for each in self._packing(vector, part)]

    def _largest(self, kernel: str, vector: Vector, part: int = 0, **more: float) -> float:
        """Packs or unpacks a vector, and returns its largest weighted entry."""
        calls = [Call(kernel, each | more) for each in self._packing(vector, part)]
        return max((each[0] for each in self._domain.measure_all(calls)), default=0.0)

    def _product(self) -> list[Launch]:
        """Returns launches that multiply GMRES's vector by J, and then by the preconditioner."""
        return [
            *self._binding("gmres_unpack", self._change),
            *self._system.subtracting(self._change, self._change, self._rows),
            self._precondition,
            *self._binding("gmres_pack", self._change, sign=-1.0),
        ]

    def _inspect(self, point: Linearisation) -> None:
        """Looks at the residual, before the preconditioner uses it up."""
        self._preconditioner.inspect(point)

    @contextmanager
    def prepare(self, point: Linearisation) -> Iterator[Vector]:
        self._preconditioner.refresh(point)
        self._inspect(point)
        with self._workspace(point):
            self._precondition()
            self._estimate_size = self._largest("gmres_pack", self._change, sign=1.0)
            point.error = max(point.error, self._estimate_size)
            yield self._change

    def solve(self, forcing: float, step: Vector) -> float:
        self._gmres.solve(in_turn(self._product()), forcing)
        return self._largest("gmres_unpack", step)
