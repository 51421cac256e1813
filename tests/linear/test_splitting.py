"""The float32 passes of a smooth step, against an assembled matrix."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import assembled
import gpu_pnp as pnp
from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.tools.recording import Recorder
from support import BACKENDS, MEANS, finish, host

shapes = st.sampled_from([(47,), (23, 29), (1, 31), (13, 11, 17), (19, 2, 13)])


def smooth_step(shape, seed, depth=0.2, level=1.0, **solver):
    """An S of one wave along each axis, and the dt that makes |V| about `depth`."""
    random = np.random.default_rng(seed)
    angles = np.ix_(*(2 * np.pi * (np.arange(n) / n + random.random()) for n in shape))
    energy = sum(0.2 * np.sin(angle) * (angle.size > 2) for angle in angles)
    initial, dt = level * random.uniform(0.1, 2, shape), depth / (4 * len(shape))
    case = pnp.Case(
        grid={"cells": shape},
        medium={"kappa": 1},
        species=[{"name": "a", "valence": 0, "initial": initial, "excess_potential": energy}],
        time={"dt": dt, "end": dt},
        solver={"preconditioner": "spectral", **solver},
    )
    spacing, mean = 1 / np.array(shape), solver.get("mean", "entropic")
    return case, assembled.transport_step(initial, energy, spacing, dt, mean)[0]


def run_counting(case):
    recorder, launches = Recorder(), Counter()
    sim = finish(case, BackendChoice(recorder, {}))
    for each in recorder.bindings:
        launches[each.kernel] += each.launches
    return sim.concentration[0], launches


@pytest.mark.parametrize("name", BACKENDS)
@settings(max_examples=12)
@given(shapes, st.sampled_from(MEANS), st.integers(0, 2**32))
def test_float32_passes_reach_a_float64_answer(name, shape, mean, seed):
    case, expected = smooth_step(shape, seed, mean=mean, rtol=1e-12)
    np.testing.assert_allclose(host(finish(case, name).concentration)[0], expected, rtol=1e-10)


def test_each_iteration_gains_what_the_theory_says_with_no_help_from_cg():
    case, expected = smooth_step((13, 11, 17), 0)
    found, launches = run_counting(case)
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    assert launches["cg_apply"] == 0
    # The start is at most 4 dt sum(1 / h^2) = 40 times the right side, and an iteration leaves at
    # most 0.2 / 1.8. Each pass may round up by one.
    most = np.log(1e-10 / 40) / np.log(0.2 / 1.8)
    assert 0 < launches["split_update"] <= most + launches["split_reset"]


@pytest.mark.parametrize(("depth", "level"), [(3, 1), (0.2, 1e-40), (0.2, 1e40)])
def test_cg_takes_over_a_deep_potential_and_what_float32_cannot_hold(depth, level):
    case, expected = smooth_step((23, 29), 1, depth, level)
    found, launches = run_counting(case)
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    assert launches["split_update"] == 0


def test_between_walls_it_agrees_with_jacobi():
    """S climbs by 11 kT from one wall to the other, which the wrapped neighbour must not see."""
    tilted = {"grid.cells": [5, 211], "species.a.initial": "1 + x*y", "boundary.y_low": {}}
    tilted |= {"species.a.excess_potential": "5.5*cos(pi*y)", "time": {"dt": 1e-3, "end": 2e-3}}
    case = smooth_step((5, 7), 0)[0].updated(tilted)
    found, launches = run_counting(case)
    assert launches["split_update"] > 0 == launches["cg_apply"]
    plain = case.updated({"solver": {"preconditioner": "jacobi", "rtol": 1e-13}})
    np.testing.assert_allclose(found, run_counting(plain)[0], rtol=1e-7)


def test_the_limit_on_iterations_holds():
    with pytest.raises(pnp.SolverError, match="max_iterations"):
        finish(smooth_step((23, 29), 0, max_iterations=3)[0], "numpy")
