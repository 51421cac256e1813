"""GMRES on the whole system, when terminal potentials are among its unknowns.

The preconditioner M holds those potentials fixed, and this adds them by block elimination:

    rise = S^-1 (the terminals' rows + adjoint . the other rows)
    change = M rows + rise times the response

S is the terminals' admittance matrix. It and the responses only precondition, so they are rough,
and are kept for as long as the state moves little.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

import numpy as np

from gpu_pnp.backends.base import HostArray, Launch, in_turn
from gpu_pnp.equations.equation import LONGEST_STEP, Linearisation
from gpu_pnp.equations.system import System
from gpu_pnp.equations.terminals import TerminalCurrents
from gpu_pnp.equations.vector import TERMINALS, Vector
from gpu_pnp.solvers.response import ResponseSolver

_ROUGH_ADMITTANCE = 0.05  # An error of this share costs GMRES less than a better response would.
_STALE = 0.5  # in kT; how far the state may move before the responses are found again
_UNRESOLVED = 0.25  # of a row's noise. A residual below it asks for no rise.


class BorderedSolver(ResponseSolver):
    """The linear solver for a system with given currents."""

    def __init__(self, system: System, terminals: TerminalCurrents) -> None:
        super().__init__(system, scalars=len(terminals.slots))
        self._terminals, self._slots = terminals, terminals.slots
        fields = (self._domain.field() for _ in count())
        self._responses = {slot: Vector.of(system.unknowns, fields) for slot in self._slots}
        self._step = np.zeros(len(system.problem.terminals))
        self.forget()

    def forget(self) -> None:
        self._known_for: tuple[float, float, bool] | None = None
        self._moved = math.inf

    def _find_responses(self, point: Linearisation, is_cold: bool) -> None:
        columns = []
        self._gmres.write_scalars(np.zeros(len(self._slots)))
        for slot, response in self._responses.items():
            for field in response.fields if is_cold else ():
                field.fill(0)
            response[TERMINALS][slot] = 1.0
            columns.append(self._respond(slot, [response], _ROUGH_ADMITTANCE, order=2)[0].real)
        admittances = np.array(columns).T[self._slots]
        for n, response in enumerate(self._responses.values() if len(columns) > 1 else ()):
            in_turn(self._subtracting([response], 0))()
            admittances[:, n] = -self._weighted_rows()
        # A terminal from which no current finds a way keeps its potential.
        sizes = abs(np.diag(admittances))
        is_open = sizes > self._domain.epsilon * self._terminals.stiffness[self._slots]
        scales = is_open / np.sqrt(np.where(is_open, sizes, 1.0))
        scaling = np.outer(scales, scales)
        self._impedances = scaling * np.linalg.pinv(scaling * admittances)

    def _weighted_rows(self) -> HostArray:
        adjoint, rows = self._preconditioner.adjoint, self._rows
        return np.array(
            [rows[TERMINALS][n] + adjoint(n, z, rows) for n, z in self._responses.items()]
        )

    def _precondition_with(self, rises: HostArray) -> None:
        self._precondition()
        for rise, response in zip(rises.tolist(), self._responses.values(), strict=True):
            for name, field in self._change.items():
                self._domain.combine(field, (1.0, field), (rise, response[name]))

    @contextmanager
    def prepare(self, point: Linearisation) -> Iterator[Vector]:
        self._preconditioner.refresh(point)
        self._unit, conditions = point.unit, (point.at.dt, point.at.ramp, point.at.is_steady)
        if conditions != self._known_for or self._moved > _STALE:
            is_cold, self._known_for = conditions != self._known_for, None
            with self._workspace(point):
                self._find_responses(point, is_cold)
            self._known_for, self._moved = conditions, 0.0
            self._system.linearise(point)  # The products have overwritten the residual.
        self._preconditioner.inspect(point)
        with self._workspace(point):
            rows = self._weighted_rows()
            rows *= abs(rows) > _UNRESOLVED * self._terminals.noise[self._slots]
            rises = self._impedances @ rows
            # A long way is gone in stages, each of which aims at a current that is within reach.
            rises *= LONGEST_STEP / max(abs(rises).max() / point.unit, LONGEST_STEP)
            self._precondition_with(rises)
            self._gmres.write_scalars(rises / point.unit)
            self._step[self._slots] = rises
            fields = self._largest("gmres_pack", self._change, sign=1.0)
            point.error = max(point.error, fields, abs(rises).max() / point.unit)
            yield Vector(self._change | {TERMINALS: self._step})

    def _bordered_product(self) -> list[Launch]:
        def unpack() -> None:
            self._step[self._slots] = self._unit * self._gmres.read_scalars()

        def precondition() -> None:
            rises = self._impedances @ self._weighted_rows()
            self._precondition_with(rises)
            self._gmres.write_scalars(-rises / self._unit)

        change = Vector(self._change | {TERMINALS: self._step})
        launches = [unpack, *self._binding("gmres_unpack", change)]
        launches += [*self._system.subtracting(change, change, self._rows), precondition]
        return launches + self._binding("gmres_pack", change, sign=-1.0)

    def solve(self, forcing: float, step: Vector) -> float:
        self._gmres.solve(in_turn(self._bordered_product()), forcing)
        rises = self._gmres.read_scalars()
        step[TERMINALS][self._slots] = self._unit * rises
        size = max(self._largest("gmres_unpack", step), float(abs(rises).max()))
        self._moved += size
        return size
