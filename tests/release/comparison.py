"""Compares what a program finds now with what a release found."""

import numpy as np


def assert_kept(now, then, tolerance=1e-7, where=""):
    """Whatever the release gave is still given. More may be."""
    if isinstance(then, dict):
        assert set(then) <= set(now), where
        if then and all(isinstance(value, float) for value in then.values()):
            assert_kept([now[key] for key in then], list(then.values()), tolerance, where)
            return
        for key, value in then.items():
            assert_kept(now[key], value, tolerance, f"{where}/{key}")
    elif isinstance(then, list) and then and isinstance(then[0], dict) | where.endswith("/flux"):
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_kept(*pair, tolerance, f"{where}/{index}")
    elif np.asarray(then).dtype.kind == "f":
        allowed = tolerance * np.abs(then).max(initial=0, where=np.isfinite(then))
        assert np.shape(now) == np.shape(then), where
        np.testing.assert_allclose(now, then, 0, allowed, err_msg=where)
    elif then is not None:
        assert now == then, where
