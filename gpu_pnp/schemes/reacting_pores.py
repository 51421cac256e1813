"""The equations of a whole pore, for the species that react.

    storage (contents - start) = given + sum over the flows of what each makes of the species

A flow is a reaction in one place, or all the reservoirs of one species. The equations are combined
so that each is free of all flows larger than its own, whose rounding would hide it. Those left with
no flow at all are the conserved combinations, and take their right sides from the ledger.

The unknowns are one relative change for each species and pore.
"""

from collections.abc import Sequence

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.case.model import Model
from gpu_pnp.errors import SolverError
from gpu_pnp.physics.budget import supply
from gpu_pnp.physics.carrier import Unknowns
from gpu_pnp.physics.jacobian import Jacobian
from gpu_pnp.physics.kinetics import Kinetics
from gpu_pnp.physics.ledger import Ledger
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State
from gpu_pnp.physics.terminals import Terminal
from gpu_pnp.physics.transport import TimeStep

_LEAST_MOVE, _MOST_MEMORY = 1e-6, 0.01


def echelon(changes: HostArray, order: HostArray) -> HostArray:
    """For each pore, whole-number combinations of rows that clear the columns in that order."""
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
    """Weights of the species, for each sum of their amounts that nothing changes in the box."""
    species = range(len(model.ions))
    flows = [[law.changes.get(n, 0) for n in species] for law in model.reactions]
    flows += [
        [int(n == other) for n in species] for other in species if not model.is_shut_in(other)
    ]
    changes = np.reshape(flows, (-1, len(species))).T
    (rows,) = echelon(changes[None], np.arange(len(flows))[None])
    return np.asarray(rows[~(rows @ changes).any(axis=1)])


def _times(matrices: HostArray, vectors: HostArray) -> HostArray:
    """For each pore: the matrices have it first, and the vectors last."""
    return np.asarray(np.einsum("pij,jp->ip", matrices, vectors))


class ReactingPores:
    """Arrays are by reacting species or by flow, and then by pore."""

    def __init__(
        self, problem: Problem, kinetics: Kinetics, jacobian: Jacobian, ledger: Ledger
    ) -> None:
        self._problem, self._kinetics, self._jacobian, self._ledger = (
            problem,
            kinetics,
            jacobian,
            ledger,
        )
        self._domain, self._pores = problem.domain, problem.transport.pores
        self._carriers = jacobian.reacting(jacobian.carriers)
        self._fed = [n for n, each in enumerate(self._carriers) if each.contacts]
        sealed = ledger.sealed[kinetics.members]
        self.is_needed = bool(sealed[:, -self._pores.count :].any())
        changes = np.hstack([kinetics.changes, np.eye(len(sealed))[:, self._fed]])
        self._changes = changes * np.vstack([kinetics.takes_place, ~sealed[self._fed]]).T[:, None]
        self._order = np.zeros((0, 0), int)
        self._start = self._given = self._wanted = self._rhs = np.zeros(sealed.shape)

    def _supplies(self, time: float) -> HostArray:
        """With their signs, and without."""
        none, every = np.zeros((2, len(self._changes))), (each.species for each in self._carriers)
        found = [
            supply(self._problem, s, time) if s.has_source or s.given_fluxes else none
            for s in every
        ]
        return np.swapaxes(found, 0, 1)

    def _combine(self, order: HostArray) -> None:
        if not np.array_equal(order, self._order):
            self._order, self._rows = order, echelon(self._changes, order)
            self._of_flows = self._rows @ self._changes
            self._is_conserved = ~self._of_flows.any(axis=2).T

    def require_balance(self) -> None:
        """Refuses a steady state if sources and fluxes fill or drain a conserved combination."""
        self._combine(np.indices(self._changes[:, 0].shape)[1])
        net, gross = self._supplies(0.0)
        rounding = 64 * self._domain.epsilon * _times(abs(self._rows), gross)
        for row, pore in np.argwhere(
            self._is_conserved & (abs(_times(self._rows, net)) > rounding)
        ):
            pairs = zip(self._carriers, self._rows[pore, row], strict=True)
            names = " and ".join(each.species.name for each, weight in pairs if weight)
            raise SolverError(
                f"there is no steady state: sources or boundary fluxes keep changing {names}, "
                "which no reaction or reservoir makes up for. Balance them, or use `run`."
            )

    def require_one_end(self) -> None:
        """Refuses a steady state that an endless step has only found by where it started."""
        stored = self._of_contents * ~self._is_conserved.T[..., None]
        memory = abs(self._inverse @ stored).max(axis=2).T * self.contents
        has_moved = abs(self._start - self.contents) > _LEAST_MOVE * self.contents.max(axis=0)
        if (is_free := (has_moved & (memory > _MOST_MEMORY)).any(axis=1)).any():
            names = " and ".join(self._carriers[n].species.name for n in np.flatnonzero(is_free))
            raise SolverError(
                f"the reactions stop at a state whose {names} depend on the way there, as when "
                "irreversible ones compete. Follow them with `run`."
            )

    def begin(self, start: State, state: State, time: float, step: TimeStep) -> None:
        """Takes what stays the same through a solve."""
        members, fluid = self._kinetics.members, self._problem.geometry.fluid
        self._start = self._pores.all_products([(start.densities[n], fluid) for n in members])
        self._given = step.dt * self._supplies(time)[0]
        self._wanted = (self._ledger.initial + (0.0 if state.gained is None else state.gained))[
            members
        ]

    def linearise(self, state: State, step: TimeStep) -> None:
        """About the state of the last `Kinetics.evaluate`. Takes its errors as the right side."""
        channels = self._kinetics.channels
        densities = [state.densities[index] for index in self._kinetics.members]
        pairs = [(each, self._problem.geometry.fluid) for each in densities]
        pairs += [(field, 1.0) for each in channels for field in (each.rate, *each.slopes)]
        with self._domain.work.borrow(2 * len(self._fed)) as spares:
            for place, supplied, drain in zip(self._fed, spares[::2], spares[1::2], strict=True):
                supplied.fill(0)
                drain.fill(0)
                for each in self._carriers[place].species.reservoirs:
                    each.terminal.add_to(supplied, each.supply)
                    each.terminal.add_to(drain, each.drain)
                pairs += [(supplied, 1.0), (drain, densities[place])]
            found = iter(self._pores.all_products(pairs))
        self.contents = np.array([next(found) for _ in densities])
        self.flows = np.zeros(self._changes[:, 0].T.shape)
        self._slopes = np.zeros(self._changes.swapaxes(1, 2).shape)
        for n, channel in enumerate(channels):
            self.flows[n] = next(found)
            self._slopes[:, n, channel.places] = np.transpose([next(found) for _ in channel.places])
        for n, place in enumerate(self._fed, len(channels)):
            supplied, drained = next(found), next(found)
            self.flows[n], self._slopes[:, n, place] = supplied - drained, -drained
        self._combine(np.argsort(-abs(self._slopes).sum(axis=2) - abs(self.flows.T), kind="stable"))
        self._of_contents = (
            self._rows * np.where(self._is_conserved.T, 1.0, step.storage)[..., None]
        )
        self._invert()
        unsettled = step.storage * (self._start - self.contents) + self._given
        self._rhs = np.where(
            self._is_conserved,
            _times(self._rows, self._wanted - self.contents),
            _times(self._rows, unsettled) + _times(self._of_flows, self.flows),
        )

    def _invert(self) -> None:
        if not (np.isfinite(self._slopes).all() and np.isfinite(self.flows).all()):
            raise SolverError("a reaction's rate overflowed. Check its constants and potentials.")
        amounts = np.where(self.contents > 0, self.contents, 1.0).T[:, None]
        matrix = self._of_contents - self._of_flows @ self._slopes / amounts
        sizes = np.maximum(abs(matrix).max(axis=2, keepdims=True), 1e-300)
        try:
            inverse = np.linalg.inv(matrix / sizes)
        except np.linalg.LinAlgError:
            inverse = np.linalg.pinv(matrix / sizes)
        self._inverse = inverse / (amounts * sizes).swapaxes(1, 2)

    def changes(self) -> HostArray:
        """The ones that meet the right side."""
        return _times(self._inverse, self._rhs)

    def flows_after(self, changes: HostArray) -> HostArray:
        return np.asarray(self.flows + _times(self._slopes, changes))

    def flow_changes(self, change: Unknowns, only: Terminal | None = None) -> HostArray:
        """What a change of all carriers does to each flow, or to those through `only`."""
        ions, channels = self._jacobian.reacting(change.ions), self._kinetics.channels
        terms = [each.terms(ions, change.potential) for each in channels]
        pairs = [pair for each in terms for pair in each]
        with self._domain.work.borrow(len(self._fed) + 1) as (unused, *spares):
            unused.fill(0)
            for place, inflow in zip(self._fed, spares, strict=True):
                inflow.fill(0)
                for terminal in (
                    each.reservoir.terminal for each in self._carriers[place].contacts
                ):
                    if only in (None, terminal):
                        self._carriers[place].drain_through(
                            terminal, ions[place], change, inflow, unused
                        )
                pairs.append((inflow, 1.0))
            found = self._pores.all_products(pairs)
        counts = [*map(len, terms), *[1] * len(self._fed)]
        flows = np.add.reduceat(found, np.cumsum([0, *counts[:-1]]))
        flows[: len(channels)] *= [[only in (None, each.terminal)] for each in channels]
        return flows

    def made_by(self, flows: HostArray) -> HostArray:
        """Of each species, in all pores together."""
        return np.asarray(_times(self._changes, flows).sum(axis=1))

    def _rows_of(self, stored: Sequence[Array], flows: HostArray) -> HostArray:
        pairs = zip(
            (each.amount for each in self._carriers), self._jacobian.reacting(stored), strict=True
        )
        gains = self._pores.all_products(list(pairs))
        return np.asarray(_times(self._of_contents, gains) - _times(self._of_flows, flows))

    def _flows_per_level(self, only: Terminal | None = None) -> HostArray:
        with self._domain.work.borrow() as (none,):
            none.fill(0)
            return self.flow_changes(
                Unknowns([none] * len(self._jacobian.carriers), 1.0, 0.0), only
            )

    def following(self) -> HostArray:
        """The changes that go with a rise of the pore's potential by 1."""
        return _times(self._inverse, _times(self._of_flows, self._flows_per_level()))

    def take_rows_of(
        self, stored: Sequence[Array], flowing: Unknowns, driven: Terminal | None
    ) -> None:
        """Takes minus a change's rows as the right side. A `driven` terminal rises by 1."""
        flows = self.flow_changes(flowing)
        self._rhs = -self._rows_of(
            stored, flows - self._flows_per_level(driven) if driven else flows
        )

    def solve(self, change: Unknowns) -> None:
        """Adds to `change` what it lacks."""
        left = self._rhs - self._rows_of(change.ions, self.flow_changes(change))
        for ion, shifts in zip(
            self._jacobian.reacting(change.ions), _times(self._inverse, left), strict=True
        ):
            self._pores.adjust(ion, 1.0, shifts)
