"""The `[grid]` table."""

import numpy as np
import pytest

import gpu_pnp as pnp
from support import cell, coarse, example

EVEN, FINE = {"cells": 3}, {"finest": 0.1, "at": [0]}


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        ({}, "grid.cells: is required"),
        ({"cells": [3], "x": EVEN}, "not both"),
        ({"x": EVEN, "z": EVEN}, "give x, then y, then z"),
        ({"x": EVEN, "r": EVEN}, "set axisymmetric"),
        ({"x": EVEN, "y": EVEN, "axisymmetric": True}, "two axes, x and r"),
        ({"cells": [3, 3], "axisymmetric": True, "origin": -1}, "cannot start below 0"),
        ({"x": {}}, "one of `cells`, `finest` and `edges`"),
        ({"x": EVEN | FINE}, "one of `cells`"),
        ({"x": EVEN | {"growth": 1.3}}, "`growth` goes with `finest`"),
        ({"x": {"finest": 0.1}}, "needs `at`"),
        ({"x": FINE | {"at": [2]}}, "`at` has 2, but the axis runs from 0 to 1"),
        ({"x": FINE | {"at": [[0, 0.1, 0.2]]}}, r"a range is \[from, to\]"),
        ({"x": FINE | {"growth": 1}}, "growth: must be greater than 1"),
        ({"x": FINE | {"coarsest": 0.01}}, "is below `finest`"),
        ({"x": {"finest": 1e-14, "at": [1]}}, "lost in rounding"),
        ({"x": {"finest": 1e-9, "at": [[0, 1]]}}, "more than 1000000 cells"),
        ({"x": {"edges": [0, 2, 1]}}, "1 follows 2"),
        ({"x": {"edges": [0]}}, "needs 2 to"),
        ({"x": {"edges": "e.csv"}}, "must be a list, or"),
        ({"x": {"edges": [0, 1, 2]}, "size": 3}, "grid.size says 3"),
        ({"cells": [3], "refine": 0}, "refine"),
        ({"cells": [3, 3], "cross_section": 2}, "is for 1D grids"),
        ({"cells": [3], "cross_section": "x - 0.5"}, "negative or not finite at x"),
        ({"cells": [3], "cross_section": "x > 0.5"}, "is zero over the cell"),
        ({"cells": [3], "cross_section": "1 + t"}, "cannot depend on t"),
        ({"cells": [3], "cross_section": "x^2"}, "x_low: has no area"),
    ],
)
def test_refusals_name_the_cause(grid, cause):
    with pytest.raises(pnp.InputError, match=cause):
        pnp.steady(cell(3, 1, 0.0).updated({"grid": grid}))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"boundary.r_low": {}}, "r = 0 is the axis"),
        ({"boundary.y_low": {}}, "no y axis"),
        ({"solver.preconditioner": "spectral"}, "spectral needs cells that are all the same"),
        (
            {"species.plus.initial": np.ones((3, 4))},
            r"has shape \(3, 4\), but the grid has \(7, 4\)",
        ),
    ],
)
def test_what_does_not_suit_an_axisymmetric_grid(changes, cause):
    grid = {"axisymmetric": True, "x": FINE, "r": {"cells": 4}}
    with pytest.raises(pnp.InputError, match=cause):
        pnp.steady(cell(3, 1, 0.0).updated({"grid": grid, **changes}))


@coarse
@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("0\n0.5\n30\n100\n", {}),
        ("# mesh\r\nx (µm)\r\n0\r\n5e-4\r\n0.03\r\n0.1".encode("utf-16"), {}),
        ("x;\n0;\n0,5;\n30;\n100;\n", {"decimal": ","}),
        ("x/um\n0\n5e-4\n0.03\n0.1", {}),
        ("x\num\n0\n5e-4\n0.03\n0.1", {}),
        ("0\n5\n300\n1000\n", {"unit": "angstrom"}),
        (np.array([0, 0.5, 30, 100]), {}),
    ],
)
def test_edges_from_a_file(tmp_path, content, options):
    path = tmp_path / ("e.npy" if isinstance(content, np.ndarray) else "e.csv")
    if isinstance(content, np.ndarray):
        np.save(path, content)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    result = pnp.steady(
        example("double_layer", {"grid": {"x": {"edges": {"file": path, **options}}}})
    )
    np.testing.assert_allclose(result.x_edges, [0, 0.5, 30, 100])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0,1\n1,2\n", "line 1.*not one number"),
        ("x/um^2\n0\n1\n", "could be a unit"),
        ("0\nn/a\n", "line 2"),
        ("0\n#N/A\n1\n", "line 2"),
        *(
            (f"x (nm)\n{first}\n1\n2\n", "line 2.*is not a number")
            for first in ("NaN", "-inf", "n/a", "#DIV/0!", "about 0.5", "\u0660")
        ),
    ],
)
def test_a_doubtful_file_of_edges_is_refused(tmp_path, content, cause):
    (tmp_path / "e.csv").write_text(content)
    with pytest.raises(pnp.InputError, match=cause):
        example("double_layer", {"grid": {"x": {"edges": {"file": tmp_path / "e.csv"}}}})


def test_even_axes_keep_the_direct_solve_and_refining_splits_arrays():
    values = np.random.default_rng(0).uniform(1, 2, (5, 3))
    grid = {"x": {"cells": 5}, "y": {"cells": 3}, "refine": 3}
    sim = pnp.Simulation(
        cell(3, 1, 0.0, time={"end": 1}).updated({"grid": grid, "species.*.initial": values}), "cpu"
    )
    assert sim._solution.problem.electrostatics.direct
    assert (sim.concentration[0] == np.kron(values, np.ones((3, 3)))).all()
