"""Bikerman's model of ion size. Ions and solvent fill each cell:

    sum(volume c) + exp(-crowding) = 1

The row is the logarithm of what the mobile ions and the solvent fill, over the room that they have.
"""

from gpu_pnp.backends.base import Array, Launch
from gpu_pnp.equations.equation import Equation, Linearisation, Weights
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.species import SpeciesBalance
from gpu_pnp.equations.state import State
from gpu_pnp.equations.vector import CROWDING, Block, Vector


class Sterics(Equation):
    """`vacant` is the solvent's share of that room, and `shares` has each species' share."""

    unknowns = (Block(CROWDING),)

    def __init__(self, problem: Problem, species: SpeciesBalance) -> None:
        super().__init__(problem)
        self._coupled, self._margin = species.coupled, problem.tolerances.packing_margin
        self.vacant = self.domain.field()
        self.shares = Vector({s.block: self.domain.field() for s in self._coupled if s.volume})

    def _mismatch(self, state: State, mobile: Array, row: Array, inverse: Array) -> list[float]:
        """Returns the largest packing, and the largest |ln| of what fills a cell."""
        self.problem.packing(state, row, self._margin)
        fields = {"packed": row, "mobile": mobile, "crowding": state[CROWDING], "mismatch": row}
        return self.domain.measure(
            "packing_mismatch", **fields, inverse=inverse, vacant=self.vacant
        )

    def linearise(self, point: Linearisation) -> None:
        domain = self.domain
        with domain.work.borrow() as (inverse,):
            domain.combine(inverse, *[(each.volume, each.density) for each in self._coupled])
            fullest, worst = self._mismatch(point.state, inverse, point.residual[CROWDING], inverse)
            for each in self._coupled:
                if each.volume:
                    share = self.shares[each.block]
                    domain.multiplying(share, each.density, inverse, scale=each.volume)()
        point.error = max(point.error, worst)
        point.is_admissible = fullest < 1 + self._margin

    def subtracting(
        self, flowing: Vector, stored: Vector, rows: Vector, sets_rows: bool = True
    ) -> list[Launch]:
        multiplying, row = self.domain.multiplying, rows[CROWDING]
        launches = [multiplying(row, s, stored[name], row, -1.0) for name, s in self.shares.items()]
        if CROWDING not in stored:
            return launches
        return [
            multiplying(row, self.vacant, stored[CROWDING], 0.0 if sets_rows else row),
            *launches,
        ]

    def weights(self, point: Linearisation, scratch: Array) -> Weights:
        return {CROWDING: (1.0, 1.0)}

    def update(self, state: State, step: Vector, share: float) -> None:
        """Then scales ions and solvent alike to fill each cell, which leaves c exp(S) as it is."""
        super().update(state, step, share)
        domain, crowding = self.domain, state[CROWDING]
        with domain.work.borrow(2) as (mismatch, inverse):
            self._mismatch(state, mismatch, mismatch, inverse)
            domain.combine(crowding, (1.0, crowding), (-1.0, mismatch))
            for each in self._coupled:
                domain.multiplying(state[each.block], state[each.block], inverse)()
