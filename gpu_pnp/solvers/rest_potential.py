"""Guesses for the potential of a terminal with a given current, from its own row alone."""

import numpy as np

from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.terminals import TerminalCurrents, conducting_terminals
from gpu_pnp.equations.vector import POTENTIAL, TERMINALS
from gpu_pnp.grid.domain import Call

_REACHES = 4.0 ** np.arange(6)  # in kT; how far from the fluid's potential a root is looked for


def bath_potential(terminals: TerminalCurrents, state: State) -> float:
    """Returns a guess of the fluid's potential, from the terminals whose own is given."""
    problem, model = terminals.problem, terminals.problem.model
    held = [each for each in problem.terminals if each.is_held and each.slot not in terminals.slots]
    held = [each for each in held if each.slot in conducting_terminals(model)] or held
    totals = problem.domain.measure_all([each.totals(state, Conditions(0.0)) for each in held])
    formal = {slot: law.formal_potential for law in model.reactions for slot in law.terminals}
    pairs = zip(held, totals, strict=True)
    return float(np.mean([its[2] / its[3] - formal.get(each.slot, 0.0) for each, its in pairs]))


def start_from_rest(terminals: TerminalCurrents, state: State, at: Conditions) -> None:
    """Sets each potential to that at which a frozen fluid would pass the given current.

    That is its rest potential, plus the overpotential of its kinetics. If no potential would do,
    it is the rest potential alone. In time, only a terminal with reactions needs this.
    """
    from scipy.optimize import brentq

    def row(potential: float, slot: int, first_term: int) -> float:
        state[TERMINALS][slot] = potential
        return float(terminals.terms(state, at)[first_term:, slot].sum())

    reacting = {each.slot for each in terminals.reactions}
    for slot in (each for each in terminals.slots if at.is_steady or each in reacting):
        found = beside = terminals.problem.electrostatics.potential_beside(slot, state, at)
        for first_term in (1, 0):  # first without the given current, and then with it
            sign = np.sign(row(beside, slot, first_term))
            ends = (
                end for end in beside + sign * _REACHES if sign * row(end, slot, first_term) < 0
            )
            if (end := next(ends, None)) is not None:
                found = brentq(row, beside, end, (slot, first_term), xtol=1e-9)
        state[TERMINALS][slot] = found


def relax(terminals: TerminalCurrents, state: State, at: Conditions, longest: float) -> None:
    """Takes a Newton step in each reacting terminal's own row, unless it is over `longest` kT.

    At a given current, transport is nearly linear and the kinetics are exponential. This leaves
    Newton's method only the first.
    """
    if reactions := terminals.reactions * (not at.holds_terminals):
        rows, slopes = terminals.terms(state, at).sum(axis=0), terminals.capacitances(at)
        calls = [Call("statistics", {"x": each.slopes[POTENTIAL]}) for each in reactions]
        for term, totals in zip(reactions, terminals.domain.measure_all(calls), strict=True):
            slopes[term.slot] += term.law.electrons * totals[0]
        for slot in {each.slot for each in reactions}:
            if abs(rows[slot]) < longest * slopes[slot]:
                state[TERMINALS][slot] += rows[slot] / slopes[slot]
