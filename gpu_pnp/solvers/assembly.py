"""The Jacobian as a matrix, from the `System`'s own products.

One product changes an unknown in all cells of one colour. No cell has two of those beside it, so
each of its rows then shows one entry. A line needs three products for each unknown.
"""

from collections.abc import Hashable

import numpy as np

from gpu_pnp.backends.base import Array, HostArray, Launch, in_turn
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.system import System
from gpu_pnp.equations.vector import CURRENT, TERMINALS, Block, Vector
from gpu_pnp.grid.domain import identities
from gpu_pnp.grid.stack import Stack
from gpu_pnp.linear.factors import Pattern

_MOST_BOUND = 32


def has_wide_rows(problem: Problem) -> bool:
    """A node on a solid feels the cells around its own, and charges them."""
    return any(each.contact.shares is not None for each in problem.surfaces)


class Assembly:
    """Host arrays are by unknown or row, and then by cell. Every rank has those of the whole grid.

    The rows are those of the `names`, and then CURRENT.
    """

    def __init__(self, system: System) -> None:
        self._system, self._domain = system, system.domain
        domain, problem = system.domain, system.problem
        self.names = [each.name for each in system.unknowns if each.shape is None]
        self.pattern = pattern = Pattern(domain.cells, domain.periodic, 1 + has_wide_rows(problem))
        count, colours = len(self.names), np.unique(pattern.colours)
        self._changes, self._rows = Stack(domain, count), Stack(domain, count + 1)
        self.change = Vector(zip(self.names, self._changes.fields, strict=True))
        self._masks = Stack(domain, len(colours))
        self._write(1.0 * (pattern.colours == colours[:, None]), self._masks.whole)
        shape = len(colours), count, *self._rows.whole.shape
        self._rises = np.zeros(len(problem.terminals))
        self._bound: dict[Hashable, tuple[Launch, Vector, object]] = {}
        self._products = domain.backend.zeros(shape, domain.real)

    def read(self, fields: Array) -> HostArray:
        """Returns a copy of stacked fields, with all the grid's cells along the last axis."""
        domain = self._domain
        own = np.array(domain.backend.download(domain.own(fields)), np.float64)
        own = own.reshape(*fields.shape[:-3], -1)
        return np.concatenate(domain.communicator.gather(own), -1) if domain.distributed else own

    def _write(self, values: HostArray, fields: Array) -> None:
        domain = self._domain
        own = values.reshape(len(values), *domain.cells)[:, domain.slab]
        domain.own(fields)[...] = domain.backend.upload(own.astype(domain.real, copy=False))

    def load(self, change: HostArray) -> None:
        """Puts host values in the fields of `change`."""
        self._write(change, self._changes.whole)

    def stacked(self, fields: Vector) -> HostArray:
        """Returns those of the fields that are rows. An absent one reads as 0."""
        for name, row in zip((*self.names, CURRENT), self._rows.fields, strict=True):
            row[...] = fields[name]
        return self.read(self._rows.whole)

    def _product(
        self, is_driven: bool, has_current: bool, tables: list[Block]
    ) -> tuple[Launch, Vector]:
        """Returns the launch that finds -J `change`, and the rows that it fills."""
        system, held = self._system, self._system.bindings
        key = identities(held), is_driven, has_current, *tables
        if key not in self._bound or not system.problem.replays.is_used:
            if len(self._bound) == _MOST_BOUND:
                self._bound.clear()
            names = [*self.names, CURRENT][: len(self.names) + has_current]
            rows = Vector(zip(names, self._rows.fields, strict=False))
            rows.update(Vector.of(tables, iter(())))
            change = Vector(self.change | {TERMINALS: self._rises}) if is_driven else self.change
            launches = system.subtracting(change, change, rows)
            is_kept = system.problem.replays.is_used
            product = self._domain.backend.joined(launches) if is_kept else in_turn(launches)
            self._bound[key] = product, rows, held
        return self._bound[key][:2]

    def products(self, has_current: bool) -> HostArray:
        """Returns -J v, by the colour and the unknown that v changes, and then by row and cell."""
        (product, _), whole = self._product(False, has_current, []), self._rows.whole
        self._changes.whole.fill(0)
        for unknown, field in enumerate(self._changes.fields):
            for colour, mask in enumerate(self._masks.fields):
                field[...] = mask
                product()
                self._products[colour, unknown] = whole
            field.fill(0)
        return self.read(self._products)

    def table_rows(
        self, change: HostArray, rises: HostArray | None, has_current: bool, tables: list[Block]
    ) -> Vector:
        """Returns -J v in those tables, and leaves the cells' rows for `last_rows`."""
        self.load(change)
        self._rises[...] = 0.0 if rises is None else rises
        product, rows = self._product(rises is not None, has_current, tables)
        product()
        return rows

    def last_rows(self) -> HostArray:
        return self.read(self._rows.whole)
