"""The one test of convergence. An answer is accepted on its residuals, never on a step's size."""

import math
from typing import NamedTuple

from gpu_pnp.errors import Breakdown


class Patience(NamedTuple):
    """When an iteration is given up."""

    most: int = 40  # iterations in all
    stalled: int = 8  # iterations in a row that neither halve the error nor take a long step
    strayed: float = math.inf  # iterations that end with a larger error than the first
    is_hasty: bool = False  # Whether the caller has a better remedy than another linear solver.


class ConvergenceTest:
    """Follows the errors of one iteration. They are in kT, or relative to a signal of 1 kT."""

    def __init__(self, name: str, patience: Patience) -> None:
        self._name, self._patience = name, patience
        self.error = self.best = self._first = math.inf
        self.iterations = self.stalled = self._strayed = 0

    def is_improving(self, error: float) -> bool:
        return error < self.best / 2

    def accepts(self, error: float, aim: float, excess: float) -> bool:
        """`excess` is the error of the flows or currents, over what is allowed for them."""
        self.error, self.iterations = error, self.iterations + 1
        return error <= aim and excess <= 1

    def require_progress(self, step: float = 0.0) -> None:
        """Raises a `Breakdown` if going on is not worth it. `step` is the last step's size."""
        error, patience = self.error, self._patience
        self._first = error if self.iterations == 1 else self._first
        self._strayed += error > max(self._first, 1.0)
        if self.is_improving(error) or step > 1:
            self.best, self.stalled = error, 0
        else:
            self.stalled += 1
        if self.stalled > patience.stalled or self._strayed >= patience.strayed:
            raise Breakdown(f"{self._name} stalled at errors of {self.best:.1e} kT.")
        if self.iterations >= patience.most:
            raise Breakdown(
                f"{self._name} still had errors of {error:.1e} kT after {patience.most} iterations."
            )
