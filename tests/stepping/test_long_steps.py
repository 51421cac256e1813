"""Implicit and automatic steps, and finite ion size."""

import numpy as np
import pytest

import assembled
import gpu_pnp as pnp
from support import cell, coarse, finish, host, ignoring, properties_case, salt

RELAXATION = 1e-3 / 0.2


@pytest.mark.parametrize("scheme", ["implicit", "second-order"])
@pytest.mark.parametrize("multiple", [0.1, 10, 1e3, 1e6])
@coarse
def test_mass_positivity_and_energy_at_any_dt(backend, scheme, multiple):
    dt = multiple * RELAXATION
    case = properties_case(23, time__scheme=scheme, time__dt=dt, time__end=4 * dt)
    with ignoring("backward Euler"):
        result = pnp.run(case, backend=backend)
    assert abs(result.mass / 0.1 - 1).max() < 1e-14
    assert result.min_concentration.min() > 0
    assert result.energy.diff("step").max() < 1e-14
    assert result.energy[-1] < result.energy[0]


@pytest.mark.parametrize("dt", [1e-3, 10])
@coarse
def test_an_implicit_step_solves_its_own_equations(backend, dt):
    sim = finish(properties_case(17, time__scheme="implicit", time__dt=dt, time__end=dt), backend)
    c, psi, spacing = host(sim.concentration), host(sim.potential), (1 / 17, 1 / 17)
    for valence, found in zip((1, -1), c, strict=True):
        moved, _ = assembled.transport_step(
            np.full((17, 17), 0.1), valence * psi, spacing, dt, "entropic"
        )
        np.testing.assert_allclose(found, moved, rtol=1e-8)
    x = (np.arange(17) + 0.5) / 17
    pair = np.exp(-100 * (x - 0.75) ** 2) - np.exp(-100 * (x - 0.25) ** 2)
    expected = assembled.poisson(c[0] - c[1] - np.outer(pair, pair), 1e-3, spacing, {})
    np.testing.assert_allclose(psi, expected, atol=1e-7)


def test_a_second_order_step_that_cannot_stay_positive_says_so(backend):
    case = cell(41, 10, 8.0, bath=False, time={"end": 40, "dt": 20, "scheme": "second-order"})
    with pytest.warns(pnp.PnpWarning, match="finished with backward Euler") as caught:
        result = pnp.run(case, backend=backend)
    assert len(caught) == 1
    assert result.min_concentration.min() > 0


def test_second_order_holds_with_empty_cells(backend):
    case = pnp.Case(
        grid={"cells": [61]},
        medium={"kappa": 1},
        species=salt("exp(-200*(x - 0.5)^2)*(abs(x - 0.5) < 0.4)"),
        time={"end": 0.002, "scheme": "second-order"},
    )
    a, b, c = (
        host(finish(case.updated({"time.dt": 0.002 / n}), backend).concentration)
        for n in (8, 16, 32)
    )
    assert np.log2(abs(a - b).max() / abs(b - c).max()) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("scheme", [None, "implicit", "semi-implicit"])
@pytest.mark.parametrize("amplitude", [1e-2, 1e-4])
@pytest.mark.long
def test_automatic_steps_follow_debye_relaxation_and_land_on_saves(compiled, scheme, amplitude):
    """A charge wave decays at the rate k^2 + 2 c / kappa, with the grid's own k."""
    species = salt()
    for sign, ion in zip((1, -1), species, strict=True):
        ion["initial"] = f"1 + {sign * amplitude}*cos(2*pi*x)"
    case = pnp.Case(
        grid={"cells": [17]}, medium={"kappa": 0.02}, species=species, output={"every": 0.004}
    )
    errors = []
    for tolerance in (1e-3, 1e-5):
        time = {"end": 0.014, "scheme": scheme, "tolerance": tolerance}
        result = pnp.run(case.updated({"time": time}), backend=compiled)
        assert result.time.values.tolist() == [0, 0.004, 0.008, 0.012, 0.014]
        wave = (result.concentration[:, 0] - result.concentration[:, 1]) @ np.cos(
            2 * np.pi * result.x
        )
        rate = (34 * np.sin(np.pi / 17)) ** 2 + 100
        errors.append(abs(wave / wave[0] - np.exp(-rate * result.time)).max())
    assert errors[0] < (1e-3 if scheme is None else 2e-2)
    assert errors[1] < errors[0] / 3


def test_automatic_steps_charge_a_wide_cell_in_few_steps(compiled):
    """With thin double layers the cell is an RC circuit of time constant L lambda / D."""
    case = cell(4000, 1000, 0.01, bath=False, time={"end": 1500}, output={"every": 500})
    result = pnp.run(case, backend=compiled)
    assert result.sizes["step"] < 100
    charge = np.interp([500, 1000, 1500], result.step_time, result.charge[:, 0])
    assert charge == pytest.approx(0.01 * (1 - np.exp(-np.arange(1, 4))), rel=0.01)


@pytest.mark.long
def test_automatic_steps_get_through_a_jump_in_voltage(compiled):
    case = cell(101, 10, "where(3 < t < 6, 4, 0)", bath=False, time={"end": 8})
    fine = finish(case.updated({"time.dt": 0.005}), compiled)
    assert finish(case, compiled).charge["x_low"] == pytest.approx(fine.charge["x_low"], rel=0.01)


@coarse
def test_energy_keeps_falling_as_automatic_steps_settle(compiled):
    case = cell(201, 144, -12.0, bath=False, time={"end": 1e6, "tolerance": 0.01})
    result = pnp.run(case.updated({"species.plus.diffusivity": 0.05}), backend=compiled)
    assert result.energy.diff("step").max() < 1e-14 * abs(result.energy).max() * 10


def test_automatic_steps_give_up_clearly(compiled):
    case = cell(31, 4, 0.0, bath=False, time={"end": 5}).updated({"species.*.source": -1})
    with pytest.raises(
        pnp.SolverError, match=r"from t = 1.*no step succeeds.*would become negative"
    ):
        finish(case, compiled)


@pytest.mark.parametrize("potential", [30, 100, 800, 3000])
@pytest.mark.parametrize("time", [None, {"end": 2e3, "dt": 1e3, "scheme": "implicit"}])
@coarse
def test_huge_potentials_give_a_finite_answer_or_a_clear_error(compiled, potential, time):
    case, solve = cell(201, 20, potential, time=time), pnp.run if time else pnp.steady
    try:
        result = solve(case, backend=compiled)
    except pnp.SolverError as error:
        assert potential > 1200
        assert "float64 carries" in str(error)
    else:
        assert all(np.isfinite(result[name]).all() for name in result.data_vars)
        assert result.min_concentration.min() >= 0


@pytest.mark.parametrize("sign", [1, -1])
def test_crowded_counter_ions_follow_the_bikerman_isotherm(backend, sign):
    result = pnp.steady(cell(4001, 12, sign * 12.0, volume=0.025), backend=backend)
    depth, counter = abs(result.potential[0].values), result.concentration[0, int(sign > 0)].values
    found = np.interp([1, 5, 10], depth[::-1], counter[::-1])
    assert found == pytest.approx([2.64642, 31.8449, 39.9311], rel=1e-5)


@pytest.mark.parametrize(
    "time",
    [
        {"dt": 0.02, "end": 3},
        {"dt": 50, "end": 200, "scheme": "implicit"},
        {"end": 100, "tolerance": 0.01},
    ],
    ids=["semi-implicit", "implicit", "automatic"],
)
def test_crowded_ions_never_pack_past_one(compiled, time):
    case = cell(81, 20, 80.0, bath=False, volume=0.1, time=time, output={"every": time["end"] / 8})
    result = pnp.run(case, backend=compiled)
    packing = 0.1 * result.concentration.sum("species")
    assert 0.999 < packing.max() < 1
    assert abs(result.mass / 20 - 1).max() < 1e-14
    assert result.energy.diff("step").max() < 1e-10


def test_unequal_volumes_share_one_free_fraction(backend):
    case = cell(201, 12, 6.0).updated({"species.plus.volume": 0.02, "species.minus.volume": 0.1})
    result = pnp.steady(case, backend=backend)
    activity = np.exp(-np.outer([1, -1], result.potential[0])) / (1 - 0.12)
    np.testing.assert_allclose(
        result.concentration[0], activity / (1 + [0.02, 0.1] @ activity), 1e-6
    )


@pytest.mark.parametrize("key", ["species.plus.initial", "boundary.x_high.concentration.plus"])
def test_overfull_input_is_refused(key):
    with pytest.raises(pnp.InputError, match=r"fills? 1\.1 of the volume"):
        pnp.steady(cell(11, 1, 0.0, volume=0.1).updated({key: 10}))
