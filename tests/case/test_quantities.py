"""Numbers and units, as people spell them."""

import math
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import constants

import gpu_pnp as pnp
from gpu_pnp.case.definition import build_model
from gpu_pnp.examples import example_text
from support import cell, cli, physical

KT = constants.k * 298.15 / constants.e * 1000  # in mV
FARADAY = constants.value("Faraday constant")
# Each reads one value of a model, in nm, ms, mM and kT.
KEYS = {
    "species.Na.initial": lambda model: model.ions[0].initial.constant,
    "species.Na.diffusivity": lambda model: model.ions[0].diffusivity.constant,
    "species.Na.excess_potential": lambda model: model.ions[0].excess.constant,
    "species.Na.volume": lambda model: model.ions[0].volume,
    "boundary.x_low.potential": lambda model: model.walls[0].potential.uniform_value(1.0),
    "grid.size": lambda model: model.grid.along[0].size,
    "medium.temperature": lambda model: model.measure("potential").factor / KT * 298.15,
}


@pytest.mark.parametrize(
    ("key", "texts", "expected"),
    [
        (
            "species.Na.initial",
            ["10^-2 M", "10**-2M", "10^(-2) mol/L", "1×10⁻² M", "(4 + 6) mM"],
            10,
        ),
        (
            "species.Na.diffusivity",
            ["1.33*10^-9 m^2/s", "1.33 x 10^-5 cm²/s", "133 Å^2/ns"],
            1.33e6,
        ),
        ("species.Na.excess_potential", ["2 kT", "2 kBT", "2 k_B T", "2RT", "(1 + 1) kT"], 2),
        ("species.Na.volume", ["1000 A^3", "1000 Angstrom^3"], 1e-27 * constants.N_A),
        ("boundary.x_low.potential", ["2 kT/e", "2 kT", "2 RT/F", "2*t k_BT/e"], 2),
        ("boundary.x_low.potential", ["25*sin(t) mV", "0.025*sin(t)V"], 25 * math.sin(1) / KT),
        ("grid.size", ["3 A", "3 Å", "3 Angstrom", "3 Ångström", "3 angstroms"], 0.3),
        ("medium.temperature", ["25 C", "25 °C", "77 F", "2.9815*10^2 K"], 298.15),
    ],
)
def test_spellings(key, texts, expected):
    for text in texts:
        assert KEYS[key](build_model(physical().updated({key: text}))) == pytest.approx(expected), (
            text
        )


def test_kt_serves_as_a_case_s_unit_and_in_a_dimensionless_case():
    case = physical(units__potential="kT/e", boundary__x_low__potential=f"{3 * KT} mV")
    assert pnp.steady(case).potential.values == pytest.approx(3)
    case = cell(5, 1, "v", parameters={"v": "3 kT/e"}).updated(
        {"species.*.excess_potential": "1 kT"}
    )
    assert build_model(case).walls[0].potential.constant == 3


@pytest.mark.parametrize("valence", [1, -2])
@pytest.mark.parametrize("flux", ["1 mA/cm^2", {"points": [[0, "10 A/m^2"], [9, "1 mA cm-2"]]}])
def test_a_current_as_an_ion_s_flux(valence, flux):
    face = {"x_low": {"flux": {"Na": flux}}, "x_high": {"potential": 0}}
    case = physical(size=1, boundary=face, species__Na__valence=valence)
    sim = pnp.Simulation(case, "numpy")
    assert sim.current["x_low"] == pytest.approx(10)
    assert sim.flux()[0][0, 0] == pytest.approx(10 / FARADAY / valence)


@pytest.mark.parametrize(
    ("key", "value", "hint"),
    [
        ("species.Na.initial", "0,01 M", "with a decimal point"),
        ("species.Na.initial", "1 + x M", "whole formula in brackets"),
        ("species.Na.initial", "2*x t", "not a number or a formula"),
        ("species.Na.initial", "1 kT", "not a unit of concentration"),
        ("boundary.x_low.potential", "25*mV", "follows the whole formula"),
        ("boundary.x_low.potential", [[0, 0], [1, 1]], "{ points = "),
        ("boundary.x_low.flux.Na", "1 mA/cm^2", "has no charge"),
        ("medium.solid", "mask.npy", "{ file = '...' }"),
        ("medium.solid", r"C:\scans\slices", "{ file = '...' }"),
        ("medium.solid", {"path": "mask.npy"}, "one of the keys"),
    ],
)
def test_what_is_refused_gets_the_hint_that_fits(key, value, hint):
    with pytest.raises(pnp.InputError) as caught:
        physical().updated({key: value})
    assert hint in str(caught.value)


def test_a_parameter_with_a_unit_under_another_unit_gets_a_warning():
    case = physical(parameters={"v": "0.1 V"}, boundary__x_low__potential="v*sin(t) V")
    with pytest.warns(pnp.PnpWarning, match="v enters the formula in the case's unit"):
        pnp.Simulation(case, "numpy")


@pytest.mark.parametrize("path", [r"C:\Users\me\a.npy", r"C:\data\a.npy", r"C:\temp\new.npy"])
def test_a_windows_path_in_double_quotes(tmp_path, path):
    text = example_text("double_layer").replace(
        "[medium]", f'[medium]\nsolid = {{ file = "{path}" }}'
    )
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(pnp.InputError, match="Windows path in single quotes"):
        pnp.load_case(tmp_path / "c.toml")


def test_a_zipped_result(tmp_path):
    with zipfile.ZipFile(tmp_path / "r.zarr.zip", "w") as archive:
        archive.writestr("r.zarr/.zgroup", "{}")
    assert "Unzip it" in cli("plot", tmp_path / "r.zarr.zip", "-o", tmp_path / "a.png").stderr
    with pytest.raises(pnp.InputError, match="Unzip it"):
        physical(species__Na__initial={"file": tmp_path / "r.zarr.zip"})


@pytest.mark.parametrize("name", ["Ca.2", "SO4.2-", "[Fe.CN]", "x_low.potential"])
def test_a_species_with_a_dot_in_its_name_can_be_set(name):
    case = physical(species__Na__name=name)
    for written in (name, f'"{name}"'):
        changed = case.updated(
            {f"species.{written}.initial": 2, f"boundary.x_low.flux.{written}": 0}
        )
        assert (changed.species[0].initial, changed.boundary["x_low"].flux) == (2, {name: 0})


def test_setting_one_species_leaves_a_like_named_one_alone():
    species = [{"name": name, "valence": 0, "initial": 1} for name in ("Cl-", "Cl", "CO", "Co")]
    case = cell(5, 1, 0).updated(
        {"species": species, "boundary.x_high.concentration": {"Cl-": 1, "CO": 1}}
    )
    changed = case.updated({f"boundary.x_high.concentration.{name}": 2 for name in ("Cl", "Co")})
    assert changed.boundary["x_high"].concentration == {"Cl-": 1, "CO": 1, "Cl": 2, "Co": 2}


PIECES = [*"0123-./*^() ,×⁻²°%µÅ", *("10", "e", "m", "M", "kT", "A", "C", "s", "t", "dB", "degC")]


@settings(max_examples=300)
@given(st.sampled_from(list(KEYS)), st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
def test_any_text_is_a_value_or_an_input_error(key, text):
    try:
        model = build_model(physical().updated({key: f"1{text}"}))
    except pnp.InputError as error:
        assert key in str(error)
    else:
        assert model.timed_keys or math.isfinite(KEYS[key](model))
