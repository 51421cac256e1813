"""Tables: whatever in a heading could be a unit is applied, or asked about."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_pnp as pnp
from support import cell, ignoring, initial_field, physical

EXPECTED = [1250, 1750, 2250, 2750]  # in mM, of 1 to 3 M over 100 nm
ROWS, ROWS_IN_UM = "0,1\n100,3\n", "0,1\n0.1,3\n"
COMSOL = """% Model,cell.mph
% Version,COMSOL 6.1.0.252
% Date,"Dec 1 2026, 10:00"
% Dimension,1
% Nodes,2
% Expressions,1
% Description,Concentration
% Length unit,µm
"""
ALIGNED = COMSOL.replace('"', "").replace(",", ":        ")


def from_table(tmp_path, content, **options):
    (tmp_path / "p.csv").write_text(content, encoding="utf-8")
    return initial_field(physical(species__Na__initial={"file": tmp_path / "p.csv", **options}))


@pytest.mark.parametrize(
    "heading",
    [
        *("c/M", "c / mol L-1", "c/mol dm^-3", "c/(mol/L)", "c/mol/L", "c / mol·L⁻¹", "c_M", "C_M"),
        *("c_mol_per_L", "c_mol_L", "c in M", "c mol/L", "c-M", "c..M.", '"c, M"', "c: M", "molar"),
        *("c (mol/L) @ t=1", "c(x) [M]", "c (bulk) [M]", "c {M}", "c (M) at 25 C", "c/M (t=1 s)"),
        *("[Na+] (M)", "[Na+]/M", "Na (aq) / M", "Na(aq) (M)", "Fe(III)_M", "kmol/m3"),
        "c \uff08M\uff09",
    ],
)
def test_a_unit_of_the_values_is_applied(tmp_path, heading):
    assert from_table(tmp_path, f"x,{heading}\n{ROWS}") == pytest.approx(EXPECTED)


@pytest.mark.parametrize("heading", ["x/um", "x / µm", "x_um", "depth in microns", "X [μm]", "um"])
def test_a_unit_of_the_positions_is_applied(tmp_path, heading):
    assert from_table(tmp_path, f"{heading},c (M)\n{ROWS_IN_UM}") == pytest.approx(EXPECTED)


TABLES = {
    "a row of units": f"x,c\num,M\n{ROWS_IN_UM}",
    "in brackets": f"x,c\n(um),[mol/L]\n{ROWS_IN_UM}",
    "for one column": f"x,c\n,M\n{ROWS}",
    "above the names": f"um,M\nx,c\n{ROWS_IN_UM}",
    "with remarks below": f"Distance,Sodium\num,M\nfrom the wall,second run\n{ROWS_IN_UM}",
    "COMSOL": f"{COMSOL}% x,c (mol/L) @ t=1\n{ROWS_IN_UM}",
    "COMSOL's cut line": f"{COMSOL}% x,y,z,c (M)\n0,5,0,1\n0.1,5,0,3\n",
    "COMSOL's text": f"{ALIGNED}% x      c (mol/L) @ t=1\n0        1\n0.1      3\n",
    "one space apart": "# x (um) c / M\n0 1\n0.1 3\n",
    "NumPy's header": f"# x_um c_M\n{ROWS_IN_UM}",
    "pandas": pd.DataFrame({"pos": [0, 100], "c/M": [1, 3]}).to_csv(),
    "pandas, filtered": pd.DataFrame({"c/M": [1, 3], "x": [0, 100]}, index=[4, 9]).to_csv(),
    "pandas, read and saved": "Unnamed: 0,depth (um),c (M)\n0,0,1\n1,0.1,3\n",
    "R": '"x_um","c_M"\n1,0,1\n2,0.1,3\n',
    "units in the cells": "x,c\n0,1 M\n0.1 um,3000 mM\n",
    "and semicolons": "x;c\n0 nm;1,0 M\n0,1 µm;3 M\n",
    "a column of dates": "x,date,c/M\n0,2026-01-01,1\n100,2026-01-02,3\n",
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_programs_write_them(tmp_path, name):
    assert from_table(tmp_path, TABLES[name]) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    "heading", ["Na (aq)", "[Na+]", "c_Na", "c(x, t)", "c_K", "c @ t=1 s", "c (-)"]
)
def test_a_heading_without_a_unit_changes_nothing(tmp_path, heading):
    found = from_table(tmp_path, f'Run 3 in 100 mM KCl\nx,"{heading}"\n{ROWS}')
    assert 1000 * found == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    ("heading", "factor"), [("C (MM)", 1e-3), ("NA (MOL/L)", 1), ("C_UM", 1e-6)]
)
def test_units_in_capitals_are_read_and_named(tmp_path, heading, factor):
    with pytest.warns(pnp.PnpWarning, match="in capitals, read as") as said:
        found = from_table(tmp_path, f"X (UM),{heading}\n{ROWS_IN_UM}")
    assert (found / factor, len(said)) == (pytest.approx(EXPECTED), 2)


@pytest.mark.parametrize("column", ["Na", "na+", "[Na+]", "[Na+] (M)"])
def test_a_column_is_found_with_or_without_its_unit(tmp_path, column):
    content = "x,[Cl-] (M),[Na+] (M),Na_err\n0,7,1,0\n100,7,3,0\n"
    assert from_table(tmp_path, content, column=column) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    "heading",
    [
        "c (ppm)",
        "c / g L-1",
        "c_mg_per_L",
        "c ppm",
        "c / 10^-3 M",
        "c x 1000 (mM)",
        "c_M_final",
        "c (mm)",
        "c/mM/s",
    ],
)
def test_what_cannot_be_applied_is_asked_about(tmp_path, heading):
    with pytest.raises(pnp.InputError, match=r"could be a unit.* with unit = "):
        from_table(tmp_path, f"x,{heading}\n{ROWS}")
    assert from_table(tmp_path, f"x,{heading}\n{ROWS}", unit="M") == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    "head",
    ["x,c/c0", "x,conc_um", "x,M", "x,Na 1 M", "All values in mol/L\nx,c", "# units: M\nx,c"],
)
def test_what_only_may_be_a_unit_gets_a_warning(tmp_path, head):
    with pytest.warns(pnp.PnpWarning, match="could be a unit. The numbers are taken in the case's"):
        assert 1000 * from_table(tmp_path, f"{head}\n{ROWS}") == pytest.approx(EXPECTED)
    assert from_table(tmp_path, f"{head}\n{ROWS}", unit="M") == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x,c,err\n0,1 mM,0.1\n100,3 mM,0.1\n", "several value columns"),
        ("x,c,err\n0,<1,0.1\n100,<3,0.1\n", "several value columns"),
        ("x,c,err\n0,NaN,0.1\n100,NaN,0.1\n", "several value columns"),
        (",xi,c\n0,0,1\n1,100,3\n", "looks like row numbers"),
        ("x/L,c\n0,1\n1,3\n", "with position_unit = "),
        ("x,c\n0,2\n100,3 M\n", "line 2: '2' has no unit"),
        ("x,c\n0,1 mV\n100,3 mV\n", "line 2: 'mV' is not a unit of concentration"),
        ("x,c\n0,1\n0,2\n100,3\n100,4\n", "several rows at 0"),
        ("x,c\n0,1\n50,1\n50,2\n50,3\n100,3\n", "several rows at 50"),
        ("x,c\n0,1\n50,1\n100,1\n50,2\n", "several rows at 50"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, content, cause):
    with pytest.raises(pnp.InputError, match=cause):
        from_table(tmp_path, content)


def test_the_keys_that_answer_those_questions(tmp_path):
    content = ",xi,c,err\n0,0,1 M,0.1\n1,0.1,3 M,0.1\n"
    found = from_table(tmp_path, content, position="xi", position_unit="um", column="c")
    assert found == pytest.approx(EXPECTED)
    with pytest.raises(pnp.InputError, match="states the unit 'M', but the case 'mM'"):
        from_table(tmp_path, f"x,c/M\n{ROWS}", unit="mM")
    with pytest.warns(pnp.PnpWarning, match="nothing in its column 'c', so 'err' is taken"):
        from_table(tmp_path, "x,c,err\n0,,1\n100,,1\n")


@pytest.mark.parametrize("order", [1, -1])
def test_two_rows_at_one_position_are_a_jump(tmp_path, order):
    rows = ["0,1", "50,3", "50,10", "100,10"][::order]
    assert from_table(tmp_path, "\n".join(["x,c", *rows])).tolist() == [1.5, 2.5, 10, 10]


def test_a_dimensionless_case_names_the_unit_that_it_passes_over(tmp_path):
    (tmp_path / "p.csv").write_text("x/L,c/M\n0,1\n1,1\n")
    case = cell(5, 1, 0, time={"end": 1}).updated(
        {"species.*.initial": {"file": tmp_path / "p.csv"}}
    )
    with pytest.warns(pnp.PnpWarning, match=r"states the unit 'M', but the case has no \[units\]"):
        assert (initial_field(case) == 1).all()


def test_a_face_takes_a_profile_along_itself(tmp_path):
    (tmp_path / "p.csv").write_text("y (um),psi/V\n0,0.001\n0.1,0.003\n")
    face = {"x_low": {"potential": {"file": tmp_path / "p.csv"}}}
    found = pnp.Simulation(physical((1, 4), (1e-3, 100), boundary=face), "numpy").potential
    assert 1000 * found[0] == pytest.approx(EXPECTED)


PIECES = [*',;\t \n\n\n"%#/()[]_@=-.e', *("0", "1", "100", "1,5", "x", "t", "c", "M", "nm", "NaN")]


@settings(max_examples=150)
@given(st.lists(st.lists(st.sampled_from(PIECES), max_size=8).map("".join), min_size=3, max_size=3))
def test_any_table_is_read_or_refused(tmp_path, parts):
    try:
        with ignoring("p.csv"):
            found = from_table(tmp_path, "{}x,c{}\n0,1\n{}100,3\n".format(*parts))
    except pnp.InputError as error:
        assert "p.csv" in str(error) or "negative" in str(error)
    else:
        assert np.isfinite(found).all()


@pytest.mark.parametrize("table", ["t (s),v (v)\n0,0\n1,2\n", "E (V),time (s)\n0,0\n2,1\n"])
def test_a_waveform_in_volts_is_read_in_any_case_and_order(tmp_path, table):
    (tmp_path / "w.csv").write_text(table)
    case = physical(
        boundary__x_low={"potential": {"file": tmp_path / "w.csv"}}, time={"end": 1, "dt": 1}
    )
    assert pnp.run(case).potential[-1].values == pytest.approx(2)  # in mV, after 1 ms
