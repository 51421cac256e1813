"""The Jacobian against central differences of the residual."""

import numpy as np
import pytest

import gpu_pnp as pnp
from gpu_pnp.backends.base import in_turn
from gpu_pnp.physics.jacobian import Jacobian
from gpu_pnp.physics.transport import Forces, Guess, TimeStep
from gpu_pnp.simulation.stationary import SteadyState
from support import MEANS, host

STEP = TimeStep(0.3)


def device(mean, volume):
    bath = {"a": 0.7, "b": 1.4}
    return pnp.Case(
        grid={"size": [3, 2], "x": {"finest": 0.3, "at": [0]}, "y": {"cells": 5}},
        medium={"kappa": "1 + 0.2*y", "fixed_charge": "sin(x)"},
        solid={"name": "post", "region": "hypot(x - 1.4, y - 1) < 0.55", "kappa": 0.3},
        species=[
            {"name": "a", "valence": 2, "initial": 1, "diffusivity": "1 + x", "volume": volume},
            {"name": "b", "valence": -1, "initial": 2, "excess_potential": "y", "volume": volume},
        ],
        boundary={
            "x_low": {"potential": 1, "stern_length": 0.2, "concentration": bath},
            "x_high": {"potential": 0, "concentration": {"b": 2}, "flux": {"a": 0.1}},
            "y_low": {"concentration": {"a": 1}},
        },
        solver={"mean": mean},
    )


@pytest.mark.parametrize("volume", [0, 0.02])
@pytest.mark.parametrize("mean", MEANS)
def test_it_is_the_derivative_of_the_residual(backend, mean, volume):
    problem = SteadyState(device(mean, volume), backend).problem
    domain, random = problem.domain, np.random.default_rng(0)
    jacobian = Jacobian(problem, True, 0.0)
    start, state = problem.initial_densities(), problem.new_state()
    rows, change = ([domain.field() for _ in range(jacobian.size)] for _ in range(2))
    point, direction = random.uniform(-1, 1, (2, jacobian.size, *domain.cells))

    def residual(at):
        for field, values in zip(state.fields, at, strict=True):
            domain.own(field)[...] = domain.backend.upload(values)
        for density, initial in zip(state.densities, start.densities, strict=True):
            density[...] = initial * np.exp(density)
        forces = Forces(state.potential, state.crowding, 0.0)
        for species, density in zip(problem.species, state.densities, strict=True):
            with domain.work.borrow(2) as (rhs, g):
                rhs.fill(0)
                problem.transport.assemble(species, forces, STEP, Guess(density, density), rhs, g)
        jacobian.linearise(state, forces, [STEP] * 2, 0.0)
        jacobian.residual(start, state, 0.0, 0.0, jacobian.unknowns(rows), None)
        return np.array([host(domain.own(row)) for row in rows[:3]])

    expected = (residual(point + 1e-6 * direction) - residual(point - 1e-6 * direction)) / 2e-6
    residual(point)
    for row, field, values in zip(rows, change, direction, strict=True):
        row.fill(0)
        domain.own(field)[...] = domain.backend.upload(values)
    given, found = jacobian.unknowns(change), jacobian.unknowns(rows)
    launches = [jacobian.subtracting_field(given.potential, found.potential, found.potential)]
    launches += jacobian.subtracting_transport(given, found)
    in_turn(launches + jacobian.subtracting_ions(given.ions, found))()
    for row, wanted in zip(rows, expected, strict=False):
        np.testing.assert_allclose(host(domain.own(row)), wanted, atol=1e-7 * abs(wanted).max())
