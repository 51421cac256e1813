"""The scheme against its paper (Ding, Wang and Zhou), and against exact solutions."""

import numpy as np
import pytest

import gpu_pnp as pnp
from gpu_pnp.backends.selection import choose_backend
from gpu_pnp.tools.verify import manufactured_case, verify
from support import MEANS, cli, coarse, example, finish, host, properties_case

AFTER_EIGHT_STEPS = {
    "harmonic": -0.369424239,
    "geometric": -0.369443633,
    "arithmetic": -0.369462628,
    "entropic": -0.369437200,
}


@pytest.mark.parametrize("mean", MEANS)
def test_error_table(backend, mean):
    (row,) = verify(choose_backend(backend), [mean], [50])
    assert row.deviation < 1e-3


def test_verify_prints_the_table_with_orders():
    done = cli("verify", "--mean", "Entropic", "--cells", 50, "--cells", 60)
    assert done.returncode == 0
    assert done.stdout.splitlines()[2].split()[:4] == ["entropic", "1/60", "8.0410e-04", "2.02"]
    assert cli("verify", "--cells", 55).returncode == 2


@pytest.mark.parametrize("mean", MEANS)
def test_properties_case(backend, mean):
    sim = pnp.Simulation(properties_case(solver__mean=mean), backend)
    mass, energies, bounded = sim.mass, [sim.energy], 0
    while not sim.finished:
        sim.step()
        energies.append(sim.energy)
        assert abs(sim.mass / mass - 1).max() < 1e-13
        assert (sim.min_concentration > 0).all()
        if sim.tau_star() >= 0.1 / 80:
            bounded += 1
            assert energies[-1] - energies[-2] <= -0.1 / 80 / 2 * sim.dissipation() + 1e-15
    assert np.diff(energies).max() < 1e-14
    assert energies[0] == pytest.approx(-0.166799889, abs=1e-9)
    assert energies[8] == pytest.approx(AFTER_EIGHT_STEPS[mean], abs=1e-9)
    assert energies[-1] == pytest.approx(-0.370505140, abs=1e-9)
    assert host(sim.concentration).sum(axis=(1, 2)) / 80**2 == pytest.approx([0.1, 0.1], rel=1e-13)


@pytest.mark.parametrize("mean", MEANS)
def test_dissipation_inequality_below_tau_star(backend, mean):
    dt = 2e-4
    sim = pnp.Simulation(properties_case(solver__mean=mean, time__dt=dt), backend)
    for _ in range(10):
        before, psi = sim.energy, host(sim.potential)
        sim.step()
        jump = max(abs(psi - np.roll(psi, 1, axis)).max() for axis in (0, 1))
        bound = 1e-3 / (2 * host(sim.concentration).max()) * np.exp(-jump)
        assert sim.tau_star() == pytest.approx(bound, rel=1e-12)
        assert dt <= bound
        assert (
            -dt * sim.dissipation() * 1.1 < sim.energy - before <= -dt / 2 * sim.dissipation() < 0
        )


@pytest.mark.parametrize("preconditioner", ["auto", "jacobi", "multigrid"])
def test_charges3d_agrees_with_fipy(compiled, preconditioner):
    changes = {"time.end": 4 * 0.0015625, "solver.preconditioner": preconditioner}
    sim = finish(example("charges3d", changes), compiled)
    assert host(sim.concentration)[0].max() == pytest.approx(0.4223802608, abs=2e-10)


def test_float32_follows_float64(backend):
    single, double = (
        finish(properties_case(41, solver__dtype=dtype), backend)
        for dtype in ("float32", "float64")
    )
    assert single.concentration.dtype == single.potential.dtype == np.float32
    np.testing.assert_allclose(host(single.concentration), host(double.concentration), rtol=1e-4)
    assert single.mass == pytest.approx([0.1, 0.1], rel=2e-7)


@pytest.mark.parametrize(
    ("scheme", "order"), [("semi-implicit", 1), ("implicit", 1), ("second-order", 2)]
)
def test_order_in_time(compiled, scheme, order):
    """From successive differences on one grid, in which the error in space cancels."""
    case = manufactured_case("entropic", 13).updated({"time.scheme": scheme, "output.flux": True})
    case = case.updated({"species.c1.initial": "2 + 0.5*sin(2*pi*y)", "time.end": 0.02})
    results = [pnp.run(case.updated({"time.dt": 0.02 / n}), backend=compiled) for n in (10, 20, 40)]
    for name in ("concentration", "potential", "flux_x"):
        coarse, middle, fine = (result[name][-1].values for result in results)
        measured = np.log2(abs(coarse - middle).max() / abs(middle - fine).max())
        assert measured == pytest.approx(order, abs=0.12), name


def test_second_order_in_space_in_3d(backend):
    """c = 2 + u and psi = u, u = sin(2 pi (x + y / 2 + z / 3)), are held steady by a source."""
    k2, phase = 4 * np.pi**2 * (1 + 1 / 4 + 1 / 9), "(2*pi*(x + y/2 + z/3))"
    u, errors = f"sin{phase}", []
    for cells in ([13, 15, 17], [26, 30, 34]):
        source = f"{k2}*({u} + {u}*(2 + {u}) - cos{phase}^2)"
        case = pnp.Case(
            grid={"cells": cells, "size": [1, 2, 3]},
            medium={"kappa": 1, "fixed_charge": f"{k2 - 1}*{u} - 2"},
            species=[{"name": "c", "valence": 1, "initial": f"2 + {u}", "source": source}],
            time={"dt": 0.05, "end": 0.3},
            output={"flux": True},
        )
        end = pnp.run(case, backend=backend).isel(time=-1, species=0)
        angle = 2 * np.pi * (end.x + end.y / 2 + end.z / 3)
        on_faces = 2 * np.pi * (end.x + end.y_face / 2 + end.z / 3)
        flux = -np.pi * np.cos(on_faces) * (3 + np.sin(on_faces))
        gaps = (
            end.concentration - 2 - np.sin(angle),
            end.potential - np.sin(angle),
            end.flux_y - flux,
        )
        errors.append([float(abs(gap).max()) for gap in gaps])
    assert np.log2(np.divide(*errors)) == pytest.approx([2, 2, 2], abs=0.12)


@coarse
def test_an_unstable_step_warns_once_with_a_dt_that_works(backend):
    with pytest.warns(pnp.PnpWarning, match=r"Use dt <= 0.005\b") as caught:
        result = pnp.run(properties_case(31, time__dt=0.02, time__end=0.06), backend=backend)
    assert sum("Debye" not in str(each.message) for each in caught) == 1
    assert result.energy.diff("step").max() > 0
    assert (
        pnp.run(properties_case(31, time__dt=0.005), backend=backend).energy.diff("step").max()
        < 1e-14
    )


@coarse
def test_instability_that_sets_in_later_is_noticed(compiled):
    changes = {"species.*.source": 20, "time.dt": 0.002, "time.end": 0.05}
    with pytest.warns(pnp.PnpWarning, match="stability limit") as caught:
        finish(properties_case(31).updated(changes), compiled)
    assert sum("Debye" not in str(each.message) for each in caught) == 1
