"""The flux on every face, and the dissipation. They are computed only on request."""

import math
from dataclasses import replace

import numpy as np

from gpu_pnp.backends.base import Array, in_turn
from gpu_pnp.equations.boundaries import WallTerminal
from gpu_pnp.equations.coefficients import GridSpecies
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.errors import SolverError


def require_finite(species: GridSpecies, total: float) -> None:
    if not math.isfinite(total):
        raise SolverError(
            f"the flux of {species.name} overflows: its energy jumps too far across one face. "
            "Check the potentials, and that the initial concentrations balance the fixed charge."
        )


def dissipation(problem: Problem, species: GridSpecies, state: State, time: float) -> float:
    """It also leaves the flux on each upper face in the transport operator's idle weights."""
    is_tilted = bool(species.valence and problem.neutral_faces.is_used)
    with problem.domain.work.borrow(1 + is_tilted) as (energy, *dilution):
        for each in dilution:
            problem.neutral_faces.dilution(state, each)
        species.potential_energy(state, time, energy)
        given = {"energy": energy, "density": state[species.block], **species.medium(time)}
        given["inverse_distance"] = problem.mesh.inverse_distances
        given |= {
            "dilution": dilution[0] if dilution else 1.0,
            "fades": problem.neutral_faces.fades,
        }
        (total,) = problem.domain.measure(
            "face_flux", **given, flux=problem.transport.operator.weights
        )
    require_finite(species, total)
    return float(problem.mesh.integral(total))


def face_fluxes(
    problem: Problem, species: GridSpecies, state: State, at: Conditions
) -> list[Array]:
    """Returns, for each axis, the flux on the n + 1 faces that bound this rank's n cells."""
    domain = problem.domain
    require_finite(species, problem.flows.of(state, replace(at, dt=1.0)).gross[species.index].sum())
    entering = [(each.terminal, each.net) for each in species.openings]
    for term in (each for each in problem.surface_reactions if species.index in each.gains):
        if isinstance(wall := term.surface.terminal, WallTerminal):
            weights = term.gains[species.index] * np.eye(term.surface.layout.linear)[term.output]
            with domain.work.borrow() as (made,):
                made.fill(0)
                in_turn(term.surface.adding(state, weights, made))()
                entering.append((wall, wall.beside(made)))
    dissipation(problem, species, state, at.time)
    fluxes = []
    for axis, upper in enumerate(problem.transport.operator.weights[domain.x_axis :]):
        before = (slice(None),) * axis
        own = domain.own(upper)
        first = own[(*before, slice(-1, None))]  # This is across the seam, and zero at a wall.
        if axis == 0 and domain.distributed:
            domain.exchange(upper)
            first = upper.reshape((-1, *domain.shape[1:]))[:1]
        flux = domain.backend.xp.concatenate([first, own], axis=axis)
        for terminal, net in entering:
            if terminal.wall.axis == axis and terminal.box.size:
                inward = terminal.faces.view(net) * problem.mesh.unit_widths[axis]
                end = slice(-1, None) if terminal.wall.high else slice(0, 1)
                flux[(*before, end)] += -inward if terminal.wall.high else inward
        problem.geometry.measures.per_face_area(flux, axis)
        fluxes.append(flux)
    return fluxes
