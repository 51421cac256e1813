"""One Newton step on the coupled equations, by left-preconditioned GMRES.

The preconditioned residual is an estimate of the error itself, in kT. The plain one would weigh the
equations of two cells by as much as (h / Debye length)^2.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from gpu_pnp.backends.base import Launch, in_turn
from gpu_pnp.grid.domain import Call
from gpu_pnp.linear.gmres import Gmres
from gpu_pnp.physics.jacobian import Jacobian
from gpu_pnp.physics.ledger import Ledger
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State
from gpu_pnp.physics.transport import Forces, TimeStep
from gpu_pnp.schemes import norm
from gpu_pnp.schemes.chemistry import Chemistry
from gpu_pnp.schemes.levels import PoreLevels
from gpu_pnp.schemes.preconditioner import BlockPreconditioner

_LONGEST_STEP = 20.0  # in kT
_LOOSEST, _TIGHTEST = 0.03, 1e-4  # reductions that a step asks of GMRES
_ROUNDINGS = 16
_DEEPEST_FALL = 0.9  # of a reacting species, which may well be used up
_FAINT = 1e-3  # in kT
_LARGE_POTENTIAL = 100.0  # in kT; beyond it, changes of psi are judged against its size


class Errors(NamedTuple):
    """The largest change that each residual asks for, in kT."""

    whole: float  # all of them together, through the preconditioner
    poisson: float
    gauss: float
    packing: float
    round_off: float  # what rounding alone leaves of those
    fullest: float  # the largest packing itself
    signal: float  # the size of psi, kept between _FAINT and 1

    @property
    def largest(self) -> float:
        return max(self.whole, self.poisson, self.gauss, self.packing)


class Newton:
    """J change = -residual. Volumes count as larger by the share `margin`."""

    def __init__(
        self, problem: Problem, ledger: Ledger, moves_potential: bool, margin: float
    ) -> None:
        self._problem, self._domain, self._margin = problem, problem.domain, margin
        self._jacobian = jacobian = Jacobian(problem, moves_potential, margin)
        self._levels = PoreLevels(problem, jacobian, ledger)
        self._preconditioner = BlockPreconditioner(problem, jacobian, self._levels)
        self.chemistry: Chemistry | None = None
        if problem.kinetics and self._levels.reacting:
            self.chemistry = Chemistry(problem, problem.kinetics, jacobian, self._levels.reacting)
        self._gmres = Gmres(problem.domain, jacobian.size)
        self._unit = 1.0  # of psi, in kT
        self.carriers = [each.species.index for each in jacobian.carriers]
        self._has_loose_wall = any(each.species.loose_walls for each in jacobian.carriers)
        self.cycles = 0  # of multigrid, so far

    @contextmanager
    def linearised(
        self, start: State, state: State, forces: Forces, steps: Sequence[TimeStep], error: float
    ) -> Iterator[Errors]:
        """About a state that a transport solve with these forces has just left.

        `error` is the last round's. `advance` may be called once, inside.
        """
        jacobian, size = self._jacobian, self._jacobian.size
        # A reservoir without a potential can leave a steady level all but free. Holding it in
        # proportion to the error keeps it from straying, as in Levenberg and Marquardt's method.
        self._may_stray = self._has_loose_wall and not all(step.is_timed for step in steps)
        restrains = self._may_stray and self._problem.model.grounded
        jacobian.linearise(state, forces, steps, restrains * min(max(error, _TIGHTEST), 1.0))
        # Few are held at first, since the residual borrows more of its own.
        work, conducts = self._domain.work, self._preconditioner.conducts
        with self._problem.transport.idle(), work.borrow(size + conducts) as first:
            self._rows = jacobian.unknowns(first[:size])
            self._current = first[-1] if conducts else None
            errors = self._residual_errors(start, state, forces.time)
            rest = size + self._preconditioner.work_arrays - conducts
            with work.borrow(1 + rest) as (self._per_ion, *second):
                self._fields, self._work = second[:size], second[size:] + first[size:]
                self._change = jacobian.unknowns(self._fields)
                self._used_up = first[:size] + self._work  # by the time the step is taken
                yield errors._replace(whole=self._first_change())

    def _residual_errors(self, start: State, state: State, time: float) -> Errors:
        domain, jacobian, rows = self._domain, self._jacobian, self._rows
        preconditioner, fullest, packing = self._preconditioner, 0.0, 0.0
        if self._problem.model.crowded:
            fullest, packing = jacobian.packing_residual(state, rows.crowding)
        extent = domain.statistics(state.potential)
        size = max(extent.most, -extent.least)
        self._unit = max(size / _LARGE_POTENTIAL, 1.0)
        net = self._levels.linearise(state, time)
        jacobian.residual(start, state, time, net, rows, self._current)
        preconditioner.refresh()
        if self._current is not None:
            self._levels.correct_current(self._current, rows)
        poisson, gauss = 0.0, self._levels.error
        if jacobian.moves_potential:
            operator = preconditioner.screened.operator.arguments
            (poisson,) = domain.measure("largest_correction", **operator, residual=rows.potential)
        energy = abs(self._problem.valences).max() * min(size, _LARGE_POTENTIAL)
        round_off = _ROUNDINGS * max(domain.epsilon * (1 + float(energy)), self._levels.round_off)
        return Errors(
            0.0,
            poisson / self._unit,
            gauss / self._unit,
            packing,
            round_off,
            fullest,
            min(max(size, _FAINT), 1.0),
        )

    def _first_change(self) -> float:
        """The preconditioned residual, as GMRES's right side. Returns its largest entry."""
        jacobian, rows, preconditioner = self._jacobian, self._rows, self._preconditioner
        self._precondition = in_turn(
            preconditioner.solving(rows, self._current, self._change, self._work)
        )
        self._precondition()
        self.cycles += preconditioner.cycles
        weights = norm.weights(self._problem, jacobian, self._per_ion, self._unit)
        self._parts = norm.packing(self._fields, weights, self._gmres.parts)
        return self._largest([Call("gmres_pack", each | {"sign": 1.0}) for each in self._parts])

    def reacting_excess(self, tolerance: float) -> float:
        """See `Chemistry.excess`. It is asked inside `linearised`, before `advance`."""
        return self.chemistry.excess(self._change, tolerance) if self.chemistry else 0.0

    def _largest(self, calls: list[Call]) -> float:
        return max(each[0] for each in self._domain.measure_all(calls))

    def _multiplying(self) -> Launch:
        """GMRES's vector times the Jacobian, and then the preconditioner."""
        domain, jacobian, change, rows = self._domain, self._jacobian, self._change, self._rows
        launches = [domain.bind("gmres_unpack", **each) for each in self._parts]
        if jacobian.moves_potential:
            launches += [
                partial(rows.potential.fill, 0),
                jacobian.subtracting_field(change.potential, rows.potential, rows.potential),
            ]
        launches.append(partial(self._levels.take_rows_of, change.ions, rows.potential, change))
        if self._current is not None:
            launches.append(domain.combining(self._current, (jacobian.storage, rows.potential)))
        if self._problem.model.crowded:
            launches.append(domain.multiplying(rows.crowding, jacobian.vacant, change.crowding))
        launches += jacobian.subtracting_transport(change, rows, self._current, from_zero=True)
        launches += jacobian.subtracting_ions(change.ions, rows)
        launches.append(self._precondition)
        launches += [domain.bind("gmres_pack", **each, sign=-1.0) for each in self._parts]
        return in_turn(launches)

    def advance(self, state: State, error: float, aim: float) -> float:
        """Takes the step, damped where it is long. Returns its full size."""
        # Newton's step leaves about the square of the error, so solving further is wasted.
        reduction = min(max(error, 0.3 * aim / error, _TIGHTEST), _LOOSEST)
        if self.chemistry:  # a product's leap from nothing must not hide all else
            reduction = max(reduction / max(error, 1), _TIGHTEST)
        iterations = self._gmres.solve(
            self._multiplying(), _TIGHTEST if self._may_stray else reduction
        )
        self.cycles += iterations * self._preconditioner.cycles
        size = self._largest([Call("gmres_unpack", each) for each in self._parts])
        self._move(state)
        if self._problem.model.crowded:
            self._fill_cells(state)
        return size

    def _move(self, state: State) -> None:
        domain, change, (local, kept) = self._domain, self._change, self._used_up[:2]
        pairs = list(zip(self._jacobian.carriers, change.ions, strict=True))
        moves = self._jacobian.moves_potential
        local.fill(0)
        for carrier, ion in pairs:
            domain.multiplying(local, carrier.density, ion, local, carrier.valence * moves)()
        domain.combine(kept, *[(each.valence**2 * moves, each.density) for each, _ in pairs])
        (longest,) = domain.measure(
            "damp_local", gain=local, screening=kept, potential=change.potential
        )
        share = _LONGEST_STEP / max(longest / self._unit, _LONGEST_STEP)
        if moves:
            domain.combine(change.potential, (1.0, change.potential), (-1.0, local), (1.0, kept))
        if self.chemistry:
            share = min(share, self.chemistry.trusted_share(change, local))
        if moves:
            domain.combine(state.potential, (1.0, state.potential), (share, change.potential))
        if self._problem.model.crowded:
            domain.combine(state.crowding, (1.0, state.crowding), (share, change.crowding))
        for carrier, ion in pairs:
            domain.launch(
                "change_density",
                density=state.densities[carrier.species.index],
                change=ion,
                valence=carrier.valence,
                local=local,
                kept=kept,
                share=share,
                deepest=_DEEPEST_FALL * carrier.species.reacts,
            )

    def _fill_cells(self, state: State) -> None:
        """Scales ions and solvent alike to fill each cell, which leaves c exp(S) as it is."""
        domain, (packed, inverse, vacant) = self._domain, self._used_up[:3]
        self._problem.packing(state, packed, self._margin)
        domain.launch(
            "packing_mismatch",
            packed=packed,
            mobile=packed,
            crowding=state.crowding,
            mismatch=packed,
            inverse=inverse,
            vacant=vacant,
        )
        domain.combine(state.crowding, (1.0, state.crowding), (-1.0, packed))
        for index in self.carriers:
            domain.multiplying(state.densities[index], state.densities[index], inverse)()
