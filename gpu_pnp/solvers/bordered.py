"""Solves the linearised system when terminal potentials are among its unknowns, by bordering:

    fields = the step with every terminal held, by GMRES
    rises = S^-1 (what is then left of the terminals' rows)
    step = fields + rises times the responses to those terminals

S is the terminals' admittance matrix. It and the responses are carried from solve to solve, and are
only refined when the state has moved, so a given current costs little more than a given potential.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from gpu_pnp.backends.base import Array, HostArray, in_turn
from gpu_pnp.equations.equation import LONGEST_STEP, Linearisation
from gpu_pnp.equations.system import System
from gpu_pnp.equations.terminals import SPREAD, TerminalCurrents
from gpu_pnp.equations.vector import TERMINALS, Block, Vector
from gpu_pnp.solvers.krylov import TIGHTEST_FORCING, KrylovSolver

_LOOSEST_FORCING = 0.3
_MOST_REFINEMENTS = 8  # of a response. Each gains two to four digits.
_STALE = 10  # times the forcing term; how far the state may move, in kT, before a refinement


@dataclass
class BorderMemory:
    """What is carried along with the responses. A checkpoint stores it."""

    impedances: list[list[float]] = field(default_factory=list)  # S^-1, once it is known
    dt: float = 0.0  # that they were found for
    potentials: list[float] = field(default_factory=list)  # of the terminals, at that time
    moved: float = 0.0  # the sum of Newton's steps since then, in kT
    stiffness: float = 1.0  # how many kT of a rise the last step of the fields made, for each kT


def _bounded(forcing: float) -> float:
    return min(max(forcing, TIGHTEST_FORCING), _LOOSEST_FORCING)


def _beyond(values: HostArray, doubt: HostArray | float) -> HostArray:
    """Returns what is left of each value when it is moved towards zero by its doubt."""
    return np.asarray(np.sign(values) * np.maximum(abs(values) - doubt, 0))


class BorderedSolver(KrylovSolver):
    """The linear solver for a system with given currents."""

    def __init__(self, system: System, terminals: TerminalCurrents) -> None:
        super().__init__(system)
        self._terminals, self._slots = terminals, terminals.slots
        fields, blocks = (self._domain.field() for _ in count()), [*system.unknowns, Block(SPREAD)]
        self._responses = {slot: Vector.of(blocks, fields) for slot in self._slots}
        for slot, response in self._responses.items():
            response[TERMINALS][slot] = 1.0
        self.memory = BorderMemory()

    @property
    def fields(self) -> list[Array]:
        return [each for response in self._responses.values() for each in response.fields]

    def forget(self) -> None:
        self.memory = BorderMemory()
        for each in self.fields:
            each.fill(0)

    @property
    def uncertainties(self) -> HostArray:
        """How far round-off leaves each potential open, in kT. It is infinite if it is not set."""
        return self._terminals.uncertainties(np.asarray(self.memory.impedances))

    def _terminal_rows(self, change: Vector | None = None) -> HostArray:
        """Returns those of the residual, or of -J `change`."""
        if change is not None:
            change = Vector({TERMINALS: 0 * self._rows[TERMINALS]} | change)
            in_turn(self._system.subtracting(change, change, self._rows))()
        weights = ((slot, response[SPREAD]) for slot, response in self._responses.items())
        return np.array([self._terminals.spread_row(*each, self._rows) for each in weights])

    def _refine(self, place: int, response: Vector, accuracy: float) -> tuple[HostArray, bool]:
        """Returns the response's column of S, and whether it stands clear of round-off."""
        slot = self._slots[place]
        for _ in range(_MOST_REFINEMENTS):
            column = -self._terminal_rows(response)
            self._preconditioner.correct_current(self._rows)
            self._precondition()
            error = max(self._largest("gmres_pack", self._change, sign=1.0), 1e-300)
            forcing = _bounded(accuracy / (error * max(self.memory.stiffness, 1.0)))
            super().solve(forcing, self._change)
            for name, change in self._change.items():
                self._domain.combine(response[name], (1.0, response[name]), (1.0, change))
            column -= (correction := self._terminal_rows(self._change))
            self._terminals.find_spread(slot, response, self._system.species)
            if forcing * abs(correction[place]) <= _STALE * accuracy * abs(column[place]):
                return column, abs(column[place]) > self._terminals.noise[slot]
        return column, False

    def _refine_responses(self, accuracy: float) -> None:
        """Does nothing while they are fresh. A terminal with no admittance keeps its potential."""
        memory, potentials = self.memory, self._point.state[TERMINALS]
        if memory.dt == self._point.at.dt:
            moved = max(memory.moved, abs(potentials - memory.potentials).max())
            if moved <= _STALE * accuracy:
                return
        refined = [self._refine(n, z, accuracy) for n, z in enumerate(self._responses.values())]
        admittances, is_known = (np.array(each) for each in zip(*refined, strict=True))
        scales = is_known / np.sqrt(np.where(is_known, abs(np.diag(admittances)), 1.0))
        scaling = np.outer(scales, scales)
        impedances = scaling * np.linalg.pinv(scaling * admittances.T)
        memory.impedances, memory.potentials = impedances.tolist(), potentials.tolist()
        memory.dt, memory.moved = self._point.at.dt, 0.0

    def _rises(self, rows: HostArray) -> HostArray:
        """Returns them in the potential's unit of error."""
        rows = self._terminals.resolved(rows)
        return np.asarray(self.memory.impedances @ rows / self._point.unit)

    @contextmanager
    def prepare(self, point: Linearisation) -> Iterator[Vector]:
        self._point = point
        with super().prepare(point) as estimate:
            if not point.at.holds_terminals:
                # A stiff terminal magnifies any error in the fields.
                self._fields_error = self._estimate_size * max(self.memory.stiffness, 1.0)
                rises = self._rises(self._wanted) if self.memory.impedances else np.full(1, np.inf)
                rise = abs(_beyond(rises, self._fields_error)).max()
                point.error = max(point.error, min(rise, 1.0))
            yield estimate

    def _inspect(self, point: Linearisation) -> None:
        super()._inspect(point)
        self._rows = point.residual
        self._wanted = self._terminal_rows()

    def solve(self, forcing: float, step: Vector) -> float:
        point, memory, domain = self._point, self.memory, self._domain
        if point.at.holds_terminals:
            step[TERMINALS][...] = 0.0
            return super().solve(forcing, step)
        share = bool(memory.impedances) * point.error / max(self._fields_error, 1e-300)
        size = super().solve(reached := _bounded(share * forcing), self._change)
        answer = self._terminal_rows(self._change)
        with domain.work.borrow(len(self._blocks)) as fields:
            for copy, change in zip(fields, self._change.values(), strict=True):
                domain.combine(copy, (1.0, change))
            self._refine_responses(forcing)
            rises = self._rises(_beyond(self._wanted + answer, reached * abs(answer)))
            # A long way is gone in stages, so that the fields can keep up.
            rises *= point.unit * LONGEST_STEP / max(abs(rises).max(), LONGEST_STEP)
            pairs = list(zip(rises.tolist(), self._responses.values(), strict=True))
            for name, copy in zip(self._change, fields, strict=True):
                domain.combine(step[name], (1.0, copy), *[(rise, z[name]) for rise, z in pairs])
        step[TERMINALS][...] = np.bincount(self._slots, rises, len(step[TERMINALS]))
        memory.stiffness = float(abs(self._rises(answer)).max() / max(size, 1e-300))
        size = max(self._largest("gmres_pack", step, sign=1.0), abs(rises).max() / point.unit)
        memory.moved += float(size)
        return float(size)
