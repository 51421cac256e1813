"""A terminal's potential as an unknown: right from any start, and at little extra cost."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq

import gpu_pnp as pnp
from support import cell, coarse, finish, salt, solved

FARADAY, THERMAL = 96485.33212, 25.6925791  # in C/mol, and in mV at 25 degC
LAYER = {"capacitance": "20 uF/cm^2"}
pytestmark = coarse


def physical(species, length="um", **tables):
    return pnp.Case(
        units={"length": length, "time": "s", "concentration": "mM", "potential": "mV"},
        medium={"relative_permittivity": 80, "temperature": "25 degC"},
        species=[
            {"name": name, "valence": valence, "initial": initial, "diffusivity": "1e-9 m^2/s"}
            for name, (valence, initial) in species.items()
        ],
        **tables,
    )


def bath(species, potential=0):
    return {"potential": potential, "concentration": {n: c for n, (_, c) in species.items()}}


def half_cell(valence=1, formal=3400, current=0, offset=0):
    species = {"M": (valence, 100), "A": (-1, 100 * valence)}
    plating = {"on": "x_low", "reactants": {"M": 1}, "electrons": valence}
    return physical(
        species,
        grid={"size": 100, "cells": [19]},
        boundary={"x_low": LAYER | {"current": current}, "x_high": bath(species, offset)},
        reaction=[plating | {"formal_potential": formal, "exchange_current_density": "1 mA/cm^2"}],
    )


@pytest.mark.parametrize("offset", [0, -2000])
@pytest.mark.parametrize(("valence", "formal"), [(1, 3400), (1, -3040), (2, -2370), (3, 1500)])
def test_a_metal_far_from_zero_rests_at_nernsts_potential(compiled, valence, formal, offset):
    found = solved(half_cell(valence, formal, offset=offset), compiled)
    expected = offset + formal + THERMAL / valence * np.log(0.1)
    assert found.terminal_potential["x_low"] == pytest.approx(expected, abs=1e-4)
    assert abs(found.current["x_low"]) < 1e-6


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_an_open_circuit_behind_a_resolved_double_layer_has_nernsts_potential(backend, dtype):
    species = {"O": (2, 50), "R": (1, 20), "Cl": (-1, 120)}
    couple = {"on": "x_low", "reactants": {"O": 1}, "products": {"R": 1}, "electrons": 1}
    case = physical(
        species,
        "nm",
        grid={"size": 10, "x": {"finest": 0.01, "at": [0]}},
        boundary={"x_low": {"current": 0, "stern_length": 0.3}, "x_high": bath(species)},
        reaction=[couple | {"formal_potential": -200, "rate_constant": "1 cm/s"}],
        solver={"dtype": dtype},
    )
    found = solved(case, backend).terminal_potential["x_low"]
    within = 1e-5 if dtype == "float64" else 0.1
    assert found == pytest.approx(-200 + THERMAL * np.log(2.5), abs=within)


def supported(axis=0, dimensions=1, product=0.5, speed=1e-4, offset=0, share=0.4):
    """A couple in so much salt that it only diffuses, at a share of its limiting current."""
    species = {"O": (1, 1), "R": (0, product), "K": (1, 1e4), "Cl": (-1, 1e4 + 1)}
    cells, size, name = [3, 2, 5][:dimensions], [7, 3, 5][:dimensions], "xyz"[axis]
    cells[axis], size[axis] = 11, 20
    area = np.prod(size) / 20 * 1e-6 ** (dimensions - 1)
    current = f"{-share * FARADAY * 1e-9 / 20e-6 * area:.17g} A{['/m^2', '/m', ''][dimensions - 1]}"
    couple = {"on": f"{name}_low", "reactants": {"O": 1}, "products": {"R": 1}, "electrons": 1}
    couple |= {"formal_potential": -100, "rate_constant": f"{speed} m/s", "alpha": 0.4}
    walls = {f"{name}_low": LAYER | {"current": current}, f"{name}_high": bath(species, offset)}
    return physical(species, grid={"size": size, "cells": cells}, boundary=walls, reaction=[couple])


def butler_volmer_with_diffusion(product, speed, share):
    def excess(bias):
        rate = (1 - share) * np.exp(-0.4 * bias) - (product + share) * np.exp(0.6 * bias)
        return speed * rate - share * 1e-9 / 20e-6

    return -100 + THERMAL * brentq(excess, -100, 100)


@pytest.mark.parametrize(("axis", "dimensions"), [(0, 1), (1, 2), (2, 3)])
@pytest.mark.parametrize(
    ("product", "speed", "offset", "share"),
    [(0.5, 1e-4, -2000, 0.4), (0, 1e3, 700, 0.99), (0, 1e-12, 0, 1e-3), (3, 1, 0, -2.9)],
)
def test_a_couple_takes_the_overpotential_of_its_kinetics_and_diffusion(
    compiled, axis, dimensions, product, speed, offset, share
):
    found = solved(supported(axis, dimensions, product, speed, offset, share), compiled)
    expected = offset + butler_volmer_with_diffusion(product, speed, share)
    assert found.terminal_potential["xyz"[axis] + "_low"] == pytest.approx(expected, abs=0.2)


def test_an_irreversible_reaction_follows_tafels_line(backend):
    changes = {"reaction.0.rate_constant": None, "reaction.0.forward": "1e-9 m/s"}
    found = solved(supported().updated(changes), backend).terminal_potential["x_low"]
    expected = -100 - THERMAL / 0.4 * np.log(0.4 * 1e-9 / 20e-6 / (1e-9 * 0.6))
    assert found == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("opening", [0.01, 1e-4, 1e-7])
def test_four_probes_find_the_resistance_of_a_barrier_that_passes_next_to_nothing(
    compiled, opening
):
    """Two probes float on either side of a slab whose diffusivity is `opening`."""
    reservoir = {"concentration": {"plus": 1, "minus": 1}}
    probes = [
        {"name": name, "region": f"abs(x - {x}) < 0.5 & y < 1", "current": 0}
        for name, x in (("near", 2.5), ("far", 14.5))
    ]
    case = pnp.Case(
        grid={"cells": [17, 5], "size": [17, 5]},
        medium={"kappa": 1e-4},
        species=salt(diffusivity=f"where(abs(x - 8.5) < 1, {opening}, 1)"),
        boundary={
            "x_low": reservoir | {"current": opening},
            "x_high": reservoir | {"potential": 3},
        },
        electrode=probes,
    )
    found = solved(case, compiled)
    potential = found.terminal_potential
    # One cell of the slab lies in series with the open fluid, which the probes narrow a little.
    assert potential["near"] - potential["far"] == pytest.approx(0.1 + 1.1 * opening, rel=0.02)
    assert found.current["x_low"] == pytest.approx(opening, rel=1e-6)
    assert max(abs(found.charge["near"]), abs(found.charge["far"])) < 1e-10


def test_a_potential_that_round_off_leaves_open_gets_a_warning():
    membrane = "where(abs(x - 1.5) < 0.2, 1e-7, 1)"
    changes = {"species.plus.diffusivity": membrane, "species.minus.diffusivity": membrane}
    changes |= {"boundary.x_low": {"current": 0, "concentration": {"plus": 2, "minus": 2}}}
    case = cell(9, 3, 0.0).updated(changes)
    assert pnp.steady(case).terminal_potential[0, 0] == pytest.approx(0, abs=1e-6)  # by symmetry
    with pytest.warns(pnp.PnpWarning, match=r'x_low is uncertain.*solver\.dtype = "float64"'):
        pnp.steady(case.updated({"solver.dtype": "float32"}))


def test_a_current_that_is_infinite_only_at_the_start_can_be_run(backend):
    time = {"end": 0.2, "dt": 0.1, "scheme": "implicit"}
    case = cell(9, 3, 0.0, time=time).updated({"boundary.x_low": {"current": "1 / sqrt(t)"}})
    assert finish(case, backend).total_current["x_low"] == pytest.approx(0.2**-0.5, rel=1e-7)


class TestBeyondTheLimitingCurrent:
    def test_a_steady_solve_says_so(self):
        with pytest.raises(pnp.SolverError, match=r"x_low\.current may be beyond the limiting"):
            solved(supported(share=1.05))

    def test_a_run_stops_soon_after_sands_time(self):
        case = supported(share=20).updated({"time": {"end": 1, "tolerance": 0.03}})
        sim = pnp.Simulation(case.updated({"grid": {"size": 20, "x": {"finest": 0.1, "at": [0]}}}))
        with pytest.raises(pnp.SolverError, match="beyond the limiting one at x_low"):
            while True:
                sim.step()
        sand = np.pi * 1e-9 * (20e-6 / (2 * 20 * 1e-9)) ** 2
        charging = 0.2 * 11 / (20 * FARADAY * 1e-9 / 20e-6)  # to the ten volts that end the run
        assert sand < sim.time < 2 * (sand + charging)


def test_a_current_into_a_pore_that_leads_nowhere_is_refused():
    walls = {"boundary.x_low": {"current": 0, "concentration": {"plus": 1, "minus": 1}}}
    with pytest.raises(pnp.InputError, match="a path through the fluid"):
        solved(cell(9, 3, 0.0).updated(walls | {"medium.solid": "abs(x - 1.5) < 0.2"}))


@pytest.mark.parametrize("scheme", ["implicit", "second-order"])
@pytest.mark.parametrize(
    "case",
    [half_cell(formal=0, current="100 A/m^2"), supported(dimensions=2)],
    ids=["metal", "couple"],
)
def test_a_step_takes_at_most_half_as_many_iterations_again(compiled, case, scheme):
    case = case.updated({"time": {"end": 0.4, "dt": 0.02, "scheme": scheme}})
    driven = pnp.run(case, backend=compiled).sel(terminal="x_low")
    points = np.transpose([driven.step_time, driven.terminal_potential]).tolist()
    changes = {"boundary.x_low.current": None, "boundary.x_low.potential": {"points": points}}
    held = pnp.run(case.updated(changes), backend=compiled).sel(terminal="x_low")
    assert driven.iterations.sum() <= 1.5 * held.iterations.sum()
    if scheme == "implicit":
        np.testing.assert_allclose(held.total_current[1:], driven.total_current[1:], 1e-6)


def test_automatic_steps_at_a_given_current_resume_bit_for_bit(tmp_path):
    case = supported().updated({"time": {"end": 0.2, "tolerance": 0.03}, "output.every": 0.1})
    whole = pnp.run(case, backend="cpu")
    pnp.run(case.updated({"time.end": 0.1}), tmp_path / "a.zarr", backend="cpu")
    resumed = pnp.run(case, tmp_path / "a.zarr", backend="cpu", resume=True)
    xr.testing.assert_equal(resumed.terminal_potential, whole.terminal_potential)


def test_a_long_first_step_from_an_uncharged_metal_reaches_its_rest_potential(backend):
    case = half_cell().updated({"time": {"end": 1e6, "dt": 5e5, "scheme": "implicit"}})
    found = finish(case, backend).terminal_potential["x_low"]
    assert found == pytest.approx(3400 + THERMAL * np.log(0.1), abs=1e-3)
