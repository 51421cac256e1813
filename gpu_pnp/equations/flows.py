"""The one account of what enters through the terminals, and of what the reactions turn over.

Steps, steady states, given currents and impedances all take their flows from here.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.case.model import Model
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.vector import Vector
from gpu_pnp.grid.domain import Call, Domain

IN_FLUID = -1  # the slot of a reaction that is on no terminal


class FlowTerm(ABC):
    """A reservoir, a given flux or a reaction. Its amounts are per step, in unit volumes."""

    slot: int  # its terminal's place among the model's
    gains: Mapping[int, int]  # what one unit of it makes of each species
    reaction: int | None = None
    gross_total = 1  # which of its kernel's totals is the sum of the two opposing flows

    @abstractmethod
    def evaluating(self, state: State, at: Conditions) -> Call:
        """Returns the call that finds it and its derivatives. The first total is its net amount."""

    def changing(self, change: Vector, scratch: Array) -> list[tuple[float, Call]]:
        """Returns calls whose first totals, so weighted, add up to the change of that amount."""
        return []


Amounts = dict[FlowTerm, tuple[float, float]]  # the net and the gross amount of each


class Flows(NamedTuple):
    """Amounts per time."""

    inflow: HostArray  # by species and terminal
    gross: HostArray  # the two opposing flows whose difference that is, added
    rates: HostArray  # by reaction and terminal, with the fluid after the last terminal


class FlowAccount:
    """Evaluates the `terms` of a model, and adds them up by species and terminal."""

    def __init__(self, domain: Domain, model: Model, terms: Sequence[FlowTerm]) -> None:
        self._domain, self._model, self.terms = domain, model, terms

    def evaluate(
        self, state: State, at: Conditions, terms: Sequence[FlowTerm] | None = None
    ) -> Amounts:
        terms = self.terms if terms is None else terms
        totals = self._domain.measure_all([each.evaluating(state, at) for each in terms])
        return {t: (its[0], its[t.gross_total]) for t, its in zip(terms, totals, strict=True)}

    def add_up(self, amounts: Amounts, dt: float) -> Flows:
        model, per_time = self._model, self._domain.mesh.integral(1.0) / dt
        inflow, gross = np.zeros((2, len(model.ions), len(model.terminals) + 1))
        rates = np.zeros((len(model.reactions), len(model.terminals) + 1))
        for term, (net, both) in amounts.items():
            if term.reaction is not None:
                rates[term.reaction, term.slot] = per_time * net
            for species, gain in term.gains.items():
                inflow[species, term.slot] += gain * per_time * net
                gross[species, term.slot] += abs(gain) * per_time * both
        return Flows(inflow[:, :IN_FLUID], gross[:, :IN_FLUID], rates)

    def of(self, state: State, at: Conditions, terms: Sequence[FlowTerm] | None = None) -> Flows:
        return self.add_up(self.evaluate(state, at, terms), at.dt)

    def change_of_inflow(self, change: Vector, terms: Iterable[FlowTerm], dt: float) -> HostArray:
        """Linearises `Flows.inflow` about the state for which the terms were last evaluated."""
        with self._domain.work.borrow() as (scratch,):
            parts = [(term, *part) for term in terms for part in term.changing(change, scratch)]
            totals = self._domain.measure_all([call for *_, call in parts])
        amounts: Amounts = {}
        for (term, weight, _), (total, *_) in zip(parts, totals, strict=True):
            amounts[term] = amounts.get(term, (0.0,))[0] + weight * total, 0.0
        return self.add_up(amounts, dt).inflow
