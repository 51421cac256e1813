"""Graded and axisymmetric grids, cross-sections and smooth bodies, against theory."""

import math

import numpy as np
import pytest
from scipy.special import k0, k1

import gpu_pnp as pnp
from devices import SPHERE_CHARGE, potassium_chloride, sphere, tracer
from support import cell, coarse, ignoring, salt, solved

GRADED = {"finest": 0.05, "at": [0.3], "growth": 1.4}
BALL = {"name": "ball", "region": "hypot(x - 0.45, across - 0.4) < 0.27"}
SHAPES = {
    "line": ({"x": GRADED, "cross_section": "1 + x^2"}, "0.4"),
    "plane": ({"x": GRADED, "y": {"edges": [0, 0.2, 0.3, 0.55, 0.6, 1]}}, "y"),
    "round": ({"x": {"cells": 11}, "r": GRADED, "axisymmetric": True}, "r"),
    "box": ({"x": {"cells": 5}, "y": GRADED, "z": {"cells": 7}}, "0.5*y + 0.5*z"),
    "even": ({"cells": [11, 7]}, "y"),
}


def closed_cell(shape, **changes):
    grid, across = SHAPES[shape]
    return pnp.Case(
        grid=grid,
        parameters={"across": across},
        medium={"kappa": 0.1, "fixed_charge": "0.3*x"},
        solid=[BALL | {"kappa": 0.02, "surface_charge": "-0.2*x", "fixed_charge": 0.1}],
        electrode=[
            {"name": "gate", "region": "x + 0.3*across > 1.05", "smooth": True, "potential": 1.5}
        ],
        species=[
            {"name": "a", "valence": 2, "initial": "0.5 + 0.4*sin(9*x)", "excess_potential": "x"},
            {"name": "b", "valence": -1, "initial": "1 * (x > 0.1)", "diffusivity": "0.5 + x"},
        ],
        boundary={"x_low": {"potential": 0, "stern_length": 0.02}},
        output={"flux": True},
    ).updated(changes)


@coarse
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "time",
    [
        {"dt": 0.005, "end": 0.04},
        {"dt": 30, "end": 90, "scheme": "implicit"},
        {"end": 0.05, "tolerance": 0.1},
    ],
    ids=["semi-implicit", "implicit", "automatic"],
)
def test_mass_positivity_and_energy(compiled, shape, time):
    volume = 0.05 * (shape in ("round", "even"))
    result = pnp.run(
        closed_cell(shape, time=time, **{"species.*.volume": volume}), backend=compiled
    )
    assert abs(result.mass / result.mass[0] - 1).max() < 1e-14
    assert result.min_concentration.min() >= 0
    assert result.energy.diff("step").max() < 1e-13
    volumes = result.get("cell_volume", 1 / result.solid.size) * result.fluid_fraction
    stored = (result.concentration[-1] * volumes).sum(result.solid.dims)
    np.testing.assert_allclose(stored, result.mass[-1], rtol=1e-13)


@coarse
@pytest.mark.parametrize("shape", ["round", "box"])
@pytest.mark.long
def test_other_backends_precisions_and_a_checkpoint_agree(gpu, tmp_path, shape):
    case = closed_cell(shape, time={"dt": 0.005, "end": 0.01})
    case = case.updated(
        {"solid.ball.surface_charge": "-0.2*x - 9*t", "solid.ball.fixed_charge": "9*t*x"}
    )
    expected = pnp.run(case, backend="cpu")
    single = case.updated({"solver.dtype": "float32"})
    for variant, backend, tolerance in (
        (case, "numpy", 1e-8),
        (case, "cuda", 1e-8),
        (single, "cpu", 1e-3),
    ):
        out = tmp_path / f"{backend}.zarr"
        pnp.run(variant.updated({"time.end": 0.005}), out, backend=backend)
        found = pnp.run(variant, out, backend=backend, resume=True)
        for name in ("concentration", "potential", "flux_x", "charge"):
            np.testing.assert_allclose(found[name][-1], expected[name][-1], tolerance, tolerance)
        assert abs(found.mass / found.mass[0] - 1).max() < tolerance / 1000


@coarse
def test_gauss_law_holds_with_every_kind_of_charge():
    case = closed_cell("round", time={"end": 0.01, "dt": 0.01})
    changes = {"solid.ball.surface_charge": "-0.2 - 10*t", "medium.fixed_charge": 0}
    result = pnp.run(case.updated(changes))
    volume, area = 2 * math.pi**2 * 0.4 * 0.27**2, 4 * math.pi**2 * 0.4 * 0.27
    fixed = 0.1 * volume + np.array([-0.2, -0.3]) * area
    np.testing.assert_allclose(
        result.charge.sum("terminal") + result.mass.values @ [2, -1], -fixed, rtol=2e-3
    )


@coarse
def test_saved_fluxes_times_areas_balance_each_cell():
    bath = {"a": 0.5, "b": 1}
    changes = {"boundary.x_low.concentration": bath, "boundary.r_high.flux": {"a": 0.3}}
    result = pnp.run(closed_cell("round", time={"dt": 0.01, "end": 0.01}, **changes))
    x, r = result.x_edges.values, result.r_edges.values
    along = result.flux_x[-1].values * np.pi * np.diff(r**2)
    across = result.flux_r[-1].values * 2 * np.pi * r * np.diff(x)[:, None]
    gained = result.concentration.diff("time")[0] * result.cell_volume * result.fluid_fraction
    np.testing.assert_allclose(
        gained, -0.01 * (np.diff(along, axis=1) + np.diff(across)), atol=1e-11
    )


@pytest.mark.parametrize("cells", [(9,), (9, 3), (9, 2, 3)])
@pytest.mark.parametrize("face", [0.31, 1 / 3, 0.44])
def test_layers_of_dielectric_add_in_series_wherever_they_end(cells, face):
    """Exactly, since the potential is straight in each layer."""
    plate = {
        "name": "plate",
        "region": "x > 0.83",
        "smooth": True,
        "potential": 3,
        "stern_length": 0.05,
    }
    oxide = {"name": "oxide", "region": f"x < {face}", "kappa": 0.1, "surface_charge": 0.7}
    case = tracer({"cells": cells}, solid=oxide, electrode=plate)
    solution = solved(case.updated({"boundary": {"x_low": {"potential": 0}}, "solver.rtol": 1e-13}))
    below, above = face / 0.1, 0.83 - face + 0.05
    level = (0.7 + 3 / above) / (1 / below + 1 / above)
    assert solution.charge["x_low"] == pytest.approx(-level / below, abs=2e-6)
    assert solution.charge["plate"] == pytest.approx((3 - level) / above, abs=2e-6)


def order(errors):
    return math.log2(abs(errors[0] / errors[1]))


@pytest.mark.parametrize("stern", [0, 0.3])
def test_a_round_electrode_with_a_stern_layer_is_second_order(stern):
    """A wire of radius 1.03, on a square grid, in the linear regime."""
    errors, radius = [], 1.03
    slope = k1(radius) / k0(radius)
    expected = 2 * math.pi * radius * 2 * 1e-3 * slope / (1 + stern * slope)
    for per_length in (12, 24):
        even = {"finest": 1 / per_length, "at": [[-1.5, 1.5]], "growth": 1 + 1 / per_length}
        metal = f"hypot(x - 0.02, y - 0.05) < {radius}"
        far = {"potential": 0, "concentration": {"plus": 1, "minus": 1}}
        case = pnp.Case(
            grid={"size": 20, "origin": -10, "x": even, "y": even},
            medium={"kappa": 2},
            species=salt(),
            electrode={
                "name": "metal",
                "region": metal,
                "smooth": True,
                "stern_length": stern,
                "potential": 1e-3,
            },
            boundary=dict.fromkeys(("x_low", "x_high", "y_low", "y_high"), far),
        )
        errors.append(solved(case).charge["metal"] / expected - 1)
    assert abs(errors[1]) < 2e-3
    # With the thicker layer, the leading errors cancel and leave no order to observe.
    assert order(errors) > 1.8 or max(map(abs, errors)) < 1e-4


def test_a_sphere_by_its_cross_section():
    grid = {"origin": 1, "size": 20, "cross_section": "4*pi*x^2"}
    grid["x"] = {"finest": 0.002, "at": [1], "growth": 1.01}
    result = pnp.steady(cell(9, 1, 4.0).updated({"grid": grid}))
    assert result.charge[0, 0] / (4 * math.pi) == pytest.approx(SPHERE_CHARGE, rel=5e-5)
    np.testing.assert_allclose(
        result.potential[0].interp(x=[2, 3]), [0.645372, 0.157537], rtol=1e-4
    )


@pytest.mark.parametrize("area", ["where(x < 0.4, 1, 3)", np.repeat([1.0, 3.0], [2, 3])])
def test_steps_in_a_cross_section_add_in_series(area):
    solution = solved(tracer({"cells": [5], "cross_section": area}))
    assert solution.inflow[0, 0] == pytest.approx(1 / (0.4 + 0.6 / 3), rel=1e-9)
    assert solution.problem.mesh.integral(solution.problem.geometry.fluid_volume) == pytest.approx(
        2.2
    )


def test_diffusion_between_coaxial_walls():
    grid = {"axisymmetric": True, "origin": [0, 0.5], "size": [2, 3], "x": {"cells": 3}}
    grid["r"] = {"finest": 0.01, "at": [0.5], "growth": 1.02}
    walls = {"r_low": {"concentration": {"a": 1}}, "r_high": {"concentration": {"a": 0}}}
    solution = solved(tracer(grid).updated({"boundary": walls}))
    assert solution.inflow[0, 0] == pytest.approx(4 * math.pi / math.log(7), rel=1e-4)


@pytest.mark.parametrize(("unit", "metres"), [("nm", 1e-9), ("um", 1e-6), ("mm", 1e-3)])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_round_channel_is_ohmic_at_any_scale(unit, metres, dtype):
    grid = {"axisymmetric": True, "size": [10, 3], "x": {"finest": 0.1, "at": [4], "growth": 1.3}}
    tube = {"name": "tube", "region": "r > 1.37"}
    case = pnp.Case(grid=grid | {"r": {"cells": 7}}, solid=tube, **potassium_chloride(100, 10))
    current = solved(case.updated({"units.length": unit, "solver.dtype": dtype})).current["x_low"]
    conductivity = 2 * 96485.33212**2 * 2e-9 * 100 / (8.314462618 * 298.15)
    expected = conductivity * math.pi * 1.37**2 * metres / 10 * 0.01
    assert current == pytest.approx(expected, rel=1e-6 if dtype == "float64" else 1e-3)


@pytest.mark.parametrize("axis", "xyz")
@pytest.mark.parametrize("valence", [1, 3])
def test_grahame_at_a_smooth_wall_along_any_axis(axis, valence):
    fine = {"finest": 0.004, "at": [0.5], "growth": 1.06}
    grid = {"size": 1e4, **{name: fine if name == axis else {"cells": 2} for name in "xyz"}}
    ions = [{"name": "plus", "valence": valence, "initial": 1 / valence}, salt()[1]]
    bath = {"potential": 0, "concentration": {"plus": 1 / valence, "minus": 1}}
    wall = {"name": "wall", "region": f"{axis} < 0.5013", "smooth": True, "potential": -1}
    case = pnp.Case(
        grid=grid,
        medium={"kappa": 2},
        species=ions,
        electrode=wall,
        boundary={f"{axis}_high": bath},
    )
    expected = -2 * math.sqrt(math.expm1(valence) / valence + math.expm1(-1))
    assert solved(case).charge["wall"] / 1e8 == pytest.approx(expected, rel=1e-3)


def test_what_a_field_holds_inside_a_smooth_solid_is_ignored():
    plain = sphere("solid", 4, charge=1)
    inside = {"species.*.diffusivity": "where(hypot(x, r) < 1, -1, 1)"}
    inside["species.*.initial"] = "1 + 0 * sqrt(hypot(x, r) - 1)"
    with ignoring("Debye"):
        found, expected = (
            pnp.run(c.updated({"time": {"end": 0.1, "dt": 0.1}}))
            for c in (plain.updated(inside), plain)
        )
    np.testing.assert_allclose(found.concentration, expected.concentration, rtol=1e-9)


@coarse
def test_a_floating_box_is_neutral_by_volume():
    grid = {"x": GRADED, "y": GRADED}
    case = pnp.Case(
        grid=grid, medium={"kappa": 1, "fixed_charge": "x", "neutralize": True}, species=salt(0)
    )
    result = pnp.run(case.updated({"time.end": 0, "boundary.x_low": {}, "grid.refine": 16}))
    x, potential = result.x.values, result.potential[0]
    np.testing.assert_allclose(potential[:, 3], x**2 / 4 - x**3 / 6 - 1 / 24, atol=3e-5)
    assert abs((potential * result.cell_volume).sum()) < 1e-15
