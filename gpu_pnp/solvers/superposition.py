"""The potential of ions that stand still, as in the semi-implicit scheme and at the start."""

import numpy as np

from gpu_pnp.equations.flows import Flows
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.terminals import TerminalCurrents
from gpu_pnp.equations.vector import POTENTIAL, TERMINALS


class FieldSolver:
    """The rows of the given currents are then linear, so superposition meets them exactly."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._slots = problem, list(problem.model.currents)
        self._terminals = TerminalCurrents(problem, self._slots)
        electrostatics = problem.electrostatics
        self._responses = [electrostatics.response_to(slot) for slot in self._slots]
        charges = [electrostatics.change_of_charges(z, self._slots) for z in self._responses]
        self._capacitances = np.transpose([each[self._slots] for each in charges])

    def solve(self, state: State, at: Conditions, flows: Flows) -> int:
        """`flows` are what the ions did in the step. Returns the iterations of Poisson's solve."""
        problem, potential = self._problem, state.potential
        electrostatics = problem.electrostatics
        state[TERMINALS][...] = at.start[TERMINALS]
        iterations = electrostatics.solve(state, at, at.start.potential)
        if self._slots:
            missing = problem.mesh.integral(self._terminals.terms(state, at, flows).sum(axis=0))
            rises = np.linalg.solve(self._capacitances, missing[self._slots])
            for rise, response in zip(rises.tolist(), self._responses, strict=True):
                problem.domain.combine(potential, (1.0, potential), (rise, response[POTENTIAL]))
                state[TERMINALS] += rise * response[TERMINALS]
            electrostatics.fill_conductors(state, at)
            state.charges = electrostatics.charges(state, at, self._slots)
        return iterations
