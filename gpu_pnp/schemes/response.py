"""The response of a steady state to a small sine wave on one terminal, as exp(i omega t).

With dt = 1 / omega, the Jacobian of a backward Euler step is A + B: A holds the flows, and B the
storage, Poisson's equation and the packing. The response x solves

    (A + i B) x = the terminal's ties

GMRES takes real and imaginary parts together, preconditioned by that step's own approximate inverse
of A + B. Where A and B are definite, (A + B)^-1 (A + i B) has its eigenvalues on the line from 1 to
i at any frequency. Turning the unknown by 1 - i makes that line symmetric about the real axis.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from gpu_pnp.backends.base import Array, HostArray, Launch, in_turn
from gpu_pnp.errors import Breakdown, SolverError
from gpu_pnp.grid.domain import Call
from gpu_pnp.linear.gmres import Gmres
from gpu_pnp.physics.carrier import Contact
from gpu_pnp.physics.fluxes import FrozenForces, connect_openings
from gpu_pnp.physics.jacobian import Jacobian
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State
from gpu_pnp.physics.transport import Forces, TimeStep
from gpu_pnp.schemes import norm
from gpu_pnp.schemes.coupled import CoupledSolver
from gpu_pnp.schemes.levels import PoreLevels
from gpu_pnp.schemes.preconditioner import BlockPreconditioner

_REDUCTION = 1e-3  # in one round; GMRES works in float32
_MOST_ROUNDS = 60
_ROUNDS_TO_STALL = 4
_LOOSEST = 1e-3


class Response:
    """Admittances about the steady `state`, which `solver` has found."""

    def __init__(self, problem: Problem, solver: CoupledSolver, state: State) -> None:
        solver.release_memory()
        self._problem, self._domain, self._state = problem, problem.domain, state
        self._jacobian = jacobian = Jacobian(problem, True, solver.margin)
        self._levels = PoreLevels(problem, jacobian, solver.ledger)
        self._preconditioner = BlockPreconditioner(problem, jacobian, self._levels)
        self._gmres, self._per_ion = (
            Gmres(problem.domain, 2 * jacobian.size),
            problem.domain.field(),
        )
        self.tolerance = min(
            1e5 * problem.criterion.rtol, _LOOSEST
        )  # of each part of the impedance
        self.cycles = 0  # of multigrid, so far
        self.on_round: Callable[[float], None] = lambda error: None

    def impedance(self, slot: int, omega: float) -> tuple[complex, float]:
        """Of a terminal, with its estimated error. The others keep their potential or current."""
        self._linearise(1 / omega)
        slots = [slot, *(each for each in self._problem.model.currents if each != slot)]
        columns, errors = zip(*map(self._admittances, slots), strict=True)
        admittances = omega * np.array(columns).T[slots]
        if not (np.isfinite(admittances).all() and np.linalg.det(admittances)):
            raise SolverError(
                "no current answers the signal. Give another face or electrode a potential."
            )
        found = complex(np.linalg.inv(admittances)[0, 0])
        return found, abs(found) * max(errors)

    def _linearise(self, dt: float) -> None:
        problem, jacobian, state = self._problem, self._jacobian, self._state
        forces, step = Forces(state.potential, state.crowding, 0.0), TimeStep(dt)
        for species, density in zip(problem.species, state.densities, strict=True):
            connect_openings(problem, species, density, FrozenForces(forces, 0.0), step)
        if problem.kinetics:
            jacobian.find_scales(state)
        jacobian.linearise(state, forces, [step] * len(problem.species), 0.0)
        jacobian.linearise_faces()
        if problem.model.crowded:
            with self._domain.work.borrow() as (unused,):
                jacobian.packing_residual(state, unused)
        self._levels.linearise(state, 0.0)
        self._preconditioner.refresh()
        self._weights = norm.weights(problem, jacobian, self._per_ion, 1.0)

    def _admittances(self, slot: int) -> tuple[HostArray, float]:
        """The total current at each terminal, times dt; and the relative error of this one's."""
        size = self._jacobian.size
        with self._domain.work.borrow(6 * size + 3) as arrays:
            self._solution, self._input = arrays[: 2 * size], arrays[2 * size : 4 * size]
            self._rows = self._jacobian.unknowns(arrays[4 * size : 5 * size])
            self._change, self._work = arrays[5 * size : 6 * size], arrays[6 * size :]
            self._current = self._work[2]
            for field in self._solution:
                field.fill(0)
            return self._iterate(slot)

    def _iterate(self, slot: int) -> tuple[HostArray, float]:
        domain, multiplying, unpacking = self._domain, self._multiplying(), self._unpacking()
        last, before, best, stalled = math.inf + 0j, math.inf, math.inf, 0
        for _ in range(_MOST_ROUNDS):
            residual, currents = self._measure(slot)
            self.on_round(residual)
            own = complex(currents[slot])
            shrunk = residual / before if residual < before / 2 else 1.0
            error = (
                abs(own - last) * shrunk / max(abs(own), 1e-300) if before < math.inf else math.inf
            )
            best, stalled = (residual, 0) if residual < best / 2 else (best, stalled + 1)
            # A part that is small beside the other is still wanted to its own digits.
            least = max(min(abs(own.real), abs(own.imag)) / max(abs(own), 1e-300), 1e-7)
            is_met = error <= self.tolerance * least and residual <= _LOOSEST
            if is_met or (stalled >= _ROUNDS_TO_STALL and best <= _LOOSEST) or not residual:
                return currents, error * bool(residual)
            if stalled > 3 * _ROUNDS_TO_STALL:
                break
            last, before = own, residual
            self.cycles += (
                2 * self._preconditioner.cycles * self._gmres.solve(multiplying, _REDUCTION)
            )
            unpacking()
            for total, change in zip(self._solution, self._input, strict=True):
                domain.combine(total, (1.0, total), (1.0, change))
        raise Breakdown(f"the response stalled at errors of {best:.1e} of the signal.")

    def _halves(self, fields: Sequence[Array]) -> tuple[Sequence[Array], Sequence[Array]]:
        return fields[: self._jacobian.size], fields[self._jacobian.size :]

    def _unpacking(self) -> Launch:
        """GMRES's vector, turned, into `_input`."""
        domain, parts = (
            self._domain,
            norm.packing(self._input, 2 * self._weights, self._gmres.parts),
        )
        launches = [domain.bind("gmres_unpack", **each) for each in parts]
        for real, imaginary in zip(*self._halves(self._input), strict=True):
            launches.append(domain.combining(real, (1.0, real), (1.0, imaginary)))
            launches.append(domain.combining(imaginary, (2.0, imaginary), (-1.0, real)))
        return in_turn(launches)

    def _subtracting(self, part: int, driven: int | None) -> list[Launch]:
        """The real (0) or imaginary (1) part of the rows: the terminal's ties - (A + i B) input.

        The imaginary part must come first, since the real one changes the input's sign.
        """
        domain, jacobian, rows, current = self._domain, self._jacobian, self._rows, self._current
        halves, launches = self._halves(self._input), []
        flowing, stored = jacobian.unknowns(halves[part]), jacobian.unknowns(halves[1 - part])
        if part == 0:
            launches += [domain.combining(field, (-1.0, field)) for field in halves[1]]
        launches.append(partial(rows.potential.fill, 0))
        terminal = None if driven is None else self._problem.poisson.terminals[driven]
        conducting = terminal if part == 0 else None
        if terminal and part == 1:
            launches.append(partial(terminal.add_to, rows.potential, terminal.conductance))
        launches += [
            jacobian.subtracting_field(stored.potential, rows.potential, rows.potential),
            partial(self._levels.take_rows_of, stored.ions, rows.potential, flowing, conducting),
            domain.combining(current, (1.0, rows.potential)),
        ]
        if self._problem.model.crowded:
            launches.append(domain.multiplying(rows.crowding, jacobian.vacant, stored.crowding))
        for carrier, ion, row in zip(jacobian.carriers, stored.ions, rows.ions, strict=True):
            launches.append(domain.multiplying(row, carrier.amount, ion, scale=-1.0))
            for reservoir, _, ties, grip in carrier.contacts if part == 0 else ():
                if reservoir.terminal is terminal:
                    pull = carrier.valence * ties * grip
                    launches.append(partial(terminal.add_to, row, pull))
                    launches.append(partial(terminal.add_to, current, pull, carrier.valence))
        for channel in jacobian.channels:
            if conducting and channel.terminal is conducting:
                launches += channel.adding(
                    channel.potential_slope, jacobian.reacting(rows.ions), current, -1.0
                )
        launches += jacobian.subtracting_transport(flowing, rows, current, stores=False)
        return launches + jacobian.subtracting_ions(stored.ions, rows)

    def _preconditioning(self, part: int, sign: float) -> tuple[Launch, list[Call]]:
        """From the rows to `_change`, and from there into that part of GMRES's vector."""
        preconditioner, change = self._preconditioner, self._jacobian.unknowns(self._change)
        current = self._current if preconditioner.conducts else None
        parts = norm.packing(self._change, self._weights, self._halves(self._gmres.parts)[part])
        solving = in_turn(preconditioner.solving(self._rows, current, change, self._work))
        return solving, [Call("gmres_pack", each | {"sign": sign}) for each in parts]

    def _multiplying(self) -> Launch:
        launches = [self._unpacking()]
        for part in (1, 0):
            solving, packs = self._preconditioning(part, -1.0)
            launches += [*self._subtracting(part, None), solving]
            launches += [self._domain.bind(each.kernel, **each.arguments) for each in packs]
        return in_turn(launches)

    def _measure(self, slot: int) -> tuple[float, HostArray]:
        """Leaves the preconditioned residual in GMRES's vector. Returns its size, and the currents.

        At the driven terminal a current is a small difference of large terms. So it is taken from
        the others, and corrected by the residual times the solution. Near equilibrium the equations
        are symmetric, and that leaves only the square of the solution's error.
        """
        domain, largest, correction = self._domain, 0.0, 0j
        for field, total in zip(self._input, self._solution, strict=True):
            domain.combine(field, (1.0, total))
        for part in (1, 0):
            in_turn(self._subtracting(part, slot))()
            real, imaginary = map(self._weighted_residual, self._halves(self._solution))
            correction += 1j**part * (
                domain.statistics(self._current).total - real - 1j * imaginary
            )
            self._levels.correct_current(self._current, self._rows)
            solving, packs = self._preconditioning(part, 1.0)
            solving()
            self.cycles += self._preconditioner.cycles
            largest = max(largest, *(each[0] for each in domain.measure_all(packs)))
        real_part, imaginary_part = map(self._drawn, self._halves(self._solution))
        currents = real_part + 1j * imaginary_part
        currents[slot] = correction - np.delete(currents, slot).sum()
        return largest, domain.mesh.integral(1.0) * currents

    def _weighted_residual(self, fields: Sequence[Array]) -> float:
        change = self._jacobian.unknowns(fields)
        pairs = [(change.potential, self._current), *zip(change.ions, self._rows.ions, strict=True)]
        calls = [Call("dot", {"x": x, "y": y}) for x, y in pairs]
        return math.fsum(each[0] for each in self._domain.measure_all(calls))

    def _drawn(self, fields: Sequence[Array]) -> HostArray:
        """What a real change draws through each terminal that keeps its potential, times dt."""
        change, terminals = self._jacobian.unknowns(fields), self._problem.poisson.terminals
        found, (charge, conducted, unused) = np.zeros(len(terminals), complex), self._work
        for slot, terminal in enumerate(terminals):
            if terminal.is_held or any(c.reservoir.terminal is terminal for c in self._contacts):
                charge.fill(0)
                conducted.fill(0)
                terminal.add_to(charge, terminal.conductance, -1.0, change.potential)
                for carrier, ion in zip(self._jacobian.carriers, change.ions, strict=True):
                    carrier.drain_through(terminal, ion, change, unused, conducted)
                for channel in (
                    each for each in self._jacobian.channels if each.terminal is terminal
                ):
                    in_turn(
                        channel.changing(
                            self._jacobian.reacting(change.ions), change.potential, unused
                        )
                    )()
                    self._domain.combine(
                        conducted, (1.0, conducted), (-1.0 * channel.law.electrons, unused)
                    )
                totals = [self._domain.statistics(each).total for each in (conducted, charge)]
                found[slot] = complex(*totals)
        return found

    @property
    def _contacts(self) -> list[Contact]:
        return [each for carrier in self._jacobian.carriers for each in carrier.contacts]
