"""Direct solves of (shift - scale * Laplacian) u = f, for any mix of faces.

Periodic axes take a real FFT, and walled ones a cosine, sine or dense eigenvector transform.
A walled x axis takes tridiagonal solves instead, whatever its two ends are.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, Box, HostArray, Launch, Shape, in_turn
from gpu_pnp.grid.domain import Domain, even_split
from gpu_pnp.grid.laplacian import MOST_DENSE_CELLS, Axis
from gpu_pnp.grid.mesh import padded


def can_transform(axes: Sequence[Axis]) -> bool:
    return all(axis.basis != "dense" or axis.cells <= MOST_DENSE_CELLS for axis in axes[1:])


class _Workspace:
    """Cuts buffers out of fields that are idle during a solve, and allocates only past them."""

    def __init__(self, domain: Domain, idle: Sequence[Array], dtype: np.dtype[Any]) -> None:
        self._backend, self._dtype = domain.backend, dtype
        self._free = [field.reshape(-1).view(dtype) for field in idle]

    def take(self, shape: Shape) -> Array:
        size = math.prod(shape)
        for slot, free in enumerate(self._free):
            if free.size >= size:
                self._free[slot] = free[size + size % 2 :]
                return free[:size].reshape(shape)
        return self._backend.empty(shape, self._dtype)


class TransformSolver:
    """Solves in place in `field`, in that field's precision. It overwrites the `idle` arrays.

    `shifted` promises that the shift is always positive, which lets a periodic x axis be solved
    by recursion, in a fraction of the time of an FFT across memory.
    """

    def __init__(
        self,
        domain: Domain,
        axes: Sequence[Axis],
        field: Array,
        idle: Sequence[Array],
        shifted: bool = False,
    ) -> None:
        self._domain, self._backend, self._real = domain, domain.backend, field.dtype
        self._workspace = _Workspace(domain, idle, field.dtype)
        self._spare: Array = None
        self._field = field
        self._axes: tuple[Axis, ...] = padded(axes, Axis())
        self._forward: list[Launch] = []
        self._inverse: list[Launch] = []
        self._gain = 1.0
        self._bound: tuple[tuple[float, float], Launch] | None = None

        x = domain.x_axis
        values = field[domain.box.interior]
        for axis in range(x + 1, 3):
            self._add_wall_transform(values, axis)
        self._rings = shifted and (domain.distributed or not domain.backend.has_fast_strided_fft)
        by_lines = self._rings or domain.distributed or not self._axes[x].periodic
        local = range(x + 1 if by_lines else x, 3)
        fourier = [axis for axis in local if self._axes[axis].basis == "fourier"]
        spectrum, modes = self._add_fourier(values, fourier)
        eigenvalues = [
            self._axes[axis].eigenvalues[modes[axis]] if axis in local else np.zeros(1)
            for axis in range(3)
        ]
        if by_lines:
            self._middle = self._along_x(spectrum, modes[x], eigenvalues)
        else:
            self._middle = self._multiply(spectrum, eigenvalues)
        self._before, self._after = in_turn(self._forward), in_turn(self._inverse[::-1])

    def solve(self, shift: float, scale: float) -> None:
        if self._bound is None or self._bound[0] != (shift, scale):
            self._bound = (shift, scale), self._middle(shift * self._gain, scale * self._gain)
        self._before()
        self._bound[1]()
        self._after()

    def _table(self, values: HostArray) -> Array:
        return self._backend.upload(values.astype(self._real))

    def _bind(self, kernel: str, box: Box, **arguments: Any) -> Launch:
        if box.size == 0:
            return in_turn([])
        return self._backend.bind(kernel, box, self._real, None, arguments)

    def _spare_buffer(self, shape: Shape) -> Array:
        """Memory that is only used within one stage, so all stages share it."""
        size = math.prod(shape)
        if self._spare is None or self._spare.size < size:
            self._spare = self._workspace.take((size,))
        return self._spare[:size].reshape(shape)

    def _add_wall_transform(self, values: Array, axis: int) -> None:
        basis: Any = self._axes[axis].basis
        if basis in ("dct", "dst"):
            self._forward.append(partial(self._backend.wall_transform, values, axis, basis))
            self._inverse.append(partial(self._backend.wall_transform, values, axis, "i" + basis))
        elif basis == "dense":
            vectors = self._axes[axis].eigenvectors
            self._forward.append(self._change_basis(values, axis, vectors))
            self._inverse.append(self._change_basis(values, axis, vectors.T))

    def _change_basis(self, values: Array, axis: int, vectors: HostArray) -> Launch:
        if axis == 2:
            shape = 1, values.shape[0] * values.shape[1], values.shape[2]
            left, right = values, self._table(vectors)
        else:
            shape, left, right = values.shape, self._table(vectors.T), values
        out = self._spare_buffer(shape)
        sizes = {"length": values.shape[axis], "columns": shape[2]}
        product = self._bind("matrix_product", Box(shape), **sizes, left=left, right=right, out=out)
        return in_turn([product, partial(values.__setitem__, ..., out.reshape(values.shape))])

    def _add_fourier(self, values: Array, axes: list[int]) -> tuple[Array, list[HostArray]]:
        if not axes or values.size == 0:
            return values, [np.arange(n) for n in values.shape]
        plan = self._backend.plan_fourier(values, axes)
        self._forward.append(plan.forward)
        self._inverse.append(plan.inverse)
        self._gain *= plan.gain
        return plan.spectrum, [plan.modes(axis) for axis in range(3)]

    def _multiply(self, spectrum: Array, eigenvalues: list[HostArray]) -> Any:
        tables = [self._table(values) for values in eigenvalues]
        return lambda shift, scale: self._bind(
            "spectral_multiply",
            Box(spectrum.shape),
            spectrum=spectrum,
            eigenvalues=tables,
            shift=shift,
            scale=scale,
        )

    def _along_x(self, spectrum: Array, planes: HostArray, eigenvalues: list[HostArray]) -> Any:
        """With the other axes transformed, each line along x is a problem of its own."""
        axis = self._axes[self._domain.x_axis]
        per_line = np.add.outer(eigenvalues[1], eigenvalues[2]).ravel()
        lines = spectrum.reshape((len(planes), per_line.size))
        if self._domain.distributed:
            lines, mine = self._add_transpose(lines)
            per_line = per_line[mine]
        if axis.periodic and not self._rings:
            spectrum, modes = self._add_fourier(lines.reshape((1, *lines.shape)), [1])
            return self._multiply(
                spectrum, [np.zeros(1), axis.eigenvalues[modes[1]], per_line[modes[2]]]
            )
        weight = axis.coupling
        system = {
            "length": axis.cells,
            "lines": per_line.size,
            "values": lines,
            "eigenvalues": self._table(per_line.reshape((1, 1, -1))),
            "weight": weight,
        }
        if not axis.periodic:
            ends = {"low": axis.low * weight, "high": axis.high * weight}
            system |= {"ratios": self._spare_buffer(lines.shape), **ends}
        kernel, box = "ring_solve" if axis.periodic else "line_solve", Box.line(per_line.size)
        return lambda shift, scale: self._bind(kernel, box, **system, shift=shift, scale=scale)

    def _add_transpose(self, planes: Array) -> tuple[Array, slice]:
        """From this rank's planes of every line, to every plane of this rank's lines."""
        domain, ranks = self._domain, self._domain.communicator
        shares = even_split(planes.shape[1], ranks.size)
        edges = [0, *accumulate(shares)]
        # Once packed the planes are dead, so the lines can take the field's own memory.
        lines = _Workspace(domain, [self._field], self._real).take(
            (domain.cells[0], shares[ranks.rank])
        )
        packed = self._spare_buffer((max(planes.size, lines.size),))[: planes.size]
        height = planes.shape[0]
        blocks = [
            (planes[:, a:b], packed[a * height : b * height].reshape((height, b - a)))
            for a, b in pairwise(edges)
        ]
        outgoing = packed, [height * share for share in shares]
        incoming = lines, [count * shares[ranks.rank] for count in domain.counts]

        def to_lines() -> None:
            for block, parcel in blocks:
                parcel[...] = block
            ranks.all_to_all(self._backend, *outgoing, *incoming)

        def to_planes() -> None:
            ranks.all_to_all(self._backend, *incoming, *outgoing)
            for block, parcel in blocks:
                block[...] = parcel

        self._forward.append(to_lines)
        self._inverse.append(to_planes)
        return lines, slice(edges[ranks.rank], edges[ranks.rank + 1])
