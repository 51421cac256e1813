"""A replay launches exactly what the action would have."""

from unittest import mock

import numpy as np
import pytest

import gpu_pnp as pnp
from equations.test_system import BASE, FEATURES
from gpu_pnp.grid.replays import Replays
from support import example, finish, ignoring

STEPS = {"time": {"end": 0.03, "tolerance": 0.05}}
CASES = {
    "voltammetry": lambda: example("voltammetry", {"time.tolerance": 0.1}),
    **{
        name: lambda name=name: pnp.Case(**BASE).updated(FEATURES[name] | STEPS)
        for name in ("a species that is immobile in places", "surface species", "everything")
    },
}


@pytest.mark.parametrize("name", CASES)
def test_a_run_is_the_same_to_the_last_bit_without_replays(name):
    def afresh(self, key, action, calls):
        action()
        totals = self._domain.measure_all(calls())
        return lambda: totals

    with ignoring("Debye|neutral"):
        found = finish(CASES[name](), "cpu")
        with mock.patch.object(Replays, "_replay", afresh):
            expected = finish(CASES[name](), "cpu")
    assert found.steps == expected.steps > 5
    assert (found.current, found.energy) == (expected.current, expected.energy)
    np.testing.assert_array_equal(found.concentration, expected.concentration)
