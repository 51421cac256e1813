"""Mass, extremes, charge and free energy of a state, in one synchronisation."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.errors import Breakdown
from gpu_pnp.grid.domain import Call

_LARGEST_LOGARITHM = 100.0  # A node's energy is a sum of its contents times terms up to this size.


@dataclass(frozen=True)
class Diagnostics:
    """Totals and extremes of a state: arrays by species, and then by terminal."""

    mass: HostArray
    least: HostArray
    most: HostArray
    surface_amount: HostArray  # by surface species
    charge: HostArray
    terminal_potential: HostArray
    energy: float
    energy_noise: float
    potential_change: float  # 2-norm, against the state before
    steepest_jump: float  # of the potential across a face


@dataclass(frozen=True)
class Report:
    """What is known about a state without looking at its fields."""

    time: float
    diagnostics: Diagnostics
    inflow: HostArray  # See `Flows` for this and the next. Both are means over the last step.
    rates: HostArray
    iterations: int
    first_order: bool = False
    charging: HostArray | float = 0.0  # each terminal's displacement current over the last step


def _calls(
    problem: Problem, state: State, before: State, at: Conditions, work: list[Array]
) -> list[Call]:
    """With ion sizes, this also fills the two `work` arrays that the last call reads."""
    electrostatics, fluid, potential = (
        problem.electrostatics,
        problem.geometry.fluid,
        state.potential,
    )
    field = {"potential": potential, "potential_before": before.potential}
    field["fixed_charge"] = electrostatics.fixed_charge.at(at.time)
    calls = [Call("field_totals", field | electrostatics.face_weights)]
    for species, density in zip(problem.species, state.densities, strict=True):
        ion = {"density": density, "valence": species.valence, "excess": species.excess.at(at.time)}
        calls.append(Call("species_totals", {**ion, "potential": potential, "fluid": fluid}))
    calls += [terminal.totals(state, at) for terminal in problem.terminals]
    if work:
        problem.packing(state, work[0])
        problem.weighted_sum(state, [1.0] * len(problem.species), work[1])
        problem.geometry.weigh(work[1])
        calls.append(Call("crowding_energy", {"packed": work[0], "count": work[1]}))
    return calls


def diagnose(problem: Problem, state: State, before: State, time: float) -> Diagnostics:
    """F = sum c (ln c + mu) + rho psi - kappa |grad psi|^2 / 2, and the shares of the surfaces.

    Where psi solves Poisson's equation this is the paper's energy, less the work of whatever
    holds the potentials fixed. In this form an error in psi only enters squared.
    """
    domain, at = problem.domain, Conditions(time)
    for terminal in problem.terminals:
        terminal.values(at, state)
    with domain.work.borrow(2 * problem.model.crowded) as work:
        calls = partial(_calls, problem, state, before, at, work)
        found = problem.replays.measure((diagnose, state, before, *work), calls)
    (fixed, stored, change, _, steepest), *rest = found

    count = len(problem.species)
    mass, ionic, size, most, least = np.array(rest[:count]).T
    by_terminal = np.array(rest[count : count + len(problem.terminals)])
    charge, boundary, potential, weight = by_terminal.reshape(-1, 4).T
    crowding = rest[-1][0] if problem.model.crowded else 0.0
    integral = domain.mesh.integral
    energy = integral(sum(ionic.tolist()) + fixed - stored + sum(boundary.tolist()) + crowding)
    amounts, size = np.append(mass, np.zeros(len(problem.model.surface_species))), size.sum()
    for surface in problem.surfaces:
        outputs = surface.totals(state).sum(axis=1)
        amounts[surface.members] += outputs[: surface.layout.species]
        if surface.terminal:
            charge[surface.slot] += surface.wall_charge @ outputs[: surface.layout.linear]
            potential[surface.slot] += outputs[surface.layout.leak] * (not surface.is_held)
        energy += integral(outputs[-1])
        size += abs(outputs[-1]) + _LARGEST_LOGARITHM * abs(outputs[: surface.layout.species]).sum()
    if problem.model.reactions:
        standard = amounts * problem.model.standard_potentials
        energy, size = energy + integral(float(standard.sum())), size + abs(standard).sum()
    if not math.isfinite(energy):
        raise Breakdown("the potential or the energy overflowed or became NaN.")
    gross = integral(float(size + abs(fixed) + stored + abs(boundary).sum()))
    noise = gross * problem.tolerances.sum_rounding
    return Diagnostics(
        integral(amounts[:count]),
        0 - least,
        most,
        integral(amounts[count:]),
        integral(charge),
        potential / weight + [each.layer.zero_charge_potential for each in problem.terminals],
        energy,
        noise,
        math.sqrt(change),
        steepest,
    )
