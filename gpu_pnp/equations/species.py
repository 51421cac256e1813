"""The balance of each species. In each cell, with m = c times the volume of fluid:

    storage (m - m_previous) + dt outflow = dt source

The outflow is the Slotboom flux, -D exp(-S) grad(c exp(S)), with S = q psi + excess + crowding.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, Launch
from gpu_pnp.equations.coefficients import GridSpecies
from gpu_pnp.equations.equation import LONGEST_STEP, Equation, Linearisation, Weights
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.vector import CROWDING, CURRENT, POTENTIAL, Block, Vector
from gpu_pnp.grid.domain import Call, as_singles
from gpu_pnp.grid.mesh import padded

Faces = Mapping[str, Sequence[Array]]
BOLTZMANN = "Boltzmann part"  # of a step in psi: the part that ions follow by Boltzmann's law
_DAMPED = "damped Boltzmann part"
_SCALES = 2  # that a reacting species may have within a factor of two
_DEEPEST_FALL = 0.9  # of a reacting species in one step. It is linear, since it may be used up.


def weights_alone(weights: Sequence[Array], unused: Array) -> Faces:
    """Returns outputs for `face_response` that keep its weights and send the rest to `unused`."""
    singles = (as_singles(unused)[0],) * 3
    return {"weights": weights, "flows": (unused,) * 3, "drifts": singles, "upwinding": singles}


class CoupledSpecies:
    """A species that is exchanged, or that moves and acts on the others by its charge or size."""

    def __init__(self, problem: Problem, species: GridSpecies, is_first: bool) -> None:
        self._problem, self.species, self.block = problem, species, species.block
        self._domain = domain = problem.domain
        self.valence = species.valence
        self.volume = species.volume * (1 + problem.tolerances.packing_margin)
        # No transport solve runs while the equations are linearised, so one can use its memory.
        self.borrows_operator = is_first and not problem.model.exchanging
        weights = problem.transport.operator.weights if self.borrows_operator else domain.faces()
        self.faces = {"weights": weights}
        self.faces |= {name: domain.faces(np.float32) for name in ("drifts", "upwinding")}
        if self.valence and problem.neutral_faces.is_used:
            self.faces["tilts"] = domain.faces(np.float32)
        may_rest = species.slowest == 0 or species.diffusivity.sampler.timed
        self.is_partly_immobile = may_rest and not species.reacts
        self._mobile = domain.field() if self.is_partly_immobile else None
        self._weighed = None if problem.geometry.is_whole else domain.field()
        self.norm = domain.field() if species.reacts else None
        self.density: Array = None  # c where it can move, and 0 elsewhere
        self.amount: Array = None  # that times the cell's volume of fluid
        self.storage: FieldOrConstant = 0.0
        self.scale = 1.0  # of a reacting species' c; its errors count against this

    def keep_mobile(self, field: Array, time: float, out: Array) -> None:
        diffusivity = self.species.diffusivity.at(time)
        if isinstance(diffusivity, float):
            self._domain.combine(out, (float(diffusivity > 0), field))
        else:

            def keep() -> None:
                out[...] = self._domain.backend.xp.where(diffusivity > 0, field, 0)

            self._domain.perform(keep)

    def prepare(self, state: State, at: Conditions) -> None:
        storage = at.storage_of(self.species.index)
        # A pore at equilibrium needs no storage, since its contents have a row of their own.
        self.storage = storage.field if storage.at_equilibrium is None else 0.0
        self.density = state[self.block] if self._mobile is None else self._mobile
        self.amount = self.density if self._weighed is None else self._weighed

    def find_amounts(self, state: State, time: float) -> None:
        if self._mobile is not None:
            self.keep_mobile(state[self.block], time, self._mobile)
        if self._weighed is not None:
            self._domain.multiplying(self._weighed, self.density, self._problem.geometry.fluid)()


class SpeciesBalance(Equation):
    """The rows of the coupled species. The others act on nothing, and are solved by themselves."""

    can_replay = True

    def __init__(self, problem: Problem, moves_potential: bool) -> None:
        super().__init__(problem)
        self.moves_potential = moves_potential
        acting = [
            each
            for each in problem.species
            if each.reacts or ((each.valence * moves_potential or each.volume) and each.can_move)
        ]
        self.coupled = [CoupledSpecies(problem, each, each is acting[0]) for each in acting]
        self.reacting = [each for each in self.coupled if each.species.reacts]
        self.unknowns = [Block(each.block) for each in self.coupled]
        self._tilted = [each for each in self.coupled if "tilts" in each.faces]
        # These are 1 / I, with I the ionic strength, and a change of ln I.
        self._dilution, self._tilting = (
            self.domain.field() if self._tilted else None for _ in range(2)
        )
        self.storage = 0.0  # the largest among the species; Poisson's rows enter CURRENT with it
        self.scales: list[float] = []
        self.storages: list[FieldOrConstant] = []

    def prepare(self, point: Linearisation) -> None:
        at = point.at
        storages = [at.storage_of(each.species.index) for each in self.coupled]
        self.storage = max((s.weight for s in storages if s.at_equilibrium is None), default=0.0)
        # A steady reservoir without a potential can leave the offset of psi all but free. Tying
        # it in proportion to the error keeps it from straying, as Levenberg and Marquardt do.
        is_loose = at.is_steady and any(each.species.loose_walls for each in self.coupled)
        point.is_nearly_singular = is_loose
        restraint = point.regularisation * (is_loose and self.problem.model.grounded)
        for each in self.coupled:
            each.prepare(point.state, at)
            for reservoir in each.species.reservoirs:
                reservoir.restrain(restraint)
        self.storages = [each.storage for each in self.coupled]

    def begin(self, point: Linearisation) -> None:
        for each in self.coupled:
            each.find_amounts(point.state, point.at.time)
            each.species.constant_terms(point.at, each.storage, point.residual[each.block])

    def linearise(self, point: Linearisation) -> None:
        domain, at, rows = self.domain, point.at, point.residual
        if self._tilted:
            self.problem.neutral_faces.dilution(point.state, self._dilution)
        tilts = {"dilution": self._dilution, "fades": self.problem.neutral_faces.fades}
        for each in self.coupled:
            row = rows[each.block]
            if each.is_partly_immobile:
                each.keep_mobile(row, at.time, row)
            with domain.work.borrow(len(domain.cells) + 1) as (energy, *by_axis):
                each.species.potential_energy(point.state, at.time, energy)
                flows = padded(by_axis, each.faces["weights"][0])  # An absent axis has only zeros.
                faces = {**each.faces, "flows": flows}
                each.species.linearise_faces(
                    energy, each.density, at, faces | tilts if each in self._tilted else faces
                )
                for by_face in faces.values():
                    domain.exchange(by_face[domain.x_axis])
                domain.launch("net_outflow", flows=flows, **self._sides(each, rows, row))
            for reservoir in each.species.reservoirs:
                reservoir.terminal.add_to(row, reservoir.net)
                if CURRENT in rows:
                    reservoir.terminal.add_to(rows[CURRENT], reservoir.net, each.valence)

    def _sides(self, each: CoupledSpecies, rows: Vector, base: FieldOrConstant) -> dict[str, Any]:
        row = rows[each.block]
        sides = {"amount": each.amount, "storage": each.storage, "base": base, "out": row}
        sides |= {"current": rows.get(CURRENT, row), "carried": each.valence * (CURRENT in rows)}
        return sides | {"shared_storage": self.storage}

    def subtracting(
        self, flowing: Vector, stored: Vector, rows: Vector, sets_rows: bool = True
    ) -> list[Launch]:
        domain, potentials = self.domain, [n for n in (POTENTIAL, CROWDING) if n in flowing]
        launches: list[Launch] = [partial(domain.exchange, flowing[name]) for name in potentials]
        launches *= domain.distributed
        for n, each in enumerate(self._tilted):
            base, factors = self._tilting if n else 0.0, (each.density, flowing[each.block])
            launches.append(domain.multiplying(self._tilting, *factors, base, each.valence**2))
        if self._tilted:
            launches.append(domain.multiplying(self._tilting, self._tilting, self._dilution))
        for each in self.coupled:
            row, name, faces = rows[each.block], each.block, dict(each.faces)
            tilts = faces.pop("tilts", None)
            sides = self._sides(each, rows, 0.0 if sets_rows else row)
            if stored is not flowing:  # The kernel takes both terms from one vector.
                launches.append(domain.multiplying(row, each.amount, stored[name], scale=-1.0))
                sides |= {"base": row, "storage": 0.0, "shared_storage": 0.0}
            sides |= {"potential": flowing[POTENTIAL], "crowding": flowing[CROWDING]}
            sides |= {"change": flowing[name], "valence": each.valence, **faces}
            launches.append(
                domain.bind("linear_outflow", **sides, fluid=self.problem.geometry.fluid)
            )
            if tilts:
                given = {key: sides[key] for key in ("weights", "out", "carried", "current")}
                launches.append(
                    domain.bind("tilted_outflow", **given, tilts=tilts, change=self._tilting)
                )
            for reservoir in each.species.reservoirs:
                call = reservoir.draining(flowing, row, sides["current"], sides["carried"])
                launches.append(domain.bind(call.kernel, None, call.box, **call.arguments))
        return launches

    def find_scales(self, state: State) -> list[float]:
        """Sets each reacting species' `scale`, and returns its largest c as a share of that."""
        found = self.problem.replays.measure(
            (self, state),
            lambda: [Call("statistics", {"x": state[s.block]}) for s in self.reacting],
        )
        most = [totals[3] for totals in found]
        scales = [
            max([highest, *(reservoir.highest for reservoir in each.species.reservoirs)])
            for highest, each in zip(most, self.reacting, strict=True)
        ]
        least = self.domain.epsilon ** (1 / 3) * (max(scales) or 1.0)
        for each, scale in zip(self.reacting, scales, strict=True):
            # It moves in steps, so that the launches which hold it can be used again.
            each.scale = 2 ** (
                math.ceil(_SCALES * math.log2(min(max(least, scale), 1e300))) / _SCALES
            )
        self.scales = [each.scale for each in self.reacting]
        return [highest / scale for highest, scale in zip(most, self.scales, strict=True)]

    def weights(self, point: Linearisation, scratch: Array) -> Weights:
        """An ion counts by its share of its cell's ions, as long as those screen at all."""
        key = (self, point.state, scratch, *self.scales)
        self.problem.replays.run(key, partial(self._find_weights, scratch))
        return {
            s.block: (
                s.density,
                s.norm if s.norm is not None else scratch if s.valence else s.volume,
            )
            for s in self.coupled
        }

    def _find_weights(self, scratch: Array) -> None:
        domain = self.domain
        floor = self.problem.electrostatics.least_kappa / max(domain.mesh.size) ** 2
        domain.combine(
            scratch, (floor, 1.0), *[(1.0, s.density) for s in self.coupled if s.valence]
        )
        domain.invert(scratch)
        for each in self.reacting:  # A trace that reacts counts as much as the salt.
            domain.combine(each.norm, (1 / each.scale, 1.0), (float(bool(each.valence)), scratch))

    def find_boltzmann_part(self, step: Vector, part: Array, damped: Array) -> float:
        """Also cuts it to its logarithm, and returns the longest step in psi that is then left."""
        domain, charged = self.domain, self.coupled * self.moves_potential

        def add_up() -> None:
            domain.clearing(part)()
            for each in charged:
                domain.multiplying(part, each.density, step[each.block], part, each.valence)()
            domain.combine(damped, *[(each.valence**2, each.density) for each in charged])

        given = {"gain": part, "screening": damped, "potential": step[POTENTIAL]}
        key = (self, *given.values(), *(x for s in charged for x in (s.density, step[s.block])))
        return self.problem.replays.measure(key, lambda: [Call("damp_local", given)], add_up)[0][0]

    @contextmanager
    def damping(self, step: Vector) -> Iterator[Vector]:
        """The Boltzmann part acts through an exponential, so only its damped form is taken."""
        with self.domain.work.borrow(2) as (part, damped):
            self._longest, potential = self.find_boltzmann_part(step, part, damped), step[POTENTIAL]
            if self.moves_potential:
                self.domain.combine(potential, (1.0, potential), (-1.0, part), (1.0, damped))
            yield Vector(step | {BOLTZMANN: part, _DAMPED: damped})

    def step_limit(self, point: Linearisation, step: Vector) -> float:
        return LONGEST_STEP / max(self._longest / point.unit, LONGEST_STEP)

    def update(self, state: State, step: Vector, share: float) -> None:
        parts = {"local": step[BOLTZMANN], "kept": step[_DAMPED], "share": share}
        for each in self.coupled:
            ion = {"density": state[each.block], "change": step[each.block], **parts}
            deepest = _DEEPEST_FALL * each.species.reacts
            self.domain.launch("change_density", **ion, valence=each.valence, deepest=deepest)
