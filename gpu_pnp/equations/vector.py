"""Vectors of named blocks. They hold a state, a change of it, or the rows of the equations."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import Array

# An unknown and its equation share a name. A species' name is its `GridSpecies.block`.
POTENTIAL = "potential"
CROWDING = "crowding"  # -ln(1 - sum volume c)
TERMINALS = "terminal potentials"  # These add to the potentials that the case gives.
CURRENT = "current"  # The continuity of the total current in each cell; see `poisson.py`.


class Block(NamedTuple):
    """A field on the cells or, if it has a `shape`, a small table by pore or terminal."""

    name: str
    shape: tuple[int, ...] | None = None


class Vector(dict[str, Array]):
    """Fields are on the device. Tables are on the host, and are the same on every rank."""

    def __missing__(self, name: str) -> float:
        return 0.0  # Kernels take a constant in place of an unknown that is not solved for.

    @staticmethod
    def of(blocks: Iterable[Block], fields: Iterator[Array]) -> "Vector":
        """Takes its fields from `fields`. Its tables start at zero."""
        return Vector({b.name: np.zeros(b.shape) if b.shape else next(fields) for b in blocks})

    def on_cells(self, *but: str) -> "Vector":
        """Returns a view of the fields, which unlike tables always have three axes."""
        return Vector({n: each for n, each in self.items() if each.ndim == 3 and n not in but})

    @property
    def fields(self) -> list[Array]:
        return list(self.on_cells().values())
