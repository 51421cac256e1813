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
from gpu_pnp.grid.domain import ONE_CELL, Domain, even_split
from gpu_pnp.grid.laplacian import MOST_DENSE_CELLS, Axis
from gpu_pnp.grid.mesh import padded
from gpu_pnp.linear.lines import LineSystem, SegmentedLines, needs_segments
from gpu_pnp.linear.real_basis import RealBasis

_LONGEST_TRANSFORM = 2**29  # values in a line or a plane


def can_transform(axes: Sequence[Axis]) -> bool:
    if max(axes[0].cells, math.prod(axis.cells for axis in axes[1:])) > _LONGEST_TRANSFORM:
        return False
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
    """Its `launches` solve in place in `field`, in that field's precision, and overwrite `idle`.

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
        self._gain, self._coefficients = 1.0, domain.scalars(2)
        self._given: tuple[float, float] | None = None

        x, backend = domain.x_axis, domain.backend
        values = field[domain.box.interior]
        has_lines_enough = math.prod(domain.cells[1:]) >= backend.lanes * domain.communicator.size
        is_split = domain.distributed or values.size > backend.most_fft_values
        self._rings = (
            shifted and has_lines_enough and (is_split or not backend.has_fast_strided_fft)
        )
        by_lines = self._rings or is_split or not self._axes[x].periodic
        local = range(x + 1 if by_lines else x, 3)
        spectrum, modes = self._add_transforms(values, local)
        eigenvalues = [
            self._axes[axis].eigenvalues[modes[axis]] if axis in local else np.zeros(1)
            for axis in range(3)
        ]
        if by_lines:
            middle = self._along_x(spectrum, modes[x], eigenvalues)
        else:
            middle = self._multiply(spectrum, eigenvalues)
        self.launches = [*self._forward, *middle, *self._inverse[::-1]]

    def set(self, shift: float, scale: float) -> None:
        """They stay on the device, so launches that were recorded follow them."""
        if self._given != (shift, scale):
            scaled = {"shift": shift * self._gain, "scale": scale * self._gain}
            self._domain.launch(
                "set_coefficients", ONE_CELL, coefficients=self._coefficients, **scaled
            )
            self._given = shift, scale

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

    def _add_transforms(self, values: Array, axes: range) -> tuple[Array, list[HostArray]]:
        """Returns the spectrum, and the mode at each index of its axes."""
        backend, bases = self._backend, {axis: self._axes[axis].basis for axis in axes}
        for axis, basis in bases.items():
            if basis == "dense":
                vectors = self._axes[axis].eigenvectors
                self._forward.append(self._change_basis(values, axis, vectors))
                self._inverse.append(self._change_basis(values, axis, vectors.T))
        fast: dict[int, Any] = {a: b for a, b in bases.items() if b in ("fourier", "dct", "dst")}
        walled = {axis: basis for axis, basis in fast.items() if basis != "fourier"}
        if walled and not backend.has_wall_transform:
            plan = RealBasis(backend, values, fast, self._spare_buffer(values.shape))
            self._forward += plan.forward
            self._inverse += plan.inverse[::-1]
            self._gain *= plan.gain
            return values, [plan.modes(axis) for axis in range(3)]
        for axis, basis in walled.items():
            self._forward.append(partial(backend.wall_transform, values, axis, basis))
            self._inverse.append(partial(backend.wall_transform, values, axis, "i" + basis))
        return self._add_fourier(values, [axis for axis in fast if axis not in walled])

    def _change_basis(self, values: Array, axis: int, vectors: HostArray) -> Launch:
        if axis == 2:
            shape = 1, values.shape[0] * values.shape[1], values.shape[2]
            left, right = values, self._table(vectors)
        else:
            shape, left, right = values.shape, self._table(vectors.T), values
        out = self._spare_buffer(values.shape)
        sizes = dict(zip(("batch", "rows", "columns"), shape, strict=True))
        product = self._bind(
            "matrix_product",
            self._backend.product_box(*shape),
            **sizes,
            length=values.shape[axis],
            left=left,
            right=right,
            out=out,
        )
        return in_turn([product, partial(values.__setitem__, ..., out)])

    def _add_fourier(self, values: Array, axes: list[int]) -> tuple[Array, list[HostArray]]:
        if not axes or values.size == 0:
            return values, [np.arange(n) for n in values.shape]
        plan = self._backend.plan_fourier(values, axes)
        self._forward.append(plan.forward)
        self._inverse.append(plan.inverse)
        self._gain *= plan.gain
        return plan.spectrum, [plan.modes(axis) for axis in range(3)]

    def _multiply(self, spectrum: Array, eigenvalues: list[HostArray]) -> list[Launch]:
        tables = [self._table(values) for values in eigenvalues]
        arguments = {
            "spectrum": spectrum,
            "eigenvalues": tables,
            "coefficients": self._coefficients,
        }
        return [self._bind("spectral_multiply", Box(spectrum.shape), **arguments)]

    def _along_x(
        self, spectrum: Array, planes: HostArray, eigenvalues: list[HostArray]
    ) -> list[Launch]:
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
        weight, box = axis.coupling, Box.line(per_line.size)
        system: dict[str, Any] = {
            "length": axis.cells,
            "lines": per_line.size,
            "eigenvalues": self._table(per_line.reshape((1, 1, -1))),
            "coefficients": self._coefficients,
        }
        if axis.periodic:
            return [self._bind("ring_solve", box, **system, values=lines, weight=weight)]
        system |= {"low": axis.low * weight, "high": axis.high * weight}
        ratios = self._spare_buffer(lines.shape)
        if lines.size and needs_segments(self._backend, *lines.shape):
            segmented = LineSystem(**system, diagonal=0.0, weights=weight)
            return SegmentedLines(self._backend, self._real, segmented).launches(
                lines, lines, ratios
            )
        return [self._bind("line_solve", box, **system, values=lines, ratios=ratios, weight=weight)]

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
