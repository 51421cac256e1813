"""The linear response to a sine wave on one terminal, while the others keep their potentials.

With dt = 1 / omega, the Jacobian of a backward Euler step is A + B, where A holds the flows. A
signal exp(i omega t) has the matrix A + i B. GMRES takes its real and imaginary parts together,
with the step's own preconditioner. Where A and B are definite, (A + B)^-1 (A + i B) has its
eigenvalues on the line from 1 to i at any frequency. Turning the unknown by 1 - i centres that line
on the real axis.

A terminal's row is a small difference of large terms. So it is corrected by the other rows, each
weighted by the response itself. Near equilibrium that leaves only the square of the error.
"""

import math
from collections.abc import Callable

import numpy as np

from gpu_pnp.backends.base import HostArray, Launch, in_turn
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.system import System
from gpu_pnp.equations.vector import CURRENT, POTENTIAL, TERMINALS, Vector
from gpu_pnp.errors import SolverError
from gpu_pnp.grid.domain import Call
from gpu_pnp.solvers.convergence import ConvergenceTest, Patience
from gpu_pnp.solvers.krylov import KrylovSolver

_FORCING = 1e-3  # of each GMRES solve, which works in float32; also the largest error accepted
_PATIENCE = Patience(most=60, stalled=12)
_AT_ROUND_OFF = 4  # After this many solves without progress, the answer is as good as it gets.
_SMALLEST_PART = 1e-7  # of an admittance, that is still found to its own digits


class Response(KrylovSolver):
    """The impedance of the first terminal that `system` drives, about a steady `state`.

    A complex vector is a list of its real and its imaginary part.
    """

    def __init__(self, system: System, state: State) -> None:
        super().__init__(system, parts=2)
        self._state = state
        self.observer: Callable[[float], None] = lambda error: None

    def _measure(self, slot: int, response: list[Vector]) -> tuple[float, HostArray]:
        """Packs the preconditioned residual. Returns its size, and the terminals' rows of J."""
        largest, column = 0.0, np.zeros(len(response[0][TERMINALS]), complex)
        for part in range(2):
            in_turn(self._subtracting(response, part) + self._negating(response[1]) * (not part))()
            weighted = [self._weighted(each) for each in response]
            column -= 1j**part * self._rows[TERMINALS]
            column[slot] -= 1j**part * complex(*weighted)
            self._preconditioner.correct_current(self._rows)
            self._precondition()
            largest = max(largest, self._largest("gmres_pack", self._change, part, sign=1.0))
        return largest, column

    def _respond(self, slot: int, response: list[Vector]) -> tuple[HostArray, float]:
        """Finds `response`. Returns the terminals' rows, and the relative error of its own."""
        tolerance = self._system.problem.tolerances.response
        test, last = ConvergenceTest("the response", _PATIENCE), 0j
        while True:
            residual, column = self._measure(slot, response)
            self.observer(residual)
            own, size = complex(column[slot]), max(abs(column[slot]), 1e-300)
            shrunk = residual / test.error if residual < test.error / 2 else 1.0
            error = abs(own - last) * shrunk / size if test.iterations else math.inf
            allowed = tolerance * max(min(abs(own.real), abs(own.imag)) / size, _SMALLEST_PART)
            is_final = not residual or test.stalled + 1 >= _AT_ROUND_OFF * (1 + (shrunk < 1))
            if test.accepts(residual, _FORCING, 0 if is_final else error / allowed):
                return column, error if residual else 0.0
            test.require_progress()
            self._refine(response)
            last = own

    def _subtracting(self, vector: list[Vector], part: int) -> list[Launch]:
        """The real part is A real - B imaginary. It leaves the imaginary part negated."""
        launches = self._system.subtracting(vector[part], vector[1 - part], self._rows)
        return launches if part else [*self._negating(vector[1]), *launches]

    def _negating(self, vector: Vector) -> list[Launch]:
        return [self._domain.combining(field, (-1.0, field)) for field in vector.fields]

    def _weighted(self, response: Vector) -> float:
        """The equations are symmetric about an equilibrium, so the response is its own adjoint."""
        rows, coupled = self._rows, self._system.species.coupled
        calls = [Call("dot", {"x": response[s.block], "y": rows[s.block]}) for s in coupled]
        current = rows.get(CURRENT, rows[POTENTIAL])  # Without ions, it is all displacement.
        calls.append(Call("dot", {"x": response[POTENTIAL], "y": current}))
        return math.fsum(each[0] for each in self._domain.measure_all(calls))

    def _turning(self) -> list[Launch]:
        """Returns launches that unpack GMRES's vector into `_input`, times 1 - i."""
        real, imaginary = self._input
        launches = self._binding("gmres_unpack", real) + self._binding("gmres_unpack", imaginary, 1)
        for first, second in zip(real.fields, imaginary.fields, strict=True):
            launches.append(self._domain.combining(first, (1.0, first), (1.0, second)))
            launches.append(self._domain.combining(second, (2.0, second), (-1.0, first)))
        return launches

    def _refine(self, response: list[Vector]) -> None:
        product = self._turning()
        for part in (1, 0):
            product += [*self._subtracting(self._input, part), self._precondition]
            product += self._binding("gmres_pack", self._change, part, sign=-1.0)
        self._gmres.solve(in_turn(product), _FORCING)
        in_turn(self._turning())()
        for change, total in zip(self._input, response, strict=True):
            for name, field in change.items():
                self._domain.combine(total[name], (1.0, total[name]), (1.0, field))

    def _admittances(self, slot: int) -> tuple[HostArray, float]:
        with self._domain.work.borrow(4 * len(self._blocks)) as arrays:
            fields = iter(arrays)
            self._input = [Vector.of(self._blocks, fields) for _ in range(2)]
            response = [Vector.of(self._system.unknowns, fields) for _ in range(2)]
            for field in (*response[0].fields, *response[1].fields):
                field.fill(0)
            response[0][TERMINALS][slot] = 1.0
            return self._respond(slot, response)

    def impedance(self, omega: float) -> tuple[complex, float]:
        """Also returns its estimated error. The other terminals keep their potential or current."""
        system, at = self._system, Conditions(0.0, 1 / omega, self._state)
        assert system.terminals is not None
        slots = system.terminals.slots
        state = self._state.with_own_surfaces()
        for surface in system.problem.surfaces:
            surface.solve_for_sine_wave(state, at)
        with system.linearised(state, at, self.rows(at)) as point:
            self._preconditioner.refresh(point)
            with self._workspace(point):
                columns, errors = zip(*map(self._admittances, slots), strict=True)
        admittances = omega * self._domain.mesh.integral(np.array(columns).T[slots])
        if not np.linalg.det(admittances):
            raise SolverError(
                "no current answers the signal. Give another face or electrode a potential."
            )
        found = complex(np.linalg.inv(admittances)[0, 0])
        return found, abs(found) * max(errors)
