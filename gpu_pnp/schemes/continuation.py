"""Starts each steady solve of a series from the ones before it."""

from gpu_pnp.backends.base import Array
from gpu_pnp.physics.state import State

_MOST_EXTRAPOLATION = 2.0


class Continuation:
    """x(p) = x(p1) + (p - p1) (x(p1) - x(p0)) / (p1 - p0), from the last two solved points."""

    def __init__(self) -> None:
        self.solved: list[tuple[float, list[Array]]] = []  # the last two, newest first

    @property
    def fields(self) -> list[Array]:
        return [field for _, fields in self.solved for field in fields]

    def remember(self, value: float, state: State) -> None:
        self.solved = [(value, state.fields), *self.solved[:1]]

    def guess(self, value: float, state: State) -> bool:
        """Put a guess in `state`, along the secant if the points are close enough."""
        usable = [held for held in self.solved if len(held[1]) == len(state.fields)]
        if not usable:
            return False
        (last, newest), (earlier, older) = usable[0], usable[-1]
        extrapolation = (value - last) / (last - earlier) if last != earlier else 0.0
        state.extrapolate(
            newest, older, extrapolation if abs(extrapolation) <= _MOST_EXTRAPOLATION else 0.0
        )
        return True
