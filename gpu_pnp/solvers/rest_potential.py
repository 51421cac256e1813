"""Guesses for the potential of a terminal with a given current, from its own row alone."""

from functools import partial

import numpy as np

from gpu_pnp.equations.roots import nearest_root
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.terminals import TerminalCurrents, conducting_terminals
from gpu_pnp.equations.vector import TERMINALS

# In kT; how far from the formal potential a root is looked for.
_REACHES = 1.0, 4.0, 16.0, 64.0, 256.0


def bath_potential(terminals: TerminalCurrents, state: State) -> float:
    """Returns a guess of the fluid's potential, from the terminals whose own is given."""
    problem, model = terminals.problem, terminals.problem.model
    held = [each for each in problem.terminals if each.is_held and each.slot not in terminals.slots]
    held = [each for each in held if each.slot in conducting_terminals(model)] or held
    totals = problem.domain.measure_all([each.totals(state, Conditions(0.0)) for each in held])
    formal = {
        each.slot: each.formal_potential - each.body.layer.zero_charge_potential
        for each in problem.surfaces
        if each.current.any()
    }
    pairs = zip(held, totals, strict=True)
    return float(np.mean([its[2] / its[3] - formal.get(each.slot, 0.0) for each, its in pairs]))


def start_from_rest(terminals: TerminalCurrents, state: State, at: Conditions) -> None:
    """Sets each potential to that at which a frozen fluid would pass the given current.

    That is its rest potential, plus the overpotential of its kinetics. If no potential would do,
    it is the rest potential alone. In time, only a terminal with reactions needs this.
    """

    def excess(slot: int, first_term: int, potential: float) -> float:
        state[TERMINALS][slot] = potential
        return -float(terminals.terms(state, at)[first_term:, slot].sum())

    reacting = {s.slot: s.formal_potential for s in terminals.surfaces if s.current.any()}
    for slot in (each for each in terminals.slots if at.is_steady or each in reacting):
        beside = terminals.problem.electrostatics.potential_beside(slot, state, at)
        zero_charge = terminals.problem.terminals[slot].layer.zero_charge_potential
        found = beside + reacting.get(slot, zero_charge)
        for first_term in (0, 1):  # first with the given current, and failing that without it
            if (
                root := nearest_root(partial(excess, slot, first_term), found, _REACHES)
            ) is not None:
                found = root
                break
        state[TERMINALS][slot] = found


def relax(terminals: TerminalCurrents, state: State, at: Conditions, longest: float) -> None:
    """Takes a Newton step in each reacting terminal's own row, unless it is over `longest` kT.

    At a given current, transport is nearly linear and the kinetics are exponential. This leaves
    Newton's method only the first.
    """
    if terminals.surfaces and not at.holds_terminals:
        rows, slopes = terminals.terms(state, at).sum(axis=0), terminals.own_slopes(at)
        for slot in (each.slot for each in terminals.surfaces if each.current.any()):
            if abs(rows[slot]) < longest * slopes[slot]:
                state[TERMINALS][slot] += rows[slot] / slopes[slot]
