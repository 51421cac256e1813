"""Warnings of unresolved double layers, and the grid lines that they offer."""

import math
import tomllib

import numpy as np
import pytest

import gpu_pnp as pnp
from devices import cone, sphere
from support import cell, cli, salt, write_example

WALL = 200 / 25.693  # 200 mV


pytestmark = pytest.mark.filterwarnings("ignore:The current is below")


def warned(solve, case, match="Debye length"):
    with pytest.warns(pnp.PnpWarning, match=match) as caught:
        result = solve(case)
    (message,) = (str(each.message) for each in caught if "Debye" in str(each.message))
    return result, message


def pasted(case, message):
    lines = tomllib.loads(message.split("\n", 1)[1])
    return case.updated(
        {f"grid.{key}": value for key, value in lines.items()} | {"grid.cells": None}
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_wall_at_200_mv_and_the_lines_that_mend_it(sign):
    case, grahame = cell(120, 20, sign * WALL), sign * 4 * math.sinh(WALL / 2)
    result, message = warned(pnp.steady, case, "at x_low, 0.028[89], spans only 0.17 cells")
    assert result.charge[0, 0] / grahame == pytest.approx(0.58, abs=0.02)
    assert pnp.steady(pasted(case, message)).charge[0, 0] == pytest.approx(grahame, rel=0.02)


@pytest.mark.parametrize(
    "changes",
    [
        {"boundary.x_low": {"surface_charge": 90}},
        {"boundary.x_low.potential": f"{WALL} * (0.4 < t < 0.6)"},
        {"boundary.x_low.potential": 0, "boundary.x_high.potential": WALL},
        {
            "species.*.initial": 0,
            "boundary.x_high.concentration.*": 100,
            "boundary.x_low.potential": 0.1,
        },
    ],
    ids=["charged wall", "pulse", "bias on the bath", "rich reservoir"],
)
def test_it_is_foreseen_before_the_first_step(changes):
    warned(pnp.Simulation, cell(120, 20, WALL, time={"end": 1}).updated(changes))


@pytest.mark.parametrize(
    "changes",
    [
        {"boundary.x_low.stern_length": 1},
        {"species.*.volume": 0.1},
        {"boundary.x_high.potential": WALL},
        {"boundary.x_low.concentration": {"plus": 1, "minus": 1}},
    ],
    ids=["Stern layer", "ion sizes", "no drop", "open face"],
)
def test_a_mild_layer_gets_no_warning(changes):
    assert pnp.steady(cell(120, 20, WALL).updated(changes)).min_concentration.min() > 0


@pytest.mark.parametrize("solve", [pnp.steady, pnp.run])
def test_a_closed_cell_is_judged_from_its_state(solve):
    case = cell(1200, 200, 2 * WALL, bath=False, time={"end": 1e5, "tolerance": 0.05})
    _, message = warned(solve, case, "in the solved state")
    fine = case.updated(
        {"grid": {"size": 200, "x": {"finest": 0.002, "at": [0, 200], "growth": 1.03}}}
    )
    found, expected = (
        pnp.steady(each).charge[0, 0].item() for each in (pasted(case, message), fine)
    )
    assert found == pytest.approx(expected, rel=0.03)


def test_a_junction_within_wide_cells_is_found():
    bath = {"potential": 0, "concentration": {"plus": 1, "minus": 1}}
    grid = {"size": 100, "x": {"finest": 0.1, "at": [0], "coarsest": 4}}
    case = pnp.Case(
        grid=grid,
        medium={"kappa": 2, "fixed_charge": "5 * (50 < x < 80)"},
        species=salt(),
        boundary={"x_low": bath, "x_high": bath},
    )
    _, message = warned(pnp.steady, case, "in the solved state")
    places = tomllib.loads(message.split("\n", 1)[1])["x"]["at"]
    np.testing.assert_allclose(places, [0, 50, 80], atol=2)


@pytest.mark.parametrize(
    "case", [cone(finest=1), sphere("electrode", 2, level=3.5)], ids=["cone", "sphere"]
)
def test_the_lines_for_a_curved_wall_end_the_warning(case):
    _, message = warned(pnp.steady, case)
    assert pnp.steady(pasted(case, message)).min_concentration.min() > 0


def test_arrays_are_offered_refining():
    case = cell(120, 20, WALL).updated({"species.*.initial": np.ones(120)})
    assert warned(pnp.steady, case)[1].endswith("refine = 18")


def test_wide_cells_in_a_neutral_bath_get_no_warning(tmp_path):
    assert "Warning" not in cli("check", write_example(tmp_path, "nanopipette")).stderr
    assert pnp.steady(cone(bath=1e5).updated({"grid.size.1": 1e5})).current[0, 0] > 0
