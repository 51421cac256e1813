"""Anderson mixing for x <- x + f(x), where x is a few fields on the device."""

from collections.abc import Sequence

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.grid.domain import Call, Domain

_MOST_GROWTH = 100.0  # in |f|^2 over the best so far, before the history is dropped
_REGULARISATION = 1e-13


def mixing_depth(cells: int) -> int:
    """Each remembered round costs two fields per unknown."""
    return 24 if cells <= 2**20 else 8


class Anderson:
    """x <- the mix of past x + f(x) whose f most nearly cancel."""

    def __init__(self, domain: Domain) -> None:
        self._domain, self._depth = domain, mixing_depth(domain.total_cells)
        self._slots: list[tuple[list[Array], list[Array]]] = []  # f, and x + f
        self._products = np.zeros((self._depth, self._depth))
        self._count = 0

    def reset(self) -> None:
        self._count = 0

    def advance(self, unknowns: Sequence[Array], steps: Sequence[Array]) -> None:
        """Move `unknowns` to the mix of past iterates whose steps most nearly cancel."""
        domain, newest = self._domain, self._count % self._depth
        if newest == len(self._slots):
            self._slots.append(([], []))
        for stored in self._slots[newest]:
            stored += [domain.field() for _ in range(len(unknowns) - len(stored))]
        for x, f, kept, image in zip(unknowns, steps, *self._slots[newest], strict=False):
            kept[...] = f
            domain.combine(image, (1.0, x), (1.0, f))
        self._count += 1
        used = self._slots[: self._count]
        calls = [
            Call("dot", {"x": f, "y": old})
            for olds, _ in used
            for f, old in zip(steps, olds, strict=False)
        ]
        row = np.array(domain.measure_all(calls)).reshape(len(used), -1).sum(axis=1)
        self._products[newest, : len(used)] = self._products[: len(used), newest] = row

        products = self._products[: len(used), : len(used)]
        squares = products.diagonal()
        weights = np.eye(len(used))[newest]
        if squares.min() > 0 and squares[newest] <= _MOST_GROWTH * squares.min():
            sizes = np.sqrt(squares / squares.min())
            angles = products / squares.min() / np.outer(sizes, sizes)
            floor = max(_REGULARISATION, 100 * domain.epsilon**2)
            weights = np.linalg.solve(angles + floor * np.eye(len(used)), 1 / sizes) / sizes
            weights /= weights.sum()
        else:
            self.reset()
        for part, x in enumerate(unknowns):
            images = (images[part] for _, images in used)
            domain.combine(x, *zip(weights.tolist(), images, strict=True))
