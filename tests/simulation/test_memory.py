"""The estimate made before anything is allocated."""

import pytest

from devices import cone, cone_in_3d
from gpu_pnp.backends.selection import BackendChoice, open_backend
from gpu_pnp.case.definition import build_model
from gpu_pnp.simulation.memory import bytes_needed
from gpu_pnp.tools.profiling import Profile
from support import example, finish, ignoring, voxel_pore


@pytest.mark.parametrize(
    "case",
    [
        example("charges3d", {"grid.cells": [40] * 3, "time.end": 0.002}),
        voxel_pore({"grid.cells": [32] * 3, "time": {"end": 0.2, "dt": 0.2}}),
        voxel_pore({"grid.cells": [32] * 3, "time": {"end": 9, "dt": 9, "scheme": "implicit"}}),
        cone_in_3d(50, 1.0, 1.5).updated({"time": {"end": 0.2, "dt": 0.2}}),
        cone_in_3d(50, 1.0, 1.5).updated({"time": {"end": 9, "dt": 9, "scheme": "implicit"}}),
        cone().updated({"grid.refine": 2, "time": {"end": 1, "tolerance": 0.1}}),
    ],
)
@pytest.mark.long
def test_the_memory_estimate_covers_what_is_allocated(case):
    profile = Profile(open_backend("cpu"))
    with ignoring("Debye"):
        finish(case, BackendChoice(profile.backend, {}))
    assert 0.95 < bytes_needed(build_model(case), profile.backend) / profile.allocated < 1.6
