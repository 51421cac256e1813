"""What a spectrum of a scan costs, as a porous electrode, against a steady salt through it.

python -m bench.spectrum electrode.tiff --size 128 --frequencies 1:1e6:30
"""

import argparse
import time
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

import gpu_pnp as pnp
from bench.scan import salt_case, timed_solve
from gpu_pnp.cli.console import print_table

_SEPARATOR = 8  # voxels of free salt, before the reservoir


def _electrode(solid: NDArray[Any], dtype: str) -> pnp.Case:
    metal = solid.copy()
    metal[0], metal[-_SEPARATOR:] = True, False
    carbon = {"name": "carbon", "region": metal, "potential": 0, "capacitance": "10 uF/cm^2"}
    return salt_case(solid, {"Li": 1, "PF6": -1}).updated(
        {"medium.solid": None, "boundary.x_low": {}, "solver.dtype": dtype, "electrode": [carbon]}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", help="a TIFF stack whose lowest value is the pore space")
    parser.add_argument("--size", type=int, default=128, help="of the corner to take")
    parser.add_argument("--frequencies", default="1:1e6:30")
    parser.add_argument("--dtype", default="float64")
    options = parser.parse_args()
    voxels = tifffile.imread(options.scan)[(slice(options.size),) * 3]
    solid = voxels != voxels.min()
    steady_seconds = timed_solve(salt_case(solid, {"Li": 1, "PF6": -1}))[0]
    started = time.perf_counter()
    case = _electrode(solid, options.dtype)
    found = pnp.impedance(case, "carbon", options.frequencies, backend="cpu")
    took = time.perf_counter() - started
    columns = found.frequency, np.real(found.impedance), np.imag(found.impedance)
    rows = zip(*(each.values for each in (*columns, found.frequency_iterations)), strict=True)
    print_table([["Hz", "Re Z", "Im Z", "cycles"], *([f"{x:.6g}" for x in row] for row in rows)])
    each = took / found.frequency.size
    print(
        f"{took:.0f} s in all, or {each:.1f} s a frequency: {each / steady_seconds:.2f} times a "
        f"steady salt's {steady_seconds:.1f} s."
    )


if __name__ == "__main__":
    main()
