"""The accuracy test of Ding, Wang and Zhou: a manufactured 2D solution, dt = h^2, to t = 0.1.

accuracy.csv holds the paper's error table as recomputed with an independent sparse solver, with
sources and fixed charge at the new time level.
"""

import csv
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import resources

import numpy as np

from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.case.definition import Case
from gpu_pnp.errors import InputError
from gpu_pnp.simulation.transient import Transient

TOLERANCE = 1e-3
_END = 0.1


@dataclass(frozen=True)
class Row:
    mean: str
    cells: int
    errors: tuple[float, ...]  # largest error in c1, c2 and the potential
    expected: tuple[float, ...]
    orders: tuple[float, ...] | None

    @property
    def deviation(self) -> float:
        return max(abs(a / b - 1) for a, b in zip(self.errors, self.expected, strict=True))


def reference_table() -> dict[tuple[str, int], tuple[float, ...]]:
    text = (resources.files("gpu_pnp.tools") / "accuracy.csv").read_text()
    _, *rows = csv.reader(text.splitlines())
    return {(mean, int(cells)): tuple(map(float, errors)) for mean, cells, *errors in rows}


def manufactured_case(mean: str, cells: int) -> Case:
    """c1 = c2 = 2 + u and psi = u, where u = exp(-t) cos(2 pi x) sin(2 pi y)."""
    u = "(exp(-t)*cos(2*pi*x)*sin(2*pi*y))"
    slope = "4*pi^2*exp(-2*t)*((sin(2*pi*x)*sin(2*pi*y))^2 + (cos(2*pi*x)*cos(2*pi*y))^2)"
    drift = f"({slope} - 8*pi^2*{u}*({u} + 2))"
    return Case(
        grid={"cells": [cells, cells]},
        medium={"kappa": 1, "fixed_charge": f"8*pi^2*{u}"},
        species=[
            {
                "name": name,
                "valence": valence,
                "initial": f"2 + {u}",
                "source": f"(8*pi^2 - 1)*{u} - ({valence})*{drift}",
            }
            for name, valence in (("c1", 1), ("c2", -1))
        ],
        time={"dt": cells**-2, "end": _END},
        solver={"mean": mean},
    )


def measure_errors(mean: str, cells: int, choice: BackendChoice) -> tuple[float, ...]:
    sim = Transient(manufactured_case(mean, cells), choice)
    while not sim.finished:
        sim.step()
    angles = 2 * np.pi * (np.arange(cells) + 0.5) / cells
    exact = math.exp(-_END) * np.outer(np.cos(angles), np.sin(angles))
    fields = (
        *(choice.backend.download(sim.concentration) - 2),
        choice.backend.download(sim.potential),
    )
    return tuple(float(abs(field - exact).max()) for field in fields)


def verify(
    choice: BackendChoice, means: Sequence[str] = (), sizes: Sequence[int] = ()
) -> Iterator[Row]:
    table, last = reference_table(), None
    for column, asked in enumerate(([mean.lower() for mean in means], sizes)):
        known = list(dict.fromkeys(key[column] for key in table))
        if unknown := [item for item in asked if item not in known]:
            raise InputError(f"The table has no {unknown[0]!r}; it has {known}.")
    for (mean, cells), expected in table.items():
        if mean not in [m.lower() for m in means or [mean]] or cells not in (sizes or [cells]):
            continue
        errors, orders = measure_errors(mean, cells, choice), None
        if last is not None and last.mean == mean:
            pairs = zip(last.errors, errors, strict=True)
            orders = tuple(math.log(a / b, cells / last.cells) for a, b in pairs)
        last = Row(mean, cells, errors, expected, orders)
        yield last
