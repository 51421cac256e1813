"""What the account in `flows.py` asks of anything that makes or takes ions."""

from collections.abc import Mapping

from gpu_pnp.backends.base import Array
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.vector import Vector
from gpu_pnp.grid.domain import Call


class FlowTerm:
    """A reservoir, a given flux or a reaction. Its amounts are per step, in unit volumes."""

    slot: int  # its terminal's place among the model's
    gains: Mapping[int, int]  # what one unit of it makes of each species
    reaction: int | None = None
    has_slopes = False
    gross_total = 1  # which of its kernel's totals is the sum of the two opposing flows

    def load(self, state: State, at: Conditions) -> float:
        """Fills the arrays that its call reads. Returns dt if the call holds that, and else 0."""
        return at.dt

    def evaluating(self, state: State, at: Conditions) -> Call:
        """Returns the call that finds it and its derivatives. The first total is its net amount."""
        raise NotImplementedError

    def changing(self, change: Vector, scratch: Array) -> Call:
        """If it `has_slopes`, returns the call whose first total is the change of that amount."""
        raise NotImplementedError
