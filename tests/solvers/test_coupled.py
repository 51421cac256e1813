"""Starts and species that the nonlinear solver must treat with care."""

import math

import numpy as np
import pytest

import gpu_pnp as pnp
from devices import lithium_cell
from support import cell, coarse, finish, host, salt, solved

pytestmark = coarse


@pytest.mark.parametrize(("width", "charge"), [(3, 8.0), (1e4, -3.0)])
def test_a_charged_membrane_put_into_uniform_salt_reaches_donnans_potential(
    compiled, width, charge
):
    size, bath = 41 * width, {"potential": 0, "concentration": {"plus": 1, "minus": 1}}
    case = pnp.Case(
        grid={"cells": [41], "size": size},
        medium={"kappa": 2, "fixed_charge": f"{charge}*(abs(x/{size} - 0.5) < 0.2)"},
        species=salt(),
        boundary={"x_low": bath, "x_high": bath},
        time={"end": 20 * size**2, "tolerance": 0.03},
    )
    sim = pnp.Simulation(case, compiled)
    assert abs(host(sim.potential)).max() > 1200
    while not sim.finished:
        sim.step()
        assert sim.min_concentration.min() >= 0
    assert host(sim.potential)[20] == pytest.approx(math.asinh(charge / 2), abs=1e-3)


def test_a_diffusion_cell_without_a_fixed_potential_stays_neutral(backend):
    species = salt("1 + 9*x/1e5")
    species[1]["diffusivity"] = 4
    case = pnp.Case(
        grid={"cells": [101], "size": 1e5},
        medium={"kappa": 2},
        species=species,
        boundary={
            "x_low": {"concentration": {"plus": 1, "minus": 1}},
            "x_high": {"concentration": {"plus": 10, "minus": 10}},
        },
    )
    found = solved(case, backend)
    c = host(found.concentration)
    np.testing.assert_allclose(c[0], c[1], rtol=1e-8)
    np.testing.assert_allclose(c[0, 5:], 1 + 9 * (np.arange(5, 101) + 0.5) / 101, rtol=0.03)


@pytest.mark.parametrize("volume", [0, 0.02])
def test_a_charged_species_that_cannot_move_acts_as_fixed_charge(backend, volume):
    time = {"end": 3, "dt": 1, "scheme": "implicit"}
    plain = cell(37, 9, 1.0, volume=volume, time=time)
    held = {"name": "site", "valence": -2, "diffusivity": 0, "initial": "0.1*x", "source": 0.05}
    found = finish(plain.updated({"species": [*plain.species, held]}), backend)
    expected = finish(plain.updated({"medium.fixed_charge": "-2*(0.1*x + 0.05*t)"}), backend)
    np.testing.assert_allclose(host(found.potential), host(expected.potential), atol=1e-7)


def test_what_a_sealed_cell_was_given_survives_a_checkpoint(tmp_path):
    """The fluxes differ by 1e-9, which leaves a charge that sum(q c) would lose."""
    changes = {"boundary.x_low.flux.Li": "1.036427001e-4 mol/m^2/s", "time.scheme": "implicit"}
    case = lithium_cell(1).updated(changes | {"time.dt": 10, "time.end": 60})
    whole = pnp.run(case, backend="cpu")
    pnp.run(case.updated({"time.end": 30}), tmp_path / "r.zarr", backend="cpu")
    resumed = pnp.run(case, tmp_path / "r.zarr", backend="cpu", resume=True)
    np.testing.assert_array_equal(resumed.potential[-1], whole.potential[-1])
    charge = float(resumed.charge.sel(terminal="x_high")[-1])
    assert charge == pytest.approx(-96485.33212 * 1e-13 * 60, rel=1e-3)
