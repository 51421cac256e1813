"""Automatic steps and steady solves against semi-implicit marching, in one run.

python -m bench.long_steps --size 96
"""

import argparse
import time
import warnings

import numpy as np

import gpu_pnp as pnp
from gpu_pnp.backends.selection import BackendChoice, choose_backend
from gpu_pnp.cli.console import print_table
from gpu_pnp.simulation.stationary import SteadyState
from gpu_pnp.tools.workloads import VOLTAGES, current_voltage_curve, workload_case

_NEAR_THE_LIMIT = 1.8  # relaxation times; the semi-implicit step is unstable past about 2
_CLOSE = 0.01


def charge_wide_cell(choice: BackendChoice) -> None:
    """Blocking plates 10,000 Debye lengths apart, 1 kT/e, for three RC times."""
    case = pnp.Case(
        grid={"cells": [20_000], "size": [1e4]},
        medium={"kappa": 2},
        species=[{"name": name, "valence": q, "initial": 1} for name, q in (("p", 1), ("m", -1))],
        boundary={"x_low": {"potential": 0.5}, "x_high": {"potential": -0.5}},
        time={"end": 15_000},
        output={"every": 1500},
    )

    def curve(changes: dict[str, float]) -> tuple[float, int, list[float]]:
        started, sim, charges = (
            time.perf_counter(),
            pnp.Simulation(case.updated(changes), choice),
            [],
        )
        while not sim.finished:
            sim.step()
            if sim.time % 1500 == 0:
                charges.append(sim.charge["x_low"])
        return time.perf_counter() - started, sim.steps, charges

    _, _, reference = curve({"time.tolerance": 1e-5})
    runs = {
        "automatic, tolerance 0.01": curve({"time.tolerance": 0.01}),
        "automatic, default": curve({}),
        "semi-implicit": curve({"time.dt": 1500 / round(1500 / _NEAR_THE_LIMIT)}),
    }
    rows = [["wide cell", "steps", "seconds", "error in charge", "speed-up"]]
    for name, (seconds, steps, charges) in runs.items():
        error = abs(np.divide(charges, reference) - 1).max()
        ratio = runs["semi-implicit"][0] / seconds
        rows.append([name, str(steps), f"{seconds:.2f}", f"{error:.2%}", f"{ratio:.1f}x"])
    print_table(rows)


def nanopore(choice: BackendChoice, size: int, patience: float) -> None:
    case = workload_case("nanopore", size)
    started = time.perf_counter()
    currents, _ = current_voltage_curve(case, choice)
    print(f"\nI-V curve at {size}^3 in {time.perf_counter() - started:.1f} s")
    print_table(
        [["mV", *(f"{v:g}" for v in VOLTAGES)], ["pA", *(f"{i * 1e12:.0f}" for i in currents)]]
    )
    print(f"rectification {-currents[0] / currents[-1]:.2f}")

    started = time.perf_counter()
    steady = SteadyState(case, choice)
    steady.solve()
    cold, final = time.perf_counter() - started, steady.concentration
    dt = _NEAR_THE_LIMIT * steady.problem.relaxation_time(steady.state, 0.0)
    print(f"\nsteady solve from cold: {cold:.1f} s")

    started, gap = time.perf_counter(), 1.0
    sim = pnp.Simulation(case.updated({"time": {"dt": dt, "end": 1e5 * dt}}), choice)
    while gap > _CLOSE and time.perf_counter() - started < patience * cold:
        for _ in range(10):
            sim.step()
        gap = float((abs(sim.concentration - final) / (final + 1e-30)).max())
    ratio = (time.perf_counter() - started) / cold
    verdict = f"{ratio:.0f}x the cost" if gap <= _CLOSE else f"stopped at {ratio:.0f}x the cost"
    print(f"marching at dt = {dt:.3f} ns: {sim.steps} steps, within {gap:.1%}; {verdict}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=96)
    parser.add_argument("--backend", default="cpu")
    parser.add_argument(
        "--patience", type=float, default=30, help="most marching, in steady solves"
    )
    options = parser.parse_args()
    warnings.simplefilter("always", pnp.PnpWarning)
    warnings.filterwarnings("ignore", ".*round-off floor")
    choice = choose_backend(options.backend)
    charge_wide_cell(choice)
    nanopore(choice, options.size, options.patience)


if __name__ == "__main__":
    main()
