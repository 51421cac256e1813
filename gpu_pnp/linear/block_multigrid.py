"""A multigrid cycle for several fields that are coupled within each cell:

    A_i x_i + sum_j coupling_ij x_j = rhs_i

Each A_i brings its own hierarchy. Smoothing solves each cell's coupling exactly, so the cycle does
not mind how strong that is.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from gpu_pnp.backends.base import Launch
from gpu_pnp.grid.domain import ONE_CELL, Domain
from gpu_pnp.grid.stack import Stack
from gpu_pnp.linear.multigrid import Multigrid, Replicated, Smoothed
from gpu_pnp.linear.system import Operator

_DAMPING = 0.8
_FINE_SWEEPS, _COARSE_SWEEPS = 2, 4


class BlockMultigrid:
    """Fill `coupling` and the operators, and `refresh`. Then `cycle` takes `rhs` to `x`."""

    def __init__(self, domain: Domain, operators: Sequence[Operator]) -> None:
        self._own = [Multigrid(domain, each) for each in operators]
        top = _build([each.top for each in self._own], _FINE_SWEEPS)
        self.coupling, self.rhs, self.x = top.coupling.fields, top.rhs.fields, top.x.fields
        self.clear_coupling = partial(top.coupling.whole.fill, 0)
        self._refresh, self.cycle = domain.sequence(top.refreshing()), domain.sequence(top.cycle())

    def refresh(self) -> None:
        for each in self._own:
            each.refresh()
        self._refresh()


class _Level:
    def __init__(self, levels: Sequence[Any]) -> None:
        self._levels, self._count = levels, len(levels)
        self.domain: Domain = levels[0].domain
        self.coupling = Stack(self.domain, self._count**2)
        self.rhs, self.x = Stack(self.domain, self._count), Stack(self.domain, self._count)

    def refreshing(self) -> list[Launch]:
        raise NotImplementedError

    def cycle(self) -> list[Launch]:
        raise NotImplementedError


def _build(levels: Sequence[Any], sweeps: int = _COARSE_SWEEPS) -> _Level:
    if isinstance(levels[0], Smoothed):
        return _Smoothed(levels, sweeps)
    return _Replicated(levels) if isinstance(levels[0], Replicated) else _Chain(levels)


class _Chain(_Level):
    def __init__(self, levels: Sequence[Any]) -> None:
        super().__init__(levels)
        domain, count = self.domain, self._count
        self._weights, self._pivots = Stack(domain, count), Stack(domain, count**2)
        self._excess = domain.backend.zeros((count**2,), domain.real)
        self._shared = {"count": count, "length": max(domain.box.cells)}
        self._shared |= {"weights": self._weights.whole, "pivots": self._pivots.whole}

    def refreshing(self) -> list[Launch]:
        domain, cells, launches = self.domain, self.domain.box.cells, []
        for level, weights, diagonal in zip(
            self._levels, self._weights.fields, self.x.fields, strict=True
        ):
            launches.append(
                domain.combining(weights, (1.0, level.operator.weights[cells.index(max(cells))]))
            )
            launches.append(domain.combining(diagonal, (1.0, level.operator.diagonal)))
        arrays = {"diagonals": self.x.whole, "matrix": self.coupling.whole, "excess": self._excess}
        return [
            *launches,
            domain.bind("block_chain_factor", None, ONE_CELL, **self._shared, **arrays),
        ]

    def cycle(self) -> list[Launch]:
        arrays = {"rhs": self.rhs.whole, "x": self.x.whole}
        return [self.domain.bind("block_chain_solve", None, ONE_CELL, **self._shared, **arrays)]


class _Smoothed(_Level):
    def __init__(self, levels: Sequence[Any], sweeps: int) -> None:
        super().__init__(levels)
        self._coarse, self._sweeps = _build([each.coarse for each in levels]), sweeps
        self._spare, self._relief = (
            Stack(self.domain, self._count),
            Stack(self.domain, self._count**2),
        )
        self._shape = {"count": self._count, "stride": self.x.stride}

    def _restricting(self, fine: Stack, coarse: Stack) -> list[Launch]:
        joins = {"fine": self.domain.box, "starts": self._levels[0].joins.starts}
        return [
            self._coarse.domain.bind("restrict_sum", **joins, values=values, out=out)
            for values, out in zip(fine.fields, coarse.fields, strict=True)
        ]

    def refreshing(self) -> list[Launch]:
        domain, pairs = self.domain, zip(self._spare.fields, self._levels, strict=True)
        arrays = {"scales": self._spare.whole, "matrix": self.coupling.whole}
        return [
            *(domain.combining(scale, (_DAMPING, level.inverse)) for scale, level in pairs),
            domain.bind("block_invert", **self._shape, **arrays, out=self._relief.whole),
            *self._restricting(self.coupling, self._coarse.coupling),
            *self._coarse.refreshing(),
        ]

    def _multiplying(self, matrix: Stack, x: Stack, out: Stack, subtracts: int) -> Launch:
        arrays = {"matrix": matrix.whole, "x": x.whole, "out": out.whole}
        return self.domain.bind("block_multiply", **self._shape, **arrays, subtracts=subtracts)

    def cycle(self) -> list[Launch]:
        domain, coarse = self.domain, self._coarse
        first, sweep, defects, corrections = [], [], [], []
        for n, level in enumerate(self._levels):
            x, out, inverse = self.x.fields[n], self._spare.fields[n], level.inverse
            own = {"weights": level.operator.weights, "rhs": self.rhs.fields[n], "x": x, "out": out}
            first.append(domain.multiplying(out, inverse, self.rhs.fields[n], scale=_DAMPING))
            sweep.append(domain.bind("smooth", **own, inverse=inverse, damping=_DAMPING))
            defects.append(
                domain.bind("defect", **own, diagonal=level.operator.diagonal, inverse=inverse)
            )
            above = {"coarse": coarse.domain.box, "parents": level.joins.parents}
            corrections.append(
                domain.bind(
                    "prolong_add", **above, correction=coarse.x.fields[n], inverse=inverse, x=x
                )
            )
        relieve = self._multiplying(self._relief, self._spare, self.x, 0)
        return [
            *first,
            relieve,
            *[*sweep, relieve] * (self._sweeps - 1),
            *defects,
            self._multiplying(self.coupling, self.x, self._spare, 1),
            *self._restricting(self._spare, coarse.rhs),
            *coarse.cycle(),
            *corrections,
            *[*sweep, relieve] * self._sweeps,
        ]


class _Replicated(_Level):
    def __init__(self, levels: Sequence[Any]) -> None:
        super().__init__(levels)
        self._copy = _build([each.copy for each in levels])

    def _gathering(self, part: Stack, whole: Stack) -> list[Launch]:
        pairs = zip(part.fields, whole.fields, strict=True)
        return [partial(self._levels[0].gather, *pair) for pair in pairs]

    def refreshing(self) -> list[Launch]:
        return [*self._gathering(self.coupling, self._copy.coupling), *self._copy.refreshing()]

    def cycle(self) -> list[Launch]:
        def keep_own() -> None:
            for mine, whole in zip(self.x.fields, self._copy.x.fields, strict=True):
                self.domain.own(mine)[...] = self._copy.domain.own(whole)[self.domain.slab]

        solve = self._copy.domain.sequence(self._copy.cycle())
        return [*self._gathering(self.rhs, self._copy.rhs), solve, keep_own]
