"""Spectra, against independent solutions and against the solver's own runs in time."""

import json
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import gpu_pnp as pnp
from gpu_pnp.solvers.response import Response
from support import cell, cli, coarse, example, salt, write_example

BATH = {"plus": 1, "minus": 1}


def spectrum(case, omegas, terminal="x_low", **options):
    return pnp.impedance(case, terminal, np.divide(omegas, 2 * np.pi), **options)


def assert_parts(found, expected, tolerance):
    for part in (np.real, np.imag):
        np.testing.assert_allclose(part(np.asarray(found)), part(expected), tolerance)


def plates(**changes):
    case = pnp.Case(
        grid={"size": 2, "x": {"finest": 5e-4, "at": [0, 2], "growth": 1.03}},
        medium={"kappa": 0.005},
        species=salt(),
        boundary={"x_low": {"potential": 0}, "x_high": {"potential": 0}},
    )
    return case.updated(changes)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (
            {},
            [0.925 - 200.00023j, 0.924994 - 20.002266j, 0.87252 - 0.413646j, 0.133508 - 0.343863j],
        ),
        (
            {"species.minus.diffusivity": 0.1, "boundary.*.stern_length": 0.05},
            [
                4.946084 - 400.64075j,
                2.600113 - 41.196261j,
                1.381967 - 1.062896j,
                0.081678 - 0.400422j,
            ],
        ),
    ],
)
def test_blocking_plates_over_ten_decades(compiled, changes, expected):
    found = spectrum(plates(**changes), [0.1, 1, 100, 1000, 1e-5, 1e5], backend=compiled)
    assert_parts(found.impedance[:4], expected, 2e-4)
    assert found.frequency_iterations.max() <= 200


def test_a_pore_in_a_metal():
    case = pnp.Case(
        grid={
            "axisymmetric": True,
            "origin": [-10.5, 0],
            "size": [14.5, 2],
            "x": {"finest": 0.012, "at": [-10, 0], "coarsest": 0.25},
            "r": {"finest": 0.012, "at": [1]},
        },
        medium={"kappa": 0.02},
        species=salt(),
        electrode=[{"name": "metal", "region": "x < -10 | x < 0 & r > 1", "potential": 0}],
        boundary={"x_high": {"potential": 0, "concentration": BATH}},
    )
    expected = [0.60241 - 6.9756j, 0.57672 - 0.79367j, 0.26552 - 0.22136j, 0.15983 - 0.05345j]
    assert_parts(spectrum(case, [0.01, 0.1, 1, 10], "metal").impedance, expected, 5e-3)


@pytest.mark.parametrize(("bias", "expected"), [(0, 2.08727e-3), (0.3, 2.555e-3)])
def test_a_junction_has_devsims_capacitance(bias, expected):
    """At 1 Hz its current is 1e-14 of the opposing flows at its contacts."""
    built_in = 0.025852 * np.log(1e16)
    carriers = {
        "holes": (1, "where(x < 50, 1e18, 100)"),
        "electrons": (-1, "where(x < 50, 100, 1e18)"),
    }
    case = pnp.Case(
        units={"length": "nm", "time": "ns", "concentration": "1/cm^3", "potential": "V"},
        grid={"size": 100, "x": {"finest": 0.2, "at": [[20, 50], [50, 80]]}},
        medium={
            "temperature": "300 K",
            "relative_permittivity": 11.1,
            "fixed_charge": "1e18 * sign(x - 50)",
        },
        species=[
            {"name": name, "valence": valence, "initial": initial, "diffusivity": "10 cm^2/s"}
            for name, (valence, initial) in carriers.items()
        ],
        boundary={
            "x_low": {"potential": bias, "concentration": {"holes": 1e18, "electrons": 100}},
            "x_high": {"potential": built_in, "concentration": {"holes": 100, "electrons": 1e18}},
        },
    )
    found = pnp.impedance(case, "x_low", [1]).impedance
    assert found.attrs["units"] == "ohm m^2"
    assert (1 / found.item()).imag / (2 * np.pi) == pytest.approx(expected, rel=0.01)


def biased():
    case = cell(41, 6, 1.5, volume=0.05).updated({"medium.fixed_charge": "2 * (abs(x - 2) < 1)"})
    return case.updated(
        {"boundary.x_low.concentration": {"plus": 2, "minus": 2}, "species.minus.diffusivity": 0.4}
    )


def test_it_is_the_response_to_a_small_sine_wave_and_the_slope_of_the_curve(backend, tmp_path):
    case, key, size = biased(), "boundary.x_low.potential", 1e-3
    slow, fast = spectrum(
        case, [1e-6, np.pi], out=tmp_path / "z.zarr", backend=backend
    ).impedance.values
    currents = pnp.sweep(case, key, [1.5 - size, 1.5 + size]).current.values[:, 0]
    assert slow.real == pytest.approx(2 * size / np.diff(currents).item(), rel=1e-5)
    if backend != "numpy":
        waved = {key: f"1.5 + {size}*sin(pi*t)", "species.*.initial": {"file": tmp_path / "z.zarr"}}
        run = pnp.run(
            case.updated(waved | {"time": {"end": 8, "dt": 0.05, "scheme": "second-order"}})
        )
        assert abs(run.total_current[1:].sum("terminal")).max() < 1e-6 * run.total_current.max()
        middles, current = run.step_time.values[-40:] - 0.025, run.total_current.values[-40:, 0]
        fit = np.linalg.lstsq(
            np.transpose([np.sin(np.pi * middles), np.cos(np.pi * middles), middles, middles**0]),
            current,
        )
        assert size / complex(*fit[0][:2]) == pytest.approx(fast, rel=4e-3)


@coarse
@pytest.mark.parametrize("axis", "xyz")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_capacitance_in_series_with_a_millimetre_of_salt(axis, dtype):
    cells = {"x": [23, 3, 5], "y": [5, 23, 3], "z": [3, 5, 23]}[axis]
    case = example(
        "scanned_electrode",
        {"electrode": [], "solver.dtype": dtype, "grid": {"cells": cells, "size": 1000}},
    )
    far = {"potential": 0, "concentration": {"Li": 1000, "PF6": 1000}}
    case = case.updated(
        {
            "boundary": {
                f"{axis}_low": {"potential": 0, "capacitance": "0.2 F/m^2"},
                f"{axis}_high": far,
            }
        }
    )
    case = case.updated({"species.*.diffusivity": "1e-9 m^2/s"})
    hertz, conductivity = np.array([1e-1, 1e3, 1e5]), 2 * 96485.33 * 1000 * 1e-9 / 0.02569258
    expected = (1e-3 / conductivity + 1 / (2j * np.pi * hertz * 0.2)) / 1e-6
    found = pnp.impedance(case, f"{axis}_low", hertz).impedance.values
    np.testing.assert_allclose(found, expected, 2e-4)


def test_a_floating_plate_between_two_is_two_cells_in_series():
    half = plates(**{"grid": {"cells": 61, "size": 1}, "medium.kappa": 0.05})
    middle = {"name": "plate", "region": "1 < x < 1 + 1/61", "current": 0}
    whole = half.updated({"grid": {"cells": 123, "size": 2 + 1 / 61}, "electrode": [middle]})
    assert_parts(spectrum(whole, [3]).impedance, 2 * spectrum(half, [3]).impedance.values, 1e-4)


def test_it_resumes_plots_and_exports(tmp_path):
    case, out = write_example(tmp_path, "double_layer"), tmp_path / "z.zarr"
    command = ["impedance", case, "--terminal", "x_low", "-o", out, "--frequencies"]
    solve, calls = Response.impedance, []

    def stopped(response, *given):
        if len(calls) == 2:
            raise KeyboardInterrupt
        calls.append(given)
        return solve(response, *given)

    with mock.patch.object(Response, "impedance", stopped):
        assert cli(*command, "1 kHz:1 MHz:4").returncode == 130
        assert xr.open_zarr(out).impedance.isnull().values.tolist() == [False, False, True, True]
        assert "2 of 4 frequencies" in cli("plot", out, "-o", tmp_path / "z.svg").stderr
        assert "must start with the 2" in cli(*command, "5,6,7", "--resume").stderr
        calls.clear()
        summary = json.loads(cli(*command, "1e3,1e4,1e5,1e6", "--resume", "--json").stdout)
    expected = pnp.impedance(pnp.load_case(case), "x_low", "1e3:1e6:4").impedance
    assert (xr.open_zarr(out).impedance == expected).all()
    assert summary["points"][3]["imaginary"] == expected.values[3].imag < 0
    assert cli("export", out, "-o", tmp_path / "csv").returncode == 0
    table = np.genfromtxt(tmp_path / "csv/impedance.csv", delimiter=",")
    np.testing.assert_allclose(table.T, [[1e3, 1e4, 1e5, 1e6], expected.real, expected.imag], 1e-14)


@pytest.mark.parametrize(
    ("changes", "terminal", "frequencies", "cause"),
    [
        ({}, "x_lo", [1], "Did you mean 'x_low'"),
        ({}, "x_low", "0:10:5", "above zero"),
        ({}, "x_low", "1:10", "FROM:TO:COUNT"),
        ({}, "x_low", ["1 Hz"], r"no \[units\]"),
        ({}, "x_low", "3 rad/s", "not radians"),
        ({"boundary.x_high": {}}, "x_high", [1], "needs a potential"),
        ({"boundary.x_high": {}}, "x_low", [1], "a way back"),
        ({"boundary.x_low.potential": "t"}, "x_low", [1], "no steady state"),
    ],
)
def test_what_has_no_spectrum_is_refused(changes, terminal, frequencies, cause):
    with pytest.raises(pnp.InputError, match=cause):
        pnp.impedance(plates(**changes), terminal, frequencies)
