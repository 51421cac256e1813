"""The tortuosity factor of a scan along its first axis, beside TauFactor (pip install taufactor).

python -m bench.tortuosity electrode.tiff --size 128 256
"""

import argparse
import statistics
import time
from functools import partial
from typing import Any

import tifffile
from numpy.typing import NDArray

import gpu_pnp as pnp
from gpu_pnp.cli.console import print_table


def _ours(pores: NDArray[Any], dtype: str) -> float:
    case = pnp.Case(
        grid={"cells": pores.shape, "size": pores.shape},
        medium={"kappa": 1, "solid": ~pores},
        species=[{"name": "tracer", "valence": 0, "initial": 1}],
        boundary={f"{axis}_low": {} for axis in "xyz"},
        solver={"dtype": dtype},
    )
    return float(pnp.effective(case, axis="x", backend="cpu").tortuosity_factor.item())


def _taufactor(pores: NDArray[Any], criterion: float) -> float:
    import taufactor

    solver = taufactor.Solver(pores.astype("uint8"), device="cpu")
    return float(solver.solve(verbose=False, conv_crit=criterion).item())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", help="a TIFF stack whose lowest value is the pore space")
    parser.add_argument("--size", type=int, nargs="+", default=[128], help="of the corner to take")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    voxels = tifffile.imread(options.scan)
    solvers = {
        "gpu-pnp, float64": partial(_ours, dtype="float64"),
        "gpu-pnp, float32": partial(_ours, dtype="float32"),
        "TauFactor": partial(_taufactor, criterion=1e-2),
    }
    rows = [["cells", "solver", "factor", "seconds", "times float32's"]]
    for solve in solvers.values():  # compiles and imports
        solve(voxels[:48, :48, :48] == voxels.min())
    for size in options.size:
        pores = voxels[(slice(size),) * 3] == voxels.min()
        factors, seconds = {}, {name: list[float]() for name in solvers}
        for _ in range(options.repeats):
            for name, solve in solvers.items():
                started = time.perf_counter()
                factors[name] = solve(pores)
                seconds[name].append(time.perf_counter() - started)
        base = statistics.median(seconds["gpu-pnp, float32"])
        for name, each in seconds.items():
            took = statistics.median(each)
            timing = f"{took:.2f}", f"{took / base:.1f}"
            rows.append([f"{size}^3", name, f"{factors[name]:.6f}", *timing])
    print_table(rows)


if __name__ == "__main__":
    main()
