"""Solves the linearised system by LU factors. That is quickest on a line, and on a small plane.

The cells' rows make the matrix, with two changes that only guard against rounding:

  - In time, the continuity of the current replaces the row of each cell's largest carrier.
  - In a sealed pore, one cell's unknowns are held, and the rows of the whole pore then set them.

Those unknowns and the terminals' potentials are eliminated by bordering. Factors serve for as long
as Newton's method converges quickly with them.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.faults import CaseError
from gpu_pnp.equations.equation import LONGEST_STEP, Linearisation
from gpu_pnp.equations.pores import CONTENTS, GAUSS
from gpu_pnp.equations.reacting_pores import REACTING
from gpu_pnp.equations.state import Conditions
from gpu_pnp.equations.system import System
from gpu_pnp.equations.vector import CURRENT, POTENTIAL, TERMINALS, Block, Vector
from gpu_pnp.errors import Breakdown
from gpu_pnp.grid.domain import Call
from gpu_pnp.linear.factors import factors_for
from gpu_pnp.solvers.assembly import Assembly, has_wide_rows

_EMPTY = 1e-280  # A row or a diagonal entry below this belongs to a cell that lacks its unknown.
_FAR = 0.3  # in kT. After a longer way, old factors cannot even tell the size of the error.
_MOST_UNKNOWNS = {1: 2_000_000, 2: 300_000, 3: 30_000}  # Their factors take up to a few GB.
_AUTO_ON_A_LINE, _AUTO_ON_A_PLANE, _AUTO_PORES = 100_000, 4000, 4  # the most that `auto` takes
_MOST_ROUNDING = 1e-3  # that a pore's rows may be left out with, as a share of a Newton step


class _Held(NamedTuple):
    """One unknown of a sealed pore that is held in one cell, and the row that sets it instead."""

    unknown: int
    pore: int
    table: str
    place: tuple[int, ...]


def _inverse(matrix: HostArray) -> HostArray:
    """Returns that of a small matrix. An unknown with an empty row is left alone."""
    if matrix.size <= 1:
        return np.asarray(1 / np.where(matrix == 0, np.inf, matrix))
    rows = np.maximum(abs(matrix).max(axis=1, keepdims=True, initial=0.0), _EMPTY)
    scaled = matrix / rows
    is_empty = np.diag(~scaled.any(axis=1))
    try:
        return np.asarray(np.linalg.inv(scaled + is_empty) * ~np.diag(is_empty) / rows.T)
    except np.linalg.LinAlgError:
        raise Breakdown("the equations of the pores or the terminals are singular.") from None


def takes_direct_solves(system: System) -> bool:
    """Returns whether the case asks for them, or `auto` expects them to be quicker."""
    problem, domain = system.problem, system.domain
    asked, fields = problem.model.settings.preconditioner, sum(not b.shape for b in system.unknowns)
    axes, unknowns = sum(count > 1 for count in domain.cells), fields * domain.total_cells
    if asked == "direct" and system.pores.has_background:
        fault = "direct needs a face or an electrode with a potential. Use auto."
        raise CaseError([("solver.preconditioner", fault)])
    if asked == "direct" and unknowns > (most := _MOST_UNKNOWNS[max(axes, 1)]):
        fault = f"direct takes at most {most:,} unknowns in {axes}D, but these are {unknowns:,}."
        raise CaseError([("solver.preconditioner", f"{fault} Use auto.")])
    if asked != "auto" or system.pores.has_background:
        return asked == "direct" and fields > 0
    # On a plane it gains only where multigrid has to solve an electrode's species together.
    is_stiff = axes == 2 and problem.model.faradaic_terminals and not has_wide_rows(problem)
    most = _AUTO_ON_A_LINE if axes <= 1 else _AUTO_ON_A_PLANE if is_stiff else 0
    return 0 < unknowns <= most and problem.pores.count <= _AUTO_PORES


class DirectSolver:
    """A `LinearSolver`. Set `tolerance` to that of the nonlinear solve, in kT."""

    def __init__(self, system: System) -> None:
        self._system, self._domain, self._problem = system, system.domain, system.problem
        self._assembly = assembly = Assembly(system)
        self._count, self._pattern = len(assembly.names), assembly.pattern
        self._factors = factors_for(assembly.pattern, self._count)
        self._cells, self._unknowns = np.arange(self._pattern.size), np.arange(self._count)[:, None]
        coupled = system.species.coupled
        self._carried = np.array([abs(s.valence) * system.species.moves_potential for s in coupled])
        self._species = [self._unknown_of(n) for n in range(len(coupled))]
        self._unused = self._domain.field(np.float32)
        self._held = self._held_unknowns()
        self._at: Conditions | None = None
        self._moved = self._last_step = math.inf  # in kT, since the factors were found
        self._impedances = np.zeros((0, 0))
        self.cycles, self.tolerance = 0, 0.0  # A solve with the factors counts as a cycle.

    def _held_unknowns(self) -> list[_Held]:
        system, found = self._system, []
        rows, tables = system.pores, {each.name for each in system.rows}
        for pore in range(len(rows.counted))[-self._problem.pores.count :]:
            found += [
                _Held(self._unknown_of(n), pore, CONTENTS, (n, pore))
                for n in np.flatnonzero(rows.confined[:, pore]).tolist()
            ]
            if REACTING in tables and rows.sealed[rows.reacts, pore].any():
                found += [
                    _Held(self._unknown_of(n), pore, REACTING, (row, pore))
                    for row, n in enumerate(np.flatnonzero(rows.reacts).tolist())
                ]
            if GAUSS in tables and rows.counted[pore]:
                found.append(_Held(self._assembly.names.index(POTENTIAL), pore, GAUSS, (pore,)))
        return found

    def _unknown_of(self, coupled: int) -> int:
        return self._assembly.names.index(self._system.species.coupled[coupled].block)

    def rows(self, at: Conditions) -> Sequence[Block]:
        rows = self._system.rows if self._needs_sums(at) else self._system.unknowns
        return [*rows, *[Block(CURRENT)] * bool(self._carried.any() and not at.is_steady)]

    def _needs_sums(self, at: Conditions) -> bool:
        """In a step of moderate length, the cells' own rows may have digits enough for a pore."""
        if at.is_steady or self._problem.pores.count > 1 or not self._held:
            return bool(self._held)
        drift, fastest = self._drift, max(each.fastest for each in self._problem.species)
        stiffness = at.dt * fastest * self._domain.mesh.stiffest
        allowed = max(0.01 * self.tolerance, self._problem.tolerances.newton)
        return bool(drift > allowed or drift * stiffness > _MOST_ROUNDING)

    @cached_property
    def _drift(self) -> float:
        """How far the rounding of its charge shifts the potential of a single pore, in kT."""
        problem = self._problem
        layers = sum(each.capacitance for each in problem.surfaces if each.is_held)
        gap = problem.electrostatics.least_kappa * problem.geometry.fluid_volume
        screening = float(problem.valences**2 @ self._system.ledger.initial[:, 0])
        capacitance = layers + gap / max(problem.mesh.size) ** 2
        return float(self._domain.epsilon * (1 + screening / capacitance))

    def forget(self) -> None:
        self._at = None

    # ---- The factors

    def _factorise(self) -> None:
        point, cells, unknowns = self._point, self._cells, self._unknowns
        self._at, self._moved, self._last_step = None, 0.0, math.inf
        self._has_current, colours = CURRENT in point.residual, self._pattern.colours
        products = self._assembly.products(self._has_current)
        diagonal = abs(products[colours, unknowns, unknowns, cells])
        self._replaced = cells[:0], cells[:0]
        if self._has_current:
            carriers = self._carried[:, None] * diagonal[self._species]
            has_any = carriers.max(axis=0) > _EMPTY
            self._replaced = (
                np.take(self._species, carriers.argmax(axis=0))[has_any],
                cells[has_any],
            )
        products = self._selected(products)
        is_held = diagonal <= _EMPTY
        self._holds = self._held * any(each.name in point.residual for each in self._sums)
        places = self._places_to_hold(diagonal)
        is_held[places] = True
        sizes = abs(products).max(axis=(0, 1))
        if not math.isfinite(sizes.max()):
            raise Breakdown("the nonlinear iteration overflowed or met a NaN.")
        self._scales = ~is_held / np.maximum(sizes, _EMPTY)
        products *= -self._scales
        held, where = np.nonzero(is_held)
        products[colours[where], held, held, where] = 1.0
        rows, columns = self._pattern.rows, self._pattern.columns
        self._factors.factorise(products[colours[columns], :, :, rows].swapaxes(1, 2))
        self._densities = self._densities_now()
        self._border(places)
        self._at = point.at

    @property
    def _sums(self) -> list[Block]:
        return self._system.rows[len(self._system.unknowns) :]

    def _selected(self, rows: HostArray) -> HostArray:
        """Returns one row for each unknown. It may overwrite `rows`."""
        unknowns, cells = self._replaced
        rows[..., unknowns, cells] = rows[..., -1, cells]
        return rows[..., :-1, :]

    def _densities_now(self) -> HostArray:
        reacting = Vector({each.block: each.density for each in self._system.species.reacting})
        return np.maximum(self._assembly.stacked(reacting)[:-1], _EMPTY) if reacting else np.ones(1)

    def _places_to_hold(self, diagonal: HostArray) -> tuple[list[int], list[int]]:
        """Each pore's is the cell in which its scarcest species is best connected."""
        pores, cells = self._problem.pores, {}
        labels = self._assembly.read(pores.labels) if pores.count > 1 and self._holds else 0
        for pore in {each.pore for each in self._holds}:
            own = diagonal[[each.unknown for each in self._holds if each.pore == pore]]
            own = own * (labels == pore)
            most = own.max(axis=1, keepdims=True)
            shares = np.where(most > _EMPTY, own / np.maximum(most, _EMPTY), labels == pore)
            cells[pore] = int(shares.min(axis=0).argmax())
        return [each.unknown for each in self._holds], [cells[each.pore] for each in self._holds]

    def _solved(self, sides: HostArray) -> HostArray:
        """Takes scaled right sides, by unknown and cell. Returns the answers likewise."""
        found = self._factors.solve(sides.swapaxes(1, 2).reshape(len(sides), -1))
        return found.reshape(len(sides), -1, self._count).swapaxes(1, 2)

    def _border(self, places: tuple[list[int], list[int]]) -> None:
        """Finds the response to each held unknown and each terminal, and their rows of J."""
        system, count = self._system, len(self._holds)
        driven = None if self._point.at.holds_terminals else system.terminals
        self._slots = driven.slots if driven else []
        self._tables = self._sums * bool(count)
        self._tables += driven.unknowns if driven else []
        if not self._tables:
            return
        sides = np.zeros((count + len(self._slots), self._count, self._pattern.size))
        rises = np.zeros((len(sides), len(self._problem.terminals)))
        sides[np.arange(count), *places] = rises[np.arange(count, len(sides)), self._slots] = 1.0
        for side, rise in zip(sides[count:], rises[count:], strict=True):
            self._table_rows(side, rise)
            side[...] = self._selected(self._assembly.last_rows()) * self._scales
        responses = self._solved(sides)
        slopes = -np.array(
            [self._table_rows(*each) for each in zip(responses, rises, strict=True)]
        ).T
        self._mending = _inverse(slopes[:count, :count])
        following = self._mending @ slopes[:count, count:]
        responses[count:] -= np.tensordot(following.T, responses[:count], 1)
        self._responses, self._coupling = responses.reshape(len(sides), -1), slopes[count:, :count]
        admittances = slopes[count:, count:] - self._coupling @ following
        if driven:  # A terminal with no admittance keeps its potential.
            is_known = abs(np.diag(admittances)) > driven.noise[self._slots]
            self._impedances = _inverse(admittances * np.outer(is_known, is_known))

    def _picked(self, rows: Vector) -> HostArray:
        found = [rows[each.table][each.place] for each in self._holds]
        return np.array([*found, *(rows[TERMINALS][slot] for slot in self._slots)])

    def _table_rows(self, change: HostArray, rises: HostArray) -> HostArray:
        given = rises if self._slots else None
        return self._picked(
            self._assembly.table_rows(change, given, self._has_current, self._tables)
        )

    @property
    def uncertainties(self) -> HostArray:
        """How far round-off leaves each terminal's potential open, in kT."""
        assert self._system.terminals is not None
        return self._system.terminals.uncertainties(self._impedances)

    # ---- A Newton step

    def _find_step(self) -> None:
        point, count, shape = self._point, len(self._holds), (self._count, -1)
        step = self._solved((self._selected(self._residual.copy()) * self._scales)[None])[0]
        # The factors know a reacting species' change as a share of the c that it had then.
        ratios = self._densities / self._densities_now() if self._moved else 1.0
        self._rises, self.cycles = np.zeros(len(self._problem.terminals)), self.cycles + 1
        if self._tables:
            left = self._picked(point.residual) + self._table_rows(step * ratios, self._rises)
            amounts = self._mending @ left[:count]
            if terminals := self._slots and self._system.terminals:
                left = left[count:] - self._coupling @ amounts
                rises = self._impedances @ terminals.resolved(left)
                # A long way is gone in stages, so that the fields can keep up.
                rises *= LONGEST_STEP / max(abs(rises).max() / point.unit, LONGEST_STEP)
                self._rises[self._slots], amounts = rises, np.append(amounts, rises)
            step = step + (amounts @ self._responses).reshape(shape)
        step = step * ratios
        if not math.isfinite(step.sum()):
            raise Breakdown("the nonlinear iteration overflowed or met a NaN.")
        self._assembly.load(step)
        largest = max(each[0] for each in self._measure())
        self._size = max(largest, abs(self._rises).max(initial=0.0) / point.unit)

    def _raise_round_off(self, point: Linearisation) -> None:
        """A pore's charge that has to be measured is known only to its rounding."""
        potential = self._assembly.names.index(POTENTIAL)
        measured = self._system.pores.measured_charge
        responses = self._responses[: len(self._holds)].reshape(len(self._holds), self._count, -1)
        for column, each in zip(self._mending.T, self._holds, strict=True):
            if each.table == GAUSS and measured[each.pore]:
                compliance = abs(column @ responses[:, potential]).max()
                noise = self._problem.tolerances.cell_rounding * measured[each.pore] * compliance
                point.round_off = max(point.round_off, float(noise))

    @contextmanager
    def prepare(self, point: Linearisation) -> Iterator[Vector]:
        self._point, change = point, self._assembly.change
        self._residual = self._assembly.stacked(point.residual)
        if point.at is not self._at or self._moved > _FAR:
            self._factorise()
        if GAUSS in point.residual and self._holds:
            self._raise_round_off(point)
        with self._domain.work.borrow() as (spare,):
            weights = self._system.weights(point, spare)
            given = {"part": self._unused, "sign": 1.0}
            self._measure = partial(
                self._problem.replays.measure,
                (self, *weights.values()),
                lambda: [
                    Call("gmres_pack", given | {"x": change[name], "a": a, "b": b})
                    for name, (a, b) in weights.items()
                ],
            )
            self._find_step()
            point.error = max(point.error, self._size)
            yield change

    def solve(self, forcing: float, step: Vector) -> float:
        if 2 * self._size > forcing * self._last_step:  # The old factors would leave too much.
            self._factorise()
            self._find_step()
        for name, field in self._assembly.change.items():
            step[name][...] = field
        if TERMINALS in step:
            step[TERMINALS][...] = self._rises
        self._moved, self._last_step = self._moved + self._size, self._size
        return self._size
