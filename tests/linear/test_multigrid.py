"""Multigrid's iteration counts."""

import pytest

from bench.multigrid import iterations, sphere_pack
from gpu_pnp.tools.workloads import workload_case


@pytest.mark.parametrize("make", [sphere_pack, lambda n: workload_case("nanopore", n)])
def test_multigrid_needs_few_iterations(compiled, make):
    assert max(iterations(make(47), compiled)) <= 30
