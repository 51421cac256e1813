"""An iteration that breaks down names the remedy that fits its study, and that remedy alone."""

import pytest

import gpu_pnp as pnp
from gpu_pnp.errors import Breakdown
from gpu_pnp.solvers import coupled, response
from gpu_pnp.solvers.convergence import Patience
from support import cell, coarse, finish


@pytest.fixture
def one_iteration(monkeypatch):
    monkeypatch.setattr(coupled, "PATIENCE", Patience(most=1))


@coarse
@pytest.mark.parametrize("scheme", ["implicit", "second-order"])
def test_a_fixed_step_asks_for_shorter_or_automatic_ones(one_iteration, scheme):
    case = cell(31, 4, 6.0, time={"end": 1e12, "dt": 1e12, "scheme": scheme})
    with pytest.raises(
        pnp.SolverError, match=r"In step 1.* iterations\. Use a smaller time\.dt"
    ) as e:
        finish(case, "numpy")
    assert type(e.value) is pnp.SolverError


@coarse
def test_automatic_steps_do_not_ask_for_a_smaller_dt(monkeypatch):
    def overflow(*_):
        raise Breakdown("it overflowed.")

    monkeypatch.setattr(coupled.CoupledSolver, "solve", overflow)
    with pytest.raises(pnp.SolverError, match=r"no step succeeds.*overflowed\. Check the size"):
        finish(cell(31, 4, 6.0, time={"end": 1}), "numpy")


@coarse
def test_a_failure_with_its_own_remedy_gets_no_other():
    case = cell(31, 4, 0.0, bath=False, time={"end": 5, "dt": 2, "scheme": "implicit"})
    with pytest.raises(pnp.SolverError, match=r"Weaken the sink, or end the run sooner\.$"):
        finish(case.updated({"species.*.source": -1}), "numpy")


@coarse
@pytest.mark.parametrize(
    ("dtype", "remedy"), [("float64", "Approach"), ("float32", 'Use solver.dtype = "float64"')]
)
def test_a_steady_solve_asks_for_a_sweep_and_first_for_float64(one_iteration, dtype, remedy):
    case = cell(31, 4, 6.0).updated({"solver.dtype": dtype})
    with pytest.raises(pnp.SolverError, match=rf"no steady state was found.*\. {remedy}.* sweep"):
        pnp.steady(case, backend="numpy")


@coarse
def test_a_frequency_that_stalls_is_named_with_a_remedy(monkeypatch):
    monkeypatch.setattr(response, "_PATIENCE", Patience(most=1))
    with pytest.warns(
        pnp.PnpWarning, match=r"frequency of 3.*still had errors.*\. Try a frequency near"
    ):
        result = pnp.impedance(cell(31, 4, 1.0), "x_low", [3.0], backend="numpy")
    assert result.impedance.isnull().all()
