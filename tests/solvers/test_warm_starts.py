"""A guess that leads Newton's method astray is dropped for a cold start."""

import numpy as np
import pytest

import gpu_pnp as pnp
from gpu_pnp.errors import Breakdown
from gpu_pnp.simulation.seeding import seed
from gpu_pnp.simulation.stationary import SteadyState
from gpu_pnp.solvers.convergence import ConvergenceTest, Patience
from support import coarse, host, solved

pytestmark = coarse


def rod_in_a_pore(refine=1):
    """A charged rod at 7 V. A coarser grid's answer is several kT off beside it."""
    bath = {"K": 1, "Cl": 1}
    grid = {"axisymmetric": True, "size": [2500, 2500], "origin": [-1250, 0], "refine": refine}
    grid["x"] = {"finest": 0.6, "at": [-250, -10, 10, 250], "growth": 2.2}
    grid["r"] = {"finest": 0.6, "at": [[0, 1], 300], "growth": 2.2}
    rod = {"name": "rod", "region": "abs(x) < 10 & r < 1", "fixed_charge": "2e21 cm^-3"}
    return pnp.Case(
        units={"length": "nm", "time": "ns", "concentration": "mM", "potential": "V"},
        medium={"temperature": "276.19 K", "relative_permittivity": 80},
        grid=grid,
        species=[
            {"name": "K", "valence": 1, "diffusivity": "1.81356e-5 cm^2/s", "initial": 1},
            {"name": "Cl", "valence": -1, "diffusivity": "1.89924e-5 cm^2/s", "initial": 1},
        ],
        solid=[
            {"name": "plate", "region": "abs(x) < 250 & r > 300", "relative_permittivity": 3},
            rod | {"relative_permittivity": 4},
        ],
        boundary={
            "x_low": {"potential": -3.5, "concentration": bath},
            "x_high": {"potential": 3.5, "concentration": bath},
        },
    )


@pytest.mark.long
def test_a_seed_that_strays_costs_a_few_iterations_and_leaves_the_cold_answer():
    earlier, cold = solved(rod_in_a_pore(2)), solved(rod_in_a_pore(4))
    warm, domain = SteadyState(rod_in_a_pore(4), "cpu"), earlier.problem.domain
    fields = [host(domain.own(each)) for each in earlier.state.fields]
    seed(warm.state, warm.problem.domain, domain.mesh, lambda n, planes: fields[n][planes])
    warm.solve(warm=True)
    assert warm.newton_iterations <= cold.newton_iterations + 4
    assert warm.current["x_low"] == pytest.approx(cold.current["x_low"], rel=1e-7)


@pytest.mark.long
def test_converge_stops_seeding_once_a_seed_has_cost_more_than_a_cold_start():
    found = pnp.converge(rod_in_a_pore(), accuracy="20%", backend="cpu")
    cold = solved(rod_in_a_pore(int(found.grid[-1])))
    assert found.iterations.item() == cold.iterations
    np.testing.assert_allclose(found.current[0, 0], cold.current["x_low"], 1e-9)


def iterations_until_given_up(errors, patience):
    test = ConvergenceTest("it", patience)
    with pytest.raises(Breakdown):
        for error in errors:
            assert not test.accepts(error, 1e-9, 0.0)
            test.require_progress(step=error)
    return test.iterations


def test_only_an_impatient_test_gives_up_on_long_steps_that_lead_away():
    errors = [6, 17, 5, *[20] * 50]
    assert iterations_until_given_up(errors, Patience(strayed=2)) == 4
    assert iterations_until_given_up(errors, Patience()) == 40
