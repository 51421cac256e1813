"""Sweeps over any key, and points that fail."""

import json

import numpy as np
import pint
import pytest
import xarray as xr

import gpu_pnp as pnp
from support import cell, cli, physical, salt, write_example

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


@pytest.mark.parametrize(
    "values",
    [
        ["10 mV", "0.02 V", 0],
        np.array([0.01, 0.02, 0]) * pint.UnitRegistry().volt,
        xr.DataArray([10, 20, 0], attrs={"units": "mV"}),
    ],
)
def test_values_may_carry_units(values):
    result = pnp.sweep(physical([1]), VOLTAGE, values)
    assert result.potential.values.ravel() == pytest.approx([10, 20, 0])
    factor = {"mV": 1, "V": 1000}[result.point.attrs["units"]]
    assert result.point.values * factor == pytest.approx([10, 20, 0])


ENDS = [VOLTAGE, "boundary.x_high.potential"]


@pytest.mark.parametrize(
    ("arguments", "middles"),
    [
        ((ENDS, [2, 4]), [2, 4]),
        ((ENDS, [[2, "0.01 V"], [4, "-20 mV"]]), [6, -8]),
        (({ENDS[0]: [2, 4], ENDS[1]: np.array([10, -20])},), [6, -8]),
    ],
)
def test_several_keys_change_together(arguments, middles):
    result = pnp.sweep(physical([1]), *arguments)
    assert result.potential.values.ravel() == pytest.approx(middles)
    assert (result.point.values.tolist(), result.point_2.attrs["long_name"]) == ([2, 4], ENDS[1])


def test_they_do_so_on_the_command_line_and_resume(tmp_path):
    def swept(*varied):
        options = [part for each in varied for part in ("--vary", each)]
        return cli("sweep", case, "-o", tmp_path / "r.zarr", "--resume", *options)

    case, salts = write_example(tmp_path, "double_layer"), "species.*.initial"
    salts += ",boundary.x_high.concentration.*"
    assert swept(f"{salts}=1mM,0.004 M", f"{VOLTAGE}=1 mV:0.002V:2").returncode == 0
    assert "Cannot resume" in swept(f"{salts}=1,4,9 mM", f"{VOLTAGE}=1,3,3").stderr
    assert "has 2 values" in swept(f"{salts}=1,4,9 mM", f"{VOLTAGE}=1,2").stderr
    assert swept(f"{salts}=1,4,9 mM", f"{VOLTAGE}=1:3:3").returncode == 0
    charges = xr.open_zarr(tmp_path / "r.zarr").charge[:, 0].values
    assert charges / charges[0] == pytest.approx([1, 4, 9], rel=2e-3)  # as V sqrt(c)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((VOLTAGE, ["1 mV", 2]), "2 has none"),
        ((VOLTAGE, ["1 mV", "2 mM"]), "cannot be converted"),
        ((ENDS, [[1, 2, 3]]), "needs 2 values"),
        (([VOLTAGE, 3], [1]), "dotted keys"),
        ((VOLTAGE,), "and their values"),
    ],
)
def test_bad_sweeps_are_refused(arguments, cause):
    with pytest.raises(pnp.InputError, match=cause):
        pnp.sweep(physical([1]), *arguments)
