"""What a salt through a scan costs, against a neutral tracer and against no sealed pores.

python -m bench.scan electrode.tiff --size 128
python -m bench.scan electrode.tiff --size 192 --memory
"""

import argparse
import resource
import time
import tracemalloc
import warnings
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from scipy import ndimage

import gpu_pnp as pnp
from gpu_pnp.simulation.stationary import SteadyState

_VOXEL = 0.4  # in um


def salt_case(solid: NDArray[Any], valences: dict[str, int]) -> pnp.Case:
    """1 M at 10 mV. Without a charge, 1 M against none."""
    is_salt, bath = any(valences.values()), dict.fromkeys(valences, 1000)
    return pnp.Case(
        units={"length": "um", "time": "s", "concentration": "mM", "potential": "mV"},
        grid={"cells": solid.shape, "size": [_VOXEL * count for count in solid.shape]},
        medium={"temperature": "298.15 K", "relative_permittivity": 20, "solid": solid},
        species=[
            {"name": name, "valence": valence, "diffusivity": f"{2 + n}e-10 m^2/s", "initial": 1000}
            for n, (name, valence) in enumerate(valences.items())
        ],
        boundary={
            "x_low": {"potential": 10 * is_salt, "concentration": bath},
            "x_high": {"potential": 0, "concentration": dict.fromkeys(bath, 1000 * is_salt)},
            "y_low": {},
            "z_low": {},
        },
    )


def timed_solve(case: pnp.Case) -> tuple[float, SteadyState]:
    started = time.perf_counter()
    steady = SteadyState(case, "cpu")
    steady.solve()
    return time.perf_counter() - started, steady


def _report_memory(case: pnp.Case, cells: int) -> None:
    tracemalloc.start()  # it sees every NumPy array, but not what was imported before
    iterations = timed_solve(case)[1].report.iterations
    held = tracemalloc.get_traced_memory()[1]
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(
        f"{iterations} iterations. Bytes a cell at the peak: {held / cells:.0f} in the solve, "
        f"and {process / cells:.0f} in the whole process."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", help="a TIFF stack whose lowest value is the pore space")
    parser.add_argument("--size", type=int, default=128, help="of the corner to take")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--memory", action="store_true", help="measure that alone")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pnp.PnpWarning)  # a voxel is thousands of Debye lengths
    voxels = tifffile.imread(options.scan)[(slice(options.size),) * 3]
    solid = voxels != voxels.min()
    salt = {"Li": 1, "PF6": -1}
    if options.memory:
        _report_memory(salt_case(solid, salt), solid.size)
        return
    labels, count = ndimage.label(~solid)
    filled = solid | ~np.isin(labels, labels[[0, -1]])
    cases = {"salt": salt_case(solid, salt), "filled": salt_case(filled, salt)}
    cases["tracer"] = salt_case(solid, {"tracer": 0})
    seconds: dict[str, list[float]] = {name: [] for name in cases}
    for _ in range(options.repeats):
        for name, case in cases.items():
            took, steady = timed_solve(case)
            seconds[name].append(took)
            current = steady.current["x_low"]
            print(f"{name}: {took:.1f} s, {steady.report.iterations} iterations, {current:.6g} A")
            del steady
    salted, without, tracer = (float(np.median(each)) for each in seconds.values())
    print(
        f"With its {count} pores the salt takes {salted:.1f} s: {salted / tracer:.1f} times the "
        f"tracer's time, and {salted / without:.2f} times that with the sealed ones filled."
    )


if __name__ == "__main__":
    main()
