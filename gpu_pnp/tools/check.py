"""`check`: a case's scales and needs, without running it."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.case.definition import Case, build_model
from gpu_pnp.case.model import Model
from gpu_pnp.equations.initial import initial_densities
from gpu_pnp.equations.problem import Problem
from gpu_pnp.errors import InputError
from gpu_pnp.grid.mesh import Mesh
from gpu_pnp.parallel.world import world
from gpu_pnp.simulation.advice import assess
from gpu_pnp.simulation.memory import bytes_needed, shortage

_SAMPLED_CELLS = 2**20


def _coarser(model: Model) -> Model | None:
    """The same formulas on fewer cells, which is enough to find their scales."""
    along = list(model.grid.along)
    if any(part.shape is not None for part in model.fields):
        return None
    while True:
        coarser = replace(model, grid=replace(model.grid, along=tuple(along), refine=1))
        cells = Mesh.of(coarser).cells
        if math.prod(cells) <= _SAMPLED_CELLS:
            return replace(coarser, neutralize=not model.grounded)
        even = [
            axis
            for axis, each in enumerate(along)
            if isinstance(each.cells, int) and cells[axis] > 1
        ]
        if len(even) < sum(count > 1 for count in cells):
            return None
        widest = max(even, key=lambda axis: cells[axis])
        along[widest] = replace(along[widest], cells=cells[widest] // 2)


def _bodies(problem: Problem) -> dict[str, dict[str, float]]:
    """Volumes and areas in the case's length unit, per unit of any lengths that the grid lacks."""
    geometry, materials, found = problem.geometry, problem.geometry.materials, {}
    for number, body in materials.bodies.items():
        volume = problem.domain.statistics(geometry.volume_of(materials.shares([number]))).total
        found[body.region.key.removesuffix(".region")] = {
            "volume": problem.mesh.integral(volume),
            "wetted_area": materials.wetted_area(number),
        }
    return found


def _connections(problem: Problem) -> dict[str, Any]:
    """A face with a given flux counts as a reservoir."""
    pores, touched = problem.pores, []
    with problem.domain.work.borrow() as (field,):
        problem.domain.combine(field, (1.0, problem.geometry.fluid))
        volumes = pores.totals(field) / problem.geometry.measures.total_volume
        for terminal in problem.electrostatics.walls:
            if terminal.wall.reservoirs or terminal.wall.fluxes:
                field.fill(0)
                terminal.add_to(field, terminal.open_area)
                touched.append(pores.totals(field) > 0)
    return {
        "pores": pores.count,
        "open_porosity": float(volumes @ np.any(touched, axis=0)) if touched else None,
        "reservoirs_connected": bool(np.all(touched, axis=0).any()) if len(touched) > 1 else None,
    }


def check_case(case: Case, choice: BackendChoice, figure: Path | None = None) -> dict[str, Any]:
    model, backend, ranks = build_model(case), choice.backend, world()
    mesh = Mesh.of(model)
    needed, free = (
        bytes_needed(model, backend, ranks.size),
        min(ranks.gather(backend.free_memory())),
    )
    report: dict[str, Any] = {
        "backend": backend.name,
        "cells": list(mesh.cells),
        "spacing": [line.narrowest for line in mesh.lines],
        "widest": [line.widest for line in mesh.lines],
        "scheme": model.schedule and model.schedule.scheme,
        "memory_bytes": needed,
        "free_bytes": free,
        "units": {kind: measure.unit for kind, measure in model.measures.items()},
        "warnings": [shortage(needed, free, backend)] * (needed > 0.85 * free),
    }
    laid_out = model if needed <= 0.85 * free else _coarser(model)
    if figure is not None and laid_out is not model:
        raise InputError(f"The grid is too large to draw. {shortage(needed, free, backend)}")
    if laid_out is not None:
        problem = Problem(laid_out, backend, ranks)
        found = assess(problem, initial_densities(problem), mesh=mesh)
        scales = {
            "debye_length": found.debye_length,
            "cells_per_debye_length": found.cells_per_debye_length,
            "stable_dt": found.stable_dt,
        }
        report |= {name: value if math.isfinite(value) else None for name, value in scales.items()}
        report["porosity"] = problem.geometry.fluid_volume / problem.geometry.measures.total_volume
        connections = _connections(problem)
        report |= connections if laid_out is model else dict.fromkeys(connections)
        report["bodies"] = _bodies(problem)
        report["dimensions"] = model.grid.body_dimensions
        report["warnings"] += found.warnings
        if figure is not None:
            from gpu_pnp.tools.sections import cut_sections
            from gpu_pnp.views.grid_plot import plot_grid

            sections = cut_sections(problem)
            with ranks.together():
                if ranks.rank == 0:
                    plot_grid(sections, figure)
    return report
