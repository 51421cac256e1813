"""What a step at a given current costs, beside the same steps at the potentials that it produced.

python -m bench.given_current
"""

import statistics
import time
import tomllib
import warnings

import gpu_pnp as pnp
from gpu_pnp.examples import example_text
from gpu_pnp.tools.workloads import workload_case

_REPEATS = 7


def _march(case: pnp.Case) -> tuple[float, float, list[list[float]]]:
    """Returns the seconds and iterations of a mean step, and the potential after each."""
    sim, iterations, points = pnp.Simulation(case, "cpu"), 0, [[0.0, 0.0]]
    started = time.perf_counter()
    while not sim.finished:
        sim.step()
        iterations += sim.iterations
        points.append([sim.time, sim.terminal_potential["x_low"]])
    return (time.perf_counter() - started) / sim.steps, iterations / sim.steps, points


def _cases() -> dict[str, pnp.Case]:
    def driven(case: pnp.Case, current: str) -> pnp.Case:
        return case.updated({"boundary.x_low.potential": None, "boundary.x_low.current": current})

    couple = pnp.Case(**tomllib.loads(example_text("voltammetry")))
    couple = couple.updated({"species.R.initial": 1, "boundary.x_high.concentration.R": 1})
    couple = driven(couple.updated({"reaction.couple.formal_potential": 0}), "-1 A/m^2")
    pore, found = driven(workload_case("nanopore", 32), "0.3 nA"), {}
    for name, case, end in (("redox couple, 1D", couple, 2.0), ("nanopore, 32³", pore, 5.0)):
        for scheme in ("implicit", "second-order"):
            steps = {"end": end, "dt": end / 20, "scheme": scheme}
            found[f"{name}, {scheme}"] = case.updated({"time": steps})
    found["redox couple, 1D, automatic"] = couple.updated({"time": {"end": 2, "tolerance": 0.01}})
    found["nanopore, 32³, semi-implicit"] = pore.updated({"time": {"end": 0.5, "dt": 0.01}})
    return found


def main() -> None:
    warnings.simplefilter("ignore", pnp.PnpWarning)  # The pore's grid is coarse.
    for name, case in _cases().items():
        _, iterations, points = _march(case)
        changes = {"boundary.x_low.current": None, "boundary.x_low.potential": {"points": points}}
        held = case.updated(changes)
        ratios = [_march(case)[0] / _march(held)[0] for _ in range(_REPEATS)]
        print(
            f"{name}: {statistics.median(ratios):.2f} times the time, and "
            f"{iterations / _march(held)[1]:.2f} times the iterations."
        )


if __name__ == "__main__":
    main()
