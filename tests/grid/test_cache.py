"""A sweep works out its geometry once, unless it changes it."""

from unittest import mock

import numpy as np
import pytest

import gpu_pnp as pnp
from gpu_pnp.equations import electrostatics, problem
from support import coarse, salt


def device(folder):
    np.save(folder / "grey.npy", np.random.default_rng(0).random((13, 11)))
    bath = {"potential": 0, "concentration": {"plus": 1, "minus": 1}}
    grain = {"name": "grain", "region": "hypot(x - 0.3, y - 0.5) < radius", "kappa": 0.1}
    return pnp.Case(
        parameters={"radius": 0.17, "charge": 0.1},
        grid={"cells": [13, 11]},
        medium={"kappa": 0.5, "solid": {"file": folder / "grey.npy", "threshold": 0.95}},
        species=salt(),
        solid=[grain | {"surface_charge": "charge * y", "fixed_charge": 0.2}],
        electrode=[{"name": "gate", "region": "x > 0.7 & y < 0.3", "potential": 1, "smooth": True}],
        boundary={"x_low": bath | {"potential": 1}, "x_high": bath},
    )


@coarse
@pytest.mark.parametrize(
    ("key", "values", "builds"),
    [
        ("electrode.gate.potential", [0.5, 1], (1, 1, 1)),
        ("species.plus.diffusivity", [1, 2], (1, 1, 1)),
        ("charge", [0.1, -0.3], (1, 1, 1)),
        ("solid.grain.fixed_charge", [0, 2], (1, 1, 1)),
        ("solid.grain.kappa", [0.1, 0.3], (1, 1, 2)),
        ("electrode.gate.stern_length", [0, 0.1], (1, 1, 2)),
        ("radius", [0.17, 0.2], (2, 2, 2)),
        ("medium.solid.threshold", [0.95, 0.9], (2, 2, 2)),
        ("grid.size", [1, 1.1], (2, 2, 2)),
    ],
)
def test_each_point_is_as_if_solved_alone(tmp_path, key, values, builds):
    case = device(tmp_path)
    with (
        mock.patch.object(problem, "Geometry", wraps=problem.Geometry) as geometry,
        mock.patch.object(problem, "Pores", wraps=problem.Pores) as pores,
        mock.patch.object(
            electrostatics, "electrode_faces", wraps=electrostatics.electrode_faces
        ) as faces,
    ):
        swept = pnp.sweep(case, key, values).isel(point=1)
    assert (geometry.call_count, pores.call_count, faces.call_count) == builds
    alone = pnp.steady(case.updated({key: values[1]}))
    for name in ("potential", "concentration", "charge"):
        np.testing.assert_allclose(swept[name], alone[name][0], atol=1e-7)
