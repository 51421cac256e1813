"""Whole `gpu-pnp run` processes on charges3d, saving included: peak memory, and MPI.

python -m bench.processes memory --size 256 384
python -m bench.processes mpi --size 192
"""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from gpu_pnp.cli.console import print_table
from gpu_pnp.examples import example_text

_REPORTING_PEAK = """
import atexit, resource, sys
from gpu_pnp.cli.app import main
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
atexit.register(lambda: sys.stderr.write(f"peak {peak()}\\n"))
main()
"""


def run(size: int, steps: int, ranks: int = 1, threads: int | None = None) -> tuple[float, int]:
    """Cell-steps a second, and the largest rank's peak resident bytes."""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "case.toml").write_text(example_text("charges3d"))
        settings = (
            f"grid.cells={[size] * 3}",
            f"time.dt={0.1 / size}",
            f"time.end={steps / 10 / size}",
        )
        command = [sys.executable, "-c", _REPORTING_PEAK, "run", "case.toml", "-o", "out.zarr"]
        command += ["--backend=cpu", "--json", *(f"--set={setting}" for setting in settings)]
        launcher = ["mpiexec", "-n", str(ranks)] * (ranks > 1)
        environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
        done = subprocess.run(
            launcher + command, cwd=folder, env=environment, capture_output=True, text=True
        )
    if done.returncode:
        raise SystemExit(done.stderr)
    peak = max(map(int, re.findall(r"peak (\d+)", done.stderr)))
    return json.loads(done.stdout)["cell_steps_per_second"], peak


def memory(sizes: list[int]) -> None:
    rows = [["cells", "peak GB", "bytes a cell"]]
    for size in sizes:
        _, peak = run(size, steps=3)
        rows.append([f"{size}^3", f"{peak / 1e9:.2f}", f"{peak / size**3:.0f}"])
    print_table(rows)


def mpi(sizes: list[int]) -> None:
    rows = [["cells", "ranks x threads", "M cell-steps/s", "speed", "peak MB a rank", "memory"]]
    for size in sizes:
        pairs = [(run(size, 12, 1, 2), run(size, 12, 2, 1)) for _ in range(3)]
        rates = [statistics.median(pair[side][0] for pair in pairs) for side in (0, 1)]
        peaks = [max(pair[side][1] for pair in pairs) for side in (0, 1)]
        for name, rate, peak in zip(("1 x 2", "2 x 1"), rates, peaks, strict=True):
            speed = f"{rate / 1e6:.2f}", f"{rate / rates[0]:.0%}"
            rows.append([f"{size}^3", name, *speed, f"{peak / 1e6:.0f}", f"{peak / peaks[0]:.1%}"])
    print_table(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["memory", "mpi"])
    parser.add_argument("--size", type=int, nargs="+", required=True)
    options = parser.parse_args()
    (memory if options.what == "memory" else mpi)(options.size)
