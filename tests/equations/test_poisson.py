"""Transform and multigrid solves against a dense one, for every mix of faces."""

import itertools

import numpy as np
import pytest

import assembled
import gpu_pnp as pnp
from support import host

ENDS = {
    "periodic": None,
    "fixed": ({"potential": 1.0}, {"potential": -2.0}),
    "charged": ({"surface_charge": 0.3}, {"surface_charge": -0.1}),
    "mixed": ({"surface_charge": 0.2}, {"potential": 0.5}),
    "stern": ({"potential": 1.5, "stern_length": 0.07}, {"potential": 0.0}),
}
SIZE = np.array([1.0, 2.0, 0.7])


def table(kinds):
    return {
        f"{axis}_{end}": keys
        for axis, kind in zip("xyz", kinds, strict=False)
        for end, keys in zip(("low", "high"), ENDS[kind] or (), strict=False)
    }


def solve(backend, charge, kappa, boundary, **tables):
    grounded = tables or any("potential" in keys for keys in boundary.values())
    case = pnp.Case(
        grid={"cells": charge.shape, "size": SIZE[: charge.ndim]},
        medium={"kappa": kappa, "fixed_charge": charge, "neutralize": not grounded},
        species=[{"name": "none", "valence": 0, "initial": 1}],
        boundary=boundary,
        time={"end": 1, "dt": 1},
        solver={"rtol": 1e-13},
        **tables,
    )
    return pnp.Simulation(case, backend)


def check_both_solvers(backend, shape, kinds):
    charge, boundary = np.random.default_rng(0).normal(size=shape), table(kinds)
    expected = assembled.poisson(charge, 0.7, SIZE[: len(shape)] / shape, boundary)
    almost_uniform = np.full(shape, 0.7)
    almost_uniform.flat[0] = np.nextafter(0.7, 1)
    for kappa, direct in ((0.7, True), (almost_uniform, False)):
        sim = solve(backend, charge, kappa, boundary)
        assert sim._solution.problem.electrostatics.direct == direct
        np.testing.assert_allclose(host(sim.potential), expected, atol=2e-10, err_msg=str(kinds))


def test_every_mix_of_faces(backend):
    for kinds in itertools.product(ENDS, repeat=3):
        check_both_solvers(backend, (3, 5, 4), kinds)


@pytest.mark.parametrize("shape", [(7, 11, 16), (13,), (9, 6), (1, 7, 2), (5, 1, 1)])
def test_odd_and_flat_grids(backend, shape):
    for turn in range(len(ENDS)):
        check_both_solvers(backend, shape, np.roll(list(ENDS), turn)[: len(shape)])


@pytest.mark.parametrize("kinds", [("periodic",) * 3, ("stern", "charged", "periodic")])
def test_jumps_in_permittivity_and_an_electrode(backend, kinds):
    random, shape = np.random.default_rng(1), (7, 11, 6)
    charge, kappa = random.normal(size=shape), random.choice([2.0, 80.0], shape)
    region = np.zeros(shape, bool)
    region[:2, 3:6, 0] = region[4, 0, 2] = True
    electrode = [{"name": "gate", "region": region, "potential": 3}]
    sim = solve(backend, charge, kappa, table(kinds), electrode=electrode)
    expected = assembled.poisson(charge, kappa, SIZE / shape, table(kinds), region, 3)
    np.testing.assert_allclose(host(sim.potential), expected, atol=1e-9)
    inside = charge[~region].sum() * np.prod(SIZE / shape)
    assert sum(sim.charge.values()) == pytest.approx(-inside, abs=1e-8)  # Gauss's law


@pytest.mark.parametrize("kind", ["potential", "stern", "surface_charge"])
def test_second_order_at_a_face_whose_value_varies(backend, kind):
    """psi = exp(-2 pi x) cos(2 pi y) is harmonic."""
    wave, errors = "cos(2*pi*y)", []
    low = {
        "potential": {"potential": wave},
        "stern": {"potential": f"(1 + 0.2*pi)*{wave}", "stern_length": 0.1},
        "surface_charge": {"surface_charge": f"2*pi*{wave}"},
    }[kind]
    for shape in ((47, 31), (94, 62)):
        boundary = {"x_low": low, "x_high": {"potential": f"exp(-2*pi*x)*{wave}"}}
        x, y = np.ix_(*((np.arange(n) + 0.5) / n * w for n, w in zip(shape, SIZE, strict=False)))
        exact = np.exp(-2 * np.pi * x) * np.cos(2 * np.pi * y)
        errors.append(
            abs(host(solve(backend, np.zeros(shape), 1, boundary).potential) - exact).max()
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)
