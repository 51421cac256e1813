"""Counts what the real CuPy asks of a GPU, without one. Nothing is timed.

python tests/count_cuda_work.py [--json]

Each job runs on NumPy along a GPU's paths first. Then it runs on CuPy over a driver that does
nothing, and whatever it reads back is what NumPy found.
"""

import gc
import json
import math
import os
import sys
import warnings

import numpy as np

from emulation.idle_driver import IdleDriver
from gpu_pnp.backends.cuda.backend import CudaBackend
from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.cli.console import print_table
from gpu_pnp.simulation.memory import bytes_needed
from gpu_pnp.simulation.stationary import SteadyState
from gpu_pnp.simulation.transient import Transient
from gpu_pnp.tools.recording import Recorder
from gpu_pnp.tools.workloads import workload_case

EARTHED = {"potential": 0}


def jobs():
    from support import cell, voxel_pore  # it imports CuPy

    charges = workload_case("charges3d", 32)
    spectral = charges.updated({"solver.preconditioner": "spectral"})
    source = " + ".join(f"1e-9*sin(2*pi*({n}*x + y - z) + t)" for n in range(1, 9))

    def walled(**walls):
        return spectral.updated({"boundary": walls, "medium.kappa": 1})

    every = walled(x_low=EARTHED, y_low={}, z_low=EARTHED, z_high=EARTHED)
    return {
        "jacobi": charges.updated({"solver.preconditioner": "jacobi"}),
        "spectral": spectral,
        "spectral, smooth": spectral.updated({"medium.kappa": 4e-3}),
        "multigrid": charges.updated({"solver.preconditioner": "multigrid"}),
        "formula in t": spectral.updated({"species.0.source": source, "medium.neutralize": True}),
        "walls on z": walled(z_low={}),
        "walls on y and z": walled(y_low={}, z_low=EARTHED, z_high=EARTHED),
        "walls all round": every,
        "the same in float32": every.updated({"solver.dtype": "float32"}),
        "unlike walls on z": walled(z_low=EARTHED),
        "two cells thick": walled(x_low=EARTHED).updated({"grid.cells": [131, 127, 2]}),
        "line": cell(8009, 300, 1.0, time={"end": 1, "dt": 0.01}),
        "steady pore": voxel_pore({"grid.cells": [20] * 3, "time": None}),
    }


def solve(case, backend, begin):
    """`begin` is called before the part to count: the third step, or a whole steady solve."""
    choice = BackendChoice(backend, {})
    if case.time is None:
        solution = SteadyState(case, choice)
        begin()
        solution.solve()
        return solution
    solution = Transient(case, choice)
    solution.step()
    solution.step()
    begin()
    solution.step()
    return solution


def count(driver, case):
    import cupy

    answers, rehearsal = [], Recorder(as_gpu=True)
    rehearsal.poll_interval = CudaBackend.poll_interval
    rehearsal.download = lambda array: answers.append(np.array(array)) or array
    solve(case, rehearsal, lambda: None)

    def download(array):
        assert array.get().shape == answers[0].shape
        return answers.pop(0)

    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()
    before = driver.peak = driver.held
    backend = CudaBackend()
    backend.download = download
    solution = solve(case, backend, driver.counts.clear)
    found, problem = dict(driver.counts), solution.problem
    field = math.prod(problem.mesh.cells) * problem.domain.real.itemsize
    estimate = bytes_needed(problem.model, backend, steady=case.time is None)
    kinds = "launch", "synchronisation", "allocation", "node", "largest graph"
    return {
        "iterations": solution.iterations,
        **{kind: found.get(kind, 0) for kind in kinds},
        "fields": round((driver.peak - before) / field, 1),
        "estimated": round(estimate / field, 1),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    driver = IdleDriver()
    driver.install()
    found = {name: count(driver, case) for name, case in jobs().items()}
    if "--json" in sys.argv:
        print(json.dumps(found))
    else:
        print_table(
            [["", *found["jacobi"]], *([name, *row.values()] for name, row in found.items())]
        )
    sys.stdout.flush()
    os._exit(0)  # CuPy would call the driver after Python has dropped it
