"""charges3d beside the same scheme in JAX: the same steps, the same tolerance, in one run.

python -m bench.peers --size 128 [--peer JAX numpy]
"""

import argparse
import gc
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

from numpy.typing import NDArray

from gpu_pnp.cli.console import print_table
from gpu_pnp.simulation.transient import Transient
from gpu_pnp.tools.workloads import workload_case

_AGREEMENT = 1e-7


Field = NDArray[Any]


class Peer(Protocol):
    def step(self) -> None: ...

    def cation(self) -> Field: ...


class Ours:
    def __init__(self, backend: str, n: int) -> None:
        self._sim = Transient(workload_case("charges3d", n), backend)
        self._backend = self._sim.choice.backend

    def step(self) -> None:
        self._sim.step()
        self._backend.synchronize()

    def cation(self) -> Field:
        return self._backend.download(self._sim.concentration[0])


def _jax(n: int) -> Peer:
    from bench.jax_solver import JaxPeer

    return JaxPeer(n)


_PEERS: dict[str, Callable[[int], Peer]] = {"JAX": _jax, "numpy": partial(Ours, "numpy")}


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
    parser.add_argument("--size", type=int, nargs="+", default=[128])
    parser.add_argument("--steps", type=int, default=4)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--backend", default="cpu")
    parser.add_argument("--peer", nargs="+", default=["JAX"], choices=list(_PEERS))
    options = parser.parse_args()
    rows = [["cells", "solver", "M cell-steps/s", "gpu-pnp is faster by", "largest difference"]]
    for n in options.size:
        makers = {"gpu-pnp": partial(Ours, options.backend)} | {k: _PEERS[k] for k in options.peer}
        rounds = [
            [rate(make, n, options.steps) for make in makers.values()]
            for _ in range(options.repeats)
        ]
        speeds = [
            statistics.median(speed for speed, _ in runs) for runs in zip(*rounds, strict=True)
        ]
        for name, speed, (_, cation) in zip(makers, speeds, rounds[0], strict=True):
            gap = abs(cation - rounds[0][0][1]).max()
            if not gap < _AGREEMENT:
                raise SystemExit(f"{name} differs from gpu-pnp by {gap:.1e} at {n}^3")
            rows.append(
                [f"{n}^3", name, f"{speed / 1e6:.3g}", f"{speeds[0] / speed:.1f}x", f"{gap:.0e}"]
            )
    print_table(rows)


if __name__ == "__main__":
    main()
