"""What a figure shows and says, and the profiles and current densities of a result."""

import itertools
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import constants

import gpu_pnp as pnp
from support import cli, example, initial_field, physical

IONS = {"Na": 1, "K": 1, "Ca": 2, "Cl": -1, "Br": -1, "SO4": -2, "sugar": 0}


def channel(cells, axis="x", **changes):
    """Seven species of 1 mM at 10 mV, so Ohm's law holds."""
    species = [
        {"name": name, "valence": valence, "diffusivity": "1e-9 m^2/s", "initial": 1}
        for name, valence in IONS.items()
    ]
    bath = dict.fromkeys(IONS, 1)
    boundary = {
        f"{axis}_low": {"potential": 10, "concentration": bath},
        f"{axis}_high": {"potential": 0, "concentration": bath},
    }
    return physical(cells, 5, species=species, boundary=boundary, **changes)


def plotted(path, *options):
    """The figure, laid out, and what the command said."""
    figures, save = [], Figure.savefig

    def saving(figure, *arguments, **more):
        figures.append(figure)
        save(figure, *arguments, **more)
        figure.draw_without_rendering()

    with mock.patch.object(Figure, "savefig", saving):
        done = cli("plot", path, "-o", path.with_suffix(".png"), *options)
    return figures[0] if figures else None, done.stderr


def titles(figure):
    return [" ".join(axes.get_title().split()) for axes in figure.axes if axes.get_title()]


def drawn_labels(figure):
    for axes in (axes for axes in figure.axes if axes.axison):
        texts = [axes.title]
        for axis in (axes.xaxis, axes.yaxis):
            ticks = [label for tick in axis._update_ticks() for label in (tick.label1, tick.label2)]
            texts += [axis.label, axis.offsetText, *ticks]
        yield from (text for text in texts if text.get_visible() and text.get_text().strip())
        yield from filter(None, [axes.get_legend()])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("choices") / "r.zarr"
    time = {"end": "2 ns", "dt": "0.5 ns"}
    changes = {
        "time": time,
        "output": {"every": "1 ns"},
        "species__K__initial": "1 + z*(t == 0)/1e3",
    }
    pnp.run(channel([5, 3, 4], **changes), path)
    return path


def test_all_species_are_drawn_with_units_that_suit_and_nothing_overlaps(run):
    figure, said = plotted(run)
    assert ([title.split()[0] for title in titles(figure)[:7]], said) == (list(IONS), "")
    assert "total current (pA)" in [axes.get_ylabel() for axes in figure.axes]
    boxes = [each.get_window_extent() for each in drawn_labels(figure)]
    assert not [(a, b) for a, b in itertools.combinations(boxes, 2) if a.padded(-1).overlaps(b)]


def test_species_slice_and_time_can_be_chosen(run):
    figure, said = plotted(run, "--species", "k,Cl", "--slice", "z=40 Angstrom", "--time", "0.1 ns")
    assert [title.split()[0] for title in titles(figure)[:3]] == ["K", "Cl", "Potential"]
    assert "z = 4.375 nm" in titles(figure)[0]
    np.testing.assert_allclose(figure.axes[0].collections[0].get_array(), 1.004375)
    assert "so those at 0 ms are shown" in said
    figure, _ = plotted(run, "--slice", "x=1,y=1", "--time", "0", "--species", "K")
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(1 + np.arange(0.625, 5, 1.25) / 1e3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--species", "Li"), "there is no 'Li'. It has Na, K"),
        (("--slice", "z=9"), "z runs from 0 to 5 nm"),
        (("--slice", "r=1"), "has the axes x, y, z"),
        (("--slice", "z"), "AXIS=POSITION"),
        (("--time", "5"), "the saved fields run from"),
        (("--time", "1 mV"), "cannot be converted"),
    ],
)
def test_a_bad_choice_is_refused(run, options, cause):
    assert cause in plotted(run, *options)[1]


def test_round_off_is_not_drawn_as_a_current(tmp_path):
    salts = ["species.*.initial", "boundary.x_high.concentration.*"]
    pnp.sweep(example("double_layer"), salts, [0.01, 1, 10], tmp_path / "r.zarr")
    figure, said = plotted(tmp_path / "r.zarr", "--point", "0.001 M")
    assert "Current into the box" not in titles(figure)
    assert "Ions at 1 mM" in titles(figure)
    assert "x_high is round-off" in said
    assert "x_high is round-off" in figure.get_supxlabel()


@pytest.mark.parametrize(("cells", "axis"), [([5], "x"), ([3, 7], "y"), ([2, 3, 5], "z")])
def test_valences_current_density_and_profiles(backend, tmp_path, cells, axis):
    case = channel(cells, axis, output={"current_density": True})
    result = pnp.steady(case, tmp_path / "r.zarr", backend=backend)
    conductivity = 12 * 1e-9 * constants.N_A * constants.e**2 / (constants.k * 298.15)
    assert result.valence.to_pandas().to_dict() == IONS
    assert "flux_x" not in result
    np.testing.assert_allclose(result[f"current_density_{axis}"], conductivity * 0.01 / 5e-9, 1e-8)
    cli("export", tmp_path / "r.zarr", "-o", tmp_path / "e")
    table = pd.read_csv(tmp_path / "e" / f"profile_{axis}_000000.csv")
    np.testing.assert_allclose(table["potential (mV)"], 10 - 2 * table[f"{axis} (nm)"], 1e-8)
    np.testing.assert_allclose(table[f"current_density_{axis} (A/m^2)"], conductivity * 2e6, 1e-8)


def test_a_profile_is_a_mean_over_the_fluid_and_can_seed_a_case(tmp_path):
    grid = {"axisymmetric": True, "size": 100, "x": {"cells": 3}, "r": {"edges": [0, 20, 50, 100]}}
    case = physical(
        grid=grid, medium__solid="r > 50", species__Na__initial="x*(r > 20)", time__end=0
    )
    pnp.run(case, tmp_path / "r.zarr")
    cli("export", tmp_path / "r.zarr", "-o", tmp_path)
    profile = {"file": tmp_path / "profile_x_000000.csv", "column": "concentration_Na"}
    found = initial_field(physical([3], species__Na__initial=profile))
    assert found == pytest.approx((1 - 0.4**2) * np.array([50 / 3, 50, 250 / 3]))
    assert pd.read_csv(profile["file"])["fluid_fraction"].values == pytest.approx(0.25)
