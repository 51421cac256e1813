"""Face fluxes and dissipation, computed on request."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.errors import SolverError
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.species import GridSpecies
from gpu_pnp.physics.state import State
from gpu_pnp.physics.transport import Forces, Guess, TimeStep


class FrozenForces(NamedTuple):
    """What a step held fixed while it moved the ions."""

    forces: Forces
    potential_time: float
    levels: Sequence[float] = ()  # see `State`


def _require_finite(species: GridSpecies, total: float) -> None:
    if not np.isfinite(total):
        raise SolverError(
            f"the flux of {species.name} overflows: its energy jumps too far across one face. "
            "Check the potentials, and that the initial concentrations balance the fixed charge."
        )


def connect_openings(
    problem: Problem, species: GridSpecies, density: Array, frozen: FrozenForces, step: TimeStep
) -> None:
    if species.openings:
        problem.poisson.set_time(frozen.potential_time, frozen.levels)
        with problem.domain.work.borrow(2) as (rhs, g):
            rhs.fill(0)
            problem.transport.assemble(
                species, frozen.forces, step, Guess(density, density), rhs, g
            )


def _wall_flows(
    problem: Problem, species: GridSpecies, density: Array, frozen: FrozenForces
) -> tuple[HostArray, HostArray]:
    """Leaves each opening's `net` as a rate."""
    transport, domain = problem.transport, problem.domain
    connect_openings(problem, species, density, frozen, TimeStep(1.0))
    flows = domain.measure_all([opening.inflow_call(density) for opening in species.openings])
    _require_finite(species, float(np.sum(flows)))
    return transport.rates(species, flows, 1.0)


def inflows(problem: Problem, state: State, frozen: FrozenForces) -> HostArray:
    """Per species and terminal."""
    pairs = zip(problem.species, state.densities, strict=True)
    return np.array([_wall_flows(problem, species, c, frozen)[0] for species, c in pairs])


def opposing_flows(problem: Problem, state: State, frozen: FrozenForces) -> HostArray:
    """Per species and terminal: the flow in and the flow out, added."""
    pairs = zip(problem.species, state.densities, strict=True)
    return np.array([_wall_flows(problem, species, c, frozen)[1] for species, c in pairs])


def dissipation(
    problem: Problem, species: GridSpecies, density: Array, frozen: FrozenForces
) -> float:
    """Leaves the flux on each upper face in the transport operator's idle weights."""
    with problem.domain.work.borrow() as (energy,):
        problem.transport.potential_energy(species, frozen.forces, energy)
        (total,) = problem.domain.measure(
            "face_flux",
            energy=energy,
            density=density,
            diffusivity=species.diffusivity.at(frozen.forces.time),
            fluid=problem.geometry.fluid,
            apertures=problem.geometry.apertures,
            mean=problem.model.settings.mean,
            inverse_distance=problem.mesh.inverse_distances,
            flux=problem.transport.operator.weights,
        )
    _require_finite(species, total)
    return float(problem.mesh.integral(total))


def face_fluxes(
    problem: Problem, species: GridSpecies, density: Array, frozen: FrozenForces
) -> list[Array]:
    """Per axis, N on the n + 1 faces that bound this rank's n cells."""
    domain = problem.domain
    _wall_flows(problem, species, density, frozen)
    dissipation(problem, species, density, frozen)
    fluxes = []
    for axis, upper in enumerate(problem.transport.operator.weights[domain.x_axis :]):
        before = (slice(None),) * axis
        own = domain.own(upper)
        first = own[(*before, slice(-1, None))]  # across the seam; zero at a wall
        if axis == 0 and domain.distributed:
            domain.exchange(upper)
            first = upper.reshape((-1, *domain.shape[1:]))[:1]
        flux = domain.backend.xp.concatenate([first, own], axis=axis)
        for opening in species.openings:
            terminal, wall = opening.terminal, opening.terminal.wall
            if wall.axis == axis and terminal.box.size:
                inward = terminal.faces.view(opening.net) * problem.mesh.unit_widths[axis]
                end = slice(-1, None) if wall.high else slice(0, 1)
                flux[(*before, end)] = -inward if wall.high else inward
        problem.geometry.measures.per_face_area(flux, axis)
        fluxes.append(flux)
    return fluxes
