"""The equations of a whole pore, for the species that react.

    storage (contents - start) = given + sum over the flows of what each makes of the species

The contents include those of the surfaces' nodes, so adsorption is no flow.
A flow is a reaction in one place, or all the reservoirs of one species. The equations are combined
so that each is free of all flows larger than its own, whose rounding would hide it. Those left with
no flow at all are the conserved combinations, and take their right sides from the ledger.

They are met by one relative change for each species and pore.
"""

import math
from functools import partial

import numpy as np

from gpu_pnp.backends.base import Array, HostArray, Launch
from gpu_pnp.case.model import Model
from gpu_pnp.equations.equation import Equation, Linearisation
from gpu_pnp.equations.ledger import Ledger
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.species import SpeciesBalance
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.vector import POTENTIAL, Block, Vector
from gpu_pnp.errors import SolverError

REACTING = "reacting contents of the pores"
# A steady state depends on its path if a species has moved by more than the first share of a
# pore's contents, and still follows its start by more than the second.
_LEAST_MOVE, _MOST_MEMORY = 1e-6, 0.01


def echelon(changes: HostArray, order: HostArray) -> HostArray:
    """Returns, for each pore, whole-number combinations of rows that clear the columns in order."""
    pores, count, _ = changes.shape
    rows = np.concatenate([changes, np.broadcast_to(np.eye(count), (pores, count, count))], axis=2)
    free, every = np.ones((pores, count), bool), np.arange(pores)
    rows = rows.astype(np.int64)
    for column in order.T:
        entries = rows[every, :, column] * free
        pivot = (entries != 0).argmax(axis=1)
        lead, leading = entries[every, pivot], rows[every, pivot]
        free[every, pivot] &= lead == 0
        cleared = (entries * free != 0)[..., None]
        rows = np.where(
            cleared, lead[:, None, None] * rows - entries[..., None] * leading[:, None], rows
        )
        rows //= np.gcd.reduce(rows, axis=2, keepdims=True)
    return rows[..., -count:].astype(float)


def conserved_combinations(model: Model) -> HostArray:
    """Returns the weights of ions and surface species in each sum of amounts that cannot change."""
    species, ions = range(len(model.ions) + len(model.surface_species)), range(len(model.ions))
    flows = [[law.changes.get(n, 0) for n in species] for law in model.reactions]
    flows += [[int(n == other) for n in species] for other in ions if not model.is_shut_in(other)]
    changes = np.reshape(flows, (-1, len(species))).T
    (rows,) = echelon(changes[None], np.arange(len(flows))[None])
    return np.asarray(rows[~(rows @ changes).any(axis=1)])


def _times(matrices: HostArray, vectors: HostArray) -> HostArray:
    """Multiplies pore by pore. The matrices have the pore first, and the vectors have it last."""
    return np.asarray((matrices @ vectors.T[..., None])[..., 0].T)


class ReactingPores(Equation):
    """Tables are by reacting species or by flow, and then by pore.

    These are rows of the system only if some reacting species is sealed in somewhere.
    """

    def __init__(self, problem: Problem, species: SpeciesBalance, ledger: Ledger) -> None:
        super().__init__(problem)
        self._ledger, self._pores, self._terms = ledger, problem.pores, problem.fluid_reactions
        self._reacting, self._members = species.reacting, problem.model.exchanging
        self._fed = [n for n, each in enumerate(self._reacting) if each.species.reservoirs]
        sealed = ledger.sealed[self._members]
        self.sums = [Block(REACTING, sealed.shape)] * bool(sealed[:, -self._pores.count :].any())
        made = [[term.gains.get(n, 0) for n in self._members] for term in self._terms]
        self._parts = []  # of a surface's reaction, such that each makes whole numbers of ions
        for term in problem.surface_reactions:
            changes = term.surface.net_changes[self._members, term.number]
            self._parts.append(math.lcm(*(each.denominator for each in changes)))
            made.append(list(changes * self._parts[-1]))
        gains = np.array([*made, *np.eye(len(sealed))[self._fed]], float).reshape(-1, len(sealed)).T
        self._gains = gains * np.vstack([ledger.takes_place, ~sealed[self._fed]]).T[:, None]
        self._order = np.zeros((0, 0), int)
        self._contents = [each.contents[self._members] for each in problem.surfaces]

    def _supplies(self, time: float) -> HostArray:
        return np.swapaxes([self._ledger.supply(s.species, time) for s in self._reacting], 0, 1)

    def _combine(self, order: HostArray) -> None:
        if not np.array_equal(order, self._order):
            self._order, self._rows = order, echelon(self._gains, order)
            self._of_flows = self._rows @ self._gains
            self._is_conserved = np.asarray(~self._of_flows.any(axis=2).T)

    def require_balance(self, time: float) -> None:
        """Refuses a steady state if sources and fluxes fill or drain a conserved combination."""
        self._combine(np.indices(self._gains[:, 0].shape)[1])
        net, gross = self._supplies(time)
        rounding = self.problem.tolerances.sum_rounding * _times(abs(self._rows), gross)
        unbalanced = self._is_conserved & (abs(_times(self._rows, net)) > rounding)
        for row, pore in np.argwhere(unbalanced):
            raise SolverError(
                "there is no steady state: sources or boundary fluxes keep changing "
                f"{self._names(self._rows[pore, row])}, which no reaction or reservoir makes up "
                "for. Balance them, or use `run`."
            )

    def _names(self, chosen: HostArray) -> str:
        return " and ".join(self._reacting[n].species.name for n in np.flatnonzero(chosen))

    def require_one_end(self) -> None:
        """Refuses a steady state that an endless step has only found by where it started."""
        stored = self._of_contents * ~self._is_conserved.T[..., None]
        memory = abs(self._inverse @ stored).max(axis=2).T * self.contents
        has_moved = abs(self._start - self.contents) > _LEAST_MOVE * self.contents.max(axis=0)
        if (is_free := (has_moved & (memory > _MOST_MEMORY)).any(axis=1)).any():
            raise SolverError(
                f"the reactions stop at a state whose {self._names(is_free)} depend on the way "
                "there, as when irreversible ones compete. Follow them with `run`."
            )

    def linearise(self, point: Linearisation) -> None:
        if REACTING in point.residual:
            point.residual[REACTING][...] = self.residual(point.state, point.at)

    def residual(self, state: State, at: Conditions) -> HostArray:
        """Also factorises the derivative. The flow terms must have been evaluated at `state`."""
        fluid, names = self.problem.geometry.fluid, [each.block for each in self._reacting]
        pairs = [(each[name], fluid) for each in (at.start, state) for name in names]
        for term in self._terms:
            pairs += [(field, 1.0) for field in (term.rate, *term.slopes.values())]
        with self.domain.work.borrow(2 * len(self._fed)) as spares:
            self.problem.replays.run((self, *spares), partial(self._spread_reservoirs, spares))
            sums = self._pores.all_products(pairs + [(each, 1.0) for each in spares])
        count = len(names)
        self._start, self.contents, found = (
            sums[:count],
            sums[count : 2 * count],
            iter(sums[2 * count :]),
        )
        self._flows = np.zeros(self._gains[:, 0].T.shape)
        self._slopes = np.zeros(self._gains.swapaxes(1, 2).shape)
        for n, term in enumerate(self._terms):
            self._flows[n] = next(found)
            for species in term.gains:
                self._slopes[:, n, self._members.index(species)] = next(found)
        held, held_before = self._add_surfaces(state, at)
        for n, place in enumerate(self._fed, len(self.problem.reactions)):
            self._flows[n], self._slopes[:, n, place] = next(found), -next(found)
        sizes = abs(self._slopes).sum(axis=2) + abs(self._flows.T)
        if not np.isfinite(sizes).all():
            raise SolverError("a reaction's rate overflowed. Check its constants and potentials.")
        self._combine(np.argsort(-sizes, kind="stable"))
        storage = at.storage_of(self._members[0]).weight
        self._of_contents = self._rows * np.where(self._is_conserved.T, 1.0, storage)[..., None]
        self._invert()
        unsettled = storage * ((self._start - self.contents) + (held_before - held))
        if any(each.species.is_supplied for each in self._reacting):
            unsettled += at.dt * self._supplies(at.time)[0]
        balances = _times(self._rows, unsettled) + _times(self._of_flows, self._flows)
        if not self._is_conserved.any():
            return balances
        wanted = (self._ledger.initial + at.gained)[self._members] - self.contents
        wanted += self._ledger.initial_on_surfaces[self._members] - held
        return np.where(self._is_conserved, _times(self._rows, wanted), balances)

    def _spread_reservoirs(self, fields: list[Array]) -> None:
        """Sets a pair of fields for each species that has any: its net inflow, and its outflow."""
        for place, net, leaving in zip(self._fed, fields[::2], fields[1::2], strict=True):
            self.domain.clearing(net)()
            self.domain.clearing(leaving)()
            for each in self._reacting[place].species.reservoirs:
                each.terminal.add_to(net, each.net)
                each.terminal.add_to(leaving, each.leaving)

    def _surface_flows(self, outputs: list[HostArray]) -> list[HostArray]:
        """Takes each surface's outputs, or their changes. Returns those of its reactions' flows."""
        terms = zip(self.problem.surface_reactions, self._parts, strict=True)
        return [self._dt / parts * outputs[t.surface.index][t.output] for t, parts in terms]

    def _held(self, outputs: list[HostArray]) -> HostArray | float:
        pairs = zip(self._contents, outputs, strict=True)
        return sum((its.T @ each.T).T for each, its in pairs)

    def _add_surfaces(self, state: State, at: Conditions) -> tuple[HostArray | float, ...]:
        """Fills in their flows and slopes. Returns what they hold, and what they held before."""
        surfaces, self._dt, slopes = self.problem.surfaces, at.dt, []
        outputs, before = (
            [each.linear_totals(of) for each in surfaces] for of in (state, at.start)
        )
        for each in surfaces:
            places = [self._members.index(ion.index) for ion in each.ions]
            slopes.append(np.zeros((each.layout.linear, each.slopes.shape[2], len(self._members))))
            slopes[-1][..., places] = each.slopes[:, : len(places)].swapaxes(1, 2)
        flows = zip(self._surface_flows(outputs), self._surface_flows(slopes), strict=True)
        for n, (flow, slope) in enumerate(flows, len(self._terms)):
            self._flows[n], self._slopes[:, n] = flow, slope
        self._uptake = np.swapaxes(self._held(slopes), 0, 1) if surfaces else None
        return self._held(outputs), self._held(before)

    def _invert(self) -> None:
        amounts = np.where(self.contents > 0, self.contents, 1.0).T[:, None]
        matrix = self._of_contents - self._of_flows @ self._slopes / amounts
        if self._uptake is not None:
            matrix += self._of_contents @ self._uptake / amounts
        sizes = np.maximum(abs(matrix).max(axis=2, keepdims=True), 1e-300)
        try:
            inverse = np.linalg.inv(matrix / sizes)
        except np.linalg.LinAlgError:
            inverse = np.linalg.pinv(matrix / sizes)
        self._inverse = inverse / (amounts * sizes).swapaxes(1, 2)

    def solve(self, rows: HostArray) -> HostArray:
        """Returns the relative change of each species in each pore that meets these rows."""
        return _times(self._inverse, rows)

    def rates_after(self, changes: HostArray) -> list[float]:
        """Returns the amount of each reaction in the fluid that balances those changes."""
        return list((self._flows + _times(self._slopes, changes))[: len(self._terms)].sum(axis=1))

    def rows_of(self, flowing: Vector, stored: Vector) -> HostArray:
        """Returns these rows of -(A flowing + B stored)."""
        products = [term.products(flowing) for term in self._terms]
        pairs = [(each.amount, stored[each.block]) for each in self._reacting]
        with self.domain.work.borrow(len(self._fed)) as inflows:
            for place, inflow in zip(self._fed, inflows, strict=True):
                inflow.fill(0)
                for reservoir in self._reacting[place].species.reservoirs:
                    call = reservoir.draining(flowing, inflow, inflow, 0.0)
                    self.domain.launch(call.kernel, call.box, **call.arguments)
                products.append([(inflow, 1.0)])
            found = self._pores.all_products(pairs + [pair for each in products for pair in each])
        flows = list(np.add.reduceat(found, np.cumsum([0, len(pairs), *map(len, products)])[:-1]))[
            1:
        ]
        changes = [each.change_by_pore(flowing, stored) for each in self.problem.surfaces]
        flows[len(self._terms) : len(self._terms)] = self._surface_flows(changes)
        held = found[: len(pairs)] + self._held(changes)
        made = _times(self._of_flows, np.reshape(flows, self._flows.shape))
        return np.asarray(made - _times(self._of_contents, held))

    def rows_of_offset(self) -> HostArray:
        """Returns these rows of -J v, where v raises psi by 1 and leaves every c as it is."""
        return self.rows_of(offset := Vector({POTENTIAL: 1.0}), offset)

    def _subtract(self, flowing: Vector, stored: Vector, rows: Vector) -> None:
        rows[REACTING][...] = self.rows_of(flowing, stored)

    def subtracting(self, flowing: Vector, stored: Vector, rows: Vector) -> list[Launch]:
        return [partial(self._subtract, flowing, stored, rows)] * (REACTING in rows)
