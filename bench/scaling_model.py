"""A model of charges3d on many GPUs. Bytes and messages are counted; the machine is assumed.

mpiexec -n 2 python -m bench.scaling_model
"""

import argparse
from collections import Counter
from typing import Any

import gpu_pnp as pnp
from gpu_pnp.backends.selection import BackendChoice, open_backend
from gpu_pnp.cli.console import print_table
from gpu_pnp.parallel.world import world
from gpu_pnp.tools.profiling import Profile
from gpu_pnp.tools.workloads import workload_case

_SIZE, _STEPS = 128, 4
_RUNS = {256: (1, 8, 64), 512: (1, 8, 64), 1024: (8, 64), 2048: (16, 64)}


def count() -> dict[str, float]:
    """Per step, and for bytes per cell of a rank. Iterations hardly change with size."""
    ranks, seen = world(), Counter[str]()

    def watch(name: str) -> None:
        method = getattr(ranks, name)

        def counted(*arguments: Any) -> Any:
            seen[name] += 1
            seen["traded"] += arguments[1].nbytes if name == "all_to_all" else 0
            return method(*arguments)

        setattr(ranks, name, counted)

    for name in ("exchange", "all_to_all", "stack"):
        watch(name)
    profile = Profile(open_backend("cpu", ranks.rank_on_host, ranks.ranks_on_host))
    sim = pnp.Simulation(workload_case("charges3d", _SIZE), BackendChoice(profile.backend, {}))
    sim.step()
    profile.reset()
    seen.clear()
    for _ in range(_STEPS):
        sim.step()
    cell_steps = _SIZE**3 / ranks.size * _STEPS
    return {
        "kernel bytes a cell": sum(cost.bytes for cost in profile.costs.values()) / cell_steps,
        "all-to-all bytes a cell": seen["traded"] / cell_steps,
        "all-to-alls": seen["all_to_all"] / _STEPS,
        "halo exchanges": seen["exchange"] / _STEPS,
        "reductions": seen["stack"] / _STEPS,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory", type=float, default=1.5e12, help="bytes a second in a GPU")
    parser.add_argument("--network", type=float, default=25e9, help="bytes a second out of a GPU")
    parser.add_argument("--latency", type=float, default=1e-5, help="seconds a message")
    machine = parser.parse_args()
    if world().size < 2:
        raise SystemExit("Start this under mpiexec, so that there are messages to count.")
    counts = count()
    if world().rank:
        return
    print_table((name, f"{value:.1f}") for name, value in counts.items())
    kernel, traded, transposes, halos, reductions = counts.values()
    rows = [["MODEL: cells", "GPUs", "memory ms", "network ms", "latency ms", "efficiency"]]
    for n, sizes in _RUNS.items():
        for gpus in sizes:
            cells, several = n**3 / gpus, gpus > 1
            ideal = cells * kernel / machine.memory
            memory = ideal + several * cells * 2 * traded / machine.memory  # packing
            sent = cells * traded * (gpus - 1) / gpus + several * halos * 2 * 8 * n**2
            messages = transposes * (gpus - 1) + 2 * halos + reductions * (gpus - 1).bit_length()
            parts = memory, sent / machine.network, several * messages * machine.latency
            times = (f"{1e3 * part:.1f}" for part in parts)
            rows.append([f"{n}^3", str(gpus), *times, f"{ideal / sum(parts):.0%}"])
    print_table(rows)


if __name__ == "__main__":
    main()
