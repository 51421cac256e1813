"""The time to a charged cone's current within 1% at both biases, beside DEVSIM.

python -m bench.cone

Each solver is timed, set-up included, on the smallest of a family of graded grids that keeps it
within 1%. DEVSIM needs a BLAS library (Debian: libopenblas-dev).
"""

import contextlib
import io
import math
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial

import gpu_pnp as pnp
from gpu_pnp.cli.console import print_table
from gpu_pnp.simulation.stationary import SteadyState

TRUE_CURRENTS = {250.0: 0.4473e-9, -250.0: -0.6778e-9}  # by bias in mV
_FINEST = (0.4, 0.28, 0.2, 0.14)
_GROWTHS = (1.14, 1.1, 1.07, 1.05)
_REPEATS = 3

Solver = Callable[[float, float], tuple[list[float], int]]


def cone(bias: float, finest: float, growth: float) -> pnp.Case:
    bath = {"K": 50, "Cl": 50}
    return pnp.Case(
        units={"length": "nm", "time": "ns", "concentration": "mM", "potential": "mV"},
        parameters={"wall": "3 + 7*x/40"},
        grid={
            "axisymmetric": True,
            "size": [120, 40],
            "origin": [-40, 0],
            "x": {"finest": finest, "at": [0, 40], "growth": growth},
            "r": {"finest": finest, "at": [[3, 10]], "growth": growth},
        },
        medium={"temperature": "298.15 K", "relative_permittivity": 80},
        solid={
            "name": "membrane",
            "region": "0 < x < 40 & r > wall",
            "relative_permittivity": 2,
            "surface_charge": {"formula": "-50 * (r < wall + 0.01)", "unit": "mC/m^2"},
        },
        species=[
            {"name": name, "valence": valence, "diffusivity": "2e-9 m^2/s", "initial": 50}
            for name, valence in (("K", 1), ("Cl", -1))
        ],
        boundary={
            "x_low": {"potential": bias, "concentration": bath},
            "x_high": {"potential": 0, "concentration": bath},
        },
    )


def _ours(finest: float, growth: float) -> tuple[list[float], int]:
    found = []
    for bias in TRUE_CURRENTS:
        steady = SteadyState(cone(bias, finest, growth), "cpu")
        steady.solve()
        found.append(steady.current["x_low"])
    return found, math.prod(steady.problem.mesh.cells)


def _devsim(finest: float, growth: float) -> tuple[list[float], int]:
    with contextlib.redirect_stdout(io.StringIO()):
        from bench import devsim_cone

        return devsim_cone.currents(finest, growth, list(TRUE_CURRENTS))


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _smallest_adequate(solver: Solver) -> tuple[Callable[[], object], int, float]:
    """That solve, its cells or nodes, and its error."""
    adequate = []
    for finest in _FINEST:
        for growth in _GROWTHS:
            solve = partial(solver, finest, growth)
            currents, size = solve()
            pairs = zip(currents, TRUE_CURRENTS.values(), strict=True)
            error = max(abs(found / true - 1) for found, true in pairs)
            if error <= 0.01:
                adequate.append((solve, size, error))
                break
    if not adequate:
        raise SystemExit(f"The finest grid is still {error:.1%} off.")
    return min(adequate, key=lambda each: each[1])


def main() -> None:
    warnings.simplefilter("ignore", pnp.PnpWarning)
    chosen = {"gpu-pnp": _smallest_adequate(_ours), "DEVSIM": _smallest_adequate(_devsim)}
    rounds = [[_seconds(solve) for solve, *_ in chosen.values()] for _ in range(_REPEATS)]
    rows = [["solver", "cells or nodes", "error", "seconds"]]
    for (name, (_, size, error)), *seconds in zip(chosen.items(), *rounds, strict=True):
        rows.append([name, str(size), f"{error:.2%}", f"{statistics.median(seconds):.2f}"])
    print_table(rows)
    took = _seconds(lambda: [pnp.converge(cone(bias, 0.25, 1.15)) for bias in TRUE_CURRENTS])
    print(f"`converge`, which is not told the answer, takes {took:.1f} s for its error bars of 1%.")


if __name__ == "__main__":
    main()
