"""What a sweep of pH costs in the silica pore, beside the same pore at given charges.

python -m bench.charge_regulation
"""

import statistics
import time
import tomllib
from typing import Any

import numpy as np
import xarray as xr

import gpu_pnp as pnp
from gpu_pnp.examples import example_text

_REPEATS = 3
_PH = np.linspace(3, 10, 15)


def _timed(case: pnp.Case, vary: dict[str, Any]) -> tuple[float, xr.Dataset]:
    started = time.perf_counter()
    found = pnp.sweep(case, vary, backend="cpu")
    return time.perf_counter() - started, found


def main() -> None:
    case = pnp.Case(**tomllib.loads(example_text("silica_nanopore")))
    regulated = {"parameters.pH": _PH}
    _, found = _timed(case, regulated)
    amounts = found.surface_amount
    share = amounts.sel(surface_species="SiO") / amounts.sum("surface_species")
    charges = [f"{-8 * each:.6g} /nm^2" for each in share.values]
    changes = {"species": case.species[:3], "reaction": [], "solid.silica.stern_length": 0}
    plain = case.updated(changes | {"solid.silica.surface_charge": charges[0]})
    given = regulated | {"solid.silica.surface_charge": charges}
    _, beside = _timed(plain, given)
    ratios = [_timed(case, regulated)[0] / _timed(plain, given)[0] for _ in range(_REPEATS)]
    print(
        f"{int(found.converged.sum())} of {_PH.size} points converged. The sweep took "
        f"{statistics.median(ratios):.2f} times the time of one at the same mean charges, and "
        f"{float(found.iterations.sum() / beside.iterations.sum()):.2f} times the iterations."
    )


if __name__ == "__main__":
    main()
