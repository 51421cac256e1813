"""One step against an assembled matrix, and the guarantees that hold at any tolerance."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import assembled
import gpu_pnp as pnp
from gpu_pnp.backends.base import Box
from gpu_pnp.backends.selection import open_backend
from gpu_pnp.equations.state import Conditions
from gpu_pnp.equations.transport import Guess
from support import BACKENDS, MEANS, finish, host, ignoring, salt

PRECONDITIONERS = ["jacobi", "spectral", "multigrid"]
shapes = st.lists(st.sampled_from([1, 2, 3, 5, 7]), min_size=1, max_size=3).map(tuple)


def tracer(initial, excess=0.0, dt=1e-2, **tables):
    species = {"name": "a", "valence": 0, "initial": initial, "excess_potential": excess}
    return pnp.Case(
        grid={"cells": initial.shape},
        medium={"kappa": 1},
        species=[species],
        time={"dt": dt, "end": 3 * dt},
        **tables,
    )


@pytest.mark.parametrize("name", BACKENDS)
@settings(max_examples=40)
@given(shapes, st.sampled_from(MEANS), st.sampled_from(PRECONDITIONERS), st.integers(0, 2**32))
def test_a_step_on_rough_data_matches_a_direct_solve(name, shape, mean, preconditioner, seed):
    random = np.random.default_rng(seed)
    valences, size = [2, -1, 0], random.uniform(0.5, 2, len(shape))
    initial, speeds, excess, sources = random.uniform(0.1, 2, (4, 3, *shape))
    fixed, spacing, dt = random.normal(size=shape), size / shape, 0.03
    keys = ("name", "valence", "initial", "diffusivity", "excess_potential", "source")
    columns = zip("abc", valences, initial, speeds, excess, sources, strict=True)
    case = pnp.Case(
        grid={"cells": shape, "size": size},
        medium={"kappa": 0.3, "fixed_charge": fixed, "neutralize": True},
        species=[dict(zip(keys, column, strict=True)) for column in columns],
        time={"dt": dt, "end": dt},
        solver={"mean": mean, "preconditioner": preconditioner, "rtol": 1e-13},
    )
    with ignoring("Debye|stability"):
        sim = finish(case, name)

    def potential(c):
        return assembled.poisson(np.tensordot(valences, c, 1) + fixed, 0.3, spacing, {})

    new, flux = zip(
        *(
            assembled.transport_step(c + dt * f, q * potential(initial) + mu, spacing, dt, mean, d)
            for q, c, d, mu, f in zip(valences, initial, speeds, excess, sources, strict=True)
        ),
        strict=True,
    )
    np.testing.assert_allclose(host(sim.concentration), new, rtol=1e-10)
    np.testing.assert_allclose(host(sim.potential), potential(np.array(new)), atol=1e-10)
    for axis, found in enumerate(sim.flux()):
        upper = np.array(flux)[:, axis]
        expected = np.concatenate([upper.take([-1], axis + 1), upper], axis + 1)
        np.testing.assert_allclose(host(found), expected, atol=1e-8)


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize("rise", [0, 1e-15, 1e-8, 0.9999, 1.0001, -3, 40, 800, -800])
def test_means_against_high_precision(backend, mean, rise):
    s = np.array([0.0, rise])
    sim = pnp.Simulation(tracer(np.ones(2), s, dt=0.25, solver={"mean": mean}), backend)
    sim._solution.problem.transport.assemble(*assembly_of(sim))
    weight = host(sim._solution.problem.transport.operator.weights[2]).ravel()
    expected = float(assembled.face_mean(mean, -rise / 2, rise / 2))
    assert weight == pytest.approx([expected] * 2, rel=4e-15, abs=0)


def assembly_of(sim):
    c, problem = sim._solution.state.densities[0], sim._solution.problem
    return (
        problem.species[0],
        sim._solution.state,
        Conditions(0.0, 0.25),
        Guess(c, c),
        problem.domain.field(),
    )


def landscape(shape, span):
    x, y = np.ix_(*(np.arange(n) / n for n in shape))
    s = np.sin(2 * np.pi * x) + np.cos(2 * np.pi * (y + x))
    return span * (s - s.min()) / np.ptp(s)


@pytest.mark.parametrize("preconditioner", ["auto", "jacobi", "multigrid"])
@pytest.mark.parametrize(
    ("rtol", "span"), [(1e-4, 5), (1e-10, 80), (1e-10, 200), (1e-4, 200), (0.5, 20)]
)
def test_mass_and_positivity_at_any_tolerance(backend, preconditioner, rtol, span):
    random = np.random.default_rng(1)
    initial = random.uniform(0, 2, (23, 19)) * (random.random((23, 19)) < 0.3)
    initial[:9] = 0
    s = landscape(initial.shape, span)
    case = tracer(initial, s, 1e-3, solver={"rtol": rtol, "preconditioner": preconditioner})
    sim = pnp.Simulation(case, backend)
    expected, _ = assembled.transport_step(initial, s, (1 / 23, 1 / 19), 1e-3, "entropic")
    for step in range(3):
        sim.step()
        c = host(sim.concentration)[0]
        assert c.min() >= 0
        assert c.sum() == pytest.approx(initial.sum(), rel=1e-14)
        assert step or abs(c - expected).sum() < 30 * rtol * initial.sum()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_constant_added_to_the_potential_changes_nothing(backend, dtype):
    initial = np.random.default_rng(2).uniform(1, 2, (7, 9))
    s = np.round(landscape(initial.shape, 8) * 16) / 16
    plain, shifted = (
        finish(tracer(initial, s + a, solver={"dtype": dtype}), backend) for a in (0, 4096)
    )
    assert (host(plain.concentration) == host(shifted.concentration)).all()


@pytest.mark.parametrize(("dtype", "span"), [("float64", 3000), ("float32", 200)])
def test_a_span_beyond_the_precision_is_refused(backend, dtype, span):
    case = tracer(np.ones((7, 9)), landscape((7, 9), span), solver={"dtype": dtype})
    with pytest.raises(pnp.SolverError, match=f"spans {span} kT .* {dtype} carries"):
        finish(case, backend)


@pytest.mark.parametrize("scheme", ["semi-implicit", "implicit", "second-order"])
def test_each_isolated_pore_keeps_its_mass(backend, scheme):
    random = np.random.default_rng(3)
    solid = random.random((13, 11, 5)) < 0.7
    initial = random.uniform(0.5, 1, solid.shape)
    walls = {f"{axis}_low": {} for axis in "xyz"} | {"x_high": {"potential": 1}}
    case = pnp.Case(
        grid={"cells": solid.shape},
        medium={"kappa": 1, "solid": solid, "fixed_charge": "20*sin(9*x*y)"},
        species=salt(initial),
        boundary=walls,
        time={"dt": 0.01, "end": 0.02, "scheme": scheme},
        solver={"rtol": 1e-4},
    )
    with ignoring("backward Euler"):
        c = host(finish(case, backend).concentration)
    labels, count = ndimage.label(~solid)
    assert count > 20
    assert (c[:, solid] == 0).all()
    pores = np.arange(1, count + 1)
    np.testing.assert_allclose(
        ndimage.sum(c[0], labels, pores), ndimage.sum(initial, labels, pores), 1e-14
    )


def test_a_solid_across_the_periodic_seam(backend):
    """The channel at y = 2 wraps round; the pocket at y = 5 is cut in two by the box's edge."""
    solid = np.ones((9, 7), bool)
    solid[:, 2] = solid[[0, 1, 8], 5] = False
    solid[4, 2] = True
    initial = np.random.default_rng(4).uniform(0, 1, solid.shape)
    case = tracer(initial, dt=1e3).updated({"medium.solid": solid})
    sim = finish(case, backend)
    c = host(sim.concentration)[0]
    for row in (2, 5):
        wet = ~solid[:, row]
        np.testing.assert_allclose(c[wet, row], initial[wet, row].mean(), rtol=1e-9)
    assert sim.mass[0] == pytest.approx(initial[~solid].sum() / 63, rel=1e-14)


def test_mass_does_not_drift_over_many_steps(compiled):
    case = tracer(np.random.default_rng(5).uniform(0, 1, 31), "3*sin(2*pi*x + 9*t)", 1e-3)
    sim = pnp.Simulation(case.updated({"time.end": 3}), compiled)
    first = sim.mass
    while not sim.finished:
        sim.step()
    assert sim.mass == pytest.approx(first, rel=1e-15)


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
def test_non_convergence_is_an_error_that_keeps_the_state(backend, preconditioner):
    initial = np.random.default_rng(6).uniform(1, 2, (11, 13))
    solver = {"max_iterations": 2, "preconditioner": preconditioner}
    sim = pnp.Simulation(tracer(initial, landscape((11, 13), 6), solver=solver), backend)
    with pytest.raises(pnp.SolverError, match=r"step 1.*for a.*not converge in 2 iterations"):
        sim.step()
    assert (sim.time, sim.steps) == (0, 0)
    assert (host(sim.concentration)[0] == initial).all()


def test_a_sink_that_empties_a_cell_is_an_error_and_not_a_clip(backend):
    case = tracer(np.ones(31), dt=1e-3).updated({"species.a.source": "-4000*(x < 0.1)"})
    with pytest.raises(pnp.SolverError, match="a would become negative"):
        finish(case, backend)


def test_a_charged_periodic_box(backend):
    case = pnp.Case(
        grid={"cells": [7, 5]}, medium={"kappa": 1}, species=salt(), time={"dt": 0.1, "end": 0.1}
    )
    with pytest.raises(pnp.InputError, match=r"net charge of 0\.001.*neutralize"):
        pnp.Simulation(case.updated({"medium.fixed_charge": 1e-3}), backend)
    for changes in (
        {"medium.fixed_charge": 1e-3, "medium.neutralize": True},
        {"species.plus.initial": "0.1 + 0.2", "species.minus.initial": 0.3},
    ):
        assert abs(host(finish(case.updated(changes), backend).potential)).max() < 1e-14
    with pytest.raises(pnp.SolverError, match=r"step 1.*net charge"):
        finish(case.updated({"species.plus.source": 1}), backend)


@pytest.mark.parametrize(
    ("dt", "end", "every", "steps"),
    [
        (0.1, 0.3, None, [0, 0.1, 0.2, 0.3]),
        (0.1, 0.25, None, [0, 0.1, 0.2, 0.25]),
        (1.0, 0.25, None, [0, 0.25]),
        (0.1, 0.4, 0.15, [0, 0.1, 0.15, 0.2, 0.3, 0.4]),
        (0.1, 0.0, None, [0]),
    ],
)
def test_steps_land_on_saves_and_on_the_end(dt, end, every, steps):
    changes = {"time.dt": dt, "time.end": end, "output.every": every, "species.a.source": 2}
    result = pnp.run(tracer(np.ones(3)).updated(changes))
    assert result.step_time.values == pytest.approx(steps, abs=1e-15)
    assert result.time[-1] == end
    assert result.mass.values[:, 0] == pytest.approx(1 + 2 * np.array(steps))
    assert result.time.values == pytest.approx([0, 0.15, 0.3, 0.4] if every else sorted({0, end}))


@pytest.mark.parametrize(("dtype", "most"), [("float64", 600.0), ("float32", 55.0)])
def test_the_uniform_operator_is_right_to_round_off_for_any_rise(compiled, dtype, most):
    backend, real = open_backend(compiled), np.dtype(dtype)
    rises = np.append(0, np.geomspace(1e-18, most, 300))
    energy = np.stack([-rises / 2, rises / 2], axis=1).astype(real).reshape(1, 1, -1)
    ones, diagonal, g, *weights = (backend.upload(np.ones_like(energy)) for _ in range(6))
    given = {"energy": backend.upload(energy), "guess": ones, "guess_before": ones}
    given |= {"shift": 0.0, "scale": [1.0] * 3, "extrapolation": 0.0}
    found = {"diagonal": diagonal, "weights": weights, "slotboom": g}
    backend.bind("assemble_uniform", Box(energy.shape), real, None, given | found)()
    here = energy.ravel().astype(np.longdouble)
    rise = (np.roll(energy, -1) - energy).ravel().astype(np.longdouble)
    mean = np.divide(rise, np.expm1(rise), out=np.ones_like(rise), where=rise != 0)
    for field, expected in (
        (diagonal, np.exp(-here)),
        (g, np.exp(here)),
        (weights[2], np.exp(-here) * mean),
    ):
        np.testing.assert_allclose(host(field).ravel(), expected, 8 * np.finfo(real).eps)
