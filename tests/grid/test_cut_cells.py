"""Volumes and areas of smooth bodies, and walls thinner than a cell."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_pnp as pnp
from devices import lined_cone, sphere, tracer
from gpu_pnp.backends.selection import choose_backend
from gpu_pnp.tools.check import check_case
from support import solved


def measured(grid, region, **more):
    case = tracer(grid, solid={"name": "body", "region": region, **more})
    body = check_case(case, choose_backend("cpu"))["bodies"]["solid.body"]
    return body["volume"], body["wetted_area"]


def random_grid(random, axes):
    inner = (np.sort(random.uniform(0.05, 0.95, random.choice([2, 4, 6]))) for _ in axes)
    return {name: {"edges": [0, *each, 1]} for name, each in zip(axes, inner, strict=True)}


@settings(max_examples=25)
@given(st.sampled_from(["x", "xy", "xyz"]), st.integers(0, 2**32))
def test_a_plane_cuts_the_box_exactly(axes, seed):
    random = np.random.default_rng(seed)
    normal = random.uniform(0.2, 1, len(axes))
    level, n = random.uniform(0.2, 0.8) * normal.sum(), len(axes)
    # The corner of a cube under a plane, by inclusion and exclusion.
    corners = np.array(list(itertools.product((0, 1), repeat=n)))
    depth, signs = level - corners @ normal, (-1) ** corners.sum(axis=1)
    signs = signs * (depth > 0) / normal.prod() / math.factorial(n)
    expected = signs @ depth**n, n * signs @ depth ** (n - 1) * np.linalg.norm(normal)
    grid = random_grid(random, axes)
    region = " + ".join(f"{c}*{name}" for c, name in zip(normal, axes, strict=True)) + f" < {level}"
    case = tracer(grid, solid={"name": "body", "region": region})
    case = case.updated({f"boundary.{name}_low": {} for name in axes})
    body = check_case(case, choose_backend("cpu"))["bodies"]["solid.body"]
    assert (body["volume"], body["wetted_area"]) == pytest.approx(expected, rel=1e-5)


BALL = 4 / 3 * math.pi * 0.3**3, 4 * math.pi * 0.3**2


@pytest.mark.parametrize(
    ("grid", "region", "expected"),
    [
        ({"cells": [13, 11, 17]}, "hypot(x - 0.47, y - 0.5, z - 0.52) < 0.3", BALL),
        (
            {"cells": [13, 11, 17]},
            lambda x, y, z: (x - 0.5) ** 2 + np.hypot(y - 0.5, z - 0.5) ** 2 < 0.09,
            BALL,
        ),
        ({"cells": [13, 11, 17]}, "hypot(x - 0.5, min(y, 1 - y), min(z, 1 - z)) < 0.3", BALL),
        ({"cells": [13, 11], "axisymmetric": True}, "hypot(x - 0.47, r) < 0.3", BALL),
        (
            {"cells": [13, 11], "axisymmetric": True},
            "hypot(x - 0.5, r - 0.6) < 0.2",
            (0.048 * math.pi**2, 0.48 * math.pi**2),
        ),
        (
            {"cells": [13], "cross_section": "4*pi*(x + 0.1)^2"},
            "x < 0.2",
            (BALL[0] * 26 / 27, BALL[1]),
        ),
        ({"cells": [5, 10, 4]}, "0.2 < x <= 0.6 & 0.3 <= y < 0.5 & 0.25 < z < 0.75", (0.04, 0.76)),
    ],
)
def test_curved_and_square_bodies(grid, region, expected):
    assert measured(grid, region) == pytest.approx(expected, rel=4e-3)


@pytest.mark.parametrize("refine", [1, 2])
def test_a_smooth_scan_has_its_true_area(refine):
    x, y, z = np.ix_(*((np.arange(n) + 0.5) / 29 for n in (29, 31, 23)))
    voxels = (x - 0.47) ** 2 + (y - 0.5) ** 2 + (z - 0.41) ** 2 < 0.09
    grid = {"cells": voxels.shape, "size": np.array(voxels.shape) / 29, "refine": refine}
    assert measured(grid, voxels, smooth=True) == pytest.approx(BALL, rel=0.008)
    assert measured(grid, voxels)[1] == pytest.approx(1.5 * BALL[1], rel=0.03)


def test_a_later_solid_covers_an_earlier_and_an_electrode_both():
    bodies = [{"name": "a", "region": "x < 0.62"}, {"name": "b", "region": "0.31 < x < 0.6"}]
    electrode = {"name": "e", "region": "x < 0.33", "smooth": True, "potential": 0}
    case = tracer({"cells": [7, 3]}, solid=bodies, electrode=electrode)
    found = check_case(case, choose_backend("cpu"))["bodies"]
    assert [each["volume"] for each in found.values()] == pytest.approx(
        [0.02, 0.27, 0.33], rel=1e-6
    )
    assert [each["wetted_area"] for each in found.values()] == pytest.approx([1, 0, 0])


WALLS = {
    "flat": "0.512 < x < 0.512 + thickness",
    "tilted": "abs(x - 0.5 - 0.31*(y - 0.5)) < thickness / 2",
    "diagonal": "abs(x - 0.2 - 0.3*y - 0.3*depth) < thickness / 2",
    "wavy": "0 < x - 0.5 - 0.2*sin(2*pi*y)*cos(2*pi*depth) < thickness",
    "shell": "abs(hypot(x + 2, y, depth) - 2.7) < thickness / 2",
}


@pytest.mark.parametrize("name", WALLS)
@pytest.mark.parametrize("cells", [(11, 7), (7, 5, 6)])
@pytest.mark.parametrize("thickness", [0.1, 0.02, 1e-3, 1e-6])
def test_a_wall_thinner_than_a_cell_blocks(name, cells, thickness):
    named = {"thickness": thickness, "depth": "z" if len(cells) == 3 else 0.0}
    case = tracer({"cells": cells}, solid={"name": "wall", "region": WALLS[name]}, parameters=named)
    solution = solved(case.updated({f"boundary.{axis}_low": {} for axis in "yz"[: len(cells) - 1]}))
    assert abs(solution.inflow).max() < 1e-9
    assert solution.problem.pores.count >= 2
    if thickness < 0.03:
        assert any("thinner than a cell" in text for text in solution.warnings)


def test_a_thin_wall_in_the_cell_of_a_reservoir_blocks():
    for region in ("0.01 < x < 0.02", "0.12 < x < 0.13"):
        solution = solved(tracer({"cells": [7, 3]}, solid={"name": "wall", "region": region}))
        assert abs(solution.inflow).max() < 1e-12


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        (
            {"solid": {"region": "0.51 < x < 0.511", "surface_charge": 1}},
            "surface cannot be measured",
        ),
        (
            {"electrode": {"region": "0.51 < x < 0.511", "potential": 1, "smooth": True}},
            "cannot be measured",
        ),
        ({"solid": {"region": "x > 7"}}, "fills no part of any cell"),
        ({"solid": {"region": "x == 0.3"}}, "fills no part of any cell"),
        ({"solid": {"region": "0.51 < x < 0.52", "smooth": False}}, "holds no cell centre"),
        ({"solid": {"region": "x > -1"}}, "leaves no cell for the ions"),
        ({"solid": {"region": "x < 0.3", "surface_charge": "log(y - 0.5)"}}, "NaN or infinite"),
        ({"solid": {"region": "x < t"}}, "cannot depend on t"),
        ({"solid": {"region": "x < 0.3", "relative_permittivity": 2}}, "takes kappa instead"),
    ],
)
def test_refusals_name_the_cause(tables, cause):
    named = {kind: {"name": "body", **keys} for kind, keys in tables.items()}
    with pytest.raises(pnp.InputError, match=cause):
        solved(tracer({"cells": [7, 3]}, **named).updated({"boundary.x_low.potential": 0}))


def test_a_callable_that_cannot_be_bounded_says_so():
    def region(x, y):
        return np.interp(x, [0, 1], [0.3, 0.6]) < y

    solution = solved(tracer({"cells": [7, 5]}, solid={"name": "floor", "region": region}))
    assert "may be missed and leak" in solution.warnings[0]
    assert solution.problem.geometry.fluid_volume / 35 == pytest.approx(0.45, rel=1e-6)


@pytest.mark.parametrize("kind", ["solid", "electrode"])
@pytest.mark.parametrize("region", ["hypot(x, r) < 1 - {}", "r < 1 - {}"], ids=["ball", "rod"])
@pytest.mark.long
def test_slivers_cost_neither_steps_nor_iterations_nor_accuracy(kind, region):
    """The surface comes ever closer to faces of the grid."""
    found = []
    for gap in (0.11, 1e-4, 1e-7, 0, -1e-4):
        case = sphere(kind, 4, charge=2, level=1).updated({"time": {"end": 0.5, "tolerance": 0.01}})
        result = pnp.run(case.updated({f"{kind}.ball.region": region.format(gap)}), backend="cpu")
        steps = result.sizes["step"]
        found.append(
            (steps, result.iterations.sum().item() / steps, result.mass[-1].diff("species").item())
        )
    steps, iterations, charges = np.array(found).T
    assert steps.max() <= 1.25 * steps[0]
    assert iterations.max() <= 1.25 * iterations[0]
    # As for any shift of a surface by part of a cell, at 4 cells a Debye length.
    np.testing.assert_allclose(charges[1:], charges[3], rtol=5e-3)


def test_the_ions_in_a_sliver_do_not_stand_out():
    """The lining holds 500 mM nm. By the contact theorem that puts about 1.3 M at a flat wall."""
    assert solved(lined_cone(0, finest=0.1)).concentration.max() < 2 * 1300
