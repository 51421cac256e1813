"""Steady states and sweeps."""

import numpy as np
import pytest
from scipy import constants

import gpu_pnp as pnp
from support import cell, coarse, example, ignoring, properties_case, voxel_pore

VOLTAGE = "boundary.x_low.potential"


def test_a_closed_box_keeps_its_mass_and_reaches_the_papers_final_energy(backend):
    result = pnp.steady(properties_case(), backend=backend)
    assert (result.sizes["time"], result.sizes["step"]) == (1, 1)
    assert result.mass[0].values == pytest.approx([0.1, 0.1], rel=1e-14)
    assert result.energy.item() == pytest.approx(-0.370505140, abs=1e-8)
    slotboom = result.concentration[0, 0] * np.exp(result.potential[0])
    assert np.ptp(slotboom.values) < 1e-12


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_sealed_pores_keep_their_mass_beside_open_ones(backend, dtype):
    case = cell(31, 6, 2.0, solver={"dtype": dtype}).updated(
        {
            "grid": {"cells": [31, 5], "size": [6, 2]},
            "medium.solid": "abs(x - 2) < 0.2 | abs(x - 3.5) < 0.2",
            "species.plus.initial": "where(x < 2, 3, 0.5)",
        }
    )
    result, close = pnp.steady(case, backend=backend), 1e-8 if dtype == "float64" else 1e-3
    c, x = result.concentration[0, 0].where(~result.solid), result.x
    assert c.where(x < 2).mean() == pytest.approx(3, rel=close)
    assert c.where((x > 2) & (x < 3.5)).mean() == pytest.approx(0.5, rel=close)
    slotboom = c * np.exp(result.potential[0])
    assert abs(slotboom.where(x > 3.5) - 1).max() < close
    assert slotboom.where(x < 2).std() < close * slotboom.where(x < 2).mean()


@pytest.mark.parametrize("seed", [0, 1])
def test_many_sealed_pores_wider_than_the_debye_length(compiled, seed):
    solid = np.random.default_rng(seed).random((21, 19)) < 0.45
    changes = {"grid": {"cells": solid.shape, "size": 42}, "medium.solid": solid}
    changes |= {"medium.kappa": np.where(solid, 0.05, 2), "species.*.volume": 0.02}
    with ignoring("Debye"):
        result = pnp.steady(cell(5, 1, 6.0).updated(changes), backend=compiled)
    c = result.concentration[0].values
    slotboom = c[0] * np.exp(result.potential[0].values) / (1 - 0.02 * c.sum(axis=0))
    joined = ~solid[1:] & ~solid[:-1]
    np.testing.assert_allclose(slotboom[1:][joined], slotboom[:-1][joined], rtol=1e-6)
    alone = (
        ~solid[1:-1] & solid[2:] & solid[:-2] & (np.roll(solid, 1, 1) & np.roll(solid, -1, 1))[1:-1]
    )
    assert c[:, 1:-1][:, alone] == pytest.approx(np.ones((2, alone.sum())), rel=1e-13)


def test_balanced_fluxes_have_a_steady_state_and_unbalanced_ones_have_none(backend):
    case = pnp.Case(
        grid={"cells": [21]},
        medium={"kappa": 1},
        species=[{"name": "a", "valence": 0, "initial": 2}],
        boundary={"x_low": {"flux": {"a": 1}}, "x_high": {"flux": {"a": -1}}},
    )
    with ignoring("round-off floor"):
        result = pnp.steady(case, backend=backend)
    np.testing.assert_allclose(result.concentration[0, 0], 2.5 - result.x, rtol=1e-8)
    with pytest.raises(pnp.SolverError, match="no steady state: a keeps changing"):
        pnp.steady(case.updated({"boundary.x_high.flux.a": -0.5}), backend=backend)
    with pytest.raises(pnp.SolverError, match="removes a from a region that holds none"):
        pnp.steady(case.updated({"species.a.initial": 0}), backend=backend)


def test_a_case_that_depends_on_time_has_no_steady_state():
    with pytest.raises(pnp.InputError, match=f"{VOLTAGE}: depends on t"):
        pnp.steady(cell(5, 1, "sin(t)"))


def test_liquid_junction_potential(backend):
    left, right = (10, 10, 135, 135), (145, 145, 0, 0)
    ions = zip(
        ("Na", "Cl", "Cs", "F"),
        (1, -1, 1, -1),
        (50.11, 76.31, 77.3, 55.4),
        left,
        right,
        strict=True,
    )
    species, low, high = [], {}, {}
    for name, valence, mobility, low[name], high[name] in ions:
        initial = f"{low[name]} + {high[name] - low[name]}*x/200"
        speed = f"{mobility * 2.6e-11} m^2/s"
        species.append({"name": name, "valence": valence, "initial": initial, "diffusivity": speed})
    case = example(
        "double_layer", {"species": species, "boundary": None, "grid.size": [200]}
    ).updated(
        {
            "medium.temperature": "20 degC",
            "boundary.x_low": {"potential": 0, "concentration": low},
            "boundary.x_high": {"potential": 0, "concentration": high},
        }
    )
    curve = pnp.sweep(case, "boundary.x_high.potential", [8, 9, 10], backend=backend)
    assert np.interp(0, curve.current.sel(terminal="x_high"), curve.point) == pytest.approx(
        8.8, abs=0.1
    )


@pytest.mark.parametrize("volts", [-1, 1])
def test_a_bipolar_membrane_from_cold_equals_a_ramp(compiled, volts):
    case = example("bipolar_membrane", {VOLTAGE: volts})
    cold = pnp.steady(case, backend=compiled)
    ramp = pnp.sweep(case, VOLTAGE, np.linspace(0.1, 1, 10) * volts, backend=compiled)
    np.testing.assert_allclose(cold.current[0], ramp.current[-1], rtol=1e-6)
    np.testing.assert_allclose(cold.concentration[0], ramp.concentration[-1], rtol=1e-6)
    assert (abs(ramp.current.sum("terminal")) <= ramp.current_noise).all()
    assert (ramp.current_noise < 1e-8 * abs(ramp.current[:, 0])).all()


def diode(volts):
    """Silicon doped to 1e18 per cm^3 on both sides, so that minority carriers are 1e16 rarer."""
    thermal = constants.k * 300 / constants.e
    return pnp.Case(
        units={"length": "nm", "time": "ns", "concentration": "cm^-3", "potential": "V"},
        grid={"cells": [2000], "size": [2000], "origin": [-1000]},
        medium={
            "relative_permittivity": 11.7,
            "temperature": "300 K",
            "fixed_charge": "1e18*sign(x)",
        },
        species=[
            {
                "name": "p",
                "valence": 1,
                "diffusivity": "12 cm^2/s",
                "initial": "where(x < 0, 1e18, 100)",
            },
            {
                "name": "n",
                "valence": -1,
                "diffusivity": "36 cm^2/s",
                "initial": "where(x > 0, 1e18, 100)",
            },
        ],
        boundary={
            "x_low": {
                "potential": volts - thermal * np.log(1e16),
                "concentration": {"p": 1e18, "n": 100},
            },
            "x_high": {"potential": 0, "concentration": {"p": 100, "n": 1e18}},
        },
    )


@pytest.mark.parametrize("volts", [0.45, 0.55, 0.65])
def test_a_pn_junction_follows_shockleys_law(backend, volts):
    result, thermal = pnp.steady(diode(volts), backend=backend), constants.k * 300 / constants.e
    barrier = thermal * np.log(1e16) - volts - 2 * thermal
    neutral = 1e-6 - np.sqrt(11.7 * constants.epsilon_0 * barrier / (constants.e * 1e24))
    shockley = constants.e * 48e-4 * 1e8 / neutral * np.expm1(volts / thermal)
    gross_flow = constants.e * 1e24 * 36e-4 / 0.5e-9
    assert volts > 0.5 or shockley < 1e-10 * gross_flow
    assert result.current[0].values == pytest.approx([shockley, -shockley], rel=5e-3)
    assert abs(result.current.sum()) <= result.current_noise.item() < 0.01 * shockley


@pytest.mark.parametrize("volts", [0, -1])
def test_a_current_below_the_noise_is_called_so(backend, volts):
    with pytest.warns(pnp.PnpWarning, match="below its round-off floor"):
        result = pnp.steady(diode(volts), backend=backend)
    assert abs(result.current).max() < result.current_noise.item()


@coarse
@pytest.mark.long
def test_only_a_conical_charged_pore_rectifies(compiled):
    cone = voxel_pore({"grid.cells": [32, 24, 24]})
    straight = {
        key: getattr(cone.medium, key.removeprefix("medium.")).replace("0.2*(x - 6)", "1")
        for key in ("medium.solid", "medium.relative_permittivity", "medium.fixed_charge")
    }
    ratios = []
    for case in (cone, cone.updated(straight)):
        current = pnp.sweep(case, VOLTAGE, [-400, 400], backend=compiled).current.sel(
            terminal="x_low"
        )
        ratios.append(-current.values[0] / current.values[1])
    assert ratios[0] > 1.5
    assert ratios[1] == pytest.approx(1, abs=1e-5)


def test_a_steady_state_is_where_a_long_run_ends(backend):
    case = cell(31, 5, 3.0, time={"end": 1e4, "dt": 2e3, "scheme": "implicit"})
    case = case.updated(
        {"boundary.x_low.concentration": {"plus": 2}, "medium.fixed_charge": "-x/5"}
    )
    run, steady = pnp.run(case, backend=backend), pnp.steady(case, backend=backend)
    np.testing.assert_allclose(steady.concentration[0], run.concentration[-1], rtol=1e-6)
    np.testing.assert_allclose(steady.current[0], run.current[-1], rtol=1e-6)
