"""The state that a case starts from."""

from gpu_pnp.case.faults import CaseError, Faults
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.surface_start import start_surfaces
from gpu_pnp.equations.vector import CROWDING
from gpu_pnp.errors import NoSolution

_SWEEPS_TO_REST = 10


def initial_densities(problem: Problem) -> State:
    """Returns the initial state, but with a potential of zero."""
    state, faults = problem.new_state(), Faults()
    for ion, density in zip(problem.model.ions, state.densities, strict=True):
        with faults.under(ion.initial.key):
            problem.geometry.centres.sample(ion.initial, 0.0, density, problem.geometry.fluid)
    faults.raise_if_any()
    resting = [term for term in problem.fluid_reactions if term.law.is_at_rest]
    for term in resting * (_SWEEPS_TO_REST if len(resting) > 1 else 1):
        term.bring_to_rest(state)
    if problem.model.crowded:
        problem.packing(state, state[CROWDING])
        if (most := problem.domain.statistics(state[CROWDING]).most) >= 1:
            fault = f"the initial ions fill {most:.3g} of the volume; it must stay below 1."
            raise CaseError([("species.*.volume", fault)])
        own = problem.domain.own(state[CROWDING])
        own[...] = -problem.domain.backend.xp.log1p(-own)
    start_surfaces(problem, state)
    try:
        problem.electrostatics.require_neutral(state, Conditions(0.0))
    except NoSolution as error:
        raise CaseError([("medium", str(error))]) from None
    return state
