"""charges3d beside FiPy and SciPy: the same steps, the same tolerance, in one run.

python -m bench.peers --size 96 128
"""

import argparse
import gc
import statistics
import time
from collections.abc import Callable
from functools import partial

from bench.peer_solvers import PEERS, Field, Peer
from gpu_pnp.cli.console import print_table
from gpu_pnp.simulation.transient import Transient
from gpu_pnp.tools.workloads import workload_case

_AGREEMENT = 1e-7


class Ours:
    def __init__(self, backend: str, n: int) -> None:
        self._sim = Transient(workload_case("charges3d", n), backend)
        self._backend = self._sim.choice.backend

    def step(self) -> None:
        self._sim.step()
        self._backend.synchronize()

    def cation(self) -> Field:
        return self._backend.download(self._sim.concentration[0])


def rate(make: Callable[[int], Peer], n: int, steps: int) -> tuple[float, Field]:
    """Cell-steps a second after set-up and a first step, and the cation field reached."""
    gc.collect()
    solver = make(n)
    solver.step()
    started = time.perf_counter()
    for _ in range(steps):
        solver.step()
    return n**3 * steps / (time.perf_counter() - started), solver.cation()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, nargs="+", default=[96, 128])
    parser.add_argument("--steps", type=int, default=3)
    parser.add_argument("--backend", default="cpu")
    parser.add_argument("--peer", nargs="+", default=["SciPy", "FiPy"], choices=list(PEERS))
    options = parser.parse_args()
    rows = [["cells", "solver", "M cell-steps/s", "gpu-pnp is faster by", "largest difference"]]
    for n in options.size:
        runs = [rate(partial(Ours, options.backend), n, options.steps) for _ in range(3)]
        ours, reference = statistics.median(speed for speed, _ in runs), runs[0][1]
        rows.append([f"{n}^3", f"gpu-pnp, {options.backend}", f"{ours / 1e6:.3g}", "", ""])
        others = {"gpu-pnp, numpy": partial(Ours, "numpy")} | {k: PEERS[k] for k in options.peer}
        for name, make in others.items():
            speed, cation = rate(make, n, options.steps)
            gap = abs(cation - reference).max()
            if not gap < _AGREEMENT:
                raise SystemExit(f"{name} differs from gpu-pnp by {gap:.1e} at {n}^3")
            rows.append(["", name, f"{speed / 1e6:.3g}", f"{ours / speed:.1f}x", f"{gap:.0e}"])
    print_table(rows)


if __name__ == "__main__":
    main()
