"""What can be said of a case before it runs, and the warnings that follow from that."""

import math
from dataclasses import dataclass

from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import State
from gpu_pnp.grid.mesh import Mesh
from gpu_pnp.simulation.inputs import input_warnings
from gpu_pnp.simulation.resolution import foreseen_layers, judge_layers, may_have_layers

_FEWEST_CELLS_PER_DEBYE_LENGTH = 1.0


@dataclass(frozen=True)
class Assessment:
    """A case's scales, and what they call for."""

    debye_length: float
    cells_per_debye_length: float
    stable_dt: float
    unstable: bool
    unresolved: bool
    warnings: list[str]


def is_unstable(problem: Problem, dt: float, relaxation_rate: float) -> bool:
    """Each step multiplies the longest wave by (1 - dt / tau) / (1 + dt D k^2)."""
    pairs = zip(problem.domain.periodic, problem.mesh.size, strict=True)
    wave = min((2 if wraps else 1) * math.pi / size for wraps, size in pairs)
    slowest: float = min(each.slowest for each in problem.species)
    return dt * (relaxation_rate - wave**2 * slowest) > 2


def unstable_advice(problem: Problem, dt: float, stable_dt: float) -> str:
    show = problem.model.show
    return (
        f"time.dt = {show(dt, 'time')} is past the stability limit of the semi-implicit scheme. "
        f"Use dt <= {show(stable_dt, 'time')}, or remove dt for automatic steps."
    )


def _uniform_width(problem: Problem, mesh: Mesh) -> float:
    """Layers form across walls; without any, or round solids and fixed charge, along every axis."""
    model = problem.model
    layered = {
        wall.axis
        for wall in model.walls
        if wall.potential is not None or wall.surface_charge.constant != 0
    }
    if not layered or model.has_solids or not model.fixed_charge.uniform:
        layered = set(range(len(mesh.cells)))
    return max((mesh.lines[axis].widest for axis in layered if mesh.cells[axis] > 1), default=0.0)


def assess(
    problem: Problem, initial: State, steady: bool = False, mesh: Mesh | None = None
) -> Assessment:
    """`mesh` is the one to judge, if the problem is laid out on a coarser one."""
    model, mesh = problem.model, mesh or problem.mesh
    schedule, bulk = None if steady else model.schedule, problem.bulk_concentrations(initial)
    debye, stable_dt = problem.debye_length(initial), problem.relaxation_time(initial, 0.0)
    if screening := float(problem.valences**2 @ bulk):
        debye = min(debye, math.sqrt(problem.electrostatics.most_kappa / screening))

    layers = list(foreseen_layers(problem, bulk, schedule.end if schedule else 0.0))
    width, unresolved = judge_layers(
        problem, layers, debye, mesh.narrowest / problem.mesh.narrowest
    )
    width = _uniform_width(problem, mesh) if mesh.is_uniform else width
    resolution = debye / width if width else math.inf
    is_provided_for = (
        any(each.layer.is_thin for each in model.places)
        and not layers
        and model.fixed_charge.uniform
    )
    if (
        unresolved is None
        and not is_provided_for
        and may_have_layers(model)
        and resolution < _FEWEST_CELLS_PER_DEBYE_LENGTH * (1 - 1e-8)
    ):
        unresolved = (
            f"The Debye length, {model.show(debye, 'length')}, spans only {resolution:.2g} cells, "
            "so double layers are unresolved and their charge will be too low. If they matter, "
            f"use cells no wider than {model.show(debye / 2, 'length')}."
        )

    warnings, unstable = [*model.notes, *problem.geometry.materials.warnings], False
    warnings += (
        input_warnings(problem, initial, schedule) if mesh.cells == problem.mesh.cells else []
    )
    warnings += [unresolved] if unresolved else []
    if schedule is not None and schedule.scheme == "semi-implicit" and schedule.dt:
        unstable = is_unstable(problem, min(schedule.dt, schedule.end), 1 / stable_dt)
        warnings += [unstable_advice(problem, schedule.dt, stable_dt)] * unstable
    return Assessment(debye, resolution, stable_dt, unstable, bool(unresolved), warnings)
