"""The equations of a whole pore, for the species that cannot leave it.

    sum(m w) = 0                                            for each such species
    sum(K d) - sum over the others of q sum(m w) = the error in Gauss's law

Here w is a species' relative change, m its amount in a cell, d the change of psi and K Poisson's
operator. Both follow from the cells' equations, but are lost in their rounding: the first in a very
long step, and the second in cells far wider than the Debye length. The second sets the pore's level
of potential, which its own ions do not screen.
"""

from collections.abc import Sequence

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.physics.carrier import Unknowns
from gpu_pnp.physics.jacobian import Jacobian
from gpu_pnp.physics.ledger import Ledger
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State
from gpu_pnp.physics.terminals import Terminal
from gpu_pnp.schemes.reacting_pores import ReactingPores

_MOST_OPEN_SHARE = 0.5  # of the screening; beyond it, the ions from a reservoir hold the level


def _inverse(values: HostArray, where: HostArray) -> HostArray:
    usable = where & (values > 0)
    return np.asarray(usable / np.where(usable, values, 1.0))


class PoreLevels:
    """Holds the right sides of those equations, and solves them. Arrays are by carrier and pore."""

    def __init__(self, problem: Problem, jacobian: Jacobian, ledger: Ledger) -> None:
        self._problem, self._jacobian, self._ledger = problem, jacobian, ledger
        self._domain, self._pores = problem.domain, problem.transport.pores
        self._carriers = jacobian.carriers
        self.sealed = ledger.sealed[[each.species.index for each in self._carriers]]
        self._valences = np.array([each.valence for each in self._carriers], float)
        self._valences *= jacobian.moves_potential
        self._keeps_charge = ledger.keeps_charge[[each.species.index for each in self._carriers]]
        self._open_charge = ~self._keeps_charge * self._valences[:, None]
        self._following = -self._open_charge  # each carrier's change as a pore's level rises by 1
        for mask in (self.sealed, self._keeps_charge):
            mask[:, : -self._pores.count] = False  # that entry is the solid's
        self.is_closed = self.sealed[self._valences != 0].all(axis=0)  # per pore, to all ions
        self._reacts = np.array([each.species.reacts for each in self._carriers], bool)
        self.reacting: ReactingPores | None = None
        if problem.kinetics:
            self.reacting = ReactingPores(problem, problem.kinetics, jacobian, ledger)
        self._contents = self._amounts = np.zeros(self.sealed.shape)
        self._gauss = self._compliance = self._capacitance = np.zeros(self.sealed.shape[1])
        self._has_background = jacobian.moves_potential and not problem.model.grounded
        # Without `neutralize`, any answer is neutral, so what is nearly so needs no background.
        self._neutral_share = problem.criterion.rtol ** (1 if problem.model.neutralize else 1 / 3)
        self._is_neutral, self._follows_reactions = False, np.zeros(self.sealed.shape[1], bool)
        self._counted = np.asarray(self.sealed.any(axis=0) | self._has_background)
        self._is_confined = np.asarray(self.sealed.any(axis=1) & ~self._reacts)  # per carrier
        if self.sealed[self._valences != 0].any():
            self._capacitance = self._capacitances()
        with self._domain.work.borrow() as (volumes,):
            self._domain.combine(volumes, (1.0, problem.geometry.measures.volumes))
            self._shares = self._pores.totals(volumes) / problem.geometry.measures.total_volume

    def _capacitances(self) -> HostArray:
        """Of each pore against the cells around it, within a factor of two.

        Pores that touch differ in some bit of their numbers, and so get opposite signs.
        """
        pores, found, numbers = self._pores, [], np.arange(self.sealed.shape[1])
        with self._domain.work.borrow(2) as (potential, charge):
            for bit in range(pores.count.bit_length()):
                signs = (1.0 - 2 * (numbers >> bit & 1)) * ((numbers > 0) | (pores.count == 1))
                potential.fill(0)
                pores.adjust(potential, 1.0, signs)
                self._field_charge(potential, charge)
                found.append(signs * pores.totals(charge))
        return np.asarray(np.max(found, axis=0))

    def _field_charge(self, potential: Array, out: Array) -> None:
        operator = self._problem.poisson.operator
        self._domain.launch("cg_apply", **operator.arguments, p=potential, q=out)

    def _totals(self, field: Array) -> HostArray:
        return self._pores.totals(field, self._counted)

    @property
    def _floats(self) -> bool:
        return bool(self._compliance.any())

    def linearise(self, state: State, time: float) -> float:
        """Takes the errors of `state` as right sides. Returns the net charge of a floating box."""
        if self._carriers and self._counted.any():
            self._amounts = np.array([self._totals(each.amount) for each in self._carriers])
            self._contents = 0 * self._amounts
        squares = self._valences**2
        if self.reacting and self.reacting.is_needed:
            self._linearise_reactions(self.reacting, state)
        supplied = -self._valences @ (self._amounts * self._following)
        floats = supplied < _MOST_OPEN_SHARE * (squares @ self._amounts)
        self._compliance = _inverse(self._capacitance + supplied, floats)
        if not (self._floats or self._has_background):
            return 0.0
        charges, net = self._ledger.charges(state, time)
        with self._domain.work.borrow() as (charge,):
            self._field_charge(state.potential, charge)
            for terminal in self._problem.poisson.terminals:
                terminal.add_to(charge, terminal.supply, -1.0)
            self._gauss = charges - self._totals(charge)
        if not self._has_background:
            return 0.0
        net += self._problem.poisson.charge_on_walls()
        if self._open_charge.any():
            # This net charge is measured, and in a solid its error would grow by (h / Debye)^2.
            unsigned = (abs(self._valences) @ self._amounts).sum()
            self._is_neutral = abs(net) <= self._neutral_share * unsigned
            net *= not self._is_neutral
        self._gauss -= net * self._shares
        return net

    def _linearise_reactions(self, reacting: ReactingPores, state: State) -> None:
        step = self._jacobian.reacting(self._carriers)[0].step
        reacting.linearise(state, step)
        # In time, the conduction block finds the level of a pore that has a reservoir.
        is_open = self._open_charge[self._reacts].any(axis=0)
        follows = is_open & (self.is_closed | (not step.is_timed))
        self._following, self._follows_reactions = -self._open_charge, follows
        if follows.any():
            following = reacting.following()
            following *= self._valences[self._reacts] @ (reacting.contents * following) < 0
            self._following[self._reacts] = np.where(
                follows, following, self._following[self._reacts]
            )

    @property
    def error(self) -> float:
        """The largest change of level that one pore's own Gauss law asks for."""
        return float(abs(self._gauss * self._compliance).max())

    @property
    def round_off(self) -> float:
        """Of the levels, from charges that are measured and not counted."""
        measured = (abs(self._open_charge) * self._amounts).sum(axis=0)
        return float((measured * self._compliance).max()) * self._domain.epsilon

    def correct_current(self, current: Array, rows: Unknowns) -> None:
        """Gives the current's residual its exact sum in each floating pore.

        Where reactions change a pore's charge, it is measured, and so no better known.
        """
        domain, floats = self._domain, (self._compliance > 0) & ~self._follows_reactions
        if not floats.any():
            return
        wanted = self._jacobian.storage * self._gauss
        for charge, row in zip(self._open_charge, rows.ions, strict=True):
            if charge[floats].any():
                wanted = wanted + charge * self._totals(row)
        error = wanted - self._totals(current)
        with domain.work.borrow() as (spread,):
            domain.combine(spread, *[(each.valence**2, each.amount) for each in self._carriers])
            capacity = self._valences**2 @ self._amounts
            self._pores.adjust(spread, error * _inverse(capacity, floats), 0.0)
            domain.combine(current, (1.0, current), (1.0, spread))

    def _gains(self, ions: Sequence[Array], wanted: HostArray) -> HostArray:
        gains = np.zeros(self.sealed.shape)
        for index in np.flatnonzero(wanted).tolist():
            amount = self._carriers[index].amount
            gains[index] = self._pores.products(amount, ions[index], self._counted)
        return gains

    @property
    def _is_supplied(self) -> HostArray:
        """Per carrier, whether a reservoir of it counts in a pore's or the box's charge."""
        counted = (self._compliance > 0) | self._has_background
        return np.asarray((self._open_charge * counted).any(axis=1))

    def _enclosed(self, field_charge: HostArray, gains: HostArray) -> tuple[HostArray, float]:
        supplied = (self._open_charge * gains).sum(axis=0)
        net = float(supplied.sum()) * (self._has_background and not self._is_neutral)
        return field_charge - supplied + net * self._shares, net

    def take_rows_of(
        self,
        ions: Sequence[Array],
        field_rows: Array,
        flowing: Unknowns,
        driven: Terminal | None = None,
    ) -> None:
        """Takes minus a change's rows as right sides. `field_rows` holds -K d.

        The flows are those of `flowing`, and of a rise of the `driven` terminal by 1.
        """
        if self.reacting and self.reacting.is_needed:
            self.reacting.take_rows_of(ions, flowing, driven)
        gains = self._gains(ions, self._is_confined | self._is_supplied)
        field_charge = -self._totals(field_rows) if self._floats else 0 * self._gauss
        enclosed, net = self._enclosed(field_charge, gains)
        self._contents, self._gauss = -gains, -enclosed
        if net:
            self._problem.geometry.measures.remove_net(field_rows, net)

    def solve_contents(self, change: Unknowns) -> None:
        if self.reacting and self.reacting.is_needed:
            self.reacting.solve(change)
        ions, wanted = change.ions, self._is_confined
        shifts = (self._contents - self._gains(ions, wanted)) * _inverse(self._amounts, self.sealed)
        for index in np.flatnonzero(wanted).tolist():
            self._pores.adjust(ions[index], 1.0, shifts[index])

    def solve_levels(self, change: Unknowns, spare: Array) -> None:
        if self._floats:
            if self._follows_reactions.any() and self.reacting:  # which screening has just upset
                self.reacting.solve(change)
            self._field_charge(change.potential, spare)
            supplied = self._is_supplied
            enclosed, _ = self._enclosed(self._totals(spare), self._gains(change.ions, supplied))
            levels = (self._gauss - enclosed) * self._compliance
            self._pores.adjust(change.potential, 1.0, levels)
            for index in np.flatnonzero((self._following * levels).any(axis=1)).tolist():
                self._pores.adjust(change.ions[index], 1.0, self._following[index] * levels)
        if self._has_background:
            self._problem.geometry.measures.remove_mean(change.potential)
