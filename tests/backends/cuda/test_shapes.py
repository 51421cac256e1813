"""How threads are laid over a box."""

import math
import mmap

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emulation.arrays import ndarray
from gpu_pnp.backends.base import Box
from gpu_pnp.backends.cuda import shapes
from gpu_pnp.backends.cuda.backend import CudaBackend
from gpu_pnp.backends.cuda.shapes import launch_axes, plan_walk
from gpu_pnp.backends.selection import open_backend
from gpu_pnp.linear.lines import segment_span

FLOAT64 = np.dtype("float64")


@pytest.fixture
def long_walks(monkeypatch):
    """Small boxes are walked as large ones are."""
    monkeypatch.setattr(shapes, "_FEWEST_BLOCKS", 1)
    plan_walk.cache_clear()
    yield
    plan_walk.cache_clear()


@pytest.mark.parametrize("ghosts", [0, 1])
@pytest.mark.parametrize(
    "cells", [(1, 1, 300), (1, 43, 70), (2, 1, 5), (19, 17, 37), (11, 15, 63), (301, 3, 1)]
)
def test_a_walk_reaches_every_cell_and_its_neighbours_once(gpu, long_walks, cells, ghosts):
    leading = next(axis for axis in range(3) if cells[axis] > 1)
    box = Box(cells, tuple(ghosts * (axis == leading) for axis in range(3)))
    p, diagonal, *weights = np.random.default_rng(0).random((5, *box.stored))
    expected = diagonal * p
    for axis, weight in enumerate(weights):
        flow = weight * (np.roll(p, -1, axis) - p)
        expected += np.roll(flow, 1, axis) - flow
    q, totals = ndarray(np.zeros(box.stored)), ndarray(np.zeros(8))
    system = {"diagonal": ndarray(diagonal), "weights": list(map(ndarray, weights))}
    open_backend("cuda").bind(
        "cg_apply", box, FLOAT64, totals, {**system, "p": ndarray(p), "q": q}
    )()
    np.testing.assert_allclose(q.get()[box.interior], expected[box.interior], atol=1e-14)
    assert totals.get()[0] == pytest.approx((p * expected)[box.interior].sum(), rel=1e-13)


@given(st.integers(1, 2**31 - 1), st.integers(0, 2**31 - 1))
def test_a_product_and_a_shift_divide(value, number):
    _, factor, shift = shapes._divisor(value)
    assert factor < 2**32
    for each in (number, number // value * value, max(number // value * value - 1, 0), 2**31 - 1):
        assert each * factor >> shift == each // value


@given(st.tuples(*[st.integers(1, 9) | st.integers(1, 5000)] * 3), st.booleans())
def test_three_quarters_of_the_lanes_work_on_any_grid(cells, has_neighbours):
    box = Box(cells)
    box = box.permuted(launch_axes(box, []))
    walk = plan_walk(box, has_neighbours)
    assert 0 < walk.blocks < 2**31
    assert walk.busy_share(box) >= 0.75 or box.size < 1024


@pytest.mark.parametrize("cells", [(512, 512, 8), (512, 512, 1), (1, 2048, 2048), (400, 24, 24)])
def test_thin_and_flat_grids_keep_nearly_all_lanes_at_work(cells):
    box = Box(cells).permuted(launch_axes(Box(cells), []))
    assert plan_walk(box, True).busy_share(box) > 0.98


@pytest.mark.parametrize(
    ("length", "lines"), [(2048, 2050), (400, 624), (10**6, 1), (512, 512 * 514)]
)
def test_line_solves_have_a_thread_for_every_lane(length, lines):
    threads = lines * math.ceil(length / segment_span(CudaBackend, length, lines))
    assert threads >= 0.9 * CudaBackend.lanes


@pytest.mark.parametrize("cells", [(4099, 1024, 1024), (2047, 1024, 1024), (1, 1, 2**32 + 5)])
def test_indices_hold_up_to_and_past_two_to_the_31_cells(gpu, cells):
    """Only the last block runs, over address space that is mostly never touched."""
    box, backend, axis = Box(cells), open_backend("cuda"), 0 if cells[0] > 1 else 2
    assert plan_walk(box, True).is_wide == (box.size > 2**31)
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | 0x4000  # MAP_NORESERVE

    def sparse_field():
        memory = mmap.mmap(-1, 4 * box.size, flags)
        return np.frombuffer(memory, np.float32).reshape(box.cells)

    p, q, weight = sparse_field(), sparse_field(), sparse_field()
    gpu.only_blocks = lambda grid: (grid[0] - 1, grid[0])
    # Two faces of the very last cell: to the one before, and across the seam to the first.
    p_line, q_line, weights = (np.moveaxis(each, axis, 0)[:, -1, -1] for each in (p, q, weight))
    p_line[[-1, -2, 0]], weights[[-1, -2]] = (7, 2, 3), (10, 100)
    nothing = ndarray(sparse_field())
    faces = [ndarray(weight) if each == axis else nothing for each in range(3)]
    arguments = {"diagonal": nothing, "weights": faces, "p": ndarray(p), "q": ndarray(q)}
    backend.bind("cg_apply", box, np.dtype("float32"), None, arguments)()
    assert (q_line[-1], q_line[-2]) == (10 * (7 - 3) + 100 * (7 - 2), 100 * (2 - 7))
