"""Compiled kernels against their NumPy twins."""

import numpy as np
import pytest

from gpu_pnp.backends.selection import open_backend
from gpu_pnp.tools.comparison import compare_kernels
from support import coarse, example, finish


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_every_kernel_matches_numpy(compiled, dtype):
    assert [
        each for each in compare_kernels(open_backend(compiled), dtype) if not each.passed
    ] == []


@coarse
def test_threads_share_the_work_without_changing_the_answer(monkeypatch):
    case, found = (
        example("porous_electrode", {"grid.cells": [47, 23, 29], "electrode.carbon.smooth": False}),
        [],
    )
    for threads in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        found.append(finish(case.updated({"time.dt": 0.25, "time.end": 0.5}), "cpu").concentration)
    np.testing.assert_allclose(*found, rtol=1e-8)
