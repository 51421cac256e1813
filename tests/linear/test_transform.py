"""Direct solves along a GPU's paths, against dense matrices."""

import itertools
from unittest import mock

import numpy as np
import pytest
from scipy.linalg import solve_banded

from gpu_pnp.backends.cuda import fourier
from gpu_pnp.backends.selection import open_backend
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.laplacian import Axis
from gpu_pnp.grid.mesh import Mesh
from gpu_pnp.grid.spacing import Line
from gpu_pnp.linear.lines import LineSystem, SegmentedLines
from gpu_pnp.linear.transform import TransformSolver
from gpu_pnp.parallel.communicator import Communicator

ENDS = {"ring": None, "free": (0.0, 0.0), "fixed": (2.0, 2.0), "unlike": (0.7, 0.0)}


def second_difference(axis):
    steps = np.roll(np.eye(axis.cells), 1, 1) - np.eye(axis.cells)
    steps = steps if axis.periodic else steps[:-1]
    matrix = steps.T @ steps
    matrix[0, 0] += axis.low
    matrix[-1, -1] += axis.high
    return matrix / axis.spacing**2


def check_solve(backend, cells, kinds, shift):
    axes = [
        Axis(count, 0.5 + n, ENDS[kind] is None, *(ENDS[kind] or ()))
        for n, (count, kind) in enumerate(zip(cells, kinds, strict=True))
    ]
    lines = tuple(Line(0.0, a.cells * a.spacing, a.cells, a.spacing) for a in axes)
    mesh = Mesh(lines, tuple(a.periodic for a in axes), "xyz"[: len(axes)])
    domain, given = (
        Domain(backend, Communicator(), np.float64, mesh),
        np.random.default_rng(1).random(cells),
    )
    given -= given.mean()
    field = backend.upload(given.reshape(domain.box.cells).copy())
    solver = TransformSolver(domain, axes, field, [domain.field()], shifted=shift > 0)
    solve = domain.sequence(solver.launches)
    solver.set(shift, 1.3)
    solve()
    found = backend.download(field).reshape(cells)
    applied = shift * found
    for n, axis in enumerate(axes):
        applied += 1.3 * np.moveaxis(np.tensordot(second_difference(axis), found, (1, n)), 0, n)
    np.testing.assert_allclose(applied, given, atol=1e-11, err_msg=str(kinds))


@pytest.mark.parametrize("cells", [(5, 6, 7), (37, 3, 2), (4, 1, 9), (6, 5, 1), (41, 135), (131,)])
@pytest.mark.parametrize("shift", [0.0, 0.4])
def test_every_mix_of_ends(gpu, cells, shift):
    backend = open_backend("cuda")
    for kinds in itertools.product(ENDS, repeat=len(cells)):
        check_solve(backend, cells, kinds, shift)


@pytest.mark.parametrize("shift", [0.0, 0.4])
def test_a_grid_too_large_for_one_plan_is_transformed_in_parts(gpu, shift):
    backend = open_backend("cuda")
    backend.most_fft_values = 70
    with mock.patch.object(fourier, "MOST_VALUES", 70):
        for kinds in itertools.product(["ring", "free"], ENDS, ["ring", "fixed"]):
            check_solve(backend, (9, 5, 7), kinds, shift)
    assert max(gpu.plan_sizes) <= 80


@pytest.mark.parametrize("length", [33, 257, 4999])
def test_segments_solve_a_line_of_any_contrast(gpu, length):
    """It has shut faces, and cells outside the system."""
    random, backend = np.random.default_rng(length), open_backend("cuda")
    diagonal, weights = 10 ** random.uniform(-9, 0, (2, length))
    is_solid, rhs = random.random(length) < 0.03, random.random(length)
    diagonal[is_solid] = rhs[is_solid] = weights[is_solid | np.roll(is_solid, -1)] = weights[-1] = 0
    bands = [-np.roll(weights, 1), diagonal + weights + np.roll(weights, 1) + is_solid, -weights]
    system = LineSystem(length, 1, backend.upload(diagonal), backend.upload(weights))
    x, spare = backend.upload(rhs), backend.empty((length,), np.float64)
    for launch in SegmentedLines(backend, np.dtype(float), system).launches(x, x, spare):
        launch()
    np.testing.assert_allclose(x.get(), solve_banded((1, 1), bands, rhs), rtol=1e-7)
