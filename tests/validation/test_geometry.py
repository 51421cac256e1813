"""Real devices against values from other discretisations. docs/validation.md has the figures."""

import math

import numpy as np
import pytest

import devices
import gpu_pnp as pnp
from bench.error_bars import trial
from bench.multigrid import iterations, stretched_pore
from support import coarse, example, solved

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:The current is below")]

PORES = {
    "cone, +250 mV": (devices.cone(250), 0.4473),
    "cone, -250 mV": (devices.cone(-250), -0.6778),
    "diode, +200 mV": (devices.diode(200), 0.7463),
    "diode, -200 mV": (devices.diode(-200), -0.08300),
    "lined, +500 mV": (devices.lined_cone(500), 0.534),
    "lined, -500 mV": (devices.lined_cone(-500), -1.225),
}


@pytest.mark.parametrize("name", PORES)
def test_converge_finds_a_pores_current(name):
    case, expected = PORES[name]
    result = pnp.converge(case).sel(terminal="x_low")
    print(
        name,
        result.current_estimate.item(),
        result.current_error.item(),
        result.current_order.item(),
    )
    assert 1e9 * result.current_estimate.item() == pytest.approx(expected, rel=1.5e-3)
    assert 1e9 * result.current.item() == pytest.approx(expected, rel=5e-3)
    if name == "cone, +250 mV":
        assert 96485.33e9 * result.inflow[0, 0].item() == pytest.approx(0.3780, rel=5e-3)


def test_the_first_number_of_the_examples_is_right():
    curve = pnp.sweep(example("nanopore"), "boundary.x_low.potential", [-500, 500])
    np.testing.assert_allclose(1e9 * curve.current[:, 0], [-1.225, 0.534], rtol=0.005)


def test_the_nanopipette_runs_without_a_warning_and_is_near_ohmic_without_its_charge():
    case = example("nanopipette", {"solid.glass.surface_charge": 0, "boundary.x_low.potential": 10})
    conductivity = 96485.33212**2 * (1.96e-9 + 2.03e-9) * 10 / (8.314462618 * 298.15)
    tip, base = 10e-9, 10e-9 + 1e-6 * math.tan(math.radians(5))
    # The cone, and Hall's access resistance at each end; these hold to a few percent.
    resistance = (1e-6 / (math.pi * tip * base) + 1 / (4 * tip) + 1 / (4 * base)) / conductivity
    assert pnp.steady(case).current[0, 0] == pytest.approx(0.01 / resistance, rel=0.02)


def test_the_nanopipette_resolves_its_double_layers_at_rest():
    solution = solved(example("nanopipette", {"boundary.x_low.potential": 0}), "cpu")
    assert solution.resolution_warnings() == []


def test_the_cone_in_3d_on_a_million_cells():
    solution = solved(devices.cone_in_3d(-250, 0.26))
    assert solution.problem.domain.total_cells <= 1e6
    print(solution.problem.mesh.cells, solution.current)
    assert 1e9 * solution.current["x_low"] == pytest.approx(-0.6778, rel=0.025)


@pytest.mark.parametrize(("length", "expected"), [(0.2, 0.58015), (2, 1.15970), (10, 3.70619)])
def test_access_resistance(length, expected):
    result = pnp.converge(devices.open_pore(length, 4e4)).sel(terminal="x_low")
    print(length, 0.02 / result.current_estimate.item())
    assert 0.02 / result.current_estimate.item() == pytest.approx(expected, rel=3e-4)


def test_baths_from_micrometres_to_a_millimetre_give_one_current():
    cases = (devices.cone(bath=size).updated({"grid.size.1": size}) for size in (1e4, 1e6))
    near, far = (solved(case).current for case in cases)
    assert far["x_low"] == pytest.approx(near["x_low"], rel=5e-4)
    assert far["x_low"] == pytest.approx(-far["x_high"], rel=1e-6)


@pytest.mark.parametrize(
    ("fraction", "expected"), [(0.125, 0.82345), (0.343, 0.55557), (0.45, 0.43272)]
)
def test_arrays_of_spheres(fraction, expected):
    found = solved(devices.sphere_array(fraction, [31, 32, 33])).inflow[0, 0]
    print(fraction, found)
    assert found == pytest.approx(expected, rel=6e-4)


def test_taufactors_strip():
    solid = np.ones((20, 21, 21), bool)
    for plane in range(20):
        solid[plane, plane : plane + 2, plane : plane + 2] = False
    case = devices.tracer(
        {"cells": solid.shape, "size": solid.shape}, solid={"name": "a", "region": solid}
    )
    assert 4 / 20 / solved(case).inflow[0, 0] == pytest.approx(7.51667, rel=1e-6)


def test_grahame_at_200_mv_in_a_millimetre():
    grid = {"size": "1 mm", "x": {"finest": 0.01, "at": [0], "growth": 1.06}}
    changes = {
        "species.*.initial": 1,
        "boundary.x_high.concentration.*": 1,
        "boundary.x_low.potential": 200,
    }
    result = pnp.steady(example("double_layer", {"grid": grid, **changes}))
    print(result.sizes["x"], result.charge[0, 0].item())
    assert result.sizes["x"] <= 300
    assert result.charge[0, 0] == pytest.approx(0.091244, rel=1e-3)


def sphere_error(kind, per_length, shift):
    """In the electrode's charge, or in the solid's potential, which is level inside it."""
    solution = solved(devices.sphere(kind, per_length, np.array(shift) / per_length))
    if kind == "electrode":
        return solution.charge["ball"] / (4 * math.pi * devices.SPHERE_CHARGE) - 1, solution
    centre = tuple(abs(line.centres).argmin() for line in solution.problem.mesh.lines)
    return solution.potential[centre] / 4 - 1, solution


@pytest.mark.parametrize("kind", ["solid", "electrode"])
def test_a_sphere_is_second_order(kind):
    (coarser, _), (finer, solution) = (sphere_error(kind, n, (0.3, 0)) for n in (16, 32))
    x, r = (line.centres for line in solution.problem.mesh.lines)
    equator = [np.interp(0.3 / 32, x, column) for column in solution.potential.T]
    print(kind, coarser, finer, np.interp([2, 3], r, equator))
    assert math.log2(coarser / finer) >= 1.8
    np.testing.assert_allclose(np.interp([2, 3], r, equator), [0.645372, 0.157537], rtol=2e-3)


@pytest.mark.parametrize("kind", ["solid", "electrode"])
def test_a_sphere_does_not_feel_the_cells(kind):
    shifts = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0, 0), (0.13, 0.31, 0.22), (0.25, 0.25, 0.25)]
    errors = [sphere_error(kind, 4, shift)[0] for shift in shifts]
    print(kind, errors)
    assert np.ptp(errors) < 0.005


def test_multigrid_at_a_width_ratio_of_1000():
    assert max(iterations(stretched_pore(1000), "cpu")) <= 30


@coarse
def test_the_error_bar_holds_the_truth():
    outcomes = [trial(seed) for seed in range(4)]
    assert all(abs(each.error) <= each.bar for each in outcomes)
