"""GMRES against a dense solve."""

import numpy as np
import pytest

import gpu_pnp as pnp
from gpu_pnp.linear.gmres import Gmres
from gpu_pnp.simulation.stationary import SteadyState
from support import host, salt


def prepared(backend, cells, count, matrix, right):
    case = pnp.Case(grid={"cells": cells}, medium={"kappa": 1}, species=salt())
    domain = SteadyState(case, backend).problem.domain
    gmres = Gmres(domain, count)

    def read():
        return np.concatenate([host(domain.own(part)).ravel() for part in gmres.parts])

    def write(vector):
        for part, values in zip(gmres.parts, vector.reshape(count, *cells), strict=True):
            domain.own(part)[...] = domain.backend.upload(values.astype(np.float32))

    write(right)
    return gmres, lambda: write(matrix @ read()), read


@pytest.mark.parametrize(("cells", "count"), [([37], 1), ([5, 3, 7], 3)])
def test_it_solves_a_nonsymmetric_system(backend, cells, count):
    random, size = np.random.default_rng(0), count * int(np.prod(cells))
    matrix = np.eye(size) + 0.5 * random.normal(size=(size, size)) / size**0.5
    right = random.normal(size=size)
    gmres, operator, read = prepared(backend, cells, count, matrix, right)
    assert gmres.solve(operator, 1e-5) < 25  # the eigenvalues lie within 0.5 of 1
    np.testing.assert_allclose(read(), np.linalg.solve(matrix, right), atol=1e-4)


def test_it_takes_one_iteration_for_each_distinct_eigenvalue(backend):
    diagonal = np.resize([1.0, 3.0, -7.0], 37)
    gmres, operator, read = prepared(backend, [37], 1, np.diag(diagonal), np.ones(37))
    assert gmres.solve(operator, 1e-4) == 3
    np.testing.assert_allclose(read(), 1 / diagonal, atol=1e-5)


def test_a_nan_is_an_error(backend):
    gmres, operator, _ = prepared(backend, [7], 1, np.full((7, 7), np.nan), np.ones(7))
    with pytest.raises(pnp.SolverError, match="NaN"):
        gmres.solve(operator, 1e-4)
