"""Finds where a given flux has used up an ion at a wall, as happens at Sand's time.

From then on only a layer of space charge can carry the flux. Cells that resolve one are left to
follow it. Across a wider cell it would take an absurd voltage, and steps would shrink without end.
"""

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.equations.coefficients import GridSpecies
from gpu_pnp.equations.diagnostics import Diagnostics
from gpu_pnp.equations.openings import GivenFlux
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.errors import NoSolution, SolverError

_ABSURD_DROP = 100.0  # in kT, across one cell
_NEARLY_GONE = 1e-3  # of a species' largest concentration
_ABSURD_OVERPOTENTIAL = 400.0  # in kT, or ten volts


def _empty_faces(
    problem: Problem, species: GridSpecies, opening: GivenFlux, density: Array, time: float
) -> HostArray:
    """Returns the centres of this rank's faces at which c extrapolates to below zero."""
    geometry, measures, faces = problem.geometry, problem.geometry.measures, opening.terminal.faces
    axis, high, cells = faces.side.axis, faces.side.high, faces.cells
    problem.domain.exchange(density)
    if not cells.size or problem.mesh.cells[axis] == 1:
        return np.empty((0, len(measures.shape)))
    outflow = -problem.domain.backend.download(opening.flux.at(time)).ravel()
    diffusivity = geometry.values_at(species.diffusivity.at(time), cells)
    # Mott and Gurney's law, for the current that space charge limits.
    carried = 9 / 8 * problem.electrostatics.permittivity.at(cells) * diffusivity * _ABSURD_DROP**2
    suspect = outflow * (2 * faces.depth) ** 3 > carried
    cells, depth = cells[suspect], faces.depth[suspect]
    behind = cells + (-1 if high else 1) * int(np.prod(measures.shape[axis + 1 :]))
    near, far = (geometry.values_at(density, each) for each in (cells, behind))
    is_empty = near < (far - near) * depth / (depth + measures.widths(behind)[axis] / 2)
    is_empty &= near * diffusivity[suspect] < outflow[suspect] * depth
    return measures.face_centres(cells[is_empty], axis, high).T


def _drained_faces(
    problem: Problem, species: GridSpecies, opening: GivenFlux, state: State, time: float
) -> HostArray:
    """Returns the centres of this rank's faces that take more than their nearly empty cell has."""
    faces, density, geometry = opening.terminal.faces, state[species.block], problem.geometry
    most = max([problem.domain.statistics(density).most, *(r.highest for r in species.reservoirs)])
    potential = problem.domain.statistics(state.potential)
    drift = 1 + abs(species.valence) * (potential.most - potential.least)
    outflow = -problem.domain.backend.download(opening.flux.at(time)).ravel()
    near = geometry.values_at(density, faces.cells)
    supply = near * drift * geometry.values_at(species.diffusivity.at(time), faces.cells)
    cells = faces.cells[(near <= _NEARLY_GONE * most) & (supply < outflow * faces.depth)]
    return geometry.measures.face_centres(cells, faces.side.axis, faces.side.high).T


def used_up(problem: Problem, species: GridSpecies, state: State, time: float) -> str | None:
    """Says where a flux has used up the species, if anywhere.

    Any other species shows that by turning negative, but a reacting one is kept above zero.
    """
    for opening in species.given_fluxes:
        found = [_drained_faces(problem, species, opening, state, time)] if species.reacts else []
        if species.valence:
            found.append(_empty_faces(problem, species, opening, state[species.block], time))
        mine = np.concatenate([np.empty((0, len(problem.mesh.cells))), *found])
        places = np.concatenate(problem.domain.communicator.gather(mine[:1]))
        if len(places):
            named = zip(problem.mesh.axes, places[0], strict=True)
            place = ", ".join(f"{axis} = {problem.model.show(at, 'length')}" for axis, at in named)
            return f"{species.name} is used up at boundary.{opening.terminal.wall.name} ({place})"
    return None


def require_supply(problem: Problem, state: State, time: float) -> None:
    """Refuses a state in which a given flux has used up a species."""
    for species in problem.species:
        if where := used_up(problem, species, state, time):
            raise NoSolution(
                f"{where}, so its flux there is beyond the limiting current. Lower the flux."
            )


def require_ions_at_walls(problem: Problem, state: State, found: Diagnostics, time: float) -> None:
    """Refuses a state in which a given flux or current has outrun the supply of its ions."""
    model = problem.model
    for term in (t for t in problem.surface_reactions if t.law.electrons and model.currents):
        beside = problem.electrostatics.potential_beside(term.slot, state, Conditions(time))
        overpotential = found.terminal_potential[term.slot] - beside - term.law.formal_potential
        if abs(overpotential) > _ABSURD_OVERPOTENTIAL:
            raise SolverError(
                f"the given current is beyond the limiting one at {model.terminals[term.slot]}: "
                f"by t = {model.show(time, 'time')} it takes an overpotential of "
                f"{model.show(overpotential, 'potential')}. Lower it, end the run sooner, or add "
                "the reaction that would take over."
            )
    for species in problem.species:
        is_uneven = found.least[species.index] <= found.most[species.index] / 2
        if is_uneven and (where := used_up(problem, species, state, time)):
            raise SolverError(
                f"{where} by t = {problem.model.show(time, 'time')}: its flux there is beyond the "
                "limiting current. Lower the flux, or end the run sooner."
            )
