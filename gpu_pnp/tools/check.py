"""`check`: a case's scales and needs, without running it."""

import math
from dataclasses import replace
from typing import Any

from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.case.definition import Case, build_model
from gpu_pnp.case.model import Model
from gpu_pnp.grid.mesh import Mesh
from gpu_pnp.parallel.world import world
from gpu_pnp.physics.problem import Problem
from gpu_pnp.simulation.advice import assess
from gpu_pnp.simulation.memory import bytes_needed, shortage

_SAMPLED_CELLS = 2**20


def _coarser(model: Model) -> Model | None:
    """The same formulas on fewer cells, which is enough to find their scales."""
    parts = [model.kappa, model.fixed_charge, model.solid, *(c.region for c in model.conductors)]
    for ion in model.ions:
        parts += [ion.initial, ion.diffusivity, ion.source, ion.excess]
    if any(part.gridded for part in parts):
        return None
    cells = list(model.grid.cells)
    while math.prod(cells) > _SAMPLED_CELLS:
        cells[cells.index(max(cells))] //= 2
    grid = replace(model.grid, cells=tuple(cells))
    return replace(model, grid=grid, neutralize=not model.grounded)


def check_case(case: Case, choice: BackendChoice) -> dict[str, Any]:
    model, backend, ranks = build_model(case), choice.backend, world()
    mesh = Mesh.of(model)
    needed, free = (
        bytes_needed(model, backend, ranks.size),
        min(ranks.gather(backend.free_memory())),
    )
    report: dict[str, Any] = {
        "backend": backend.name,
        "cells": list(mesh.cells),
        "spacing": list(mesh.widths),
        "scheme": model.schedule and model.schedule.scheme,
        "memory_bytes": needed,
        "free_bytes": free,
        "units": {kind: measure.unit for kind, measure in model.measures.items()},
        "warnings": [shortage(needed, free, backend)] * (needed > 0.85 * free),
    }
    laid_out = model if needed <= 0.85 * free else _coarser(model)
    if laid_out is not None:
        problem = Problem(laid_out, backend, ranks)
        found = assess(problem, problem.initial_densities(), mesh=mesh)
        scales = {
            "debye_length": found.debye_length,
            "cells_per_debye_length": found.cells_per_debye_length,
            "stable_dt": found.stable_dt,
        }
        report |= {name: value if math.isfinite(value) else None for name, value in scales.items()}
        report["pores"] = problem.transport.pores.count if laid_out is model else None
        report["warnings"] += found.warnings
    return report
