"""LU factors of a matrix that has a small block for each pair of neighbouring cells.

All of this is on the host, in float64. Unknowns are ordered by cell, and then within the cell.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.errors import Breakdown

_SINGULAR = "the linearised equations are singular."


class Pattern:
    """The pairs of cells that are coupled, and colours such that no cell has two alike beside it.

    With a `reach` of 1 a cell is coupled across its faces, and otherwise to all within that reach.
    """

    def __init__(self, cells: Sequence[int], periodic: Sequence[bool], reach: int) -> None:
        self.size, period = math.prod(cells), 2 * reach + 1
        places, colours = np.indices(cells).reshape(len(cells), -1), []
        for along, count, wraps in zip(places, cells, periodic, strict=True):
            # Where the axis wraps round, the cells after the last whole period have own colours.
            whole = count // period * period if wraps else count
            colours.append(np.where(along < whole, along % period, period + along - whole))
        combined = np.ravel_multi_index(colours, [2 * period] * len(cells))
        self.colours = np.unique(combined, return_inverse=True)[1]
        pairs, counts = [], np.array(cells)[:, None]
        for offset in itertools.product(range(-reach, reach + 1), repeat=len(cells)):
            if reach > 1 or np.count_nonzero(offset) <= 1:
                moved = places + np.array(offset)[:, None]
                exists = ((moved % counts == moved) | np.array(periodic)[:, None]).all(axis=0)
                others = np.ravel_multi_index(tuple(moved[:, exists]), cells, mode="wrap")
                pairs.append(np.flatnonzero(exists) * self.size + others)
        self.rows, self.columns = np.divmod(np.unique(np.concatenate(pairs)), self.size)
        self.bandwidth = int(abs(self.rows - self.columns).max())


class Factors(ABC):
    """`factorise` takes blocks by pair, row and column. `solve` takes a right side in each row."""

    def __init__(self, pattern: Pattern, unknowns: int) -> None:
        self._pattern, self._unknowns = pattern, unknowns

    @abstractmethod
    def factorise(self, blocks: HostArray) -> None: ...

    @abstractmethod
    def solve(self, sides: HostArray) -> HostArray: ...


class BandedFactors(Factors):
    """LAPACK's, with partial pivoting."""

    def __init__(self, pattern: Pattern, unknowns: int) -> None:
        from scipy.linalg.lapack import dgbtrf, dgbtrs

        super().__init__(pattern, unknowns)
        self._factorise, self._solve = dgbtrf, dgbtrs
        self._width = width = (pattern.bandwidth + 1) * unknowns - 1
        within = np.arange(unknowns)
        rows = pattern.rows[:, None, None] * unknowns + within[:, None]
        columns = pattern.columns[:, None, None] * unknowns + within
        self._places = (columns * (3 * width + 1) + 2 * width + rows - columns).ravel()
        self._band = np.zeros((pattern.size * unknowns, 3 * width + 1))

    def factorise(self, blocks: HostArray) -> None:
        self._band.fill(0)
        self._band.reshape(-1)[self._places] = blocks.reshape(-1)
        width = self._width
        self._lu, self._pivots, fault = self._factorise(self._band.T, width, width, overwrite_ab=1)
        if fault:
            raise Breakdown(_SINGULAR)

    def solve(self, sides: HostArray) -> HostArray:
        found, _ = self._solve(self._lu, self._width, self._width, sides.T, self._pivots)
        return np.asarray(found.T)


class SparseFactors(Factors):
    """SuperLU's. Each cell's rows are mixed by its own block's inverse, so no pivot is searched."""

    def __init__(self, pattern: Pattern, unknowns: int) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        super().__init__(pattern, unknowns)
        self._sparse, self._splu = sparse, splu
        rows, columns = pattern.rows, pattern.columns
        graph = sparse.csc_array((np.where(rows == columns, 1e3, -1.0), (rows, columns)))
        self._rank = self._factors_of(graph, "MMD_AT_PLUS_A").perm_c  # of each cell
        self._order = np.lexsort((self._rank[columns], self._rank[rows]))
        self._starts = np.searchsorted(self._rank[rows][self._order], np.arange(pattern.size + 1))

    def _factors_of(self, matrix: Any, ordering: str) -> Any:
        options = {"SymmetricMode": True, "Equil": False}
        return self._splu(matrix, permc_spec=ordering, diag_pivot_thresh=0.0, options=options)

    def factorise(self, blocks: HostArray) -> None:
        rows, columns, order = self._pattern.rows, self._pattern.columns, self._order
        try:
            self._mixing = np.linalg.inv(blocks[rows == columns])
            mixed = self._mixing[rows[order]] @ blocks[order]
            matrix = self._sparse.bsr_array((mixed, self._rank[columns[order]], self._starts))
            (matrix := matrix.tocsc()).eliminate_zeros()
            self._lu = self._factors_of(matrix, "NATURAL")
        except (np.linalg.LinAlgError, RuntimeError):
            raise Breakdown(_SINGULAR) from None

    def solve(self, sides: HostArray) -> HostArray:
        shape = self._pattern.size, self._unknowns, len(sides)
        ordered = np.empty(shape)
        ordered[self._rank] = self._mixing @ sides.T.reshape(shape)
        found = self._lu.solve(ordered.reshape(-1, len(sides))).reshape(shape)[self._rank]
        return np.asarray(found.reshape(-1, len(sides)).T)


def factors_for(pattern: Pattern, unknowns: int) -> Factors:
    """A band is quicker unless it is wide, as on a ring or a broad plane."""
    is_narrow = pattern.bandwidth <= 8 or pattern.size <= 64
    return (BandedFactors if is_narrow else SparseFactors)(pattern, unknowns)
