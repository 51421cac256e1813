"""The potential of a terminal with a given current is an unknown. Its row is that current:

    charge - previous charge + dt conduction = dt current

A steady terminal that passes ions has no charge term. One that blocks them stays uncharged.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from gpu_pnp.backends.base import Array, HostArray, Launch
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import Model
from gpu_pnp.equations.equation import Equation, Linearisation
from gpu_pnp.equations.flows import Flows
from gpu_pnp.equations.ledger import Ledger
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.species import SpeciesBalance
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.vector import CURRENT, POTENTIAL, TERMINALS, Block, Vector
from gpu_pnp.errors import Breakdown
from gpu_pnp.grid.domain import Call

SPREAD = "spread of the row"
_UNRESOLVED = 0.25  # of a row's noise. A residual below it asks for no rise.


def conducting_terminals(model: Model) -> set[int]:
    """Returns the places of those where a reservoir or a reaction lets charge through."""
    charged = {n for n, ion in enumerate(model.ions) if ion.valence}
    walls = {n for n, wall in enumerate(model.walls) if charged.intersection(wall.reservoirs)}
    laws = (law for law in model.reactions if law.electrons and min(law.changes) < len(model.ions))
    return walls.union(*(law.places for law in laws))


def beyond_limiting_current(model: Model) -> str | None:
    """Returns the likely cause of a failure, if some terminal must conduct a given current."""
    given = (model.currents.get(slot) for slot in sorted(conducting_terminals(model)))
    keys = " and ".join(each.key for each in given if each and each.constant != 0)
    return f"{keys} may be beyond the limiting current; if so, lower it." if keys else None


def require_steady_currents(problem: Problem, ledger: Ledger, time: float) -> None:
    """Refuses a given current that has no way back through the pores, unless it simply floats."""
    model, conducting = problem.model, conducting_terminals(problem.model)
    if not model.currents:
        return
    touches = np.zeros((len(model.terminals), ledger.sealed.shape[1]), bool)  # by pore
    for term, pores in zip(problem.reactions, ledger.takes_place, strict=True):
        if term.law.electrons and term.gains:
            touches[term.slot] |= pores
    for opening in (each for ion in problem.species if ion.valence for each in ion.openings):
        touches[opening.slot] |= ledger.reached_from([opening.terminal])
    is_joined = ~np.isin(np.arange(len(touches)), list(model.currents))
    for _ in model.currents:
        is_joined |= (touches & touches[is_joined].any(axis=0)).any(axis=1)
    for slot, current in model.currents.items():
        floats = current.uniform_value(time) == 0 and not touches[slot].any()
        if not (floats or (slot in conducting and is_joined[slot])):
            fault = (
                "a steady current needs a reservoir here or a reaction, and a path through the "
                "fluid to one with a potential. Give this a potential, or use `run`."
            )
            raise CaseError([(current.key, fault)])


class TerminalCurrents(Equation):
    """A row for each terminal in `slots`. Tables are by terminal, with zeros for the others."""

    def __init__(self, problem: Problem, slots: Sequence[int]) -> None:
        super().__init__(problem)
        count, self.slots = len(problem.model.terminals), list(slots)
        self.unknowns = [Block(TERMINALS, (count,))]
        self._electrostatics, self._terminals = problem.electrostatics, problem.terminals
        self._terms = [each for each in problem.flows.terms if each.slot in slots]
        self.surfaces = [each for each in problem.surfaces if each.slot in slots]
        self._per_volume = np.isin(np.arange(count), slots) / problem.mesh.integral(1.0)
        self._blocks = ~np.isin(np.arange(count), list(conducting_terminals(problem.model)))

    def resolved(self, rows: HostArray) -> HostArray:
        """Returns the rows of `slots`, with zero for each that is lost in round-off."""
        return np.asarray(rows * (abs(rows) > _UNRESOLVED * self.noise[self.slots]))

    def uncertainties(self, impedances: HostArray) -> HostArray:
        """Returns how far round-off leaves each potential open, in kT. An unset one has inf."""
        own, noise = abs(np.diag(impedances)), _UNRESOLVED * self.noise[self.slots]
        return np.where(own > 0, own * noise, np.inf)

    def storage(self, at: Conditions) -> HostArray:
        return np.asarray(1.0 * (self._blocks | (not at.is_steady)))

    def own_slopes(self, at: Conditions) -> HostArray:
        """Returns the derivative of each row by its own potential, without any reservoir's part."""
        storage = self.storage(at)
        slopes = storage * self._electrostatics.contact_capacitances * self._per_volume
        for each in self.surfaces:
            weights = storage[each.slot] * each.wall_charge + at.dt * each.current
            slopes[each.slot] += (weights @ each.slopes[:, each.layout.ions]).sum()
        return np.asarray(abs(slopes))

    def terms(self, state: State, at: Conditions, flows: Flows | None = None) -> HostArray:
        """Returns the three terms whose sum is the residual: given, conducted and stored."""
        problem, given = self.problem, np.zeros(len(self._terminals))
        for slot, each in problem.model.currents.items() if at.dt else ():
            given[slot] = at.dt * each.uniform_value(at.time)
            if not np.isfinite(given[slot]):
                raise CaseError([(each.key, f"is not finite at t = {at.time:.6g}.")])
        for surface in self.surfaces if flows is None else ():
            if surface.solve(state, at):
                raise Breakdown(f"the surface of {surface.body.name} could not be solved for.")
        flows = flows or problem.flows.of(state, at, self._terms)
        stored = self._electrostatics.charges(state, at, self.slots)
        stored = self.storage(at) * (stored - (0.0 if at.is_steady else at.start.charges))
        terms = (
            np.array([given, -at.dt * problem.flows.currents(flows), -stored]) * self._per_volume
        )
        terms[0] -= at.unmet
        return np.asarray(terms)

    def linearise(self, point: Linearisation) -> None:
        self._at = at = point.at
        self._values = self.terms(point.state, at, point.flows)
        point.residual[TERMINALS][...] = self._values.sum(axis=0)
        # This is about what 1 kT across the half cell before a terminal would add to its row.
        conduction = at.dt * (abs(self.problem.valences) @ point.flows.gross) * self._per_volume
        self._stiffness = conduction + self.own_slopes(at)
        self.noise = point.round_off * point.unit * self._stiffness

    def loading(self, change: Vector) -> list[Launch]:
        """Returns launches that put a change's terminal potentials where the kernels read them."""

        def load(slot: int) -> None:
            self._terminals[slot].rise.fill(change[TERMINALS][slot])

        return [partial(load, slot) for slot in self.slots if TERMINALS in change]

    def subtracting(self, flowing: Vector, stored: Vector, rows: Vector) -> list[Launch]:
        problem = self.problem

        def subtract() -> None:
            # An earlier equation has found the change of the nodes' outputs.
            at, changes = self._at, {each: each.totals_of_change() for each in self.surfaces}
            flows = problem.flows.change(flowing, self._terms, at.dt, changes.__getitem__)
            charging = self._electrostatics.change_of_charges(stored, self.slots) * self._per_volume
            for surface, outputs in changes.items():
                charging[surface.slot] += (surface.wall_charge @ outputs).sum()
            conduction = at.dt * problem.flows.currents(flows) * self._per_volume
            rows[TERMINALS][...] = -conduction - self.storage(at) * charging

        return [subtract] * (TERMINALS in flowing)

    def find_spread(self, slot: int, response: Vector, species: SpeciesBalance) -> None:
        """Sets the SPREAD of the response to a terminal, which `spread_row` needs.

        For a current it is the response of the ions' mean electrochemical potential. For the charge
        of a steady terminal that blocks them, it is the part that falls across the double layer.
        """
        spread, is_current = response[SPREAD], not (self._at.is_steady and self._blocks[slot])
        with self.domain.work.borrow() as (unused,):
            species.find_boltzmann_part(response, spread, unused)
        if is_current:
            self.domain.combine(spread, (1.0, response[POTENTIAL]), (-1.0, spread))

    def spread_row(self, slot: int, spread: Array, rows: Vector) -> float:
        """Returns a terminal's row as measured across the device, and not on the terminal alone.

        There it is a small difference of large terms, which every error in the fields would swamp.
        So the cells' rows are added to it, weighted by `spread`.
        """
        storage, terms = float(self.storage(self._at)[slot]), [(1.0, rows[CURRENT])]
        if self._at.is_steady and storage:
            terms = [(1.0, rows[POTENTIAL])]
        elif CURRENT not in rows:
            terms = [(s.valence, rows[s.block]) for s in self.problem.species if s.block in rows]
            terms.append((storage, rows[POTENTIAL]))
        totals = self.domain.measure_all([Call("dot", {"x": spread, "y": row}) for _, row in terms])
        added = (weight * total for (weight, _), (total,) in zip(terms, totals, strict=True))
        return float(rows[TERMINALS][slot]) + math.fsum(added)

    def excess(self, point: Linearisation, error: Vector, tolerance: float) -> float:
        """A current of zero has no size of its own, so it counts against the opposing flows."""
        if point.at.holds_terminals:
            return 0.0
        allowed = self.problem.tolerances.given_current(tolerance) * abs(self._values).sum(axis=0)
        allowed += tolerance * self._stiffness * (self._values[0] == 0)
        # The rounding of a closed pore's charge may leave more than `noise`, but seldom does.
        floor = point.round_off * point.unit * self._stiffness
        allowed += self.noise if point.is_improving else floor
        return float((abs(self._values.sum(axis=0)) / np.maximum(allowed, 1e-300)).max())

    def project(self, point: Linearisation) -> None:
        """Moves each potential within its round-off, so that its charge meets the current."""
        capacitances, missing = self.own_slopes(point.at), self._values.sum(axis=0)
        is_near = abs(missing) < point.round_off * capacitances * (not point.at.holds_terminals)
        point.state[TERMINALS] += is_near * missing / np.where(is_near, capacitances, 1.0)
        for surface in self.surfaces:
            surface.solve(point.state, point.at)
