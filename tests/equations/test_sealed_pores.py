"""Steady states of sealed pores and closed cells, in cells of many Debye lengths."""

import math

import numpy as np
import pytest
from scipy import constants, linalg, ndimage

import gpu_pnp as pnp
from bench.random_devices import trial
from devices import lithium_cell
from support import finish, host, ignoring, salt, solved

pytestmark = pytest.mark.filterwarnings("ignore:.*Debye length")


def laplacian(usable):
    """Between the usable cells of a walled grid, and its ties to the two ends of x."""
    numbers = np.arange(usable.size).reshape(usable.shape)
    matrix = np.zeros((usable.size,) * 2)
    for axis in range(usable.ndim):
        along, ok = np.moveaxis(numbers, axis, 0), np.moveaxis(usable, axis, 0)
        for a, b in zip(*(side[ok[1:] & ok[:-1]] for side in (along[1:], along[:-1])), strict=True):
            matrix[[a, b, a, b], [a, b, b, a]] += [1, 1, -1, -1]
    low, high = (
        2.0 * (usable & (np.indices(usable.shape)[0] == n)).ravel() for n in (0, len(usable) - 1)
    )
    return matrix + np.diag(low + high), low


def floating_conductors(solid, voltage, charge):
    """Open pores obey Ohm's law. The rest is electrostatics, with sealed pores as conductors."""
    labels, count = ndimage.label(~solid)
    is_open = (np.isin(labels, labels[[0, -1]]) & ~solid).ravel()
    ohmic, supply = laplacian(is_open.reshape(solid.shape))
    psi = np.zeros(solid.size)
    psi[is_open] = linalg.solve(ohmic[is_open][:, is_open], voltage * supply[is_open])
    pores = (labels.reshape(-1, 1) == np.arange(1, count + 1)) & ~is_open[:, None]
    basis = np.hstack([np.eye(solid.size)[:, solid.ravel()], pores[:, pores.any(axis=0)]])
    field, supply = laplacian(np.ones_like(solid))
    right = voltage * supply - field @ psi + charge * ~solid.ravel()
    psi += basis @ linalg.solve(basis.T @ field @ basis, basis.T @ right)
    return psi.reshape(solid.shape), pores.any(axis=0).sum()


def speckled(width, cells, share):
    """A case and its potential. Each pore holds a net charge of as little as 1e-13 of its ions."""
    solid, bath = np.random.default_rng(1).random(cells) < share, {"plus": 1, "minus": 1}
    species, excess = salt(), 2**-4 / width**2
    species[0]["initial"] = 1 + excess
    case = pnp.Case(
        grid={"cells": list(cells), "size": [width * count for count in cells]},
        medium={"kappa": 2, "solid": solid},
        species=species,
        boundary={
            "x_low": {"potential": 0.01, "concentration": bath},
            "x_high": {"potential": 0, "concentration": bath},
            **{f"{axis}_low": {} for axis in "xyz"[1 : len(cells)]},
        },
    )
    expected, sealed = floating_conductors(solid, 0.01, excess * width**2 / 2)
    assert sealed > 8
    return case, expected


@pytest.mark.parametrize("width", [2.0**10, 2.0**15, 2.0**20])
@pytest.mark.parametrize(("cells", "share"), [((23, 17), 0.45), ((11, 7, 5), 0.7)])
def test_sealed_pores_float_as_conductors(backend, width, cells, share):
    case, expected = speckled(width, cells, share)
    np.testing.assert_allclose(host(solved(case, backend).potential), expected, atol=1e-6)


def test_they_do_so_with_the_short_basis_of_a_huge_grid(compiled, monkeypatch):
    monkeypatch.setattr("gpu_pnp.linear.gmres._HUGE", 0)
    case, expected = speckled(2.0**10, (11, 7, 5), 0.7)
    np.testing.assert_allclose(host(solved(case, compiled).potential), expected, atol=1e-6)


@pytest.mark.parametrize("scheme", ["implicit", "second-order"])
@pytest.mark.parametrize("width", [2.0**10, 2.0**20])
def test_they_do_so_in_a_run_too(compiled, width, scheme):
    case, expected = speckled(width, (23, 17), 0.45)
    time = {"end": 4e7 * width**2, "dt": 1e7 * width**2, "scheme": scheme}
    with ignoring("backward Euler"):
        found = finish(case.updated({"time": time}), compiled)
    np.testing.assert_allclose(host(found.potential), expected, atol=1e-6)


@pytest.mark.parametrize("width", [2.0**10, 2.0**20])
def test_the_potential_in_a_solid_converges_beside_strong_screening(width):
    solid, bath = np.zeros((23, 17), bool), {"plus": 1, "minus": 1}
    solid[3:19, 2:] = True
    case = pnp.Case(
        grid={"cells": [23, 17], "size": [23 * width, 17 * width]},
        medium={"kappa": 2, "solid": solid},
        species=salt(),
        boundary={
            "x_low": {"potential": 0.01, "concentration": bath},
            "x_high": {"potential": 0, "concentration": bath},
            "y_low": {},
        },
    )
    expected, _ = floating_conductors(solid, 0.01, 0.0)
    np.testing.assert_allclose(solved(case).potential, expected, atol=1e-6)


@pytest.mark.parametrize("volume", [0, 0.05])
@pytest.mark.parametrize(
    "boundary",
    [
        {},
        {"x_low": {"surface_charge": 0.3}, "x_high": {}},
        {"x_low": {"potential": 2, "concentration": {"plus": 0.1}}, "x_high": {"potential": 0}},
    ],
    ids=["periodic", "charged wall", "one ion's reservoir"],
)
def test_charged_pores_in_a_charged_solid_end_where_a_long_run_does(compiled, boundary, volume):
    case = pnp.Case(
        grid={"cells": [13, 11], "size": [6, 5]},
        medium={"kappa": 2, "fixed_charge": "0.2*sin(y) - 0.1"}
        | {"solid": np.random.default_rng(3).random((13, 11)) < 0.5}
        | ({} if "potential" in boundary.get("x_low", {}) else {"neutralize": True}),
        species=salt(volume=volume),
        boundary=boundary,
        time={"end": 2e5, "dt": 1e4, "scheme": "implicit"},
    ).updated({"species.plus.initial": "1 + 0.1*x"})
    found, expected = solved(case, compiled), finish(case, compiled)
    np.testing.assert_allclose(host(found.potential), host(expected.potential), atol=1e-6)
    np.testing.assert_allclose(host(found.concentration), host(expected.concentration), atol=1e-6)


@pytest.mark.parametrize("valences", [(1, -1), (3, -2)])
@pytest.mark.parametrize("size", [1e4, 1e7])
def test_a_sealed_layer_between_plates_divides_the_voltage_as_capacitors_do(size, valences):
    plus, minus = valences
    species = [
        {"name": "a", "valence": plus, "initial": 1 / plus},
        {"name": "b", "valence": minus, "initial": -1 / minus},
    ]
    case = pnp.Case(
        grid={"cells": [3, 50], "size": [size, size]},
        medium={"kappa": 1, "solid": f"y < 0.1*{size} | y > 0.7*{size}"},
        species=species,
        boundary={"y_low": {"potential": 20}, "y_high": {"potential": 0}},
    )
    # Each gap reaches to the centre of the first fluid cell, where the charge then lies.
    level = 20 * 15.5 / (5.5 + 15.5)
    np.testing.assert_allclose(solved(case).potential[:, 6:34], level, atol=1e-3)


@pytest.mark.parametrize("times", [1, 9])
@pytest.mark.parametrize("cells", [200, 331])
def test_a_lithium_cell_follows_the_linear_profile_of_a_binary_salt(backend, times, cells):
    found = solved(lithium_cell(times).updated({"grid.cells": [cells]}), backend)
    fall = times * 1.036427e-4 * 500e-6 / (4 * 1.195e-10 * 1000) * (1 - 1 / cells)
    thermal = 1e3 * constants.k * 298.15 / constants.e
    psi = host(found.potential)
    assert psi[0] == pytest.approx(thermal * math.log((1 + fall) / (1 - fall)), rel=2.5e-3)
    assert abs(psi[-1]) < 1e-9  # a neutral cell has no field at its only earthed wall
    assert found.mass[0] == pytest.approx(0.5, rel=1e-14)


def test_it_does_so_a_quarter_of_a_percent_below_the_limiting_current(compiled):
    grid = {"size": 500, "x": {"finest": 0.02, "at": [500], "growth": 1.02, "coarsest": 2}}
    found = solved(lithium_cell(9.2).updated({"grid": grid}), compiled)
    salt_at = 1000 - 9.2 * 1.036427e-10 / 2.39e-10 * (found.problem.mesh.lines[0].centres - 250)
    thermal = 1e3 * constants.k * 298.15 / constants.e
    expected = thermal * np.log(salt_at / salt_at[-1])
    np.testing.assert_allclose(host(found.potential), expected, atol=0.3)


@pytest.mark.parametrize("times", [9.3, 20])
def test_beyond_the_limiting_current_there_is_no_steady_state(compiled, times):
    with pytest.raises(
        pnp.SolverError, match=r"no steady state: Li is used up at boundary\.x_high"
    ):
        solved(lithium_cell(times), compiled)


def test_a_net_flux_into_a_closed_box_is_refused_before_any_iteration():
    case = lithium_cell(1).updated({"boundary.x_high.flux.Li": "-0.36427e-5 mol/m^2/s"})
    message = "Li keeps changing in the box.* add 0.0001 mol/m.2 per s"
    with pytest.raises(pnp.SolverError, match=message):
        solved(case.updated({"solver.max_iterations": 1}))


def test_each_sealed_pore_must_balance_by_itself(backend):
    case = pnp.Case(
        grid={"cells": [3, 31], "size": [1, 31]},
        medium={"kappa": 1, "solid": "abs(y - 10.5) < 1 | abs(y - 20.5) < 1"},
        species=[
            {"name": "a", "valence": 0, "initial": 5, "source": "(y > 25) - (abs(y - 15) < 3)"}
        ],
        boundary={"y_low": {"concentration": {"a": 1}}},
    )
    with pytest.raises(pnp.SolverError, match=r"in 2 of the 3 pores.* up to 6 per unit of time"):
        solved(case, backend)


# The last three are two Debye lengths wide, with a reservoir behind a thin Stern layer.
@pytest.mark.parametrize("seed", [*range(24), 900519, 900619, 900742])
def test_random_devices_reach_a_steady_state(seed):
    assert trial(seed) == "solved"


@pytest.mark.parametrize(
    ("seed", "reacts"),
    [(13, False), (4, False), (9, True), (11, True), (12, True), (2300235, True)],
)
def test_random_devices_pass_a_given_current_at_the_potential_that_drove_it(seed, reacts):
    assert trial(seed, None, reacts, currents=True) == "solved"


@pytest.mark.long
@pytest.mark.parametrize(
    ("seed", "run"), [*((n, "long-steps") for n in range(24, 36)), (1, "automatic")]
)
def test_random_devices_end_a_long_run_at_their_steady_state(seed, run):
    assert trial(seed, run) == "solved"


def test_a_given_current_gets_through_a_start_that_is_far_from_neutral():
    assert trial(2400181, "long-steps", currents=True) == "solved"
