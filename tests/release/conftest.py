"""The releases took `second-order` for automatic steps, and the default is now `variable-order`."""

import pytest


@pytest.fixture
def released_steps(monkeypatch):
    """Makes that scheme the default again, so that a release's steps can be compared one by one."""
    monkeypatch.setattr("gpu_pnp.case.resolve._WITH_AUTOMATIC_STEPS", "second-order")
