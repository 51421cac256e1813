"""The three jobs that users wait for, at any size."""

import tomllib
from collections.abc import Callable
from importlib import resources
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.case.definition import Case
from gpu_pnp.equations.vector import Vector
from gpu_pnp.examples import example_text
from gpu_pnp.grid.cache import GeometryCache
from gpu_pnp.simulation.stationary import SteadyState
from gpu_pnp.simulation.transient import Transient
from gpu_pnp.solvers.continuation import Continuation

VOLTAGE_KEY = "boundary.x_low.potential"
VOLTAGES = np.linspace(-500, 500, 11).tolist()


class Work(NamedTuple):
    steps: int  # time steps, or points of a curve
    iterations: int


def workload_case(job: str, size: int) -> Case:
    """`size` is the number of cells along x."""
    if job == "nanopore":
        text = (resources.files("gpu_pnp.tools") / "voxel_nanopore.toml").read_text()
    else:
        text = example_text({"electrode": "porous_electrode"}.get(job, job))
    case = Case(**tomllib.loads(text))
    across = max(size // 2, 1) if job == "electrode" else size
    changes: dict[str, object] = {"grid.cells": [size, across, across], "output.every": None}
    if job == "electrode":
        # A staircase, as a scan has it and as the peers solve it.
        changes |= {"electrode.carbon.smooth": False, "electrode.carbon.potential": 100}
    if job == "charges3d":
        changes |= {"time.dt": 0.1 / size, "time.end": 1.0}
    return case.updated(changes)


def current_voltage_curve(case: Case, choice: BackendChoice) -> tuple[list[float], int]:
    """The currents, and the iterations spent."""
    path, cache, currents, iterations = Continuation(), GeometryCache(), [], 0
    for voltage in VOLTAGES:
        solution = SteadyState(case.updated({VOLTAGE_KEY: voltage}), choice, cache)
        solution.solve(path.guess(voltage, solution.state))
        path.remember(voltage, Vector(solution.state))
        currents.append(solution.current["x_low"])
        iterations += solution.iterations
    return currents, iterations


def prepare(job: str, case: Case, choice: BackendChoice, steps: int) -> Callable[[], Work]:
    """The part to time. For charges3d it follows set-up and a first step; the others are whole."""
    if job == "nanopore":
        return lambda: Work(len(VOLTAGES), current_voltage_curve(case, choice)[1])
    if job == "electrode":
        return lambda: _march(Transient(case, choice), None)
    sim = Transient(case, choice)
    sim.step()
    return lambda: _march(sim, steps)


def _march(sim: Transient, steps: int | None) -> Work:
    taken = iterations = 0
    while not sim.finished if steps is None else taken < steps:
        sim.step()
        taken, iterations = taken + 1, iterations + sim.iterations
    return Work(taken, iterations)
