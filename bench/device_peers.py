"""The nanopore and the porous electrode beside FiPy and DEVSIM, at sizes that they can manage.

python -m bench.device_peers

DEVSIM needs a BLAS library (Debian: libopenblas-dev).
"""

import argparse
import contextlib
import io
import time
import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np

import gpu_pnp as pnp
from bench.fipy_device import FipyDevice
from bench.voxels import voxels
from gpu_pnp.backends.selection import BackendChoice, choose_backend
from gpu_pnp.cli.console import print_table
from gpu_pnp.schemes.steppers import GAMMA
from gpu_pnp.simulation.stationary import SteadyState
from gpu_pnp.tools.workloads import VOLTAGES, current_voltage_curve, workload_case

T = TypeVar("T")
Comparison = tuple[float, float, float]  # our seconds, the peer's, and the relative difference


def timed(work: Callable[[], T]) -> tuple[float, T]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def curve_in_fipy(choice: BackendChoice, size: int) -> Comparison:
    case = workload_case("nanopore", size)
    given = voxels(case)

    def theirs() -> list[float]:
        device, currents = FipyDevice(given), {}
        for half in (VOLTAGES[5:], VOLTAGES[4::-1]):  # outwards from 0 V, each from the last
            for voltage in half:
                device.applied[0] = voltage / given.model.measure("potential").factor
                device.solve(device.c, 0.0, 1e-6)
                currents[voltage] = device.currents[0] * given.model.measure("current").factor
                if voltage == 0:
                    at_rest = device.psi, device.c
            device.psi, device.c = at_rest
        return [currents[voltage] for voltage in VOLTAGES]

    current_voltage_curve(workload_case("nanopore", 8), choice)  # loads the kernels
    ours, (expected, _) = timed(lambda: current_voltage_curve(case, choice))
    seconds, found = timed(theirs)
    return ours, seconds, float(abs(np.subtract(found, expected)).max() / max(map(abs, expected)))


def charging_in_fipy(choice: BackendChoice, size: int) -> Comparison:
    """FiPy is handed the steps that gpu-pnp chose, and takes them with the same two stages."""
    case = workload_case("electrode", size)
    given, times = voxels(case), [0.0]

    def ours() -> pnp.Simulation:
        sim = pnp.Simulation(case, choice)
        while not sim.finished:
            sim.step()
            times.append(sim.time)
        return sim

    def theirs() -> FipyDevice:
        device = FipyDevice(given)
        for dt in np.diff(times):
            start = device.c
            device.solve(start, 1 / (GAMMA * dt), 1e-2)  # Newton: the error left is its square
            launch = [a + (1 / GAMMA - 1) * (b - a) for a, b in zip(start, device.c, strict=True)]
            device.solve(launch, 1 / (GAMMA * dt), 1e-2)
        return device

    own, sim = timed(ours)
    seconds, device = timed(theirs)
    expected = choice.backend.download(sim.concentration[1]).ravel("F")
    return own, seconds, float(abs(device.c[1] - expected).max() / expected.max())


def steady_in_devsim(choice: BackendChoice, size: int) -> Comparison:
    case = workload_case("nanopore", size)
    given = voxels(case)

    def ours() -> float:
        solution = SteadyState(case, choice)
        solution.solve()
        return solution.current["x_low"]

    own, expected = timed(ours)
    with contextlib.redirect_stdout(io.StringIO()):
        from bench import devsim_device

        devsim_device.set_up(given)
        seconds, found = timed(lambda: devsim_device.solve(given))
    return own, seconds, abs(found * given.model.measure("current").factor / expected - 1)


JOBS = {
    "curve": ("nanopore I-V curve, FiPy", curve_in_fipy, 16, 1e-5),
    "charging": ("electrode charging, FiPy", charging_in_fipy, 24, 1e-3),
    "steady": ("nanopore steady state, DEVSIM", steady_in_devsim, 20, 0.02),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--job", nargs="+", default=list(JOBS), choices=list(JOBS))
    parser.add_argument("--size", type=int, help="cells along x")
    parser.add_argument("--backend", default="cpu")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pnp.PnpWarning)
    choice = choose_backend(options.backend)
    rows = [["job", "cells along x", "gpu-pnp, s", "peer, s", "faster by", "difference"]]
    for name, compare, size, allowed in (JOBS[job] for job in options.job):
        ours, theirs, gap = compare(choice, options.size or size)
        if not gap < allowed:
            raise SystemExit(f"{name}: the answers differ by {gap:.1e}")
        seconds = f"{ours:.2f}", f"{theirs:.1f}"
        rows.append(
            [name, str(options.size or size), *seconds, f"{theirs / ours:.0f}x", f"{gap:.0e}"]
        )
    print_table(rows)


if __name__ == "__main__":
    main()
