"""A face, an electrode or a solid that has nodes, as the cells and the pores see it.

`nodes.py` has the equations. A node's contents count with those of its cell. Of its charge, a part
leaks to the metal behind it, or on a solid to the cells around it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, HostArray, Launch, in_turn
from gpu_pnp.case.model import Model
from gpu_pnp.case.samplers import Sampler
from gpu_pnp.equations.boundaries import Terminal, WallTerminal
from gpu_pnp.equations.coefficients import GridSpecies
from gpu_pnp.equations.contacts import Contact
from gpu_pnp.equations.nodes import CellList, Mode, Nodes, SparseRows
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.surface_chemistry import SurfaceChemistry
from gpu_pnp.equations.tolerances import Tolerances
from gpu_pnp.equations.vector import CROWDING, POTENTIAL, TERMINALS, Vector
from gpu_pnp.grid.charged_surface import Shares, on_pieces
from gpu_pnp.grid.domain import Call
from gpu_pnp.grid.fixed_charge import FixedCharge
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.permittivity import Permittivity
from gpu_pnp.grid.replays import Replays

# A diffuse layer expels co-ions from two Debye lengths of fluid. A node with less fluid than that
# would be unstable, so it is given at least this many, which leaves room for the salt to thin.
_LEAST_DEPTH = 6.0
_ROUNDING, _OVERDRAWN = 1e-14, 1e-2  # How far below zero a surface species and an ion may start.
_NO_RATE = -1e4  # the logarithm of a constant of zero


@dataclass(frozen=True)
class Surroundings:
    """What all the surfaces of a problem are built on."""

    geometry: Geometry
    permittivity: Permittivity
    fixed_charge: FixedCharge
    terminals: Sequence[Terminal]
    species: Sequence[GridSpecies]
    tolerances: Tolerances
    replays: Replays
    labels: int  # the length of a table by pore


class Surface(SurfaceChemistry):
    """That chemistry laid out on a contact's nodes. The last axis of a table is the pore."""

    def __init__(self, model: Model, place: int, contact: Contact, around: Surroundings) -> None:
        super().__init__(model, place)
        self._geometry, self._domain = around.geometry, around.geometry.domain
        self._around, self.contact, labels = around, contact, around.labels
        self.terminal = around.terminals[place] if place < len(around.terminals) else None
        self.ions = [around.species[n] for n in self.members[: self.layout.ions]]
        self.nodes = Nodes(self._domain, self.layout, contact.cells, contact.pores, labels)
        every, ones = np.arange(self.nodes.count), np.ones(self.nodes.count)
        self._beside = SparseRows(self._domain, every.size, every, contact.cells, ones)
        self._sensing = SparseRows(
            self._domain, every.size, every, contact.cells, -ones * self.is_held
        )
        self._sharing: tuple[SparseRows, CellList, Array, Array] | None = None
        self._arguments = self._fixed_arguments()
        self._no_potential = self._domain.backend.zeros((1, 1, 1), self._domain.real)
        in_layer = ones if self.body.layer.is_diffuse else contact.outer
        self._reaches = self._domain.backend.upload(self.steepest * np.array([ones, in_layer]))
        self.constants = np.reshape(
            [self.mean_of(k) for law in self.laws for k in (law.forward, law.backward)],
            (self.layout.reactions, 2, self.nodes.count),
        )
        self._inputs = self.nodes.table(2 * self.layout.inputs)
        self.change = self.nodes.table(self.layout.linear)  # of the outputs, in the last product
        self.slopes = np.zeros((self.layout.linear, self.layout.inputs, labels))
        first, self._linear = self.layout.unknowns, range(self.layout.linear)
        self._outputs = range(first, first + self.layout.outputs)
        self._time: float | None = None
        self._is_timed = any(each.timed for each in self._samplers)
        self.capacitance = 0.0  # of a thin layer for small signals, in the mesh's unit volume
        self._inner = contact.inner
        self._lent = self._spare = np.zeros(contact.cells.size)
        self._reference: HostArray = np.zeros((len(self.ions), contact.cells.size))

    # ---- Set-up

    def _share_charge(self, shares: Shares, strength: float) -> None:
        """A solid's charge goes to the cells around it, as far as those resolve the Debye length.

        A node feels psi where its charge goes. That keeps the energy law, and is of second order.
        """
        domain, contact, geometry = self._domain, self.contact, self._geometry
        count, cells, measures = contact.cells.size, contact.cells, geometry.measures

        def resolved(cells: HostArray) -> HostArray:
            half = measures.widths(cells).min(axis=0) / 2
            return np.asarray(1 / (1 + half**2 * strength / self._around.permittivity.at(cells)))

        charges, kept = domain.field(), resolved(cells)
        self.mark(contact.area, charges)
        domain.exchange(charges)
        parts = (
            resolved(shares.sources) * shares.areas / geometry.values_at(charges, shares.sources)
        )
        targets, sources = (np.append(each, cells) for each in (shares.cells, shares.sources))
        parts, order = np.append(parts, -kept), np.argsort(cells)
        self._inner = kept * contact.inner + (1 - kept) / (self._kappa * contact.reach)
        own = measures.is_own(sources)
        rows = order[np.searchsorted(cells[order], sources[own])]
        self._sensing = SparseRows(domain, count, rows, targets[own], parts[own])
        own = measures.is_own(targets)
        targets, rows = np.unique(targets[own], return_inverse=True)
        receivers = CellList(domain, targets)
        matrix = SparseRows(domain, targets.size, rows, sources[own], parts[own])
        self._sharing = matrix, receivers, charges, receivers.table(1)

    def _fixed_arguments(self) -> dict[str, Any]:
        layout, upload = self.layout, self._domain.backend.upload
        tables = self.kernel_tables(self._around.tolerances.packing_margin)
        return {
            **{name: getattr(layout, name) for name in ("ions", "adsorbed", "reactions")},
            **{name: upload(each) for name, each in tables.items()},
            "faces": upload((self.contact.faces * self.is_held).astype(np.int64)),
            "layer": self.is_thin * (1 + self.body.layer.is_diffuse),
            "is_held": int(self.is_held),
            "mean": self._model.settings.mean,
            "points": len(tables["quadrature"]),
            "stride": math.prod(self._domain.box.stored),
            "cells": self.nodes.cells,
            "given": self.nodes.table(layout.given),
            "beside": self.nodes.table(1),
        }

    def mark(self, values: HostArray, out: Array) -> None:
        """Sets a field to these values in the nodes' cells, and to 0 elsewhere."""
        out.fill(0)
        self._geometry.assign(out, self.contact.cells, 1.0 * values)

    def mean_of(self, sampler: Sampler, time: float = 0.0) -> HostArray:
        """Returns the mean of a value of the case over each node's area."""
        values = on_pieces(self._geometry, sampler, self.contact.pieces, time)
        return np.asarray(self.contact.add_up(values) / self.contact.area)

    def begin(self, state: State, sharers: HostArray, bulk_strength: float) -> None:
        """Gives `state` the initial surface species. `sharers` counts each cell's thin layers."""
        geometry, contact, layout = self._geometry, self.contact, self.layout
        if self.is_thin:
            self._lent = geometry.values_at(geometry.fluid, contact.cells) / np.maximum(
                4, 2 * sharers
            )
            self._reference = np.array(
                [geometry.values_at(state[s.block], contact.cells) for s in self.ions]
            )
        if contact.shares is not None:
            self._share_charge(contact.shares, bulk_strength)
        if bulk_strength and not (self.is_thin or self.is_held):
            # The field dies away within a Debye length. With this for the half cell's depth,
            # a weakly charged flat wall has its exact potential on even cells of any width.
            screened = 1 / (np.sqrt(self._kappa * bulk_strength) * contact.area)
            inner = contact.inner if contact.shares is None else self._inner
            self._inner = 2 * inner * screened / (inner + screened + np.hypot(inner, screened))
        resistance = contact.outer
        if self.is_thin and self.body.layer.is_diffuse:
            strength = self.valences[: layout.ions] ** 2 @ self._reference
            debye = np.sqrt(self._kappa / np.where(strength > 0, strength, np.inf))
            self._spare = np.maximum(_LEAST_DEPTH * debye * contact.area - self._lent, 0)
            resistance = resistance + np.where(debye > 0, debye, np.inf) / (
                self._kappa * contact.area
            )
        if self.is_thin:
            self.capacitance = sum(self._domain.communicator.gather(float((1 / resistance).sum())))
        table, self._time = np.zeros((layout.unknowns + layout.outputs, self.nodes.count)), None
        for row, n in enumerate(self.adsorbed, layout.unknowns + layout.ions):
            table[row] = contact.area * self.mean_of(self._model.surface_species[n].initial)
        self._domain.backend.copy_in(table, state.surfaces[self.index])

    @property
    def _kappa(self) -> HostArray:
        return self._around.permittivity.at(self.contact.cells)

    def _fixed_charge(self, time: float) -> HostArray:
        charge = getattr(self.body, "surface_charge", None)
        if charge is None or charge.constant == 0:
            return np.zeros(self.nodes.count)
        if isinstance(self.terminal, WallTerminal):
            values = self._domain.backend.download(self.terminal.values(Conditions(time)).surface)
            whole = self.terminal.faces.area[self.contact.faces]
            return np.asarray(values.ravel()[self.contact.faces] * self.contact.area / whole)
        return np.asarray(self.contact.area * self.mean_of(charge, time))

    def _load(self, time: float) -> None:
        """Fills the kernel's table of all that is given for each node."""
        contact, kappa = self.contact, self._kappa
        in_cells = partial(self._geometry.values_at, cells=contact.cells)
        with self._domain.work.borrow() as (spare,):
            background = in_cells(self._around.fixed_charge.in_fluid(time, spare))
        stern = self.body.layer.stern_length * (not self.is_held) / (kappa * contact.area)
        rows = [contact.area, contact.reach, self._inner, contact.outer, stern]
        rows += [self._fixed_charge(time), kappa, background, self._lent, self._spare]
        rows += [in_cells(each.diffusivity.at(time)) for each in self.ions]
        rows += [in_cells(each.excess.at(time)) for each in self.ions]
        with np.errstate(divide="ignore"):
            constants = np.maximum(np.log(self.constants), _NO_RATE)
        rows += [*self._reference, *(each for both in constants for each in both)]
        self._domain.backend.copy_in(np.array(rows), self._arguments["given"])

    @property
    def _samplers(self) -> Iterator[Sampler]:
        yield self._model.fixed_charge
        yield from filter(None, [getattr(self.body, "surface_charge", None)])
        for each in self.ions:
            yield from (each.diffusivity.sampler, each.excess.sampler)

    # ---- Solving

    def _load_for(self, state: State, at: Conditions, mode: Mode) -> None:
        if self._time is None or (self._is_timed and at.time != self._time):
            self._time = None
            self._load(at.time)
            self._time = at.time
        if self.terminal and self.is_held:
            self.terminal.values(at, state)
        self._domain.step_length(at.dt if mode == Mode.STEP else 1.0)

    def _at(self, state: State, at: Conditions, mode: Mode) -> dict[str, Any]:
        """Finds the potential that each node feels, and returns the kernel's arguments."""
        self._sense(state.potential, self._arguments["beside"], 0)()
        assert state.stack is not None and at.start.stack is not None
        is_step, applied = mode == Mode.STEP, self._no_potential
        if self.terminal and self.is_held:
            applied = self.terminal.values(at, state).applied
        return self._arguments | {
            "mode": int(mode),
            "applied": applied,
            "densities": state.stack.whole,
            "previous_densities": at.start.stack.whole,
            "potential": state.potential,
            "crowding": state[CROWDING],
            "table": state.surfaces[self.index],
            "previous": at.start.surfaces[self.index],
            "storage": at.surface_storage * is_step,
            "flows": self._domain.step_length(at.dt if is_step else 1.0),
            "ramp": at.ramp,
        }

    def solve(self, state: State, at: Conditions, mode: Mode = Mode.STEP) -> float:
        """Solves the nodes of `state` for its cells, and finds `slopes`. Returns their error."""
        self._load_for(state, at, mode)
        key, table = (
            (self, state, at.start, mode, at.surface_storage, at.ramp),
            state.surfaces[self.index],
        )
        calls = partial(self.nodes.advancing, table, self._reaches)

        def linearise() -> None:
            self.nodes.linearise(self._at(state, at, mode))

        error = self.nodes.solve(partial(self._around.replays.measure, key, calls, linearise))
        self.slopes = self.nodes.slopes()
        return error

    def solve_for_sine_wave(self, state: State, at: Conditions) -> None:
        """Prepares `changing` for two different vectors. The nodes must be solved again after."""
        self._load_for(state, at, Mode.STEP)
        self.nodes.solve_for_sine_wave(self._at(state, at, Mode.STEP))

    def totals(self, state: State) -> HostArray:
        """Returns every output by pore."""
        return self.nodes.totals(state.surfaces[self.index], self._outputs)

    def linear_totals(self, state: State) -> HostArray:
        return self.totals(state)[: self.layout.linear]

    def can_start_from(self, start: State, last: State) -> bool:
        """Returns whether a step could begin at `start`, which is extrapolated from `last`."""
        tables = [each.surfaces[self.index] for each in (start, last, last)]
        layout = self.layout
        rows = [layout.unknowns + n for n in range(layout.ions, layout.species)]
        ions = range(layout.ions * self.is_thin)
        found = self._around.replays.measure(
            (self, *tables),
            lambda: (
                [self.step_error(n, tables[::-1], 1.0) for n in rows]
                + [self.step_error(n, each, 1.0) for n in ions for each in (tables[::-1], tables)]
            ),
        )
        amounts, found = found[: len(rows)], found[len(rows) :]
        if amounts and max(each[2] for each in amounts) > _ROUNDING * max(
            each[1] for each in amounts
        ):
            return False
        # A fast reaction empties a node at once, and then more would be taken than it ever had.
        return all(
            new[2] <= _OVERDRAWN * old[1] for new, old in zip(found[::2], found[1::2], strict=True)
        )

    def step_error(self, row: int, tables: Sequence[Array], fraction: float) -> Call:
        """Returns the call of `node_step_error` for one row of three states' tables."""
        given = dict(zip(("start", "middle", "end"), tables, strict=True))
        given |= {"nodes": self.nodes.count, "row": row, "given": self._arguments["given"]}
        return Call("node_step_error", given | {"fraction": fraction}, self.nodes.box)

    def as_fields(self, table: Array) -> list[Array]:
        """Returns a new field for each row of a state's table, as a checkpoint stores it."""
        fields = []
        for row in range(len(table)):
            fields.append(self._domain.field())
            in_turn(self.nodes.scattering(table, np.eye(len(table))[row], fields[-1]))()
        return fields

    def take_from(self, fields: Sequence[Array], table: Array) -> None:
        for row, field in enumerate(fields):
            self._beside.gathering(field, table, row)()

    # ---- Changes

    def _sense(self, potential: FieldOrConstant, out: Array, row: int, rise: float = 0.0) -> Launch:
        gather = self._sensing.gathering(potential, out, row, rise)
        if self._sharing is None or isinstance(potential, float):
            return gather
        return in_turn([partial(self._domain.exchange, potential), gather])

    def _gathering(self, change: Vector, first: int) -> list[Launch]:
        inputs, row, potential = self._inputs, first + self.layout.ions, change[POTENTIAL]

        def sense() -> None:
            self._sense(potential, inputs, row, float(change[TERMINALS][self.slot]))()

        return [
            *(
                self._beside.gathering(change[s.block], inputs, n)
                for n, s in enumerate(self.ions, first)
            ),
            self._domain.performing(sense)
            if self.is_held and TERMINALS in change
            else self._sense(potential, inputs, row),
            *[self._beside.gathering(change[CROWDING], inputs, row + 1)] * self._model.crowded,
        ]

    def changing(self, flowing: Vector, stored: Vector) -> list[Launch]:
        """Returns launches that set `change`: that of A flowing + B stored; see `Equation`."""
        launches = self._gathering(flowing, 0)
        launches += [] if stored is flowing else self._gathering(stored, self.layout.inputs)
        return [*launches, self.nodes.multiplying(self._inputs, self.change, stored is not flowing)]

    def change_by_pore(self, flowing: Vector, stored: Vector) -> HostArray:
        def launch() -> None:
            in_turn(self.changing(flowing, stored))()

        self._around.replays.run((self, *flowing, *flowing.values(), *stored.values()), launch)
        return self.totals_of_change()

    def totals_of_change(self) -> HostArray:
        return self.nodes.totals(self.change, self._linear)

    def uniform_change(self, ions: HostArray, potential: float) -> HostArray:
        """Returns it by pore, if each pore's ions change alike. Those are by ion of the model."""
        count = self.layout.ions
        by_ions = np.einsum("kip,ip->kp", self.slopes[:, :count], ions[self.members[:count]])
        return np.asarray(by_ions - potential * self.is_held * self.slopes[:, count])

    # ---- Adding to fields

    def adding(self, of: State | None, weights: HostArray, out: Array) -> list[Launch]:
        """Returns launches that add the weighted outputs of a state, or else their `change`."""
        if of is None:
            return self.nodes.scattering(self.change, weights, out)
        weights = np.concatenate([np.zeros(self.layout.unknowns), weights])
        return self.nodes.scattering(of.surfaces[self.index], weights, out)

    def adding_all(self, of: State | None, weights: Array, out: Array) -> Launch:
        """The same, for `weights` that are on the device."""
        table, first = (
            (self.change, 0) if of is None else (of.surfaces[self.index], self.layout.unknowns)
        )
        return self.nodes.scattering_rows(table, range(first, first + len(weights)), weights, out)

    def adding_slopes(
        self, weights: HostArray, inputs: HostArray, out: Array, factor: FieldOrConstant = 1.0
    ) -> None:
        """Adds the change of the weighted outputs, if every node's inputs change by `inputs`."""
        both = self.nodes.weighing_slopes(np.outer(weights, inputs))
        in_turn(self.nodes.scattering(self.nodes.matrix, both, out, factor))()

    def leaking(self, of: State | None, out: Array, scale: float = 1.0) -> list[Launch]:
        """Returns launches that move the charge that does not stay in a node's own cell."""
        if self._sharing is None:
            return self.adding(of, -scale * self.leak, out)
        matrix, receivers, charges, shared = self._sharing
        return [
            self._domain.clearing(charges),
            *self.adding(of, self.charge, charges),
            partial(self._domain.exchange, charges),
            matrix.gathering(charges, shared, 0),
            *receivers.scattering(shared, np.full(1, scale), out),
        ] * bool(self.charge.any())
