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
_MOST_REFINEMENTS = 5  # of a response. Each gains up to four digits.
_STALE = 10  # times the forcing term; how far the state may move, in kT, before a refinement
_UNRESOLVED = 0.25  # of a row's noise. A residual below it asks for no rise.


@dataclass
class BorderMemory:
    """What is carried along with the responses. A checkpoint stores it."""

    impedances: list[list[float]] = field(default_factory=list)  # S^-1, once it is known
    dt: float = 0.0  # that they were found for
    moved: float = 0.0  # in kT, since then
    stiffness: float = 1.0  # how many kT of a rise the last step of the fields made, for each kT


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

    def _terminal_rows(self, change: Vector | None = None) -> HostArray:
        """Returns those of the residual, or of -J `change`."""
        if change is not None:
            change = Vector({TERMINALS: 0 * self._rows[TERMINALS]} | change)
            in_turn(self._system.subtracting(change, change, self._rows))()
        weights = ((slot, response[SPREAD]) for slot, response in self._responses.items())
        return np.array([self._terminals.spread_row(*each, self._rows) for each in weights])

    def _refine(self, place: int, response: Vector, accuracy: float) -> tuple[HostArray, bool]:
        """Returns the response's column of S, and whether it stands clear of round-off."""
        for _ in range(_MOST_REFINEMENTS):
            column = -self._terminal_rows(response)
            self._preconditioner.correct_current(self._rows)
            self._precondition()
            error = max(self._largest("gmres_pack", self._change, sign=1.0), 1e-300)
            forcing = accuracy / (error * max(self.memory.stiffness, 1.0))
            forcing = min(max(forcing, TIGHTEST_FORCING), _LOOSEST_FORCING)
            super().solve(forcing, self._change)
            for name, change in self._change.items():
                self._domain.combine(response[name], (1.0, response[name]), (1.0, change))
            column -= (correction := self._terminal_rows(self._change))
            if forcing * abs(correction[place]) <= _STALE * accuracy * abs(column[place]):
                return column, abs(column[place]) > self._terminals.noise[self._slots[place]]
        return column, False

    def _refine_responses(self, accuracy: float) -> None:
        """A terminal whose admittance is lost in round-off keeps its potential."""
        refined = [self._refine(n, z, accuracy) for n, z in enumerate(self._responses.values())]
        admittances, is_known = (np.array(each) for each in zip(*refined, strict=True))
        scales = is_known / np.sqrt(np.where(is_known, abs(np.diag(admittances)), 1.0))
        scaling = np.outer(scales, scales)
        impedances = scaling * np.linalg.pinv(scaling * admittances.T)
        self.memory = BorderMemory(
            impedances.tolist(), self._point.at.dt, 0.0, self.memory.stiffness
        )
        for slot, response in self._responses.items():
            self._terminals.find_spread(slot, response, self._system.species)

    def _rises(self, rows: HostArray) -> HostArray:
        """Returns them in the potential's unit of error."""
        rows = rows * (abs(rows) > _UNRESOLVED * self._terminals.noise[self._slots])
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
        point, memory, rises = self._point, self.memory, np.zeros(len(self._slots))
        if point.at.holds_terminals:
            size = super().solve(forcing, step)
        else:
            tighter = forcing * point.error / max(self._fields_error, 1e-300)
            tighter = min(
                max(tighter * bool(memory.impedances), TIGHTEST_FORCING), _LOOSEST_FORCING
            )
            size = super().solve(tighter, self._change)
            answer = self._terminal_rows(self._change)
            with self._domain.work.borrow(len(self._blocks)) as kept:
                for copy, change in zip(kept, self._change.values(), strict=True):
                    self._domain.combine(copy, (1.0, change))
                if memory.dt != point.at.dt or memory.moved > _STALE * forcing:
                    self._refine_responses(forcing)
                rises = self._rises(_beyond(self._wanted + answer, tighter * abs(answer)))
                # A long way is gone in stages, so that the fields can keep up.
                rises *= LONGEST_STEP / max(abs(rises).max(), LONGEST_STEP)
                pairs = list(
                    zip((point.unit * rises).tolist(), self._responses.values(), strict=True)
                )
                for name, copy in zip(self._change, kept, strict=True):
                    self._domain.combine(step[name], (1.0, copy), *[(r, z[name]) for r, z in pairs])
            self.memory.stiffness = float(abs(self._rises(answer)).max() / max(size, 1e-300))
            size = max(self._largest("gmres_pack", step, sign=1.0), float(abs(rises).max()))
        step[TERMINALS][...] = 0.0
        step[TERMINALS][self._slots] = point.unit * rises
        self.memory.moved += size
        return size
