"""Cosine, sine and Hartley transforms along several axes, by one real FFT.

Along an axis of n cells, let V be the discrete Fourier transform of the values. Each real transform
is T[k] = Re(w[k] V[k]), and V[k] = a[k] T[k] + b[k] T[n - k] undoes it:

    Hartley   w = 1 + i                 a = (1 - i) / 2    b = (1 + i) / 2
    cosine    w = exp(-i pi k / 2n)     a = 1 / w          b = -i / w, but 0 at k = 0

For the cosine transform the even cells come first and then the odd ones backwards (Makhoul, 1980).
The sine transform is that of values with alternating signs, with its modes in reverse. The Hartley
transform serves a periodic axis, whose Laplacian treats a wave's sine and cosine alike.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, Backend, Box, HostArray, Launch, Shape

_Terms = list[tuple[HostArray, Any]]  # of an axis: for each entry, a source and a complex factor


def _strides(shape: Shape) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(3)]


def _order(basis: str | None, count: int) -> tuple[HostArray, HostArray]:
    """The cell that comes at each place, and its sign."""
    cells = np.arange(count)
    if basis in ("dct", "dst"):
        cells = np.concatenate([cells[::2], cells[1::2][::-1]])
    return cells, np.where((cells % 2 == 1) & (basis == "dst"), -1.0, 1.0)


def _terms(basis: str | None, count: int, is_halved: bool) -> tuple[_Terms, _Terms]:
    """From waves to modes, and back. Of the halved axis the FFT keeps k up to n / 2."""
    k = np.arange(count)
    if basis is None:
        return [(k, 1.0)], [(k, 1.0)]
    opposite = -k % count
    if basis == "fourier":
        w = np.full(count, 1 + 1j)
        a, b = w.conj() / 2, w / 2
    else:
        w = np.exp(-0.5j * np.pi * k / count)
        a, b = w.conj(), -1j * w.conj() * (k > 0)
    if not is_halved:
        return [(k, w / 2), (opposite, w.conj() / 2)], [(k, a), (opposite, b)]
    is_kept = k <= opposite
    there = np.where(is_kept, k, opposite), np.where(is_kept, w, w.conj())
    return [there], [(k[is_kept], a[is_kept]), (opposite[is_kept], b[is_kept])]


class RealBasis:
    """Transforms `values` in place. `bases` is by axis, and `staged` is a spare of its shape."""

    def __init__(
        self, backend: Backend, values: Array, bases: Mapping[int, str], staged: Array
    ) -> None:
        self._backend, self._real, self._bases = backend, values.dtype, bases
        self._cells = cells = values.shape
        axes = sorted(bases)
        plan = backend.plan_fourier(staged, axes)
        self.gain, waves = plan.gain, plan.spectrum
        halved = tuple(n // 2 + 1 if axis == axes[-1] else n for axis, n in enumerate(cells))
        orders = [_order(bases.get(axis), n) for axis, n in enumerate(cells)]
        undone = [(np.argsort(order), signs[np.argsort(order)]) for order, signs in orders]
        there, back = zip(
            *(_terms(bases.get(axis), n, axis == axes[-1]) for axis, n in enumerate(cells)),
            strict=True,
        )
        self.forward: list[Launch] = [
            self._reorder(orders, values, staged),
            plan.forward,
            self._mix("modes_from_waves", cells, there, halved, waves=waves, modes=values),
        ]
        self.inverse: list[Launch] = [
            self._mix("waves_from_modes", halved, back, cells, modes=values, waves=waves),
            plan.inverse,
            self._reorder(undone, staged, values),
        ]

    def modes(self, axis: int) -> HostArray:
        index = np.arange(self._cells[axis])
        if self._bases.get(axis) == "fourier":
            return np.asarray(np.minimum(index, index.size - index))
        return index[::-1] if self._bases.get(axis) == "dst" else index

    def _reorder(
        self, orders: Sequence[tuple[HostArray, HostArray]], values: Array, out: Array
    ) -> Launch:
        upload, steps = self._backend.upload, _strides(self._cells)
        arguments = {
            "values": values,
            "sources": [upload(o * step) for (o, _), step in zip(orders, steps, strict=True)],
            "signs": [upload(signs.astype(self._real)) for _, signs in orders],
            "out": out,
        }
        return self._backend.bind("reorder", Box(self._cells), self._real, None, arguments)

    def _mix(
        self, kernel: str, cells: Shape, terms: Sequence[_Terms], source: Shape, **arrays: Array
    ) -> Launch:
        sources, factors = [], []
        for count, listed, step in zip(cells, terms, _strides(source), strict=True):
            offsets, weights = np.zeros((count, 2), np.int64), np.zeros((count, 2), complex)
            for term, (index, factor) in enumerate(listed):
                offsets[:, term], weights[:, term] = index * step, factor
            sources.append(self._backend.upload(offsets.ravel()))
            factors.append(self._backend.upload(weights.ravel().view(float).astype(self._real)))
        tables = {"terms": list(map(len, terms)), "sources": sources, "factors": factors}
        return self._backend.bind(kernel, Box(cells), self._real, None, arrays | tables)
