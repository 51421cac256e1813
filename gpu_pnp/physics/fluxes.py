"""Face fluxes and dissipation, computed on request."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.errors import SolverError
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.species import GridSpecies
from gpu_pnp.physics.state import State
from gpu_pnp.physics.terminals import WallTerminal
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


def reaction_rates(problem: Problem, state: State, frozen: FrozenForces) -> HostArray:
    """Net and gross, as `Kinetics.table` gives them. The gross ones in the fluid are 0."""
    if not (kinetics := problem.kinetics):
        return np.zeros((2, 0, len(problem.model.terminals) + 1))
    problem.poisson.set_time(frozen.potential_time, frozen.levels)
    forces = frozen.forces
    gross = kinetics.evaluate(state.densities, forces.potential, forces.time, TimeStep(1.0))[1]
    net = [problem.domain.statistics(each.rate).total for each in kinetics.channels]
    return np.array([kinetics.table(np.array(each), 1.0) for each in (net, gross)])


def _terminal_flows(problem: Problem, state: State, frozen: FrozenForces, gross: bool) -> HostArray:
    pairs = zip(problem.species, state.densities, strict=True)
    flows = np.array([_wall_flows(problem, species, c, frozen)[gross] for species, c in pairs])
    if problem.kinetics:
        flows += problem.kinetics.inflows(reaction_rates(problem, state, frozen)[int(gross)], gross)
    return flows


def inflows(problem: Problem, state: State, frozen: FrozenForces) -> HostArray:
    """Per species and terminal."""
    return _terminal_flows(problem, state, frozen, gross=False)


def opposing_flows(problem: Problem, state: State, frozen: FrozenForces) -> HostArray:
    """Per species and terminal: the flow in and the flow out, added."""
    return _terminal_flows(problem, state, frozen, gross=True)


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


def _wall_inflows(
    problem: Problem, species: GridSpecies, state: State, frozen: FrozenForces
) -> list[tuple[WallTerminal, Array]]:
    """Rates by face. A wall may come several times."""
    _wall_flows(problem, species, state.densities[species.index], frozen)
    found = [(each.terminal, each.net) for each in species.openings]
    if species.reacts and problem.kinetics:
        reaction_rates(problem, state, frozen)
        for channel in problem.kinetics.channels:
            if isinstance(wall := channel.terminal, WallTerminal):
                made = channel.law.changes.get(species.index, 0)
                found.append((wall, made * channel.rate.reshape(-1)[wall.cells]))
    return found


def face_fluxes(
    problem: Problem, species: GridSpecies, state: State, frozen: FrozenForces
) -> list[Array]:
    """Per axis, N on the n + 1 faces that bound this rank's n cells."""
    domain, entering = problem.domain, _wall_inflows(problem, species, state, frozen)
    dissipation(problem, species, state.densities[species.index], frozen)
    fluxes = []
    for axis, upper in enumerate(problem.transport.operator.weights[domain.x_axis :]):
        before = (slice(None),) * axis
        own = domain.own(upper)
        first = own[(*before, slice(-1, None))]  # across the seam; zero at a wall
        if axis == 0 and domain.distributed:
            domain.exchange(upper)
            first = upper.reshape((-1, *domain.shape[1:]))[:1]
        flux = domain.backend.xp.concatenate([first, own], axis=axis)
        for terminal, net in entering:
            if (wall := terminal.wall).axis == axis and terminal.box.size:
                inward = terminal.faces.view(net) * problem.mesh.unit_widths[axis]
                end = slice(-1, None) if wall.high else slice(0, 1)
                flux[(*before, end)] += -inward if wall.high else inward
        problem.geometry.measures.per_face_area(flux, axis)
        fluxes.append(flux)
    return fluxes
