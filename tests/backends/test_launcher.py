"""The checks between Python and a kernel."""

import numpy as np
import pytest

from gpu_pnp.backends.base import Box
from gpu_pnp.backends.launcher import LaunchError
from gpu_pnp.backends.selection import open_backend

FIELD = np.zeros((1, 3, 4))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"x": FIELD}, r"takes \['x', 'y'\]"),
        ({"x": FIELD, "y": FIELD.astype("f4")}, "y must be float64"),
        ({"x": FIELD, "y": np.zeros((1, 3, 8))[..., ::2]}, "y must be contiguous"),
        ({"x": FIELD, "y": FIELD[:, :2]}, "y must have shape"),
        ({"x": 1.0, "y": FIELD}, "x must be an array"),
    ],
)
def test_the_launcher_checks_arguments_against_the_kernel(arguments, cause):
    with pytest.raises(LaunchError, match=cause):
        open_backend("cpu").bind("dot", Box(FIELD.shape), FIELD.dtype, None, arguments)
