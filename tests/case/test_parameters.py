"""Named numbers and formulas."""

import numpy as np
import pytest

import gpu_pnp as pnp
from devices import cone
from support import cell, cli, coarse, example, host, write_example


def start(case):
    return host(pnp.Simulation(case.updated({"time.end": 1}), "numpy").concentration)[0]


def test_in_formulas_and_in_place_of_any_number():
    named = {"N": 7, "lambda": "2 * half", "half": 1.5, "z1": 2, "ramp": "1 + x / Lambda"}
    changes = {"grid": {"cells": "n + 2", "size": "lambda"}, "species.plus.valence": "z1 - 1"}
    case = cell(5, 1, 0.0).updated({"parameters": named, "species.*.initial": "ramp", **changes})
    np.testing.assert_allclose(start(case), 1 + (np.arange(9) + 0.5) / 9)
    later = case.updated({"parameters.n": 11, "half": 1}).updated({"z1": 3})
    assert (later.grid.cells, later.species[0].valence) == ((13,), 2)
    with pytest.warns(pnp.PnpWarning, match="not neutral"):
        np.testing.assert_allclose(start(later), 1 + (np.arange(13) + 0.5) / 13)


def test_a_parameter_keeps_its_unit_alone_and_takes_the_cases_in_a_formula():
    named = {"depth": "0.1 um", "salt": "1e-4 M", "fast": "1.33e-9 m^2/s", "warm": "25 degC"}
    changes = {"grid.size": "depth", "species.*.initial": "salt * (1 + x / depth)"}
    changes |= {"species.Na.diffusivity": "fast", "medium.temperature": "warm"}
    found = pnp.steady(example("double_layer", {"parameters": named, **changes}))
    expected = pnp.steady(example("double_layer", {"species.*.initial": "0.1 + x / 1000"}))
    np.testing.assert_allclose(found.concentration, expected.concentration, rtol=1e-9)


@pytest.mark.parametrize(
    ("named", "text", "cause"),
    [
        ({"a": "b", "b": "2*a"}, "a", "in a circle"),
        ({"a": "1 + c"}, "a", "parameters.a: unknown name 'c'"),
        ({"width": 1}, "widht", "Did you mean 'width'"),
        ({"x": 1}, "x", "already has a meaning"),
        ({"exp": 1}, "1", "already has a meaning"),
        ({"2a": 1}, "1", "starts with a letter"),
        ({"a": 1, "A": 2}, "a", "only in letter case"),
        ({"a": "3 nm"}, "a", r"no \[units\] table"),
        ({"a": [1]}, "1", "must be a number"),
        ({}, "1 + r", "axisymmetric"),
        ({f"a{n}": f"a{n + 1} + a{n + 1}" for n in range(25)} | {"a25": "x"}, "a0", "parts"),
        ({f"a{n}": f"1 + a{n + 1}" for n in range(900)} | {"a900": 1}, "a0", "too deeply"),
    ],
)
def test_refusals_name_the_cause(named, text, cause):
    with pytest.raises(pnp.InputError, match=cause):
        cell(5, 1, 0.0).updated({"parameters": named, "species.*.initial": text})


def test_a_unit_that_a_formula_cannot_take_is_refused():
    with pytest.raises(pnp.InputError, match=r'plain number.*unit = "mC/m\^2"'):
        cone().updated({"parameters.sigma": "-50 mC/m^2", "solid.0.surface_charge": "sigma * x"})


def test_a_misspelt_parameter_is_not_passed_over(tmp_path):
    path = write_example(tmp_path, "nanopore")
    assert (
        "parameters.tpi is used nowhere" in cli("check", path, "--set", "parameters.tpi=2").stderr
    )
    done = cli("sweep", path, "--vary", "parameters.tpi=1,2", "-o", tmp_path / "a")
    assert (done.returncode, "used nowhere" in done.stderr) == (2, True)


@coarse
def test_a_sweep_over_a_parameter_that_moves_the_wall(tmp_path):
    case = cone(50, finest=0.5, charge="0").updated({"grid.r.at": [[2, 10]]})
    curve = pnp.sweep(case, "tip", [2, 4])
    for point in (0, 1):
        alone = pnp.steady(case.updated({"tip": 2 + 2 * point}))
        np.testing.assert_allclose(curve.current[point], alone.current[0], rtol=1e-6)
        assert (curve.fluid_fraction[point] == alone.fluid_fraction).all()
    with pytest.raises(pnp.InputError, match="changes the number of cells"):
        pnp.sweep(cone(), "tip", [2, 4])
