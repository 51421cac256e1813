"""Warnings about inputs that are valid, but likely not what was meant."""

from collections.abc import Iterator

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.model import Schedule
from gpu_pnp.case.waveforms import PiecewiseLinear
from gpu_pnp.equations.boundaries import WallTerminal
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import State
from gpu_pnp.grid.thin_features import unseen_layer
from gpu_pnp.stepping.edges import shortest_pulse

_MOST_IMBALANCE = 0.01  # of a reservoir's charges without their signs
_BACKGROUND_SLACK = 0.1  # a cell's fixed charge is not quite that on its face


def input_warnings(problem: Problem, initial: State, schedule: Schedule | None) -> list[str]:
    found = list(_unseen_layers(problem))
    for terminal in problem.electrostatics.walls:
        found += _wall_warnings(problem, initial, terminal)
    if schedule is not None and schedule.dt is not None:
        found += _missed_pulses(problem, schedule.dt, schedule.end)
    return found


def _unseen_layers(problem: Problem) -> Iterator[str]:
    model = problem.model
    fields = [model.kappa, model.fixed_charge]
    for ion in model.ions:
        fields += [ion.initial, ion.diffusivity, ion.source, ion.excess]
    for field in fields:
        if place := unseen_layer(field, problem.domain):
            yield (
                f"{field.key} is the same in every cell: it differs only between their centres, "
                f"as near {place}. Refine the grid there."
            )


def _missed_pulses(problem: Problem, dt: float, end: float) -> Iterator[str]:
    show = problem.model.show
    for key, waveforms in problem.model.waveforms.items():
        searched = (each for each in waveforms if not isinstance(each, PiecewiseLinear))
        shortest = min(filter(None, (shortest_pulse(each, end) for each in searched)), default=dt)
        if shortest < 0.999 * dt:
            yield (
                f"{key} jumps twice within {show(shortest, 'time')}, which steps of time.dt = "
                f"{show(dt, 'time')} can pass over. Remove dt, or give it as points."
            )


def _wall_warnings(problem: Problem, initial: State, terminal: WallTerminal) -> Iterator[str]:
    wall, gather = terminal.wall, problem.domain.communicator.gather
    if not (wall.reservoirs or wall.fluxes):
        return
    is_wet = terminal.faces.wetted.area > 0
    if not (faces := sum(gather(int(is_wet.sum())))):
        what = "reservoir" if wall.reservoirs else "flux"
        yield f"boundary.{wall.name} lies wholly behind solid, so its {what} reaches no fluid."
        return
    valences = problem.valences[list(wall.reservoirs)]
    if not valences.min(initial=0) < 0 < valences.max(initial=0):
        return  # a contact for ions of one sign is not meant to be neutral
    net = _net_charges(problem, initial, terminal)[is_wet]
    charged = np.concatenate(gather(net[net != 0]))
    if 2 * charged.size > faces:
        worst = problem.model.show(charged[abs(charged).argmax()], "concentration")
        yield (
            f"boundary.{wall.name}.concentration is not neutral: valence times concentration adds "
            f"up to {worst}. A charged layer will form on that face and shift the potential. Check "
            "the valences, and that every ion is listed."
        )


def _net_charges(problem: Problem, initial: State, terminal: WallTerminal) -> HostArray:
    """On each face; 0 if it is neutral by itself, or with the fixed charge and the blocked ions."""
    domain, cells = problem.domain, terminal.faces.cells
    net, unsigned, blocked = np.zeros((3, cells.size))
    for species, density in zip(problem.species, initial.densities, strict=True):
        baths = [
            each.concentration.at(0.0) for each in species.reservoirs if each.terminal is terminal
        ]
        if baths:
            charge = species.valence * domain.backend.download(baths[0]).ravel()
            net, unsigned = net + charge, unsigned + abs(charge)
        else:
            blocked += species.valence * problem.geometry.values_at(density, cells)
    with domain.work.borrow() as (spare,):
        fixed = problem.geometry.values_at(
            problem.electrostatics.fixed_charge.in_fluid(0.0, spare), cells
        )
    for beside in (0 * net, fixed, fixed + blocked):
        allowed = _MOST_IMBALANCE * unsigned + _BACKGROUND_SLACK * abs(beside)
        net = np.where(abs(net + beside) <= allowed, 0.0, net)
    return net
