"""The `cpu` backend's own transform, against NumPy's FFT."""

import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpu_pnp.backends.hartley import HartleyPlan, suits
from gpu_pnp.backends.host_compiler import HostCompiler, host_compiler
from gpu_pnp.backends.sources import C_TYPES

LENGTHS = st.sampled_from([1, 2, 3, 5, 8, 15, 16, 27, 40, 50, 64])


def check(compiler, dtype, lines, threads):
    axes = [axis for axis, (_, is_taken) in enumerate(lines) if is_taken]
    shape = [length + 7 * (not is_taken) for length, is_taken in lines]
    start = np.random.default_rng(0).normal(size=shape)
    values, expected = start.astype(dtype), start
    for axis in axes:
        waves = np.fft.fft(expected, axis=axis)
        expected = 2 * (waves.real - waves.imag)
    run = compiler.load("hartley.cpp", C_TYPES[dtype])["run_hartley"]
    plan, rounding = HartleyPlan(run, values, axes, threads), 20 * np.finfo(dtype).eps
    plan.forward()
    np.testing.assert_allclose(values, expected, 0, rounding * abs(expected).max())
    plan.inverse()
    np.testing.assert_allclose(values / plan.gain, start, 0, rounding * abs(start).max())


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@settings(max_examples=60)
@given(st.lists(st.tuples(LENGTHS, st.booleans()), min_size=3, max_size=3), st.integers(1, 3))
def test_it_is_twice_hartleys_transform_along_any_axes(dtype, lines, threads):
    check(host_compiler(), dtype, lines, threads)


@pytest.mark.long
@pytest.mark.parametrize("size", [16, 32, 64])
def test_it_is_so_with_the_vectors_of_any_processor(size):
    compiler = HostCompiler(f"{os.environ.get('CXX', 'g++')} -DPNP_VECTOR_BYTES={size}")
    for dtype in C_TYPES:
        for width in (48, 27):
            check(compiler, dtype, [(2, False), (40, True), (width, True)], 2)


def test_other_lengths_and_lone_lines_are_left_to_scipy():
    assert suits(np.empty((31, 60, 48)), [1, 2])
    assert not suits(np.empty((31, 60, 48)), [0, 1, 2])
    assert not suits(np.empty((1, 1, 2**16)), [2])
