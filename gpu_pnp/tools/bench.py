"""Measures throughput, and where the time goes."""

import gc
import math
import statistics
import time
from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Backend, Box
from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.case.definition import Case, build_model
from gpu_pnp.grid.mesh import Mesh
from gpu_pnp.tools.profiling import Profile, phase_of
from gpu_pnp.tools.workloads import Work, prepare, workload_case

BENCH_FORMAT = 1
_TRIAD_BYTES = 2**28  # per array; beyond any cache


@dataclass(frozen=True)
class Setup:
    """One row of a benchmark."""

    job: str
    size: int
    dtype: str
    backend: str
    preconditioner: str

    def case(self) -> Case:
        settings = {"solver.dtype": self.dtype, "solver.preconditioner": self.preconditioner}
        return workload_case(self.job, self.size).updated(settings)


def triad_bandwidth(backend: Backend) -> float:
    """Bytes a second of a = b + s c, counted as three words a cell, at its best of ten."""
    box = Box((max(min(_TRIAD_BYTES, backend.free_memory() // 8) // 2**21, 1), 512, 512))
    a, b, c = (backend.zeros(box.cells, np.float64) for _ in range(3))
    arguments = {"out": a, "base": b, "scale": 3.0, "x": c, "y": 1.0}
    launch = backend.bind("multiply_add", box, a.dtype, None, arguments)
    return 24 * box.size / min(backend.seconds(launch) for _ in range(10))


def profile_kernels(setup: Setup, backend: Backend, steps: int) -> tuple[Profile, Work]:
    profile = Profile(backend)
    run = prepare(setup.job, setup.case(), BackendChoice(profile.backend, {}), steps)
    profile.reset()
    return profile, run()


def measure(
    setup: Setup, choice: BackendChoice, steps: int, repeats: int, triad: float
) -> dict[str, Any]:
    """A profiled pass, which also warms everything up, and then the timed repeats."""
    backend = choice.backend
    case = setup.case()
    cells = math.prod(Mesh.of(build_model(case)).cells)
    profile, work = profile_kernels(setup, backend, steps)
    seconds, joules, device = [], [], {}
    for _ in range(repeats):
        gc.collect()
        run = prepare(setup.job, case, choice, steps)
        backend.synchronize()
        before, started = backend.reading(), time.perf_counter()
        run()
        backend.synchronize()
        seconds.append(time.perf_counter() - started)
        if before is not None and (after := backend.reading()) is not None:
            device = {"device_bytes": after.total_bytes - after.free_bytes, "watts": after.watts}
            if before.joules is not None and after.joules is not None:
                joules.append(after.joules - before.joules)
        del run
    if joules:
        device["joules_per_step"] = statistics.mean(joules) / work.steps

    phases: Counter[str] = Counter()
    kernels = {}
    for name, cost in sorted(profile.costs.items(), key=lambda item: -item[1].seconds):
        phases.update({phase_of(name): cost.seconds / work.steps})
        kernels[name] = {
            "launches_per_step": cost.launches / work.steps,
            "seconds_per_step": cost.seconds / work.steps,
            "bytes_per_cell_step": cost.bytes / work.steps / cells,
            "share_of_triad": cost.bandwidth / triad,
        }
    typical = statistics.median(seconds)
    set_ups = work.steps if setup.job == "nanopore" else 1
    return {
        **asdict(setup),
        "device": backend.device,
        "cells": cells,
        "steps": work.steps,
        "seconds": typical,
        "repeat_seconds": seconds,
        "cell_steps_per_second": cells * work.steps / typical,
        "iterations_per_step": work.iterations / work.steps,
        "bytes_per_cell": profile.allocated / set_ups / cells,
        "readbacks_per_step": profile.downloads / work.steps,
        "triad_bytes_per_second": triad,
        "phase_seconds_per_step": dict(phases),
        "kernels": kernels,
        **device,
    }
