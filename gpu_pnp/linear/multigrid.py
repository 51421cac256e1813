"""A symmetric geometric multigrid cycle, matrix-free and for any grid size."""

import math
from functools import cached_property, partial
from typing import Any

from gpu_pnp.backends.base import Array, Launch, in_turn
from gpu_pnp.grid.coarsening import Barriers, Coarsening
from gpu_pnp.grid.domain import ONE_CELL, Domain
from gpu_pnp.grid.work import Plans
from gpu_pnp.linear.cg import Vectors
from gpu_pnp.linear.lines import LineSystem, SegmentedLines, needs_segments
from gpu_pnp.linear.system import Operator
from gpu_pnp.parallel.communicator import Communicator

# Below this many cells, every rank solves the whole level rather than pass messages.
_MOST_CELLS_TO_REPLICATE = 4096


def _chebyshev_dampings(sweeps: int, lowest: float) -> list[float]:
    """Jacobi weights that together damp the eigenvalues from `lowest` to 2 the most."""
    middle, reach = (2 + lowest) / 2, (2 - lowest) / 2
    angles = (math.pi * (n + 0.5) / sweeps for n in range(sweeps))
    return [1 / (middle + reach * math.cos(angle)) for angle in angles]


_FINE_DAMPINGS = _chebyshev_dampings(2, 0.4)
_COARSE_DAMPINGS = _chebyshev_dampings(4, 0.2)


class Multigrid:
    """M = one V-cycle from zero. Call `invalidate` after changing the operator."""

    work_arrays = 1

    def __init__(self, domain: Domain, operator: Operator) -> None:
        self.top = _build_level(domain, operator, depth=0)
        self._below_top = domain.sequence(self.top.refresh_launches())
        self._stale = True
        self._cycles = Plans(lambda *arrays: domain.sequence(self.top.cycle(*arrays)))

    def invalidate(self) -> None:
        self._stale = True

    def refresh(self) -> None:
        self.top.coarsen_operator()
        self._below_top()
        self._stale = False

    def cycle(self, rhs: Array, x: Array, spare: Array) -> Launch:
        """x = M rhs, for the operator as it stood at the last `refresh`."""
        return self._cycles.on(rhs, x, spare)

    def start(self, vectors: Vectors) -> None:
        if self._stale:
            self.refresh()

    def apply(self, vectors: Vectors) -> list[Launch]:
        return self.top.cycle(vectors.r, vectors.q, vectors.work[0], vectors.rho)

    def update_direction(self, vectors: Vectors) -> Launch:
        return self.top.domain.bind("cg_direction", p=vectors.p, z=vectors.q, state=vectors.state)


class Level:
    def __init__(self, domain: Domain, operator: Operator) -> None:
        self.domain, self.operator = domain, operator

    def coarsen_operator(self) -> None:
        """The one part of a refresh that depends on the operator's changing scalars."""
        in_turn(self.coarsen_launches())()

    def coarsen_launches(self) -> list[Launch]:
        return []

    def refresh_launches(self) -> list[Launch]:
        return []

    def cycle(self, rhs: Array, x: Array, spare: Array, rho: Array | None = None) -> list[Launch]:
        raise NotImplementedError

    def _product(self, rhs: Array, x: Array, rho: Array | None) -> list[Launch]:
        return [] if rho is None else [self.domain.bind("dot", rho, x=rhs, y=x)]


def _build_level(domain: Domain, operator: Operator, depth: int, pair_width: float = 0.0) -> Level:
    is_line = sum(n > 1 for n in domain.cells) <= 1
    if not domain.distributed:
        return Chain(domain, operator) if is_line else Smoothed(domain, operator, depth, pair_width)
    small = domain.total_cells <= _MOST_CELLS_TO_REPLICATE and (depth > 0 or is_line)
    if small or max(domain.counts) == 1:
        return Replicated(domain, operator, depth, pair_width)
    return Smoothed(domain, operator, depth, pair_width)


def _empty_operator(domain: Domain, like: Operator, barriers: Barriers) -> Operator:
    return Operator(domain.field(), domain.faces(), like.contact_axes, barriers, domain.field())


class Chain(Level):
    """A single line of cells, solved exactly."""

    @cached_property
    def _segments(self) -> SegmentedLines:
        cells, operator = self.domain.box.cells, self.operator
        weights = operator.weights[cells.index(max(cells))]
        system = LineSystem(max(cells), 1, operator.diagonal, weights)
        return SegmentedLines(self.domain.backend, self.domain.real, system)

    def cycle(self, rhs: Array, x: Array, spare: Array, rho: Array | None = None) -> list[Launch]:
        cells = self.domain.box.cells
        if needs_segments(self.domain.backend, max(cells), 1):
            return [*self._segments.launches(rhs, x, spare), *self._product(rhs, x, rho)]
        solve = self.domain.bind(
            "chain_solve",
            None,
            ONE_CELL,
            length=max(cells),
            diagonal=self.operator.diagonal,
            weights=self.operator.weights[cells.index(max(cells))],
            rhs=rhs,
            ratios=spare,
            x=x,
        )
        return [solve, *self._product(rhs, x, rho)]


class Smoothed(Level):
    def __init__(self, domain: Domain, operator: Operator, depth: int, pair_width: float) -> None:
        super().__init__(domain, operator)
        self.joins = joins = Coarsening(domain, operator.barriers, pair_width)
        self._contact_scales, coarse = joins.contact_scales(operator.contact_axes), joins.domain
        self.coarse = _build_level(
            coarse,
            _empty_operator(coarse, operator, joins.barriers),
            depth + 1,
            joins.next_pair_width,
        )
        self._coarse_vectors = coarse.field(), coarse.field(), coarse.field()
        self.inverse = domain.field()
        self._dampings = _FINE_DAMPINGS if depth == 0 else _COARSE_DAMPINGS

    def coarsen_launches(self) -> list[Launch]:
        fine, coarse = self.operator, self.coarse.operator
        return [
            self.coarse.domain.bind(
                "coarsen",
                fine=self.domain.box,
                starts=self.joins.starts,
                fine_diagonal=fine.diagonal,
                fine_bulk=fine.bulk,
                bulk_scale=fine.bulk_scale,
                bulk_weight=fine.bulk_weight,
                contact_scales=self._contact_scales,
                face_scales=self.joins.face_scales,
                fine_weights=fine.weights,
                bulk=coarse.bulk,
                **coarse.arguments,
            )
        ]

    def refresh_launches(self) -> list[Launch]:
        domain, coarse = self.domain, self.coarse
        launches = [domain.bind("invert_diagonal", **self.operator.arguments, inverse=self.inverse)]
        if domain.distributed:
            launches.append(partial(domain.exchange, self.inverse))
            launches.append(partial(coarse.domain.exchange, coarse.operator.weights[domain.x_axis]))
        return [*launches, *coarse.coarsen_launches(), *coarse.refresh_launches()]

    def cycle(self, rhs: Array, x: Array, spare: Array, rho: Array | None = None) -> list[Launch]:
        domain, coarse = self.domain, self.coarse
        coarse_rhs, coarse_x, _ = self._coarse_vectors
        system: dict[str, Any] = {
            "inverse": self.inverse,
            "weights": self.operator.weights,
            "rhs": rhs,
        }

        def sweeps(dampings: list[float], totals: Array | None = None) -> list[Launch]:
            """An even number, so that the result is back in x."""
            return [
                domain.bind(
                    "smooth",
                    totals if n == len(dampings) - 1 else None,
                    **system,
                    x=spare if n % 2 else x,
                    damping=damping,
                    out=x if n % 2 else spare,
                )
                for n, damping in enumerate(dampings)
            ]

        first, second, *rest = self._dampings
        return [
            domain.bind("smooth_from_zero", **system, first=first, second=second, out=x),
            *sweeps(rest),
            domain.bind(
                "defect", **self.operator.arguments, rhs=rhs, x=x, out=spare, inverse=self.inverse
            ),
            coarse.domain.bind(
                "restrict_sum",
                fine=domain.box,
                starts=self.joins.starts,
                values=spare,
                out=coarse_rhs,
            ),
            *coarse.cycle(*self._coarse_vectors),
            domain.bind(
                "prolong_add",
                coarse=coarse.domain.box,
                parents=self.joins.parents,
                correction=coarse_x,
                inverse=self.inverse,
                x=x,
            ),
            *sweeps(self._dampings, rho),
        ]


class Replicated(Level):
    """A level that every rank gathers and solves whole."""

    def __init__(self, domain: Domain, operator: Operator, depth: int, pair_width: float) -> None:
        super().__init__(domain, operator)
        whole = Domain(domain.backend, Communicator(), domain.real, domain.mesh)
        self.copy = _build_level(
            whole, _empty_operator(whole, operator, operator.barriers), depth, pair_width
        )
        self._rhs, self._x, self._spare = whole.field(), whole.field(), whole.field()
        self._bulk = domain.field()

    def gather(self, part: Array, whole: Array) -> None:
        domain = self.domain
        counts = [count * math.prod(domain.cells[1:]) for count in domain.counts]
        domain.communicator.concatenate(domain.backend, domain.own(part), whole, counts)

    def coarsen_launches(self) -> list[Launch]:
        mine, copy, bulk = self.operator, self.copy.operator, self._bulk
        pairs = [(mine.diagonal, copy.diagonal), (bulk, copy.bulk)]
        pairs += list(zip(mine.weights, copy.weights, strict=True))[self.domain.x_axis :]
        scale = self.domain.bind(
            "multiply_add",
            out=bulk,
            base=0.0,
            scale=mine.bulk_scale,
            x=mine.bulk,
            y=mine.bulk_weight,
        )
        return [scale, *(partial(self.gather, *pair) for pair in pairs)]

    def refresh_launches(self) -> list[Launch]:
        return [*self.copy.coarsen_launches(), *self.copy.refresh_launches()]

    def cycle(self, rhs: Array, x: Array, spare: Array, rho: Array | None = None) -> list[Launch]:
        def keep_own() -> None:
            self.domain.own(x)[...] = self.copy.domain.own(self._x)[self.domain.slab]

        solve = self.copy.domain.sequence(self.copy.cycle(self._rhs, self._x, self._spare))
        return [partial(self.gather, rhs, self._rhs), solve, keep_own, *self._product(rhs, x, rho)]
