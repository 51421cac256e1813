"""Case files as people write and save them."""

import pickle
import re
import tracemalloc

import numpy as np
import pint
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_pnp as pnp
from devices import cone
from gpu_pnp.case.overrides import raw_tables
from gpu_pnp.examples import example_names, example_text
from support import cell, example, host, salt

CLEAN = example_text("double_layer").replace("end = 50", "dt = 0.1\nend = 0.2")


def outcome(tmp_path, content):
    path = tmp_path / "case.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    sim = pnp.Simulation(pnp.load_case(path), "numpy")
    sim.step()
    return sim.concentration


def typed(text):
    return text.replace('"us"', '"µs"').replace('"298.15 K"', '"25 °C"')


def upper_keys(text):
    text = re.sub(r"(?m)^(\w+) =", lambda match: f"{match[1].upper()} =", text)
    return re.sub(r"(?m)^\[.*", lambda match: match[0].title(), text).replace("{ Na", "{ NA")


VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": typed(CLEAN).encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": ("# Élektrode\n" + typed(CLEAN)).encode("cp1252"),
    "Greek mu": CLEAN.replace('"us"', '"μs"'),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no-break spaces": CLEAN.replace(" ", "\u00a0"),
    "letter case": upper_keys(CLEAN) + '[SOLVER]\nMean = "Entropic"\n',
    "hyphens": CLEAN.replace("x_low", "x-low").replace("relative_perm", "relative-perm"),
    "quoted numbers": re.sub(r"(?<=[= \[])(-?[\d.]+)(?=[\n,\] ])(?! ?[Km])", r'"\1"', CLEAN),
    "other unit spellings": CLEAN.replace("1.33e-9 m^2/s", "1.33e-5 cm² s-1"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_saved_another_way_gives_the_same_result(tmp_path, name):
    assert VARIANTS[name] != CLEAN
    np.testing.assert_allclose(outcome(tmp_path, VARIANTS[name]), outcome(tmp_path, CLEAN), 1e-12)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("Cl", "Хлор").replace("Хлор =", '"Хлор" =').encode("cp1251"), "code page"),
        (CLEAN.replace("initial = 0.1", "initial = 0,1"), r"line 20.*decimals take a point"),
        (CLEAN.replace('"nm"', "“nm”"), "straight quotes"),
        (b"\x00\x01\x02binary" * 3, "not text"),
        (b"", "grid: is required"),
        (b"#" * 1_000_001, "larger than the limit of 1 MB"),
        ("a = " + "[" * 5000 + "]" * 5000, "too deeply"),
        ("a" + ".a" * 100_000 + " = 1", "too deeply"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_unreadable_files_name_the_file_and_the_cause(tmp_path, content, cause):
    with pytest.raises(pnp.InputError, match=f"(?s)case.toml: .*{cause}"):
        outcome(tmp_path, content)


FAULTS = {
    "grid.cell": (3, "Did you mean 'cells'"),
    "grid.size": ([1, 2], "2 values for 1 axes"),
    "medium.kappa": (1, "takes relative_permittivity"),
    "medium.temperature": (300, "with its unit"),
    "medium.solid": ("x > t", "cannot depend on t"),
    "medium.fixed_charge": ({"file": "absent.npy"}, "does not exist"),
    "species.Na.initial": ("1 V", "not a unit of concentration"),
    "species.Na.diffusivity": (1e-9, "needs its own unit"),
    "species.Na.volume": ("1 nn^3", "unknown unit"),
    "species.Cl.valence": (True, "must be a number"),
    "species.Cl.initial": (-1, "must not be negative"),
    "species.Cl.excess_potential": ("y", "only x"),
    "boundary.x_lo": ({}, "Did you mean 'x_low'"),
    "boundary.y_low": ({}, "no y axis"),
    "boundary.x_high.concentration.Cll": (1, "Did you mean 'Cl'"),
    "time.dt": ("9**9**9**9", "not finite"),
    "time.end": (float("nan"), "must be finite"),
    "solver.mean": ("median", "'harmonic'"),
    "output.every": ("1 s**9**9**9", "not a number or a formula"),
    "ouput": ({}, "Did you mean 'output'"),
}


def test_all_faults_are_reported_together():
    with pytest.raises(pnp.InputError) as caught:
        example("double_layer", {key: value for key, (value, _) in FAULTS.items()})
    lines = dict(line.strip().split(": ", 1) for line in str(caught.value).splitlines()[1:])
    assert lines.keys() == FAULTS.keys()
    for key, (_, cause) in FAULTS.items():
        assert cause in lines[key]
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"grid.cells": [1e5] * 3}, "more cells than the limit"),
        ({"grid.cells": [4000] * 3}, "needs about .* TB"),
        ({"grid.cells": [2.5]}, "valid integer"),
        ({"grid.cells": [2, 2, 2, 2]}, "1 to 3"),
        ({"species": [{"name": f"s{n}", "valence": 0, "initial": 1} for n in range(65)]}, "64"),
        ({"species": []}, "at least 1"),
        ({"species.minus.name": "plus"}, "names must differ"),
        ({"species.plus.name": "a\nb"}, "printable"),
        ({"time.dt": 1e-12}, "more than the limit"),
        ({"time": None}, "time.end: is required"),
        ({"medium.kappa": "0.1 F/m"}, r"no \[units\] table"),
        ({"medium.kappa": "x - 0.5"}, "medium.kappa: must be positive. It reaches -0.4"),
        ({"medium.neutralize": True}, "only where no potential is fixed"),
        ({"medium.solid": True}, "no cell for the ions"),
        ({"species.*.initial": "log(x - 0.5)"}, r"(?s)plus.initial: is NaN.*minus.initial: is NaN"),
        ({"species.plus.initial": np.ones(4)}, r"shape \(4,\), but the grid has \(5,\)"),
        ({"species.plus.initial": np.ones(5) * 1j}, "real numbers"),
        ({"species.plus.initial": lambda x: x[:3]}, "does not fit"),
        ({"boundary.x_low.surface_charge": 1}, "not both"),
        ({"boundary.x_high.flux.plus": 1}, "both a concentration and a flux"),
        ({"boundary.x_low": {"stern_length": 1}}, "needs a potential"),
        ({"electrode": [{"name": "e", "region": "x > 2", "potential": 1}]}, "holds no cell"),
        ({"electrode": [{"name": "e", "region": "x < 0.3", "potential": "x"}]}, "one potential"),
        (
            {"electrode": [{"name": n, "region": "x < 0.3", "potential": 1} for n in "ab"]},
            "overlaps",
        ),
        ({"species.other.initial": 1}, "there is no 'other'"),
    ],
)
def test_bad_input_is_refused_in_little_memory(changes, cause):
    case = cell(5, 1, 1.0, time={"end": 1})
    pnp.Simulation(case, "numpy")
    tracemalloc.start()
    try:
        with pytest.raises(pnp.InputError, match=cause):
            pnp.Simulation(case.updated(changes), "numpy")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def _keys(node, prefix=""):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield f"{prefix}{key}"
        if isinstance(value, dict | list):
            yield from _keys(value, f"{prefix}{key}.")


PORE = example("porous_electrode")
JUNK = [
    None,
    True,
    -1,
    0,
    1e308,
    "",
    "x",
    "t",
    "1 kg",
    [],
    [[1], 2],
    {},
    {"file": 1},
    {"a": {}},
    10**400,
]


@pytest.mark.parametrize("case", [PORE, cone()], ids=["even", "graded"])
@settings(max_examples=300)
@given(st.data())
def test_junk_anywhere_gives_a_case_or_an_input_error(case, data):
    keys = [*_keys(raw_tables(case)), "grid.refine", "grid.x.edges", "grid.cross_section"]
    changes = data.draw(st.dictionaries(st.sampled_from(keys), st.sampled_from(JUNK), max_size=3))
    try:
        assert isinstance(case.updated(changes), pnp.Case)
    except pnp.InputError as error:
        assert "pydantic" not in str(error)


@pytest.mark.parametrize(
    "initial",
    [
        "1 + x*y",
        lambda x, y: 1 + x * y,
        lambda y, t, x: 1 + x * y + t,
        lambda a, b, scale=1: 1 + scale * a * b,
        (1 + np.outer([0.25, 0.75], [1, 3, 5])).tolist(),
        np.asfortranarray(1 + np.outer([0.25, 0.75], [1, 3, 5])).astype(">f4"),
    ],
)
def test_a_field_in_python(initial):
    case = pnp.Case(
        grid=pnp.Grid(cells=(2, 3), size=(1, 6)),
        medium=pnp.Medium(kappa=100),
        species=[pnp.Species(**ion) for ion in salt(initial)],
        time=pnp.Time(end=1),
    )
    assert (
        host(pnp.Simulation(case).concentration)[0] == [[1.25, 1.75, 2.25], [1.75, 3.25, 4.75]]
    ).all()


def test_a_case_is_frozen_and_keeps_its_own_arrays():
    initial = np.ones(5)
    case = cell(5, 1, 0.0, time={"end": 1}).updated({"species.plus.initial": initial})
    initial[:] = 7
    assert pnp.Simulation(case).mass[0] == 1
    with pytest.raises(ValueError, match="frozen"):
        case.grid.cells = (3,)


def test_a_pint_quantity_keeps_its_unit():
    case = example("double_layer", {"species.*.initial": pint.UnitRegistry()("200 umol/L")})
    assert host(pnp.Simulation(case).concentration) == pytest.approx(0.2)


def test_values_that_only_a_solid_would_hold_do_not_matter():
    case = cell(10, 1, 0.0, time={"end": 1})
    case = case.updated({"medium.solid": "x < 0.5", "species.*.initial": "sqrt(x - 0.5)"})
    assert (host(pnp.Simulation(case).concentration)[:, :5] == 0).all()


def test_reprs_and_errors_read_well():
    case = cell(5, 1, 0.0, time={"end": 1}).updated({"species.plus.initial": np.ones(5)})
    assert "Species(name='plus', valence=1.0, initial=<array (5,)>" in repr(case)
    assert repr(pnp.Simulation(case, "numpy")) == (
        "<Simulation of plus, minus on 5 cells, numpy backend, step 0, t = 0>"
    )
    with pytest.raises(pnp.InputError) as caught:
        pnp.Species(name="a", valence=1, inital=1)
    assert "inital: unknown key. Did you mean 'initial'?" in caught.value._render_traceback_()[0]
    with pytest.raises(pnp.InputError, match="see load_case"):
        pnp.run("case.toml")


@pytest.mark.parametrize("name", example_names())
def test_every_example_starts_without_a_warning(name):
    assert pnp.Simulation(example(name, {"time.end": 1}), "cpu").energy != 0
