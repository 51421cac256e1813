"""The direct solver: its factors, its Newton steps, and its answers beside the iterative one's."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_pnp as pnp
from equations.test_system import FEATURES, Probe
from gpu_pnp.equations.vector import TERMINALS
from gpu_pnp.errors import Breakdown
from gpu_pnp.linear.factors import BandedFactors, Pattern, SparseFactors
from gpu_pnp.solvers.direct import DirectSolver
from gpu_pnp.solvers.krylov import KrylovSolver
from support import cell, example, finish, host, ignoring, solved

AXES = st.lists(st.tuples(st.integers(1, 7), st.booleans()), min_size=1, max_size=3)


@settings(max_examples=60)
@given(AXES, st.integers(1, 2))
def test_no_cell_has_two_of_one_colour_beside_it(axes, reach):
    pattern = Pattern(*zip(*axes, strict=True), reach)
    seen = set(zip(pattern.rows, pattern.colours[pattern.columns], strict=True))
    assert len(seen) == pattern.rows.size
    assert set(zip(pattern.rows, pattern.columns, strict=True)) >= {(n, n) for n in pattern.rows}


@settings(max_examples=20)
@given(AXES, st.integers(1, 3), st.sampled_from([BandedFactors, SparseFactors]))
def test_the_factors_solve_a_random_matrix(axes, unknowns, kind):
    pattern, random = Pattern(*zip(*axes, strict=True), 1), np.random.default_rng(0)
    blocks = random.uniform(-1, 1, (pattern.rows.size, unknowns, unknowns))
    blocks[pattern.rows == pattern.columns] += 25 * np.eye(unknowns)[::-1]
    dense = np.zeros((pattern.size, unknowns, pattern.size, unknowns))
    dense[pattern.rows, :, pattern.columns] = blocks
    answers, factors = random.random((2, pattern.size * unknowns)), kind(pattern, unknowns)
    factors.factorise(blocks)
    sides = answers @ dense.reshape(answers.shape[1], -1).T
    np.testing.assert_allclose(factors.solve(sides), answers, 0, 1e-13)


@pytest.mark.parametrize("kind", ["step", "steady"])
@pytest.mark.parametrize("feature", [name for name in FEATURES if "floating" not in name])
def test_a_step_meets_the_linearised_equations(feature, kind):
    """The `System`'s own product is the judge. The state is a solution, slightly disturbed."""
    probe = Probe(FEATURES[feature], "cpu", kind)
    solver, change = (
        DirectSolver(probe.system),
        {n: 1e-3 * probe.direction(n) for n in probe.centre},
    )
    wanted = probe.product(change)
    with probe.linearised() as point:
        for name, rows in point.residual.items():
            (rows if rows.ndim < 3 else probe.domain.own(rows))[...] = -wanted[name]
        with solver.prepare(point):
            solver.solve(0.0, point.residual)
        step = {name: probe.read(point.residual)[name] for name in probe.centre}
    found = probe.product(step)
    for name in (each for each in probe.centre if each != TERMINALS):
        np.testing.assert_allclose(found[name], wanted[name], 0, 1e-7 * abs(wanted[name]).max())


RING = {"boundary": {}, "electrode": [{"name": "gate", "region": "x < 0.6", "potential": 2}]}
CASES = {
    "a double layer": lambda: cell(41, 9, 6),
    "a closed cell of crowded ions": lambda: cell(37, 9, 12, bath=False, volume=0.05),
    "a closed cell of a million Debye lengths": lambda: cell(13, 1e6, 3, bath=False),
    "a ring": lambda: cell(71, 9, 0).updated(RING | {"medium.fixed_charge": "sin(x)"}),
    "sealed pores": lambda: cell(43, 9, 3).updated({"medium.solid": "abs(abs(x - 4) - 2) < 0.3"}),
    "water": lambda: example("water_splitting"),
}


@pytest.mark.parametrize("is_steady", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_a_line_needs_no_iteration_and_has_the_same_answer(compiled, name, is_steady):
    def solve(case):
        steps = {"time": {"end": 3, "dt": 1, "scheme": "implicit"}}
        with ignoring("Debye"):
            return solved(case, compiled) if is_steady else finish(case.updated(steps), compiled)

    expected = solve(CASES[name]().updated({"solver.preconditioner": "multigrid"}))
    with mock.patch.object(KrylovSolver, "prepare", side_effect=AssertionError):
        found = solve(CASES[name]())
    np.testing.assert_allclose(host(found.potential), host(expected.potential), 0, 1e-6)
    np.testing.assert_allclose(host(found.concentration), host(expected.concentration), 1e-6, 1e-12)
    np.testing.assert_allclose(found.mass, expected.mass, 1e-8)


def test_a_small_plane_takes_it_for_an_electrode_but_not_for_a_pore():
    def is_direct(case):
        with mock.patch.object(
            DirectSolver, "prepare", autospec=True, side_effect=DirectSolver.prepare
        ) as seen:
            solved(case)
        return seen.called

    grid = {"grid": {"cells": [13, 7], "size": [50, 20]}, "boundary.x_low.potential": -300}
    couple = example("voltammetry", grid)
    assert is_direct(couple)
    assert not is_direct(couple.updated({"grid.cells": [130, 70]}))
    assert not is_direct(couple.updated({"reaction": []}))


def test_the_iterative_solver_takes_over_where_it_fails():
    """Gouy and Chapman's charge is 4 sinh(psi / 2) in these units."""
    with mock.patch.object(BandedFactors, "factorise", side_effect=Breakdown("singular")):
        assert solved(cell(401, 12, 1)).charge["x_low"] == pytest.approx(4 * np.sinh(0.5), 3e-4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"boundary": {}}, "needs a face or an electrode with a potential"),
        ({"grid": {"cells": [31, 23, 19]}}, "at most 30,000 unknowns in 3D"),
    ],
)
def test_what_it_cannot_take_is_refused(changes, cause):
    with pytest.raises(pnp.InputError, match=cause):
        solved(cell(11, 3, 1).updated(changes | {"solver.preconditioner": "direct"}))
