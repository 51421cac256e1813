"""Times the small jobs of `small_cases`, beside PyBaMM and cvsim or beside an earlier commit.

python -m bench.small [--jobs voltammetry ...] [--peers] [--commit 02c6186]

The peers solve diffusion alone. gpu-pnp also solves for the salt, the potential and the layer.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from bench import small_cases
from bench.release import checked_out
from bench.small_cases import FARADAY, JOBS, THERMAL, Floats, exact_voltammogram


def _in_tree(tree: Path, *job: str) -> dict[str, float]:
    command, environment = [sys.executable, small_cases.__file__, *job], {"PYTHONPATH": str(tree)}
    return dict(json.loads(subprocess.check_output(command, env=os.environ | environment)))


def _with_cvsim() -> tuple[Floats, Floats]:
    from cvsim.mechanisms import E_q

    radius = 1.5  # in mm
    couple = E_q(0, -0.6, -0.3, 0.1, 1, 1e-5, 1e-5, 0.5, 0.01, 1, radius, 298.15)
    _, current = couple.simulate()
    current = current / (np.pi * (radius / 1000) ** 2)
    current *= -np.sign(current[len(current) // 4])  # A reduction is negative here.
    return np.linspace(0.01, 0.01 * len(current), len(current)), current


def _with_pybamm() -> tuple[Floats, Floats]:
    """On the example's own cells, in um. Building the model is timed too, as it is for gpu-pnp."""
    import pybamm

    model, speed, rate = pybamm.BaseModel(), 1e3, pybamm.Variable("rate")
    x = pybamm.SpatialVariable("x", domain="fluid", coord_sys="cartesian")
    oxidised, reduced = (pybamm.Variable(name, domain="fluid") for name in "OR")
    driving = (0.3 - 0.1 * (6 - abs(pybamm.t - 6))) / THERMAL
    forward = pybamm.exp(-driving / 2) * pybamm.boundary_value(oxidised, "left")
    backward = pybamm.exp(driving / 2) * pybamm.boundary_value(reduced, "left")
    model.rhs = {c: pybamm.div(speed * pybamm.grad(c)) for c in (oxidised, reduced)}
    model.algebraic = {rate: rate - 100 * (forward - backward)}
    model.boundary_conditions = {
        oxidised: {"left": (rate / speed, "Neumann"), "right": (1, "Dirichlet")},
        reduced: {"left": (-rate / speed, "Neumann"), "right": (0, "Dirichlet")},
    }
    model.initial_conditions, model.variables = {oxidised: 1, reduced: 0, rate: 0}, {"rate": rate}
    edges = np.expm1(np.log(1.06) * np.arange(94))
    cells = pybamm.MeshGenerator(pybamm.UserSupplied1DSubMesh, {"edges": edges / edges[-1] * 720})
    span = {x: {"min": pybamm.Scalar(0), "max": pybamm.Scalar(720)}}
    mesh = pybamm.Mesh({"fluid": span}, {"fluid": cells}, {x: 93})
    pybamm.Discretisation(mesh, {"fluid": pybamm.FiniteVolume()}).process_model(model)
    found = pybamm.IDAKLUSolver(rtol=1e-4, atol=1e-5).solve(model, np.array([0.0, 6, 12]))
    return found.t, -1e-6 * FARADAY * found["rate"].entries


def _time_peer(solve: Callable[[], tuple[Floats, Floats]]) -> tuple[float, float]:
    """Returns its least time, and its largest error over the peak after the first instants."""
    seconds = []
    for _ in range(5):
        started = time.perf_counter()
        times, current = solve()
        seconds.append(time.perf_counter() - started)
    exact = exact_voltammogram()(times)
    return min(seconds), float(abs(current - exact)[times > 0.5].max() / abs(exact).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--peers", action="store_true", help="for the voltammogram")
    parser.add_argument("--tolerance", nargs=1, default=[], help="ours, in place of each job's")
    parser.add_argument("--commit", help="an earlier one to compare with")
    options = parser.parse_args()
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    with checked_out(options.commit) if options.commit else nullcontext() as earlier:
        for job in options.jobs:
            ours = _in_tree(Path(__file__).resolve().parent.parent, job, *options.tolerance)
            print(
                f"{job}: {ours['seconds']:.3g} s, {ours['steps']} steps, error {ours['error']:.3%}"
            )
            others = {}
            if earlier:
                then = _in_tree(earlier, job)
                others[options.commit] = then["seconds"], then["error"]
            if options.peers and job == "voltammetry":
                peers = {"PyBaMM": _with_pybamm, "cvsim": _with_cvsim}
                others |= {f"{name}, diffusion only": _time_peer(f) for name, f in peers.items()}
            for name, (seconds, error) in others.items():
                ratio = seconds / ours["seconds"]
                print(f"  {name}: {seconds:.3g} s, {ratio:.3g} times ours, error {error:.3%}")


if __name__ == "__main__":
    main()
