"""One species' equation, and its derivative."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, Launch
from gpu_pnp.grid.domain import as_singles
from gpu_pnp.grid.mesh import padded
from gpu_pnp.physics.openings import Reservoir
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.species import GridSpecies
from gpu_pnp.physics.terminals import Terminal
from gpu_pnp.physics.transport import Forces, TimeStep

Current = tuple[float, Array] | None  # the storage that it is formed with, and its rows
Faces = Mapping[str, Sequence[Array]]


def weights_alone(weights: Sequence[Array], unused: Array) -> Faces:
    """For `face_response`, which leaves all else in `unused`."""
    singles = (as_singles(unused)[0],) * 3
    return {"weights": weights, "flows": (unused,) * 3, "leans": singles, "tilts": singles}


class Unknowns(NamedTuple):
    """A field for each unknown, or for its equation. One that is not solved for is 0.0."""

    ions: Sequence[Array]
    potential: FieldOrConstant
    crowding: FieldOrConstant


class Contact(NamedTuple):
    """A species' reservoir, linearised. The arrays are by face."""

    reservoir: Reservoir
    leaving: Array  # the flow out of the cell
    ties: Array  # the weight between the cell and the reservoir
    grip: Array  # how far the face keeps its potential when the cell's changes


class Carrier:
    """A species that reacts, or that can move and acts on the others by its charge or size."""

    density: Array  # c where it can move, and 0 elsewhere
    amount: Array  # that times the cell's fluid
    step: TimeStep
    scale: float  # of a reacting species' c, against which its errors count

    def __init__(
        self, problem: Problem, species: GridSpecies, margin: float, is_first: bool
    ) -> None:
        self._problem, self.species, domain = problem, species, problem.domain
        self.valence, self.volume = species.valence, species.volume * (1 + margin)
        # No transport solve runs while the equations are linearised, unless there are reactions.
        self.borrows_operator = is_first and not problem.kinetics
        self.weights = (
            problem.transport.operator.weights if self.borrows_operator else domain.faces()
        )
        self._leans, self._tilts = domain.faces(np.float32), domain.faces(np.float32)
        self.contacts = [
            Contact(each, *(each.terminal.allocate() for _ in range(3)))
            for each in species.reservoirs
        ]
        may_rest = species.slowest == 0 or species.diffusivity.sampler.timed
        self.is_held_in_places = may_rest and not species.reacts
        self._mobile = domain.field() if self.is_held_in_places else None
        self._weighed = None if problem.geometry.is_whole else domain.field()
        # Of the volume in a cell that can change hands.
        self.share = domain.field() if self.volume else 0.0
        self.norm = domain.field() if species.reacts else None  # see `schemes.norm`

    def keep_mobile(self, field: Array, time: float, out: Array) -> None:
        diffusivity = self.species.diffusivity.at(time)
        if isinstance(diffusivity, float):
            self._problem.domain.combine(out, (float(diffusivity > 0), field))
        else:
            out[...] = self._problem.domain.backend.xp.where(diffusivity > 0, field, 0)

    def linearise(self, density: Array, forces: Forces, step: TimeStep, restraint: float) -> None:
        """The species' openings must have been connected with the same forces and step."""
        problem, domain = self._problem, self._problem.domain
        self.density = self.amount = density
        self.step = step
        if self._mobile is not None:
            self.keep_mobile(density, forces.time, self._mobile)
            self.density = self.amount = self._mobile
        if self._weighed is not None:
            domain.multiplying(self._weighed, self.density, problem.geometry.fluid)()
            self.amount = self._weighed
        for each, leaving, ties, grip in self.contacts:
            if each.terminal.wall.potential is None:
                grip.fill(restraint)
            else:
                grip[...] = each.terminal.depth * each.terminal.conductance
            domain.launch(
                "reservoir_response",
                each.terminal.box,
                cells=each.terminal.cells,
                supply=each.supply,
                drain=each.drain,
                rises=each.rises,
                mean=problem.model.settings.mean,
                density=self.density,
                leaving=leaving,
                ties=ties,
            )

    @contextmanager
    def linearising_faces(self, forces: Forces) -> Iterator[Sequence[Array]]:
        """Gives the flows across them, in full precision."""
        problem, domain = self._problem, self._problem.domain
        with domain.work.borrow(len(domain.cells) + 1) as (energy, *by_axis):
            problem.transport.potential_energy(self.species, forces, energy)
            flows = padded(by_axis, self.weights[0])  # an absent axis has only zeros
            faces = {"weights": self.weights, "flows": flows}
            faces |= {"leans": self._leans, "tilts": self._tilts}
            self.respond(energy, self.density, forces.time, faces)
            for each in faces.values():
                domain.exchange(each[domain.x_axis])
            yield flows

    def respond(self, energy: Array, density: Array, time: float, faces: Faces) -> None:
        """Fills the faces of the kernel `face_response`."""
        problem = self._problem
        problem.domain.launch(
            "face_response",
            energy=energy,
            density=density,
            diffusivity=self.species.diffusivity.at(time),
            fluid=problem.geometry.fluid,
            apertures=problem.geometry.apertures,
            mean=problem.model.settings.mean,
            scale=[self.step.dt * coupling for coupling in problem.mesh.couplings],
            **faces,
        )

    @property
    def storage(self) -> FieldOrConstant:
        """A pore at equilibrium has none: its mass is an equation of its own."""
        step = self.step
        if step.at_equilibrium is not None:
            return 0.0
        return step.storage if step.storage_field is None else step.storage_field

    def given(self, start: Array, time: float, out: Array) -> None:
        """The part of this species' equation that no unknown changes."""
        domain, species = self._problem.domain, self.species
        domain.multiplying(out, self.storage, start)()
        if species.has_source:
            domain.combine(out, (1.0, out), (self.step.dt, species.source.at(time)))
        self._problem.geometry.weigh(out)
        for opening in species.given_fluxes:
            opening.terminal.add_to(out, opening.supply)

    def _sides(self, base: FieldOrConstant, out: Array, current: Current) -> dict[str, Any]:
        shared_storage, total = current or (0.0, out)
        sides = {"amount": self.amount, "storage": self.storage, "base": base, "out": out}
        carried = self.valence if current else 0.0
        return sides | {"shared_storage": shared_storage, "carried": carried, "current": total}

    def _changes(self, change: FieldOrConstant, fields: Unknowns) -> dict[str, Any]:
        potentials = {"potential": fields.potential, "crowding": fields.crowding}
        return {"change": change, "valence": self.valence, **potentials}

    def subtract_losses(self, forces: Forces, row: Array, current: Current) -> None:
        """Takes what is stored and what flows out from its row, and linearises the faces."""
        sides = self._sides(row, row, current)
        with self.linearising_faces(forces) as flows:
            self._problem.domain.launch("net_outflow", flows=flows, **sides)
        for each in self.contacts:  # the flows are linear in c, so their own change at w = 1
            self._draining(each, self._changes(1.0, Unknowns((), 0.0, 0.0)), sides)()

    def subtracting(
        self,
        change: Array,
        fields: Unknowns,
        base: FieldOrConstant,
        out: Array,
        current: Current,
        stores: bool = True,
    ) -> list[Launch]:
        """out = base - this species' row times the change."""
        changes, sides = self._changes(change, fields), self._sides(base, out, current)
        if not stores:
            sides |= {"storage": 0.0, "shared_storage": 0.0}
        faces = {"weights": self.weights, "leans": self._leans, "tilts": self._tilts}
        inside = self._problem.domain.bind(
            "linear_outflow", **faces, **changes, **sides, fluid=self._problem.geometry.fluid
        )
        return [inside, *(self._draining(each, changes, sides) for each in self.contacts)]

    def _draining(self, contact: Contact, changes: dict[str, Any], sides: dict[str, Any]) -> Launch:
        terminal = contact.reservoir.terminal
        given = {"leaving": contact.leaving, "ties": contact.ties, "grip": contact.grip}
        given |= changes | {name: sides[name] for name in ("out", "carried", "current")}
        bind = self._problem.domain.bind
        return bind("linear_drain", None, terminal.box, **given, cells=terminal.cells)

    def drain_through(
        self, terminal: Terminal, change: Array, fields: Unknowns, out: Array, current: Array
    ) -> None:
        """Subtracts what the change lets out through one terminal, and its charge."""
        sides = self._sides(out, out, (0.0, current))
        for contact in self.contacts:
            if contact.reservoir.terminal is terminal:
                self._draining(contact, self._changes(change, fields), sides)()
