"""A result that never reaches the disk is the same as one that does."""

from unittest import mock

import pytest
import xarray as xr

import gpu_pnp as pnp
from electrolytes import silica
from support import cell, example, ignoring

VOLTAGE = "boundary.x_low.potential"
GRAIN = {
    "grid": {"cells": [9, 5]},
    "solid": [{"name": "s", "region": "hypot(x - .5, y - .5) < .3"}],
}
STUDIES = {
    "run": lambda *out: pnp.run(example("voltammetry", {"time.end": 1, "output.every": 0.3}), *out),
    "float32": lambda *out: pnp.steady(cell(9, 2, 1).updated({"solver.dtype": "float32"}), *out),
    "fluxes": lambda *out: pnp.steady(cell(9, 2, 1, output={"flux": True}).updated(GRAIN), *out),
    "sites": lambda *out: pnp.steady(silica(7, 100, {"cells": 11, "size": 3}), *out),
    "a failed point": lambda *out: pnp.sweep(
        cell(9, 2, 1, output={"flux": True}), "boundary.x_low.flux.plus", [0.1, -99], *out
    ),
    "impedance": lambda *out: pnp.impedance(cell(9, 2, 1), "x_low", [1, 10], *out),
    "effective": lambda *out: pnp.effective(cell(9, 2, 0).updated(GRAIN | {"boundary": {}}), *out),
}


@pytest.mark.parametrize("name", STUDIES)
def test_it_is_identical_and_writes_nothing(tmp_path, name):
    with ignoring("thinner|Debye|fail|steady state"):
        expected = STUDIES[name](tmp_path / "a.zarr").load()
        with mock.patch("tempfile.TemporaryDirectory", side_effect=AssertionError):
            found = STUDIES[name]()
    expected.attrs.pop("checkpoint", None)
    found.attrs.pop("checkpoint", None)
    xr.testing.assert_identical(found, expected)
    assert {k: v.dtype for k, v in found.variables.items()} == {
        k: v.dtype for k, v in expected.variables.items()
    }
    found.to_zarr(tmp_path / "b.zarr", zarr_format=2)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "b.zarr"), found)
