"""The estimate made before anything is allocated."""

import pytest

from gpu_pnp.backends.selection import BackendChoice, open_backend
from gpu_pnp.case.definition import build_model
from gpu_pnp.simulation.memory import bytes_needed
from gpu_pnp.tools.profiling import Profile
from support import example, finish


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("charges3d", {"grid.cells": [40] * 3, "time.end": 0.002}),
        ("nanopore", {"grid.cells": [32] * 3, "time": {"end": 0.2, "dt": 0.2}}),
        ("nanopore", {"grid.cells": [32] * 3, "time": {"end": 9, "dt": 9, "scheme": "implicit"}}),
    ],
)
def test_the_memory_estimate_covers_what_is_allocated(name, changes):
    case, profile = example(name, changes), Profile(open_backend("cpu"))
    finish(case, BackendChoice(profile.backend, {}))
    assert 0.95 < bytes_needed(build_model(case), profile.backend) / profile.allocated < 1.6
