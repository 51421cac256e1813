"""A workload's coefficients as plain arrays, so that a peer solves exactly the same problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gpu_pnp as pnp
from gpu_pnp.backends.selection import choose_backend
from gpu_pnp.case.definition import build_model
from gpu_pnp.case.model import Model
from gpu_pnp.grid.mesh import Mesh
from gpu_pnp.parallel.communicator import Communicator
from gpu_pnp.physics.problem import Problem


@dataclass(frozen=True)
class Voxels:
    """In the solver's units: the case's length, time and concentration, and kT/e."""

    model: Model
    mesh: Mesh
    fluid: NDArray[np.float64]
    kappa: NDArray[np.float64]  # zero inside an electrode
    fixed_charge: NDArray[np.float64]


def voxels(case: pnp.Case) -> Voxels:
    model = build_model(case)
    problem = Problem(model, choose_backend("numpy").backend, Communicator())
    fields = problem.geometry.fluid, problem.poisson.kappa, problem.poisson.fixed_charge.at(0.0)
    return Voxels(
        model, problem.mesh, *(np.broadcast_to(field, problem.mesh.cells) for field in fields)
    )


def constant(sampler: Any) -> float:
    return float(sampler.constant)
