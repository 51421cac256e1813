"""What the reactions' constants say together: cycles, and the species' standard potentials."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_pnp.case.model import RateLaw

_NOTABLE = math.log(1.01)
_EXACT = 1e-10


class Equilibria(NamedTuple):
    standard_potentials: tuple[float, ...]  # in a free energy of c (ln c + mu)
    has_detailed_balance: bool  # whether every reaction lowers that energy
    warnings: list[str]


def equilibria(laws: Sequence[RateLaw], species: int) -> Equilibria:
    """The electrons of each terminal count as one more species."""
    basis: list[RateLaw] = []
    metals = sorted({place for law in laws if law.electrons for place in law.places})
    changes, logs = np.zeros((0, species + len(metals))), np.zeros(0)
    is_balanced, warnings = not metals, []
    for law, place in ((each, where) for each in laws for where in each.places or [None]):
        if law.log_equilibrium is None:
            is_balanced = False
            continue
        electrons = (-law.electrons * (metal == place) for metal in metals)
        change = np.array([*(law.changes.get(n, 0) for n in range(species)), *electrons])
        parts = np.linalg.lstsq(changes.T, change, rcond=None)[0]
        if abs(parts @ changes - change).max() > 1e-6:
            basis.append(law)
            changes, logs = np.vstack([changes, change]), np.append(logs, law.log_equilibrium)
            continue
        miss = abs(parts @ logs - law.log_equilibrium)
        is_balanced &= bool(miss <= _EXACT)
        if miss > _NOTABLE:
            others = [each.name for each, n in zip(basis, parts, strict=True) if abs(n) > 1e-6]
            warnings.append(
                f"The reactions {', '.join(map(repr, others))} and {law.name!r} form a cycle whose "
                f"constants miss detailed balance by a factor of {math.exp(min(miss, 700)):.4g}, "
                "so it will turn for ever. Check their equilibrium constants."
            )
    plain = ~changes[:, species:].any(axis=1)
    made = changes[plain, :species]
    potentials = np.linalg.lstsq(made, -logs[plain] - made.sum(axis=1), rcond=None)[0]
    unique = list(dict.fromkeys(warnings))
    return Equilibria(tuple(potentials.tolist()) if laws else (), is_balanced, unique)
