"""Arrays that know their axes or their unit."""

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import gpu_pnp as pnp
from support import cell, initial_field, physical

X, Y = np.arange(10, 100, 20.0), np.arange(10, 100, 20.0)
PLANE = 1 + X[:, None] + 10 * Y


def started(initial, cells=(5, 5), size=100):
    return initial_field(physical(cells, size, species__Na__initial=initial))


def test_dims_units_and_coordinates_are_followed():
    assert (started(xr.DataArray(PLANE.T, dims=("Y", "x"))) == PLANE).all()
    places = {"y": ("y", Y[::-1] / 1000, {"units": "um"}), "x": X}
    array = xr.DataArray(PLANE.T[::-1] / 1000, places, ("y", "x"), attrs={"units": "M"})
    np.testing.assert_allclose(started(array), PLANE)
    finer = 1 + np.clip(np.arange(2.5, 35, 5), 10, 90)[:, None] + 10 * np.array([15, 45, 75])
    np.testing.assert_allclose(started(array, (7, 3), (35, 90)), finer)
    np.testing.assert_allclose(started(array.isel(y=0)), PLANE[:, [-1] * 5])
    series = pd.Series([1, 101], pd.Index([0, 100], name="x"))
    np.testing.assert_allclose(started(series), 1 + X[:, None] + 0 * Y)


def test_a_result_from_another_box_is_not_stretched_in_silence():
    earlier = pnp.run(physical([5], 20, species__Na__initial="x", time__end=0)).concentration
    assert started(earlier, [5], 20).tolist() == [2, 6, 10, 14, 18]
    with pytest.warns(pnp.PnpWarning, match="another box: x from 0 to 20, against 0 to 40"):
        started(earlier[0, 0], [5], 40)
    with pytest.raises(
        pnp.InputError, match="covers x from 0 to 20, but this grid runs from 0 to 40"
    ):
        started(earlier[0, 0], [7], 40)


def test_a_result_gives_each_species_its_own_field():
    case = cell(21, 4, 1.0, time={"end": 0.2, "dt": 0.1})
    earlier = pnp.run(case).concentration
    sim = pnp.Simulation(case.updated({"species.*.initial": earlier[-1]}), "numpy")
    assert (sim.concentration == earlier[-1].values).all()
    with pytest.raises(pnp.InputError, match=r"also varies along 'time'.*isel\(time=-1\)"):
        case.updated({"species.*.initial": earlier})


def test_what_cannot_be_followed_is_named():
    with pytest.warns(pnp.PnpWarning, match="dims .'row', 'col'., taken as x, y"):
        assert (started(xr.DataArray(PLANE, dims=("row", "col"))) == PLANE).all()
    with pytest.warns(pnp.PnpWarning, match="'mV', but that is no unit of concentration"):
        started(xr.DataArray(PLANE, attrs={"units": "mV"}))
    with pytest.warns(pnp.PnpWarning, match="several values besides 0"):
        pnp.Simulation(physical(medium__solid=np.array([0, 1, 2, 0])), "numpy")


UNITS = pint.UnitRegistry()
SPEEDS = 1 + X / 100


@pytest.mark.parametrize(
    "diffusivity",
    [
        {"value": 1e-5 * SPEEDS, "unit": "cm^2/s"},
        {"value": lambda x: 1e-9 * (1 + x / 100), "unit": "m^2/s"},
        {"value": lambda x: (1 + x / 100) * UNITS("nm^2/ns"), "unit": "m^2/s"},
        SPEEDS * UNITS("nm^2/ns"),
        xr.DataArray(1e-9 * SPEEDS, dims="x", attrs={"units": "m2 s-1"}),
        "1e-9*(1 + x/100) m^2/s",
    ],
)
def test_an_array_or_a_callable_as_a_diffusivity(diffusivity):
    ends = {"x_low": {"concentration": {"Na": 1}}, "x_high": {"concentration": {"Na": 0}}}
    result = pnp.steady(physical([5], boundary=ends, species__Na__diffusivity=diffusivity))
    assert float(result.inflow[0, 0, 0]) == pytest.approx(1e-9 / (20e-9 / SPEEDS).sum())


def test_without_its_unit_the_message_shows_how_to_give_it():
    with pytest.raises(pnp.InputError, match=r'{"value": ..., "unit": "m\^2/s"}'):
        physical([5], species__Na__diffusivity=SPEEDS)
