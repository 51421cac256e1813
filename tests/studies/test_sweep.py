"""Sweeps over any key, and points that fail."""

import json

import numpy as np
import pytest

import gpu_pnp as pnp
from support import cell, salt

VOLTAGE = "boundary.x_low.potential"


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("species.*.initial", [1, 2, 0.5]),
        ("medium.kappa", [2, 1]),
        ("grid.size.0", [6, 8]),
        ("species.minus.volume", [0, 0.1, 0]),
        ("species[1].valence", [-1, -2]),
    ],
)
def test_any_numeric_key_can_be_swept(key, values):
    case = cell(41, 6, 2.0, bath=False)
    swept = pnp.sweep(case, key, values)
    assert swept.point.values.tolist() == values
    for index, value in enumerate(values):
        alone = pnp.steady(case.updated({key: value}))
        np.testing.assert_allclose(swept.concentration[index], alone.concentration[0], rtol=1e-6)
        assert swept.cell_size[index].item() == alone.attrs["grid_spacing"][0]


def test_a_failed_point_is_reported_and_loses_no_others(tmp_path):
    case = cell(41, 6, 0.0, volume=0.1, output={"flux": True})
    with pytest.warns(pnp.PnpWarning, match="point .* = 5000 failed.*float64 carries"):
        result = pnp.sweep(case, VOLTAGE, [1, 5000, 2], tmp_path / "out.zarr")
    assert result.converged.values.tolist() == [True, False, True]
    assert list(json.loads(result.attrs["failures"])) == ["1"]
    assert np.isnan(result.potential[1]).all()
    assert np.isnan(result.flux_x[1]).all()
    assert np.isnan(result.charge[1]).all()
    np.testing.assert_allclose(
        result.charge[2], pnp.steady(cell(41, 6, 2.0, volume=0.1)).charge[0], rtol=1e-7
    )


def test_a_point_that_is_bad_input_loses_no_others():
    case = pnp.Case(grid={"cells": [5]}, medium={"kappa": 1}, species=salt())
    with pytest.warns(pnp.PnpWarning, match="= 2 failed.*net charge"):
        result = pnp.sweep(case, "species.plus.initial", [1, 2, 1])
    assert result.converged.values.tolist() == [True, False, True]
