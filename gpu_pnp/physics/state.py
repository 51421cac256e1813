"""The unknowns at one time."""

from collections.abc import Sequence

from gpu_pnp.backends.base import Array, FieldOrConstant
from gpu_pnp.grid.domain import Domain


class State:
    """c for each species, psi and, with ion volumes, the crowding."""

    def __init__(self, domain: Domain, species: int, crowded: bool) -> None:
        self._domain = domain
        self.densities = [domain.field() for _ in range(species)]
        self.potential = domain.field()
        self.crowding: FieldOrConstant = domain.field() if crowded else 0.0  # -ln(1 - sum volume c)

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

    def extrapolate(
        self, now: Sequence[Array], before: Sequence[Array], extrapolation: float
    ) -> None:
        """A guess from two states' fields: now + extrapolation (now - before), in the potentials.

        Densities are not extrapolated, since they can change by orders of magnitude.
        """
        count = len(self.densities)
        for mine, new in zip(self.densities, now[:count], strict=True):
            mine[...] = new
        for mine, new, old in zip(self.potentials, now[count:], before[count:], strict=True):
            self._domain.combine(
                mine, (1 + extrapolation, new), (-extrapolation, old if extrapolation else 0.0)
            )
