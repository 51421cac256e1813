"""Mass, extremes, charge and free energy of a state, in one synchronisation."""

import math
from dataclasses import dataclass

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.errors import SolverError
from gpu_pnp.parallel.domain import Call
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State


@dataclass(frozen=True)
class Diagnostics:
    mass: HostArray
    least: HostArray
    most: HostArray
    charge: HostArray
    energy: float
    energy_noise: float
    potential_change: float  # 2-norm, against the state before
    steepest_jump: float  # of the potential across a face


def diagnose(problem: Problem, state: State, before: State, time: float) -> Diagnostics:
    """F = sum c (ln c + mu) + rho psi - kappa |grad psi|^2 / 2, plus the terminals' share.

    Where psi solves Poisson's equation this is the paper's energy, less the work of whatever
    holds the potentials fixed. In this form an error in psi only enters squared.
    """
    domain, poisson, fluid = problem.domain, problem.poisson, problem.geometry.fluid
    poisson.set_time(time)
    field = {
        "potential": state.potential,
        "potential_before": before.potential,
        "fixed_charge": poisson.fixed_charge.at(time),
        "kappa": poisson.kappa,
        "inverse_square_spacing": problem.geometry.inverse_square_spacing,
    }
    calls = [Call("field_totals", field)]
    for species, density in zip(problem.species, state.densities, strict=True):
        ion = {"density": density, "valence": species.valence, "excess": species.excess.at(time)}
        calls.append(Call("species_totals", {**ion, "potential": state.potential, "fluid": fluid}))
    for terminal in poisson.terminals:
        arguments = {**terminal.arguments, "potential": state.potential}
        calls.append(Call("terminal_totals", arguments, terminal.box))
    if problem.model.crowded:
        packed, count = domain.scratch("p"), domain.scratch("q")
        problem.packing(state, packed)
        problem.weighted_sum(state, [1.0] * len(problem.species), count)
        calls.append(Call("crowding_energy", {"packed": packed, "count": count}))

    (fixed, stored, change, _, steepest), *rest = domain.measure_all(calls)
    count = len(problem.species)
    mass, ionic, size, most, least = np.array(rest[:count]).T
    charge, boundary = np.array(rest[count : count + len(poisson.terminals)]).reshape(-1, 2).T
    crowding = rest[-1][0] if problem.model.crowded else 0.0
    volume = problem.model.mesh.cell_volume
    energy = volume * (sum(ionic.tolist()) + fixed - stored + sum(boundary.tolist()) + crowding)
    if not math.isfinite(energy):
        raise SolverError("the potential or the energy overflowed or became NaN.")
    gross = volume * float(size.sum() + abs(fixed) + stored + abs(boundary).sum())
    noise = gross * 64 * domain.epsilon
    return Diagnostics(
        volume * mass, 0 - least, most, volume * charge, energy, noise, math.sqrt(change), steepest
    )
