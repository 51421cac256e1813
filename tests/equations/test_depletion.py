"""A flux beyond the limiting current ends a run at Sand's time."""

import math

import pytest

import gpu_pnp as pnp
from devices import lithium_cell
from support import cell, coarse, finish

pytestmark = coarse
LITHIUM, ANION = 1.195e-10, 3.411e-10


def sands_time(times, valence):
    """For a cation of that valence and a monovalent anion. The far wall is out of reach."""
    salt = (valence + 1) * LITHIUM * ANION / (valence * LITHIUM + ANION)
    anion_share = ANION / (valence * LITHIUM + ANION)
    return math.pi * salt * (1000 / (2 * anion_share * times * 1.036427e-4)) ** 2


@pytest.mark.parametrize(
    ("grid", "axis", "valence"),
    [
        ({"cells": [200], "size": 500}, "x", 1),
        ({"cells": [3, 151], "size": [30, 500]}, "y", 2),
        ({"size": 500, "x": {"finest": 0.5, "at": [500], "growth": 1.05}}, "x", 1),
    ],
)
def test_a_run_stops_at_sands_time_and_says_where(compiled, grid, axis, valence):
    times = 20 * valence
    flux = times * 1.036427e-4
    boundary = {
        f"{axis}_low": {"flux": {"Li": f"{flux} mol/m^2/s"}},
        f"{axis}_high": {"potential": 0, "flux": {"Li": f"{-flux} mol/m^2/s"}},
    }
    ions = {"species.Li.valence": valence, "species.PF6.initial": 1000 * valence}
    case = lithium_cell(1).updated({"grid": grid, "boundary": boundary, **ions})
    sim = pnp.Simulation(case, compiled)
    with pytest.raises(pnp.SolverError, match=f"Li is used up at boundary.{axis}_high .*= 500 um"):
        while sim.steps < 400:
            sim.step()
    assert sim.time == pytest.approx(sands_time(times, valence), rel=0.03)
    assert sim.concentration.min() > 0


def test_a_current_just_below_the_limit_runs_to_its_end(compiled):
    assert finish(lithium_cell(9), compiled).time == 3600


def test_cells_that_resolve_the_space_charge_go_on_beyond_the_limit(compiled):
    """The limiting flux is 2 D c / L = 0.04, and the wall's potential draws more than that."""
    case = cell(251, 50, -30.0, time={"end": 3000, "tolerance": 0.01})
    sim = finish(case.updated({"boundary.x_low.flux": {"plus": -0.05}}), compiled)
    assert sim.concentration[1, 0] < 1e-3 * sim.concentration[0, 0]


def test_the_cuda_path_stops_there_too(gpu):
    case = lithium_cell(20).updated({"grid.cells": [41], "time.tolerance": 0.03})
    with pytest.raises(pnp.SolverError, match=r"Li is used up at boundary\.x_high"):
        finish(case, "cuda")
