"""The equations of a whole pore that some species cannot leave.

    its contents of such a species = what the ledger has counted          (CONTENTS)
    the displacement out of it = its charge, by Gauss's law               (GAUSS)

Both are sums of the cells' rows, but are lost in their rounding: the first in a very long step, and
the second in cells far wider than the Debye length. The second sets the pore's potential offset,
which its own ions do not screen.
"""

from functools import partial

import numpy as np

from gpu_pnp.backends.base import Array, HostArray, Launch
from gpu_pnp.equations.equation import Equation, Linearisation
from gpu_pnp.equations.ledger import Ledger
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.species import SpeciesBalance
from gpu_pnp.equations.vector import CURRENT, POTENTIAL, Block, Vector

CONTENTS, GAUSS = "contents of the pores", "Gauss's law for the pores"


class PoreConservation(Equation):
    """Tables are by coupled species and pore. `reacting_pores.py` has the reacting species' rows.

    Where no potential is fixed, this also takes a uniform background out of Poisson's rows.
    """

    def __init__(self, problem: Problem, species: SpeciesBalance, ledger: Ledger) -> None:
        super().__init__(problem)
        self._species, self._ledger, self._pores = species, ledger, problem.pores
        self._indices = [each.species.index for each in species.coupled]
        self.valences = problem.valences[self._indices] * float(species.moves_potential)
        self.reacts = np.array([each.species.reacts for each in species.coupled], bool)
        # The charge that a species brings into a pore with each unit that it gains there.
        self.open_charge = ~ledger.keeps_charge[self._indices] * self.valences[:, None]
        self.sealed = ledger.sealed[self._indices]
        self.sealed[:, : -self._pores.count] = False  # That entry is the solid's.
        self.confined = self.sealed & ~self.reacts[:, None]
        self.has_background = species.moves_potential and not problem.model.grounded
        self.counted = np.asarray(self.sealed.any(axis=0) | self.has_background)
        self.is_measured = self.counted & ~ledger.reactions_keep_charge  # the nodes' charge
        self._is_supplied = (self.open_charge * self.counted).any(axis=1)
        self.amounts, self._cancels_net = np.zeros(self.sealed.shape), self.has_background
        self.sums = [Block(CONTENTS, self.sealed.shape)] * bool(self.confined.any())
        self.sums += [Block(GAUSS, self.counted.shape)] * bool(
            species.moves_potential and self.counted.any()
        )
        measures = problem.geometry.measures
        with self.domain.work.borrow() as (volumes,):
            self.domain.combine(volumes, (1.0, measures.volumes))
            self._volume_shares = self._pores.totals(volumes) / measures.total_volume

    @property
    def measured_charge(self) -> HostArray:
        """The gross charge in each pore that has to be summed from its cells, and so is rounded."""
        return np.asarray((abs(self.open_charge) * self.amounts).sum(axis=0))

    def totals(self, field: Array) -> HostArray:
        return self._pores.totals(field, self.counted)

    def linearise(self, point: Linearisation) -> None:
        problem, rows, coupled = self.problem, point.residual, self._species.coupled
        if coupled and (CONTENTS in rows or GAUSS in rows):
            self.amounts = np.array([self.totals(each.amount) for each in coupled])
        if CONTENTS in rows:
            held = [
                problem.contents(point.state[each.block]) if each.is_partly_immobile else amounts
                for each, amounts in zip(coupled, self.amounts, strict=True)
            ]
            wanted = (self._ledger.initial + point.at.gained)[self._indices]
            rows[CONTENTS][...] = (wanted - held) * self.confined
        if GAUSS not in rows:
            return
        charges, net = self._ledger.charges(point.state, point.at)
        if self.has_background:
            net += problem.electrostatics.charge_on_walls(point.at)
        if self.has_background and self.open_charge.any():
            # This net charge is measured, and in a solid its error would grow by (h / Debye)^2.
            share = problem.tolerances.background(problem.model.neutralize)
            self._cancels_net = abs(net) > share * (abs(self.valences) @ self.amounts).sum()
        self._set_gauss(charges, net, rows)

    def _set_gauss(self, charges: HostArray, net: float, rows: Vector) -> None:
        """Poisson's rows must hold the displacement alone."""
        rows[GAUSS][...] = self.enclosed(charges, net) + self.totals(rows[POTENTIAL])
        for name, weight in ((POTENTIAL, 1.0), (CURRENT, self._species.storage)):
            if self._cancels_net and net and name in rows:
                self.problem.geometry.measures.remove_net(rows[name], weight * net)

    def enclosed(self, charges: HostArray, net: float) -> HostArray:
        """Returns each pore's charge together with its share of the background."""
        return np.asarray((charges - self._cancels_net * net * self._volume_shares) * self.counted)

    def gains(self, change: Vector, wanted: HostArray) -> HostArray:
        """Returns what a change adds to each pore, for the `wanted` species."""
        gains = np.zeros(self.sealed.shape)
        for n in np.flatnonzero(wanted).tolist():
            each = self._species.coupled[n]
            gains[n] = self._pores.products(each.amount, change[each.block], self.counted)
        return gains

    def charges_of(self, flowing: Vector, stored: Vector) -> tuple[HostArray, float]:
        """Returns the charge that a change brings into each pore, and into the box."""
        charges = (self.open_charge * self.gains(stored, self._is_supplied)).sum(axis=0)
        for surface in self.problem.surfaces if self.is_measured.any() else ():
            charges += self.is_measured * (surface.charge @ surface.change_by_pore(flowing, stored))
        return charges, float(charges.sum())

    def _subtract(self, flowing: Vector, stored: Vector, rows: Vector) -> None:
        if CONTENTS in rows:
            rows[CONTENTS][...] = -self.gains(stored, self.confined.any(axis=1)) * self.confined
        if GAUSS in rows:
            self._set_gauss(*self.charges_of(flowing, stored), rows)

    def subtracting(self, flowing: Vector, stored: Vector, rows: Vector) -> list[Launch]:
        is_wanted = CONTENTS in rows or GAUSS in rows
        return [partial(self._subtract, flowing, stored, rows)] * is_wanted
