"""The unknowns of a surface. Each wetted cell has a node on it, joined across the half cell.

A node has the activity a of each ion that it deals in, the amount G of each surface species, the
drop of psi to its cell, and the rate R of each reaction. Its equations are

    storage (held - held before) = dt (flow from the cell + sum nu R)     for each ion
    storage (G - G before) = dt sum nu R                                  for each surface species
    R = area (forward prod a exp(-alpha x) - backward prod a exp((1 - alpha) x))
    displacement into the cell = charge on the metal or the wall + charge of the node

Where the grid holds the double layer, a node holds no ions. Behind a thin layer it has the layer's
ions and a part of its cell's volume, and that fluid is neutral. One more unknown is then the
layer's charge (a capacitance) or its drop of psi (a diffuse layer).

A node touches only its own cell, so it is solved for by itself and eliminated. The cells see its
outputs and their exact derivatives, and never its exponentials.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, Box, FieldOrConstant, HostArray, Launch
from gpu_pnp.grid.domain import Call, Domain

# A node is solved once its Newton step is below this. The outputs take that step too, so they are
# then right to its square.
TOLERANCE = 1e-7
_ROUND_OFF = 1e-4  # Below this, an error that no longer falls is rounding.
_MOST_ITERATIONS = 300
_RUN_NODES, _MOST_SUMS = 512, 256


class Mode(IntEnum):
    """What the nodes are solved for. In all but a step, the surface species keep their amounts."""

    STEP = 0
    NEUTRAL = 1  # The ions are as in the cell, and a thin layer balances the wall's own charge.
    CHARGED = 2  # The same, but the layer takes the whole drop from the metal to the cell.
    FROZEN = 3  # The same, but the layer stays as it is.
    INSTANT = 4  # As FROZEN, with the half cell in series with the reactions.


@dataclass(frozen=True)
class Layout:
    """A state's table has the unknowns and then the outputs. The matrix has the equations first.

    The inputs are ln c of each ion in the cell, the metal's potential less psi, and the crowding.
    The outputs are each species' contents, the `leak` of charge to the metal, and the rates. After
    those come the thin layer's ions and its energy, and the node's whole energy. Without a metal,
    the leak's row has the area times what the node adds to the wall's potential.
    """

    ions: int
    adsorbed: int
    reactions: int
    has_layer: bool

    @cached_property
    def species(self) -> int:
        return self.ions + self.adsorbed

    @cached_property
    def unknowns(self) -> int:
        return self.species + 1 + self.has_layer

    @cached_property
    def equations(self) -> int:
        return self.unknowns + self.reactions

    @property
    def inputs(self) -> int:
        return self.ions + 2

    @property
    def leak(self) -> int:
        return self.species

    @cached_property
    def rates(self) -> slice:
        return slice(self.species + 1, self.species + 1 + self.reactions)

    @property
    def linear(self) -> int:
        """The number of outputs that have slopes."""
        return int(self.rates.stop)

    @cached_property
    def outputs(self) -> int:
        return self.linear + self.has_layer * (self.ions + 1) + 1

    @property
    def matrix(self) -> tuple[int, int]:
        return self.equations + self.outputs, self.equations + self.inputs + 1

    @property
    def given(self) -> int:
        """The number of values that are given for a node; see `node_equations`."""
        return 10 + 3 * self.ions + 2 * self.reactions

    @property
    def words(self) -> int:
        """The float64 values that a node takes, apart from the states' tables."""
        return self.matrix[0] * self.matrix[1] + self.given + 2 * self.linear + 2 * self.inputs + 16


class SparseRows:
    """A sparse matrix on the device, whose columns are the cells of a field."""

    def __init__(
        self, domain: Domain, count: int, rows: HostArray, cells: HostArray, values: HostArray
    ) -> None:
        order, upload = np.argsort(rows, kind="stable"), domain.backend.upload
        self._domain, self._box = domain, Box.line(count)
        starts = np.searchsorted(rows[order], np.arange(count + 1))
        self._matrix = {"starts": upload(starts.astype(np.int64)), "cells": upload(cells[order])}
        self._matrix |= {"coefficients": upload(values[order].astype(float)), "nodes": count}

    def gathering(self, field: FieldOrConstant, out: Array, row: int, shift: float = 0.0) -> Launch:
        given = {"field": field, "out": out, "row": row, "shift": shift}
        return self._domain.bind("gather_nodes", None, self._box, **self._matrix, **given)


class CellList:
    """Some cells, and sums of a table's rows that are added to a field in them."""

    def __init__(self, domain: Domain, cells: HostArray) -> None:
        self._domain, self.count, self.box = domain, cells.size, Box.line(cells.size)
        self.cells = domain.backend.upload(cells)
        self._sums: dict[bytes, dict[str, Any]] = {}
        self._ranges: dict[range, Array] = {}

    def table(self, *rows: int) -> Array:
        return self._domain.backend.zeros((*rows, self.count), np.float64)

    def _steps(self, table: Array) -> dict[str, int]:
        """Returns how far apart two rows lie in its memory, and two nodes."""
        if table.ndim == 3 and self._domain.backend.keeps_matrices_whole:
            return {"row_step": 1, "node_step": table.shape[1] * table.shape[2]}
        return {"row_step": self.count, "node_step": 1}

    def matrices(self, rows: int, columns: int) -> tuple[Array, Array]:
        """Returns room for a matrix at each node, and a view of it by row, column and node."""
        if not self._domain.backend.keeps_matrices_whole:
            return (table := self.table(rows, columns)), table
        whole = self._domain.backend.zeros((self.count, rows, columns), np.float64)
        return whole, whole.transpose(1, 2, 0)

    def scattering_rows(self, table: Array, rows: range, weights: Array, out: Array) -> Launch:
        """Takes `weights` on the device, one for each of these rows."""
        if rows not in self._ranges:
            self._ranges[rows] = self._domain.backend.upload(np.array(rows, np.int64))
        given = {"rows": self._ranges[rows], "weights": weights, "count": len(rows)}
        given |= {"cells": self.cells, "table": table, "factor": 1.0, "out": out}
        return self._domain.bind("scatter_nodes", None, self.box, **given, **self._steps(table))

    def scattering(
        self, table: Array, weights: HostArray, out: Array, factor: FieldOrConstant = 1.0
    ) -> list[Launch]:
        """`weights` has a number for each of the table's first rows."""
        if not weights.any():
            return []
        if (key := weights.tobytes()) not in self._sums:
            if len(self._sums) == _MOST_SUMS:  # The weights change with each step's length.
                self._sums.clear()
            rows, upload = np.flatnonzero(weights), self._domain.backend.upload
            self._sums[key] = {"rows": upload(rows), "weights": upload(weights.ravel()[rows])}
            self._sums[key] |= {"count": rows.size, "cells": self.cells}
        given = self._sums[key] | {"table": table, "factor": factor, "out": out}
        return [self._domain.bind("scatter_nodes", None, self.box, **given, **self._steps(table))]


class Nodes(CellList):
    """The nodes of one surface on this rank. `pores` has each one's label, in rising order."""

    def __init__(
        self, domain: Domain, layout: Layout, cells: HostArray, pores: HostArray, labels: int
    ) -> None:
        super().__init__(domain, cells)
        self.layout, self._labels, (rows, columns) = layout, labels, layout.matrix
        self.matrix, self._entries = self.matrices(rows, columns)
        self._guesses = self.table(layout.species + 1)
        self._errors, self._by_column = self.table(), Box((1, columns, self.count))
        self._shared = {"errors": self._errors, "tolerance": TOLERANCE}
        self._sizes = {"rows": rows, "columns": columns, "equations": layout.equations}
        self._by_output = Box((1, layout.linear, self.count))
        self._complex: tuple[Array, Array] | None = None
        cuts = np.flatnonzero(np.diff(pores)) + 1
        starts = np.union1d(cuts, np.arange(0, self.count, _RUN_NODES)).astype(np.int64)
        self._pore_of_run = pores[starts]
        self._starts = domain.backend.upload(np.append(starts, self.count))
        self._totals: dict[tuple[int, int], tuple[Launch, Array, object]] = {}

    def _building(self, arguments: dict[str, Any]) -> Launch:
        arrays = {"guesses": self._guesses, "matrix": self.matrix, "nodes": self.count}
        arrays |= self._steps(self.matrix)
        return self._domain.bind(
            "node_equations", None, self._by_column, **arguments, **self._shared, **arrays
        )

    def _eliminating(self, matrix: Array, sizes: dict[str, int]) -> Launch:
        given = self._shared | sizes | self._steps(matrix) | {"matrix": matrix}
        return self._domain.bind("eliminate_nodes", None, self.box, **given)

    def linearise(self, arguments: dict[str, Any]) -> None:
        """Finds Newton's step and the outputs' slopes. The `arguments` are `node_equations`'."""
        self._building(arguments)()
        self._eliminating(self.matrix, self._sizes)()

    def advancing(self, table: Array, reaches: Array) -> list[Call]:
        """Returns the call that takes that step. Its total is the error that it found."""
        given = {name: getattr(self.layout, name) for name in ("ions", "species", "unknowns")}
        given |= {"matrix": self.matrix, "guesses": self._guesses, "table": table}
        given |= {"nodes": self.count, "reaches": reaches, **self._steps(self.matrix)}
        return [Call("advance_nodes", given | self._shared | self._sizes, self.box)]

    def solve(self, iterate: Callable[[], list[list[float]]]) -> float:
        """Repeats those two until all nodes are solved. Returns the error that is left."""
        self._errors.fill(1.0)
        error = np.inf
        for _ in range(_MOST_ITERATIONS):
            before, ((error,),) = error, iterate()
            if error <= TOLERANCE or before / 2 < error < _ROUND_OFF:
                return 0.0
            if error > 1e200:
                break
        return float(error)

    def solve_for_sine_wave(self, arguments: dict[str, Any]) -> None:
        """Finds the slopes for A + i B, which `multiplying` then takes for two sets of inputs."""
        layout, matrix = self.layout, self._entries
        count, inputs, linear = layout.equations, layout.inputs, layout.linear
        real, imaginary, given = slice(count), slice(count, 2 * count), slice(2 * count, None)
        first, second = slice(2 * count, 2 * count + linear), slice(2 * count + linear, None)
        sizes = {"rows": 2 * (count + linear), "columns": 2 * count + inputs}
        doubled, whole = self.matrices(**sizes)
        self._errors.fill(1.0)
        self._building(arguments | {"storage": 0.0})()
        whole[real, real] = whole[imaginary, imaginary] = matrix[real, real]
        whole[first, real] = whole[second, imaginary] = matrix[count : count + linear, real]
        whole[real, given] = matrix[real, count:-1]
        whole[first, given] = matrix[count : count + linear, count:-1]
        self._building(arguments | {"flows": self._domain.step_length(0.0)})()
        whole[real, imaginary], whole[imaginary, real] = -matrix[real, real], matrix[real, real]
        whole[imaginary, given] = matrix[real, count:-1]
        self._level_rates(whole)
        self._eliminating(doubled, sizes | {"equations": 2 * count})()
        # A rate is a flow. Contents and charges are stored, and so are turned by i.
        _, out = self._complex = self._complex or self.matrices(linear, 2 * inputs)
        slopes, turned = whole[first, given], whole[second, given]
        stored, rates = slice(layout.rates.start), layout.rates
        out[rates, :inputs], out[rates, inputs:] = slopes[rates], turned[rates]
        out[stored, :inputs], out[stored, inputs:] = -turned[stored], slopes[stored]

    def _level_rates(self, whole: Array) -> None:
        """Scales each rate's two columns to the size of the others. That changes no slope.

        A very fast reaction would set the scale of its rows, and rounding would then be the pivot.
        """
        xp, first, count = self._domain.backend.xp, self.layout.unknowns, self.layout.equations
        rows = abs(whole[: 2 * count])
        others = xp.maximum(rows[:, :first].max(axis=1), rows[:, count : count + first].max(axis=1))
        for column in range(first, count):
            sizes = xp.where(others > 0, rows[:, column] / xp.where(others > 0, others, 1), 0)
            whole[:, column : 2 * count : count] /= xp.maximum(sizes.max(axis=0), 1)

    def multiplying(self, inputs: Array, out: Array, is_complex: bool) -> Launch:
        """Returns a launch that sets `out` to the change of the outputs."""
        layout = self.layout
        count, step = layout.inputs, layout.matrix[1]
        given = {"matrix": self.matrix, "first": layout.equations * (step + 1)}
        given |= {"step": step, "count": count}
        if is_complex:
            assert self._complex is not None
            given = {"matrix": self._complex[0], "first": 0, "step": 2 * count, "count": 2 * count}
        given |= {"nodes": self.count, "inputs": inputs, "out": out, **self._steps(given["matrix"])}
        return self._domain.bind("node_product", None, self._by_output, **given)

    def totals(self, table: Array, rows: range | tuple[int, ...]) -> HostArray:
        """Returns the sum of each of those rows over each pore, on all ranks."""
        domain, runs = self._domain, self._pore_of_run.size
        if (found := self._totals.get((id(table), id(rows)))) is None:
            if len(self._totals) == _MOST_SUMS:
                self._totals.clear()
            out = domain.backend.zeros((len(rows), runs), np.float64)
            given = {"runs": runs, "starts": self._starts, "table": table, "out": out}
            given["rows"] = domain.backend.upload(np.array(rows, np.int64))
            box = Box((1, len(rows), runs))
            launch = domain.bind("node_totals", None, box, **given, **self._steps(table))
            found = launch, out, (table, rows)  # While these are held, their ids cannot come again.
            if domain.is_small:
                self._totals[id(table), id(rows)] = found
        found[0]()
        by_run = domain.backend.download(found[1])
        if self._labels == 1:
            return domain.communicator.add_up(
                by_run.copy() if runs == 1 else by_run.sum(1)[:, None]
            )
        by_pore = np.zeros((len(rows), self._labels))
        np.add.at(by_pore.T, self._pore_of_run, by_run.T)
        return domain.communicator.add_up(by_pore)

    def slopes(self) -> HostArray:
        """Returns the sum over each pore of each output's slope by each input."""
        layout = self.layout
        found = self.totals(self.matrix, self._slope_rows)
        return found.reshape(layout.linear, layout.inputs, -1)

    @cached_property
    def _slope_rows(self) -> tuple[int, ...]:
        return tuple(
            np.flatnonzero(self.weighing_slopes(np.ones((self.layout.linear, 1)))).tolist()
        )

    def weighing_slopes(self, weights: HostArray) -> HostArray:
        """Turns weights by output and input into weights of the rows of `matrix`."""
        layout, found = self.layout, np.zeros(self.layout.matrix)
        found[layout.equations :][: layout.linear, layout.equations : -1] = weights
        return found.ravel()
