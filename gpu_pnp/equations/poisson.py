"""Poisson's equation as rows of the system: K psi = space charge + what the terminals supply.

The optional CURRENT rows are the sum of q times the species' rows and of the storage times these.
The ions' charge cancels in that sum, so it is formed without it. In cells far wider than the Debye
length, the rounding of that charge would hide everything else.
"""

from functools import partial

from gpu_pnp.backends.base import Array, Launch
from gpu_pnp.equations.equation import Equation, Linearisation, Weights
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.species import SpeciesBalance
from gpu_pnp.equations.vector import CURRENT, POTENTIAL, TERMINALS, Block, Vector


class Displacement(Equation):
    """The electric field's terms."""

    unknowns, can_replay = (Block(POTENTIAL),), True

    def __init__(self, problem: Problem, species: SpeciesBalance) -> None:
        super().__init__(problem)
        self._species, self._electrostatics = species, problem.electrostatics

    def subtracting_field(self, potential: Array, row: Array) -> Launch:
        operator = self._electrostatics.operator
        return self.domain.bind("residual", **operator.with_norm, rhs=row, x=potential, r=row)

    def prepare(self, point: Linearisation) -> None:
        for terminal in self.problem.terminals:
            terminal.values(point.at, point.state)

    def linearise(self, point: Linearisation) -> None:
        rows, row = point.residual, point.residual[POTENTIAL]
        self.domain.clearing(row)()
        self._electrostatics.add_supplies(point.state, point.at, row)
        self.subtracting_field(point.state.potential, row)()
        if CURRENT in rows:
            self.domain.combine(rows[CURRENT], (1.0, rows[CURRENT]), (self._species.storage, row))

    def subtracting(self, flowing: Vector, stored: Vector, rows: Vector) -> list[Launch]:
        row = rows[POTENTIAL]
        launches: list[Launch] = [self.domain.clearing(row)]
        if TERMINALS in stored:
            launches.append(partial(self._electrostatics.add_rises, stored[TERMINALS], row))
        launches.append(self.subtracting_field(stored[POTENTIAL], row))
        if CURRENT in rows:
            launches.append(self.domain.combining(rows[CURRENT], (self._species.storage, row)))
        return launches

    def weights(self, point: Linearisation, scratch: Array) -> Weights:
        return {POTENTIAL: (1.0, 1 / point.unit)}


class SpaceCharge(Equation):
    """The terms of the ions and of the fixed charge."""

    can_replay = True

    def __init__(self, problem: Problem, species: SpeciesBalance) -> None:
        super().__init__(problem)
        self._species = species
        coupled = {each.species.index for each in species.coupled}
        self._uncoupled = [each.index for each in problem.species if each.index not in coupled]

    def begin(self, point: Linearisation) -> None:
        """The charges that cancel in CURRENT come first, so they round alike in each iteration."""
        if CURRENT in (rows := point.residual):
            current, electrostatics = rows[CURRENT], self.problem.electrostatics
            electrostatics.space_charge(point.state, point.at.time, current, self._uncoupled)
            constant = [(each.valence, rows[each.block]) for each in self._species.coupled]
            self.domain.combine(current, (self._species.storage, current), *constant)

    def linearise(self, point: Linearisation) -> None:
        row = point.residual[POTENTIAL]
        with self.domain.work.borrow() as (charge,):
            self.problem.electrostatics.space_charge(point.state, point.at.time, charge)
            self.domain.combine(row, (1.0, row), (1.0, charge))

    def subtracting(self, flowing: Vector, stored: Vector, rows: Vector) -> list[Launch]:
        row = rows[POTENTIAL]
        return [
            self.domain.multiplying(row, each.amount, stored[each.block], row, each.valence)
            for each in self._species.coupled
            if each.valence
        ]
