"""The one account of what enters through the terminals, and of what the reactions turn over.

Steps, steady states, given currents and impedances all take their flows from here.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.case.model import Model
from gpu_pnp.equations.flow_term import FlowTerm
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.surface_chemistry import IN_FLUID
from gpu_pnp.equations.surfaces import Surface
from gpu_pnp.equations.vector import Vector
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.replays import Replays


class SurfaceReaction(FlowTerm):
    """One reaction on one surface. Its rate is an output of that surface's nodes."""

    def __init__(self, surface: Surface, number: int) -> None:
        self.surface, self.slot, self.law = surface, surface.slot, surface.laws[number]
        self.reaction, self.output = surface.reactions[number], surface.layout.rates.start + number
        self.number, ions = number, {each.index for each in surface.ions}
        self.gains = {n: gain for n, gain in self.law.changes.items() if n in ions}

    def extent(self, out: Array) -> None:
        """Sets a field that is above 0 where the reaction can take place."""
        self.surface.mark(self.surface.constants[self.number].any(axis=0), out)


Amounts = dict[FlowTerm, tuple[float, float]]  # the net and the gross amount of each


class Turnover(Protocol):
    """What currents are found from: `Flows`, or the report of a state."""

    @property
    def inflow(self) -> HostArray: ...

    @property
    def rates(self) -> HostArray: ...


class Flows(NamedTuple):
    """Amounts per time."""

    inflow: HostArray  # by species and terminal
    gross: HostArray  # the two opposing flows whose difference that is, added
    rates: HostArray  # by reaction and terminal, with the fluid and the solids after the last


class FlowAccount:
    """Evaluates the `terms` of a model, and adds them up by species and terminal."""

    def __init__(
        self, domain: Domain, model: Model, terms: Sequence[FlowTerm], replays: Replays
    ) -> None:
        self._domain, self._model, self.terms, self._replays = domain, model, terms, replays
        self._valences = np.array([ion.valence for ion in model.ions])
        # On a metal, what a reaction adds to the surface species' charge passes as a current too.
        self._adsorbed = np.zeros((len(model.reactions), len(model.terminals) + 1))
        for each in (term for term in terms if isinstance(term, SurfaceReaction)):
            in_fluid = sum(self._valences[n] * gain for n, gain in each.gains.items())
            held = each.surface.is_held
            self._adsorbed[each.reaction, each.slot] = held * (-each.law.electrons - in_fluid)

    def currents(self, flows: Turnover) -> HostArray:
        """Returns each terminal's conduction current."""
        adsorbed = (self._adsorbed * flows.rates).sum(axis=0)[:IN_FLUID]
        return np.asarray(self._valences @ flows.inflow + adsorbed)

    def evaluate(
        self, state: State, at: Conditions, terms: Sequence[FlowTerm] | None = None
    ) -> Amounts:
        """The nodes of `state` must have been solved."""
        in_cells, on_surfaces = _by_kind(self.terms if terms is None else terms)
        dt = max([each.load(state, at) for each in in_cells], default=0.0)
        storages = [each.weight for each in at.storage] if dt else ()
        totals = self._replays.measure(
            (self, state, dt, *storages, *in_cells),
            lambda: [each.evaluating(state, at) for each in in_cells],
        )
        found = {t: (its[0], its[t.gross_total]) for t, its in zip(in_cells, totals, strict=True)}
        for surface, reactions in on_surfaces.items():
            rates = at.dt * surface.totals(state).sum(axis=1)
            gross = at.dt * abs(surface.slopes[:, :-1]).sum(axis=(1, 2))
            found |= {
                t: (rates[t.output], abs(rates[t.output]) + gross[t.output]) for t in reactions
            }
        return found

    def add_up(self, amounts: Amounts, dt: float) -> Flows:
        model, per_time = self._model, self._domain.mesh.integral(1.0) / dt
        places = len(model.terminals) + 1
        inflow, gross, rates = (
            [[0.0] * places for _ in rows] for rows in (model.ions, model.ions, model.reactions)
        )
        for term, (net, both) in amounts.items():
            slot, net, both = term.slot, per_time * float(net), per_time * float(both)
            if term.reaction is not None:
                rates[term.reaction][slot] += net
            for species, gain in term.gains.items():
                inflow[species][slot] += gain * net
                gross[species][slot] += abs(gain) * both
        by_ion = np.array([inflow, gross])[..., :IN_FLUID]
        return Flows(by_ion[0], by_ion[1], np.array(rates).reshape(-1, places))

    def of(self, state: State, at: Conditions, terms: Sequence[FlowTerm] | None = None) -> Flows:
        return self.add_up(self.evaluate(state, at, terms), at.dt)

    def change(
        self,
        flowing: Vector,
        terms: Iterable[FlowTerm],
        dt: float,
        on_nodes: Callable[[Surface], HostArray],
    ) -> Flows:
        """Linearises them about the state for which the terms were last evaluated.

        `on_nodes` gives the change of a surface's outputs, by pore.
        """
        in_cells, on_surfaces = _by_kind(terms)
        linear = [each for each in in_cells if each.has_slopes]
        amounts: Amounts = {}
        if linear:
            with self._domain.work.borrow() as (scratch,):
                totals = self._replays.measure(
                    (self, scratch, flowing.fields, list(flowing), linear),
                    lambda: [term.changing(flowing, scratch) for term in linear],
                )
            amounts = {term: (its[0], 0.0) for term, its in zip(linear, totals, strict=True)}
        for surface, reactions in on_surfaces.items():
            changes = dt * on_nodes(surface).sum(axis=1)
            amounts |= {term: (changes[term.output], 0.0) for term in reactions}
        return self.add_up(amounts, dt)


def _by_kind(
    terms: Iterable[FlowTerm],
) -> tuple[list[FlowTerm], dict[Surface, list[SurfaceReaction]]]:
    in_cells, on_surfaces = [], defaultdict(list)
    for term in terms:
        if isinstance(term, SurfaceReaction):
            on_surfaces[term.surface].append(term)
        else:
            in_cells.append(term)
    return in_cells, on_surfaces
