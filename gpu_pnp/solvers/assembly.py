"""The Jacobian as a matrix, from the `System`'s own products.

One product changes an unknown in all cells of one colour. No cell has two of those beside it, so
each of its rows then shows one entry. A line needs three products for each unknown.
"""

import numpy as np

from gpu_pnp.backends.base import Array, HostArray, in_turn
from gpu_pnp.equations.system import System
from gpu_pnp.equations.vector import CURRENT, TERMINALS, Block, Vector
from gpu_pnp.grid.stack import Stack
from gpu_pnp.linear.factors import Pattern


class Assembly:
    """Host arrays are by unknown or row, and then by cell. Every rank has those of the whole grid.

    The rows are those of the `names`, and then CURRENT.
    """

    def __init__(self, system: System) -> None:
        self._system, self._domain = system, system.domain
        domain, problem = system.domain, system.problem
        self.names = [each.name for each in system.unknowns if each.shape is None]
        is_wide = any(each.contact.shares is not None for each in problem.surfaces)
        self.pattern = pattern = Pattern(domain.cells, domain.periodic, 1 + is_wide)
        count, colours = len(self.names), np.unique(pattern.colours)
        self._changes, self._rows = Stack(domain, count), Stack(domain, count + 1)
        self.change = Vector(zip(self.names, self._changes.fields, strict=True))
        self._masks = Stack(domain, len(colours))
        self._write(1.0 * (pattern.colours == colours[:, None]), self._masks.whole)
        shape = len(colours), count, *self._rows.whole.shape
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

    def _rows_with(self, has_current: bool, tables: list[Block]) -> Vector:
        names = [*self.names, CURRENT][: len(self.names) + has_current]
        rows = Vector(zip(names, self._rows.fields, strict=False))
        return Vector(rows | Vector.of(tables, iter(())))

    def products(self, has_current: bool) -> HostArray:
        """Returns -J v, by the colour and the unknown that v changes, and then by row and cell."""
        rows, whole = self._rows_with(has_current, []), self._rows.whole
        product = in_turn(self._system.subtracting(self.change, self.change, rows))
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
        vector = self.change if rises is None else Vector(self.change | {TERMINALS: rises})
        rows = self._rows_with(has_current, tables)
        in_turn(self._system.subtracting(vector, vector, rows))()
        return rows

    def last_rows(self) -> HostArray:
        return self.read(self._rows.whole)
