"""How often the error bar of `converge` holds the truth, over random pores.

The truth is the estimate from a grid whose cells lie differently, refined further.

python -m bench.error_bars --count 40
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np

import gpu_pnp as pnp
from gpu_pnp.cli.console import print_table


class Outcome(NamedTuple):
    """Shares of the true current."""

    error: float
    finest_error: float
    bar: float
    truth_bar: float
    grids: int


def random_pore(seed: int, fineness: float) -> pnp.Case:
    random = np.random.default_rng(seed)
    tip, length = random.uniform(1.5, 5), random.uniform(5, 40)
    base, level = tip * random.uniform(1, 3), 10 ** random.uniform(0.7, 2.5)
    valence, charge = int(random.choice([1, 1, 2])), random.uniform(-60, 30)
    wall = random.choice(["u", "u^2", "(2*u - 1)^2", "1 - (2*u - 1)^2"])
    pattern = random.choice(["1", "(r < wall + 0.01)", "sign(u - 0.5) * (r < wall + 0.01)"])
    finest = fineness * random.uniform(0.3, 0.7)
    # One pore in three leaves its far mouth to fall within a cell.
    places = [0, length / 2, length * (1.013 if seed % 3 == 0 and fineness == 1 else 1)]
    bath = {"plus": level / valence, "minus": level}
    growth = 1 + 0.25 * fineness
    return pnp.Case(
        units={"length": "nm", "time": "ns", "concentration": "mM", "potential": "mV"},
        parameters={"u": f"x / {length}", "wall": f"{tip} + {base - tip} * ({wall})"},
        grid={
            "axisymmetric": True,
            "size": [length + 80, 40],
            "origin": [-40, 0],
            "x": {"finest": finest, "at": places, "growth": growth},
            "r": {"finest": finest, "at": [[tip, base]], "growth": growth},
        },
        medium={"temperature": "298.15 K", "relative_permittivity": 80},
        solid={
            "name": "membrane",
            "region": f"0 < x < {length} & r > wall",
            "relative_permittivity": random.choice([2, 4, 7.5]),
            "surface_charge": {"formula": f"{charge} * {pattern}", "unit": "mC/m^2"},
        },
        species=[
            {"name": name, "valence": q, "initial": bath[name], "diffusivity": f"{speed} nm^2/ns"}
            for name, q, speed in (("plus", valence, random.uniform(0.7, 2)), ("minus", -1, 2))
        ],
        boundary={
            "x_low": {
                "potential": random.choice([-1, 1]) * random.uniform(30, 400),
                "concentration": bath,
            },
            "x_high": {"potential": 0, "concentration": bath},
        },
    )


def trial(seed: int, accuracy: float = 0.01) -> Outcome:
    found = pnp.converge(random_pore(seed, 1), accuracy=accuracy).sel(terminal="x_low")
    finer = random_pore(seed, 0.7).updated({"grid.refine": max(int(found["grid"][-1]) // 2, 2)})
    truth = pnp.converge(finer, accuracy=0.3).sel(terminal="x_low")
    current = truth["current_estimate"].item()
    return Outcome(
        found["current_estimate"].item() / current - 1,
        found["current"].item() / current - 1,
        abs(found["current_error"].item() / current),
        abs(truth["current_error"].item() / current),
        found.sizes["grid"],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0, help="of the first pore")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pnp.PnpWarning)
    outcomes = []
    print_table([["seed", *Outcome._fields]])
    for seed in range(options.seed, options.seed + options.count):
        outcomes.append(trial(seed))
        print(
            seed, *(f"{share:+.3%}" for share in outcomes[-1][:-1]), outcomes[-1].grids, flush=True
        )
    held = sum(abs(each.error) <= each.bar for each in outcomes)
    print(f"The bar holds the truth for {held} of {len(outcomes)} pores.")


if __name__ == "__main__":
    main()
