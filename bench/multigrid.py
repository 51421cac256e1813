"""Iterations of multigrid-preconditioned CG to 1e-8, against grid size.

python -m bench.multigrid --size 64 128 192
"""

import argparse
from dataclasses import replace

import numpy as np

import gpu_pnp as pnp
from gpu_pnp.backends.selection import choose_backend
from gpu_pnp.case.definition import build_model
from gpu_pnp.cli.console import print_table
from gpu_pnp.equations.initial import initial_densities
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions
from gpu_pnp.equations.transport import Guess
from gpu_pnp.parallel.communicator import Communicator
from gpu_pnp.tools.workloads import workload_case


def sphere_pack(n: int) -> pnp.Case:
    """The nanopore's baths round 60 random overlapping spheres, which fill about half the box."""
    centres = np.random.default_rng(7).uniform([0, -12, -12], [32, 12, 12], (60, 3))
    solid = " | ".join(f"(x - {a})^2 + (y - {b})^2 + (z - {c})^2 < 16" for a, b, c in centres)
    medium = {"solid": solid, "relative_permittivity": f"where({solid}, 2, 80)", "fixed_charge": 0}
    return workload_case("nanopore", n).updated({f"medium.{k}": v for k, v in medium.items()})


def stretched_pore(ratio: float) -> pnp.Case:
    """A smooth charged pore, in baths whose cells grow to `ratio` times its own."""
    half, fine = 2.17 * ratio, {"finest": 0.5, "growth": 1.3}
    across = fine | {"at": [[-6, 6]]}
    grid = {
        "size": 2 * half,
        "origin": -half,
        "x": fine | {"at": [6, 26]},
        "y": across,
        "z": across,
    }
    membrane = {"name": "membrane", "region": "6 < x < 26 & hypot(y, z) > 1.5 + 0.2*(x - 6)"}
    membrane |= {"relative_permittivity": "2", "surface_charge": "-1 mC/m^2"}
    medium = {"temperature": "298.15 K", "relative_permittivity": 80}
    return workload_case("nanopore", 2).updated({"grid": grid, "medium": medium, "solid": membrane})


def iterations(case: pnp.Case, backend: str) -> list[int]:
    """From a guess of zero: Poisson, and a transport step of 1 ns and of 1 ms."""
    model = build_model(case.updated({"solver.rtol": 1e-8, "solver.preconditioner": "multigrid"}))
    problem = Problem(model, choose_backend(backend).backend, Communicator())
    start, state, zero = (
        initial_densities(problem),
        initial_densities(problem),
        problem.domain.field(),
    )
    counts = [problem.electrostatics.solve(state, Conditions(0.0), zero)]
    criterion = replace(problem.criterion, tightest_reduction=1e-8, loosest_reduction=1e-8)
    for dt in (1.0, 1e6):
        arguments = state, Conditions(0.0, dt, start), Guess(zero, zero), criterion
        counts.append(problem.transport.advance(problem.species[0], *arguments).iterations)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, nargs="+", default=[64, 97, 128, 192])
    parser.add_argument("--backend", default="cpu")
    options = parser.parse_args()
    rows: list[list[object]] = [
        ["geometry", "cells", "Poisson", "transport, 1 ns", "transport, 1 ms"]
    ]
    for name, make in (
        ("sphere pack", sphere_pack),
        ("nanopore", lambda n: workload_case("nanopore", n)),
    ):
        rows += [[name, f"{n}^3", *iterations(make(n), options.backend)] for n in options.size]
    for ratio in (20, 1000):
        rows.append(
            [f"stretched by {ratio}", "", *iterations(stretched_pore(ratio), options.backend)]
        )
    print_table(rows)


if __name__ == "__main__":
    main()
