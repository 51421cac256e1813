"""Graded axes, given edges and refining."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpu_pnp.case.model import AxisSpec, Grading
from gpu_pnp.grid.spacing import lay_out


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.sampled_from([1e-9, 1.0, 1e6]))
def test_a_graded_axis_keeps_its_promises(seed, scale):
    random = np.random.default_rng(seed)
    places = np.sort(random.choice(np.arange(-3, 8), 4, replace=False)) * scale
    at = [(places[0],) * 2, tuple(places[1:3]), (places[3],) * 2][: random.integers(1, 4)]
    finest, growth = 10 ** random.uniform(-3, -1.5) * scale, random.uniform(1.02, 1.5)
    coarsest = random.choice([np.inf, 10 * finest])
    axis = AxisSpec(-3 * scale, 10 * scale, Grading(finest, tuple(at), growth, coarsest))
    line = lay_out(axis, 1)
    assert line.faces[[0, -1]] == pytest.approx([-3 * scale, 7 * scale], rel=1e-15)
    for low, high in at:
        assert np.isin([low, high], line.faces).all() or high == pytest.approx(7 * scale)
        slack = 1e-12 * scale
        touching = (line.faces[1:] >= low - slack) & (line.faces[:-1] <= high + slack)
        assert line.widths[touching].max() <= finest * (1 + 1e-8)
    assert finest / 2 < line.narrowest <= line.widest <= coarsest * (1 + 1e-8)
    ratios = np.exp(abs(np.diff(np.log(line.widths))))
    between = ~np.isin(line.faces[1:-1], places)
    assert ratios[between].max() <= growth * (1 + 1e-8)

    finer = lay_out(axis, 3)
    np.testing.assert_allclose(finer.faces[::3], line.faces, atol=1e-12 * scale)
    # Along the same map, and not into equal thirds, so that the growth falls too.
    ratios = np.exp(abs(np.diff(np.log(finer.widths))))
    assert ratios[~np.isin(finer.faces[1:-1], places)].max() <= growth ** (1 / 3) * (1 + 1e-7)


def test_given_edges_are_refined_along_a_smooth_curve():
    edges = np.sinh(np.arange(12) / 4)
    finer = lay_out(AxisSpec(0, edges[-1], tuple(edges)), 2).faces
    assert (finer[::2] == edges).all()
    np.testing.assert_allclose(finer, np.sinh(np.arange(23) / 8), rtol=0.02)
    assert abs(finer - np.sinh(np.arange(23) / 8))[2:-2].max() < 1e-3
