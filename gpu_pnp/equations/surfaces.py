"""A face, an electrode or a solid that has nodes, as the cells and the pores see it.

`nodes.py` has the equations. A node's contents count with those of its cell. Of its charge, a part
leaks to the metal behind it, or on a solid to the cells around it.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, HostArray, Launch, in_turn
from gpu_pnp.case.model import Model, RateLaw, Wall
from gpu_pnp.case.samplers import Sampler
from gpu_pnp.equations.boundaries import Terminal
from gpu_pnp.equations.coefficients import GridSpecies
from gpu_pnp.equations.contacts import Contact
from gpu_pnp.equations.electrostatics import Electrostatics
from gpu_pnp.equations.flows import IN_FLUID
from gpu_pnp.equations.nodes import CellList, Layout, Mode, Nodes, SparseRows
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.vector import CROWDING, POTENTIAL, TERMINALS, Vector
from gpu_pnp.grid.charged_surface import Shares, on_pieces
from gpu_pnp.grid.domain import Call
from gpu_pnp.grid.geometry import Geometry

# A diffuse layer expels co-ions from two Debye lengths of fluid. A node with less fluid than that
# would be unstable, so it is given at least this many, which leaves room for the salt to thin.
_LEAST_DEPTH = 6.0
_GAUSS_POINTS, _GAUSS_POINTS_IF_CROWDED = 12, 32
_ROUNDING, _OVERDRAWN = 1e-14, 1e-2  # How far below zero a surface species and an ion may start.
_NO_RATE = -1e4  # the logarithm of a constant of zero


def fold_surface_species(changes: HostArray, ions: int) -> tuple[HostArray, HostArray]:
    """Takes what each reaction makes of the ions and then of the surface species.

    Returns the ions' worth in each surface species, such that adsorption changes no ion's total. Also
    returns whole-number combinations of the surface species, each followed by 1 if it is conserved.
    """
    count, reactions = changes.shape
    rows = np.hstack([changes, np.eye(count, dtype=int)[:, ions:]]) * Fraction(1)
    free = list(range(ions, count))
    for column in range(reactions):
        if (pivot := next((n for n in free if rows[n, column]), None)) is not None:
            free.remove(pivot)
            for n in (*range(ions), *free):
                rows[n] -= rows[pivot] * (rows[n, column] / rows[pivot, column])
    combinations = [
        [*(row * math.lcm(*(each.denominator for each in row))), n in free]
        for n, row in enumerate(rows[ions:, reactions:], ions)
    ]
    return rows[:ions, reactions:], np.array(combinations or [[0]], np.int64)


class Surface:
    """`weights` of its outputs give what the other equations need. Tables end in the pore."""

    def __init__(
        self,
        geometry: Geometry,
        model: Model,
        place: int,
        contact: Contact,
        species: Sequence[GridSpecies],
        electrostatics: Electrostatics,
        labels: int,
    ) -> None:
        self._geometry, self._domain, self._model = geometry, geometry.domain, model
        self._electrostatics, self.contact, self.body = electrostatics, contact, model.places[place]
        self.index, self.place = model.active_places.index(place), place
        self.slot = place if place < len(model.terminals) else IN_FLUID
        self.terminal: Terminal | None = None
        if self.slot != IN_FLUID:
            self.terminal = electrostatics.terminals[place]
        self.is_held = bool(self.terminal and self.terminal.is_held)
        self.is_thin = self.body.layer.is_thin and bool(model.layer_ions)
        self.reactions = [n for n, law in enumerate(model.reactions) if place in law.places]
        self.laws: list[RateLaw] = [model.reactions[n] for n in self.reactions]
        members = {n for law in self.laws for n in law.changes if n < len(species)}
        self.ions = [species[n] for n in sorted(members.union(model.layer_ions * self.is_thin))]
        self.adsorbed = [n for n, each in enumerate(model.surface_species) if place in each.places]
        self.members = [each.index for each in self.ions]
        self.members += [len(species) + n for n in self.adsorbed]
        self.layout = Layout(len(self.ions), len(self.adsorbed), len(self.laws), self.is_thin)
        self.nodes = Nodes(self._domain, self.layout, contact.cells, contact.pores, labels)
        self.rising = np.eye(self.layout.inputs)[-2] * self.is_held  # the inputs as psi falls by 1
        self._weigh_outputs(len(species))
        every, ones = np.arange(self.nodes.count), np.ones(self.nodes.count)
        self._beside = SparseRows(self._domain, every.size, every, contact.cells, ones)
        self._sensing = SparseRows(
            self._domain, every.size, every, contact.cells, -ones * self.is_held
        )
        self._sharing: tuple[SparseRows, CellList, Array, Array] | None = None
        self._describe_chemistry()
        self._inputs = self.nodes.table(2 * self.layout.inputs)
        self.change = self.nodes.table(self.layout.linear)  # of the outputs, in the last product
        self.slopes = np.zeros((self.layout.linear, self.layout.inputs, labels))
        self._time: float | None = None
        self.capacitance = 0.0  # of a thin layer for small signals, in the mesh's unit volume
        self._inner = contact.inner
        self._lent = self._spare = np.zeros(contact.cells.size)
        self._reference = np.zeros((len(self.ions), contact.cells.size))

    # ---- Set-up

    def _weigh_outputs(self, count: int) -> None:
        layout, model = self.layout, self._model
        made = [[law.changes.get(n, 0) for law in self.laws] for n in self.members]
        self.changes = np.array(made, int).reshape(layout.species, layout.reactions)
        worth, self._combinations = fold_surface_species(self.changes, layout.ions)
        ions, every = self.members[: layout.ions], np.eye(layout.linear)
        # These are by ion: its total with what the surface species hold of it, and what the
        # reactions make of that total.
        self.contents, self.making = np.zeros((2, count, layout.linear))
        self.contents[ions, : layout.species] = np.hstack([np.eye(layout.ions), worth])
        self.net_changes = np.zeros((count, layout.reactions), object)
        self.net_changes[ions] = self.changes[: layout.ions] + worth @ self.changes[layout.ions :]
        self.making[:, layout.rates] = self.net_changes
        species = [*model.ions, *model.surface_species]
        self.valences = np.array([species[n].valence for n in self.members], float)
        self.charge = self.valences @ every[: layout.species]
        self.leak = every[layout.leak] * self.is_held  # to the metal
        adsorbed = self.valences[layout.ions :] @ every[layout.ions : layout.species]
        self.wall_charge = -self.leak if self.is_held else adsorbed  # what its terminal reports
        self.current = -np.array([law.electrons for law in self.laws], float) @ every[layout.rates]

    def _share_charge(self, shares: Shares, strength: float) -> None:
        """A solid's charge goes to the cells around it, as far as those resolve the Debye length.

        A node feels psi where its charge goes. That keeps the energy law, and is of second order.
        """
        domain, contact, geometry = self._domain, self.contact, self._geometry
        count, cells, measures = contact.cells.size, contact.cells, geometry.measures

        def resolved(cells: HostArray) -> HostArray:
            half = measures.widths(cells).min(axis=0) / 2
            return 1 / (1 + half**2 * strength / self._electrostatics.permittivity.at(cells))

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

    def _describe_chemistry(self) -> None:
        model, layout, layer = self._model, self.layout, self.body.layer
        upload = self._domain.backend.upload
        orders = [
            [k for n in self.members for k in (law.reactants.get(n, 0), law.products.get(n, 0))]
            + [law.is_at_rest]
            for law in self.laws
        ]
        laws = [
            [law.electrons, law.alpha, law.formal_potential - layer.zero_charge_potential]
            for law in self.laws
        ]
        count = _GAUSS_POINTS_IF_CROWDED if model.crowded else _GAUSS_POINTS
        places, weights = np.polynomial.legendre.leggauss(count)
        margin = 1 + self._electrostatics.tolerances.packing_margin
        counts = {"ions": layout.ions, "adsorbed": layout.adsorbed, "reactions": layout.reactions}
        whole = {
            "places": self.members or [0],
            "orders": orders or [[0]],
            "faces": self.contact.faces,
        }
        real = {"valences": [*self.valences, 0], "laws": laws or [[0]]}
        real["volumes"] = [*(margin * each.volume for each in self.ions), 0]
        real["quadrature"] = np.column_stack([places + 1, weights]) / 2
        self._arguments: dict[str, Any] = {
            **counts,
            **{name: upload(np.array(each, np.int64)) for name, each in whole.items()},
            **{name: upload(np.array(each, float)) for name, each in real.items()},
            "combinations": upload(self._combinations),
            "layer": self.is_thin * (1 + layer.is_diffuse),
            "is_held": int(self.is_held),
            "mean": model.settings.mean,
            "points": count,
            "stride": math.prod(self._domain.box.stored),
            "cells": self.nodes.cells,
            "given": self.nodes.table(10 + 3 * layout.ions + 2 * layout.reactions),
            "beside": self.nodes.table(1),
        }
        self._no_potential = self._domain.backend.zeros((1, 1, 1), self._domain.real)
        if not self.is_held:
            self._arguments["faces"].fill(0)
        steepest = max([1.0, *abs(self.valences), *(law.electrons for law in self.laws)])
        in_layer = np.ones_like(self.contact.outer) if layer.is_diffuse else self.contact.outer
        self._reaches = upload(steepest * np.array([np.ones_like(in_layer), in_layer]))
        self.constants = np.reshape(
            [self.mean_of(k) for law in self.laws for k in (law.forward, law.backward)],
            (layout.reactions, 2, self.nodes.count),
        )

    @property
    def formal_potential(self) -> float:
        """The mean of those of its electrode reactions."""
        return float(np.mean([law.formal_potential for law in self.laws if law.electrons]))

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
            # The field dies away within a Debye length. With this in place of the half cell's depth,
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
        return self._electrostatics.permittivity.at(self.contact.cells)

    def _fixed_charge(self, time: float) -> HostArray:
        charge = getattr(self.body, "surface_charge", None)
        if charge is None or charge.constant == 0:
            return np.zeros(self.nodes.count)
        if isinstance(self.body, Wall) and self.terminal:
            values = self._domain.backend.download(self.terminal.values(Conditions(time)).surface)
            whole = self._electrostatics.walls[self.slot].faces.area[self.contact.faces]
            return np.asarray(values.ravel()[self.contact.faces] * self.contact.area / whole)
        return np.asarray(self.contact.area * self.mean_of(charge, time))

    def _load(self, time: float) -> None:
        """Fills the kernel's table of all that is given for each node."""
        contact, kappa = self.contact, self._kappa
        in_cells = partial(self._geometry.values_at, cells=contact.cells)
        with self._domain.work.borrow() as (spare,):
            background = in_cells(self._electrostatics.fixed_charge.in_fluid(time, spare))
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

    def _at(self, state: State, at: Conditions, mode: Mode) -> dict[str, Any]:
        if self._time is None or (at.time != self._time and any(s.timed for s in self._samplers)):
            self._time = None
            self._load(at.time)
            self._time = at.time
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
            "flows": at.dt if is_step else 1.0,
            "ramp": at.ramp,
        }

    def solve(self, state: State, at: Conditions, mode: Mode = Mode.STEP) -> float:
        """Solves the nodes of `state` for its cells, and finds `slopes`. Returns their error."""
        error = self.nodes.solve(self._at(state, at, mode), self._reaches)
        self.slopes = self.nodes.slopes()
        return error

    def solve_for_sine_wave(self, state: State, at: Conditions) -> None:
        """Prepares `changing` for two different vectors. The nodes must be solved again after."""
        self.nodes.solve_for_sine_wave(self._at(state, at, Mode.STEP))

    def totals(self, state: State) -> HostArray:
        """Returns every output by pore."""
        first = self.layout.unknowns
        return self.nodes.totals(
            state.surfaces[self.index], range(first, first + self.layout.outputs)
        )

    def linear_totals(self, state: State) -> HostArray:
        return self.totals(state)[: self.layout.linear]

    def extrapolate(self, out: State, now: State, later: State, factor: float) -> bool:
        """Sets now + factor (later - now). Returns whether a step could start from that."""
        tables = table, first, second = [each.surfaces[self.index] for each in (out, now, later)]
        table[...] = first + factor * (second - first)
        layout = self.layout
        rows = [layout.unknowns + n for n in range(layout.ions, layout.species)]
        calls = [self.step_error(row, tables[::-1], 1.0) for row in rows]
        found = np.array(self._domain.measure_all(calls)).reshape(-1, 3)
        if found[:, 2].max(initial=0.0) > _ROUNDING * found[:, 1].max(initial=0.0):
            return False
        # A fast reaction empties a node at once, and then more would be taken than it ever had.
        rows = list(range(layout.ions * self.is_thin))
        calls = [self.step_error(row, each, 1.0) for row in rows for each in (tables[::-1], tables)]
        found = np.array(self._domain.measure_all(calls)).reshape(-1, 2, 3)
        return not (found[:, 0, 2] > _OVERDRAWN * found[:, 1, 1]).any()

    def step_error(self, row: int, tables: Sequence[Array], fraction: float) -> Call:
        """Returns the call of `node_step_error` for one row of three states' tables."""
        given = dict(zip(("start", "middle", "end"), tables, strict=True))
        given |= {"nodes": self.nodes.count, "row": row, "given": self._arguments["given"]}
        return Call("node_step_error", given | {"fraction": fraction}, self.nodes.box)

    def as_fields(self, state: State) -> list[Array]:
        """Returns a new field for each row of the state's table, as a checkpoint stores it."""
        table, fields = state.surfaces[self.index], []
        for row in range(len(table)):
            fields.append(self._domain.field())
            in_turn(self.nodes.scattering(table, np.eye(len(table))[row], fields[-1]))()
        return fields

    def take_from(self, fields: Sequence[Array], state: State) -> None:
        for row, field in enumerate(fields):
            self._beside.gathering(field, state.surfaces[self.index], row)()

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
            sense if self.is_held and TERMINALS in change else self._sense(potential, inputs, row),
            *[self._beside.gathering(change[CROWDING], inputs, row + 1)] * self._model.crowded,
        ]

    def changing(self, flowing: Vector, stored: Vector) -> list[Launch]:
        """Returns launches that set `change`: that of A flowing + B stored; see `Equation`."""
        launches = self._gathering(flowing, 0)
        launches += [] if stored is flowing else self._gathering(stored, self.layout.inputs)
        return [*launches, self.nodes.multiplying(self._inputs, self.change, stored is not flowing)]

    def change_by_pore(self, flowing: Vector, stored: Vector) -> HostArray:
        in_turn(self.changing(flowing, stored))()
        return self.nodes.totals(self.change, range(self.layout.linear))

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
            partial(charges.fill, 0),
            *self.adding(of, self.charge, charges),
            partial(self._domain.exchange, charges),
            matrix.gathering(charges, shared, 0),
            *receivers.scattering(shared, np.full(1, scale), out),
        ] * bool(self.charge.any())

    def gaining(self, ion: int, storage: float, dt: float) -> HostArray:
        """Returns the weights of the outputs in an ion's row."""
        return np.asarray(dt * self.making[ion] - storage * self.contents[ion])
