"""The whole pores' part of the preconditioner. It meets their rows by a constant in each pore."""

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.equations.equation import Linearisation
from gpu_pnp.equations.pores import CONTENTS, GAUSS
from gpu_pnp.equations.reacting_pores import REACTING
from gpu_pnp.equations.system import System
from gpu_pnp.equations.vector import CURRENT, POTENTIAL, Vector

_MOST_OPEN_SHARE = 0.5  # of the screening. Beyond it, a reservoir's ions hold the pore's potential.


def _inverse(values: HostArray, where: HostArray) -> HostArray:
    usable = where & (values > 0)
    return np.asarray(usable / np.where(usable, values, 1.0))


class PoreBlock:
    """Tables are by coupled species and pore. A pore floats if Gauss's law sets its potential."""

    def __init__(self, system: System) -> None:
        self._system, self._domain, self._pores = system, system.domain, system.problem.pores
        self._rows, self._coupled = system.pores, system.species.coupled
        sealed_ions = self._rows.sealed[self._rows.valences != 0]
        self.is_closed = sealed_ions.all(axis=0)  # to all ions
        self._capacitance = self._capacitances() if sealed_ions.any() else 0.0
        reacting = system.reacting_pores
        self._reacting = reacting if reacting and reacting.sums else None

    def _capacitances(self) -> HostArray:
        """Returns that of each pore against the cells around it, within a factor of two.

        Pores that touch differ in some bit of their numbers, and so get opposite signs.
        """
        pores, found, numbers = self._pores, [], np.arange(len(self.is_closed))
        with self._domain.work.borrow(2) as (potential, charge):
            for bit in range(pores.count.bit_length()):
                signs = (1.0 - 2 * (numbers >> bit & 1)) * ((numbers > 0) | (pores.count == 1))
                potential.fill(0)
                pores.adjust(potential, 1.0, signs)
                self._displacement(potential, charge)
                found.append(signs * pores.totals(charge))
        return np.asarray(np.max(found, axis=0))

    def _displacement(self, potential: Array, out: Array) -> None:
        operator = self._system.problem.electrostatics.operator
        self._domain.launch("cg_apply", **operator.arguments, p=potential, q=out)

    def refresh(self, point: Linearisation) -> None:
        rows, reacts = self._rows, self._rows.reacts
        # This is each species' change as its pore's potential rises by 1.
        self._following, self._follows_reactions = -rows.open_charge, np.zeros_like(self.is_closed)
        if reacting := self._reacting:
            # In time, the conduction block finds the potential of a pore that has a reservoir.
            is_open = rows.open_charge[reacts].any(axis=0)
            self._follows_reactions = follows = is_open & (self.is_closed | point.at.is_steady)
            if follows.any():
                following = reacting.solve(reacting.rows_of_offset())
                following *= rows.valences[reacts] @ (reacting.contents * following) < 0
                self._following[reacts] = np.where(follows, following, self._following[reacts])
        supplied = -rows.valences @ (rows.amounts * self._following)
        floats = supplied < _MOST_OPEN_SHARE * (rows.valences**2 @ rows.amounts)
        following = np.zeros(self._system.ledger.initial.shape)
        following[[each.species.index for each in self._coupled]] = self._following
        for surface in self._system.problem.surfaces:
            change = surface.uniform_change(following, 1.0)
            supplied += surface.leak @ change - rows.is_measured * (surface.charge @ change)
        self._compliance = _inverse(self._capacitance + supplied, floats)

    def inspect(self, point: Linearisation) -> None:
        """Raises the error to what each pore's own Gauss law asks for."""
        offset = float(abs(point.residual[GAUSS] * self._compliance).max())
        point.error = max(point.error, offset / point.unit)
        measured = self._rows.measured_charge
        rounding = self._system.problem.tolerances.cell_rounding
        point.round_off = max(
            point.round_off, rounding * float((measured * self._compliance).max())
        )

    def correct_current(self, rows: Vector) -> None:
        """Gives the CURRENT rows their exact sum in each floating pore.

        Where reactions change a pore's charge, that charge is measured, and so is no better known.
        """
        domain, pore_rows, valences = self._domain, self._rows, self._rows.valences
        floats = (self._compliance > 0) & ~self._follows_reactions
        if not (CURRENT in rows and floats.any()):
            return
        error = self._system.species.storage * rows[GAUSS] - pore_rows.totals(rows[CURRENT])
        for charge, each in zip(pore_rows.open_charge, self._coupled, strict=True):
            if charge[floats].any():
                error += charge * pore_rows.totals(rows[each.block])
        with domain.work.borrow() as (spread,):
            domain.combine(spread, *[(each.valence**2, each.amount) for each in self._coupled])
            self._pores.adjust(
                spread, error * _inverse(valences**2 @ pore_rows.amounts, floats), 0.0
            )
            domain.combine(rows[CURRENT], (1.0, rows[CURRENT]), (1.0, spread))

    def _shift(self, change: Vector, shifts: HostArray) -> None:
        for n in np.flatnonzero(shifts.any(axis=1)).tolist():
            self._pores.adjust(change[self._coupled[n].block], 1.0, shifts[n])

    def _solve_reacting(self, rows: Vector, change: Vector) -> None:
        if reacting := self._reacting:
            shifts = np.zeros(self._rows.sealed.shape)
            shifts[self._rows.reacts] = reacting.solve(
                rows[REACTING] + reacting.rows_of(change, change)
            )
            self._shift(change, shifts)

    def solve_contents(self, rows: Vector, change: Vector) -> None:
        self._solve_reacting(rows, change)
        if CONTENTS in rows:
            confined = self._rows.confined
            missing = rows[CONTENTS] - self._rows.gains(change, confined.any(axis=1))
            self._shift(change, missing * _inverse(self._rows.amounts, confined))

    def solve_offsets(self, rows: Vector, change: Vector, spare: Array) -> None:
        if self._compliance.any():
            if self._follows_reactions.any():  # The screening has just upset their balance.
                self._solve_reacting(rows, change)
            self._displacement(change[POTENTIAL], spare)
            enclosed = self._rows.enclosed(*self._rows.charges_of(change, change))
            for surface in (each for each in self._system.problem.surfaces if each.is_held):
                enclosed -= self._rows.counted * (
                    surface.leak @ surface.change_by_pore(change, change)
                )
            offsets = (rows[GAUSS] + enclosed - self._rows.totals(spare)) * self._compliance
            self._pores.adjust(change[POTENTIAL], 1.0, offsets)
            self._shift(change, self._following * offsets)
        if self._rows.has_background:
            self._system.problem.geometry.measures.remove_mean(change[POTENTIAL])
