"""Valid inputs that would give a wrong answer get a warning."""

import json

import numpy as np
import pytest

import gpu_pnp as pnp
from support import cell, cli, example, physical


def start(case):
    return pnp.Simulation(case, "numpy")


@pytest.mark.parametrize("size", [1e-3, 1e6])
@pytest.mark.parametrize(
    ("cells", "region", "near"),
    [
        ([10], "abs(x/s - 0.5) < 0.01", "x = "),
        ([7, 11], "x/s < 0.2 | abs(y/s - 0.4) < 1e-5", "x = .*, y = "),
        ([11, 7, 9], "x/s < 0.2 | hypot(x/s - 0.62, y/s - 0.3, z/s - 0.33) < 0.02", "z = "),
    ],
)
def test_a_wall_between_the_cells_centres(size, cells, region, near):
    case = physical(cells, size, parameters={"s": size}, medium__solid=region)
    with pytest.warns(pnp.PnpWarning, match=f"medium.solid has a part that lies between .*{near}"):
        start(case)


@pytest.mark.parametrize("region", ["x < 50", "hypot(x - 41, y - 52) < 17", "x > 90 | x + y < 30"])
def test_an_ordinary_staircase_gets_none(region):
    assert 0 < start(physical([17, 13], medium__solid=region)).mass[0] < 1e-14


@pytest.mark.parametrize("region", ["x > 200", np.zeros(4, bool)])
def test_a_solid_that_marks_no_cell(region):
    with pytest.warns(pnp.PnpWarning, match="medium.solid marks no cell"):
        start(physical(medium__solid=region))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("species.Na.diffusivity", "where(abs(y - 50) < 1, 1e-12, 1e-9) m^2/s"),
        ("species.Na.excess_potential", "5*(49 < y < 51)"),
        ("medium.fixed_charge", "-500*(49 < y < 51)"),
    ],
)
def test_a_layer_of_any_field_between_the_centres(key, value):
    with pytest.warns(pnp.PnpWarning, match=f"{key} is the same in every cell.* y = 50"):
        start(physical([3, 10]).updated({key: value}))


def test_a_reservoir_that_is_not_neutral():
    case = cell(21, 3, 0, time={"end": 1})
    calcium = case.updated({"species.plus.valence": 2, "species.minus.initial": 2})
    with pytest.warns(pnp.PnpWarning, match="x_high.concentration is not neutral.* up to 1"):
        start(calcium)
    doped = {"medium.fixed_charge": "-x/3", "species.plus.initial": "1 + x/3"}
    assert start(case.updated(doped | {"boundary.x_high.concentration.plus": 2})).mass[
        0
    ] == pytest.approx(4.5)
    with pytest.warns(pnp.PnpWarning, match="x_high lies wholly behind solid"):
        start(case.updated({"medium.solid": "x > 2"}))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "round-off leaves each current uncertain"),
        ({"boundary.x_high.concentration": None}, "a response as small as this"),
    ],
)
def test_a_small_signal_in_float32(compiled, changes, words):
    case = example("double_layer", changes | {"solver.dtype": "float32", "time.end": 1})
    with pytest.warns(pnp.PnpWarning, match=f"In float32, .*{words}.*float64"):
        pnp.run(case.updated({"boundary.x_low.potential": 0.1}), backend=compiled)
    single, double = (
        pnp.run(
            case.updated({"boundary.x_low.potential": 3, "solver.dtype": dtype}), backend=compiled
        )
        for dtype in ("float32", "float64")
    )
    np.testing.assert_allclose(single.charge[-1], double.charge[-1], rtol=2e-3)


@pytest.mark.parametrize(
    ("solid", "found"),
    [
        ("abs(y - 3.5) < 1 | abs(y - 5.5) < 1 | y > 3 & (x < 1 | x > 9)", (46, 3, 30, True)),
        ("abs(x - 4.5) < 1", (63, 2, 63, False)),
    ],
)
def test_check_reports_porosity_pores_and_connection(tmp_path, solid, found):
    ends = "".join(f"[boundary.x_{end}]\nconcentration.a = 1\n" for end in ("low", "high"))
    (tmp_path / "c.toml").write_text(
        "grid = { cells = [10, 7], voxel_size = 1 }\n"
        f'medium = {{ kappa = 1, solid = "{solid}" }}\n'
        f'species = {{ name = "a", valence = 0, initial = 1 }}\n{ends}[boundary.y_low]\n'
    )
    report = json.loads(cli("check", tmp_path / "c.toml", "--json").stdout)
    keys = "porosity", "pores", "open_porosity", "reservoirs_connected"
    expected = found[0] / 70, found[1], found[2] / 70, found[3]
    assert [report[key] for key in keys] == pytest.approx(expected)
    assert ("NOT connected" in cli("check", tmp_path / "c.toml").stdout) != found[3]
