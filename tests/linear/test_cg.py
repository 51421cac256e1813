"""CG that the device steers."""

from unittest import mock

import pytest

from gpu_pnp.linear.cg import PreconditionedCG
from gpu_pnp.tools.probes import probe_cases
from support import finish, host


@pytest.mark.parametrize("preconditioner", ["spectral", "multigrid"])
def test_the_answer_does_not_depend_on_how_many_iterations_are_queued(gpu, preconditioner):
    case, found = (
        next(probe_cases("float64"))[1].updated({"solver.preconditioner": preconditioner}),
        [],
    )
    for queued in (1, 13):
        with mock.patch.object(PreconditionedCG, "_expected", return_value=queued):
            sim = finish(case, "cuda")
        found.append((sim.iterations, host(sim.concentration).tobytes()))
    assert found[0] == found[1]
