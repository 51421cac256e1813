"""The surfaces' terms in the cells' rows. Their nodes are solved before any equation reads them."""

import math

import numpy as np

from gpu_pnp.backends.base import Launch, in_turn
from gpu_pnp.equations.equation import Equation, Linearisation
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.species import SpeciesBalance
from gpu_pnp.equations.state import State
from gpu_pnp.equations.surfaces import Surface
from gpu_pnp.equations.vector import CURRENT, POTENTIAL, TERMINALS, Vector
from gpu_pnp.grid.domain import Call

_LONGEST_STEP = 2.0  # in kT of a reaction's energy


class SurfaceLeak(Equation):
    """The displacement that the nodes' charge sends to the metal, or to other cells.

    `Electrostatics` has it in the residual, so this only adds its change.
    """

    can_replay = True

    def __init__(self, problem: Problem, species: SpeciesBalance) -> None:
        super().__init__(problem)
        self._species = species

    def subtracting(self, flowing: Vector, stored: Vector, rows: Vector) -> list[Launch]:
        launches: list[Launch] = []
        for surface in self.problem.surfaces:
            launches += surface.changing(flowing, stored) + surface.leaking(None, rows[POTENTIAL])
            if CURRENT in rows:
                launches += surface.leaking(None, rows[CURRENT], self._species.storage)
        return launches


class SurfaceExchange(Equation):
    """What the nodes take from their cells' ions, their charge, and their faradaic current."""

    can_replay = True

    def __init__(self, problem: Problem, species: SpeciesBalance) -> None:
        super().__init__(problem)
        self._species, self._weighed = species, (math.nan,) * 3
        # Each surface's weights are on the device, since they change with every step's length.
        self._weights = {
            each: self.domain.backend.zeros((len(each.ions) + 1, each.layout.linear), np.float64)
            for each in problem.surfaces
        }
        self._rows = {each: list(table) for each, table in self._weights.items()}

    def _adding(self, surface: Surface, of: State | None, rows: Vector) -> list[Launch]:
        names = [*(ion.block for ion in surface.ions), CURRENT]
        return [
            surface.adding_all(of, weights, rows[name])
            for name, weights in zip(names, self._rows[surface], strict=True)
            if name in rows
        ]

    def prepare(self, point: Linearisation) -> None:
        storage, dt, shared = wanted = point.at.surface_storage, point.at.dt, self._species.storage
        for surface, table in self._weights.items() if wanted != self._weighed else ():
            ions = [surface.gaining(ion.index, storage, dt) for ion in surface.ions]
            # The nodes' charge cancels in the current, as that of the cells' ions does.
            current = dt * surface.current + (shared - storage) * surface.charge
            self.domain.backend.copy_in(np.array([*ions, current]), table)
        self._weighed = wanted

    def begin(self, point: Linearisation) -> None:
        rows = point.residual
        storage, previous = point.at.surface_storage, point.at.start
        for surface in self.problem.surfaces:
            for ion in surface.ions:
                held = storage * surface.contents[ion.index]
                in_turn(surface.adding(previous, held, rows[ion.block]))()
            if CURRENT in rows:
                in_turn(surface.adding(previous, storage * surface.charge, rows[CURRENT]))()

    def linearise(self, point: Linearisation) -> None:
        for surface in self.problem.surfaces:
            in_turn(self._adding(surface, point.state, point.residual))()

    def subtracting(self, flowing: Vector, stored: Vector, rows: Vector) -> list[Launch]:
        """`SurfaceLeak` has found the change of the nodes' outputs."""
        launches: list[Launch] = []
        for surface in self.problem.surfaces:
            launches += self._adding(surface, None, rows)
            launches += surface.adding(None, surface.charge, rows[POTENTIAL])
        return launches

    def subtracting_from_ions(self, change: Vector, rows: Vector) -> list[Launch]:
        """For a preconditioner. `rows` may have any of the species' rows."""
        launches: list[Launch] = []
        for surface in self.problem.surfaces:
            launches += surface.changing(change, change) + self._adding(surface, None, rows)
        return launches

    def step_limit(self, point: Linearisation, step: Vector) -> float:
        """An electrode's rate is exponential in psi, until it levels off as its ions run out."""
        longest = _LONGEST_STEP
        for surface in self.problem.surfaces:
            if (terminal := surface.terminal) and surface.current.any():
                call = Call("statistics", {"x": terminal.beside(step[POTENTIAL])}, terminal.box)
                *_, most, minus_least = self.domain.measure_all([call])[0]
                rise = step[TERMINALS][terminal.slot] if TERMINALS in step else 0.0
                drop = max(most - rise, minus_least + rise)
                longest = max(longest, abs(surface.current).max() * drop)
        return float(_LONGEST_STEP / longest)
