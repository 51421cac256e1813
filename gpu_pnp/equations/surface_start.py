"""The surfaces at t = 0.

A blocking terminal starts uncharged. One with a thin layer and an electrode reaction starts
charged: to its potential, or under a given current to its rest potential. Otherwise its first
overpotential would be the whole of its formal potential.
"""

import numpy as np

from gpu_pnp.equations.nodes import Mode
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.roots import nearest_root
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.surfaces import Surface
from gpu_pnp.equations.vector import TERMINALS
from gpu_pnp.errors import Breakdown

_REACHES = 1.0, 4.0, 16.0, 64.0  # in kT from the formal potential. No rest lies further off.


def _solve(surface: Surface, state: State, before: State, mode: Mode, time: float = 0.0) -> None:
    if surface.solve(state, Conditions(time, previous=before), mode):
        raise Breakdown(f"the double layer of {surface.body.name} has no state to start from.")


class _Charging:
    """Finds the potentials at which the reacting layers start, in a fluid that is all at one."""

    def __init__(self, problem: Problem, state: State, surfaces: list[Surface]) -> None:
        self._problem, self._state, self._surfaces = problem, state, surfaces
        self._before = state.with_own_surfaces()

    def _current(self, surface: Surface) -> float:
        _solve(surface, self._state, self._before, Mode.CHARGED)
        return float((surface.current @ surface.linear_totals(self._state)).sum())

    def _applied(self, slot: int) -> float:
        call = self._problem.terminals[slot].totals(self._state, Conditions(0.0))
        *_, total, weight = self._problem.domain.measure_all([call])[0]
        return total / weight

    def _fluid_potential(self) -> float:
        """Returns the reservoirs', or else the blocking terminals', or else the mixed one."""
        model, reacting = self._problem.model, {each.slot: each for each in self._surfaces}
        held = [
            t.slot for t in self._problem.terminals if t.is_held and t.slot not in model.currents
        ]
        baths = [n for n in held if n < len(model.walls) and model.walls[n].reservoirs]
        if others := baths or [n for n in held if n not in reacting]:
            return float(np.mean([self._applied(n) for n in others]))

        def inward(potential: float) -> float:
            self._state.potential.fill(potential)
            return -sum(self._current(reacting[n]) for n in held)

        zeros = [model.places[n].layer.zero_charge_potential for n in held]
        guess = float(
            np.mean([self._applied(n) - reacting[n].formal_potential for n in held])
            + np.mean(zeros)
        )
        return guess if (found := nearest_root(inward, guess, _REACHES)) is None else found

    def charge(self) -> None:
        state, fluid = self._state, self._fluid_potential()
        state.potential.fill(fluid)
        for surface in self._surfaces:

            def current(potential: float, surface: Surface = surface) -> float:
                state[TERMINALS][surface.slot] = potential
                return self._current(surface)

            mode = Mode.CHARGED
            if surface.slot in self._problem.model.currents:
                rest = nearest_root(current, fluid + surface.formal_potential, _REACHES)
                state[TERMINALS][surface.slot] = fluid if rest is None else rest
                mode = Mode.NEUTRAL if rest is None else mode
            state.surfaces[surface.index][...] = self._before.surfaces[surface.index]
            _solve(surface, state, self._before, mode)
        state.potential.fill(0)
        state[TERMINALS][...] = 0.0


def start_surfaces(problem: Problem, state: State) -> None:
    """Fills the nodes of an initial state, whose potential is still zero."""
    if not problem.surfaces:
        return
    strength = float(problem.valences**2 @ problem.bulk_concentrations(state))
    thin = [each for each in problem.surfaces if each.is_thin]
    cells, counts = np.unique(
        np.concatenate([[], *(s.contact.cells for s in thin)]), return_counts=True
    )
    for surface in problem.surfaces:
        sharers = (
            counts[np.searchsorted(cells, surface.contact.cells)] if surface.is_thin else counts
        )
        surface.begin(state, sharers, strength)
    before = state.with_own_surfaces()
    for surface in problem.surfaces:
        _solve(surface, state, before, Mode.NEUTRAL)
    if reacting := [each for each in thin if each.current.any()]:
        _Charging(problem, state, reacting).charge()
    if thin:
        problem.neutral_faces.fade_in(problem.electrostatics.most_kappa, strength)


def settle_surfaces(problem: Problem, state: State) -> None:
    """Once the potential is known, finds the nodes' own and their energy."""
    before = state.with_own_surfaces()
    for surface in problem.surfaces:
        _solve(surface, state, before, Mode.FROZEN)


def find_first_rates(problem: Problem, state: State) -> None:
    """Gives each surface reaction the rate that it starts with, behind the half cell."""
    for surface in (each for each in problem.surfaces if each.laws):
        instant, first, rates = (
            state.with_own_surfaces(),
            surface.layout.unknowns,
            surface.layout.rates,
        )
        rows = slice(first + rates.start, first + rates.stop)
        _solve(surface, instant, state, Mode.INSTANT)
        state.surfaces[surface.index][rows] = instant.surfaces[surface.index][rows]


def adopt_layers(problem: Problem, state: State, time: float) -> None:
    """Gives nodes to a state from format 2 without them, whose cells hold the layers' ions."""
    for surface in problem.surfaces:
        state.surfaces[surface.index].fill(0)
        before = state.with_own_surfaces()
        _solve(surface, state, before, Mode.CHARGED if surface.is_thin else Mode.FROZEN, time)
        with problem.domain.work.borrow() as (inverse,):
            fluid = problem.geometry.values_at(problem.geometry.fluid, surface.contact.cells)
            surface.mark(1 / fluid, inverse)
            for ion in surface.ions:
                weights = np.append(np.zeros(surface.layout.unknowns), -surface.contents[ion.index])
                table, density = state.surfaces[surface.index], state[ion.block]
                for launch in surface.nodes.scattering(table, weights, density, inverse):
                    launch()
