"""The unknowns at one time."""

from gpu_pnp.backends.base import Array, Spread
from gpu_pnp.parallel.domain import Domain


class State:
    def __init__(self, domain: Domain, species: int, crowded: bool) -> None:
        self._domain = domain
        self.densities = [domain.field() for _ in range(species)]
        self.potential = domain.field()
        self.crowding: Spread = domain.field() if crowded else 0.0  # -ln(1 - sum volume c)

    @property
    def potentials(self) -> list[Array]:
        """The fields that act through an exponential."""
        return [self.potential] + ([] if isinstance(self.crowding, float) else [self.crowding])

    @property
    def fields(self) -> list[Array]:
        return [*self.densities, *self.potentials]

    def copy_from(self, other: "State") -> None:
        for mine, theirs in zip(self.fields, other.fields, strict=True):
            mine[...] = theirs

    def extrapolate(self, now: "State", before: "State", reach: float) -> None:
        """A starting guess: `now`, with its potentials moved on by reach (now - before).

        Densities are not extrapolated, since they can change by orders of magnitude.
        """
        for mine, new in zip(self.densities, now.densities, strict=True):
            mine[...] = new
        for mine, new, old in zip(self.potentials, now.potentials, before.potentials, strict=True):
            self._domain.combine(mine, (1 + reach, new), (-reach, old if reach else 0.0))
