"""The unknowns at one time."""

from collections.abc import Sequence

from gpu_pnp.backends.base import Array, FieldOrConstant, HostArray
from gpu_pnp.grid.domain import Domain


class State:
    """c for each species, psi and, with ion volumes, the crowding."""

    def __init__(self, domain: Domain, valences: Sequence[float], crowded: bool) -> None:
        self._domain, self._valences = domain, valences
        self.densities = [domain.field() for _ in valences]
        self.potential = domain.field()
        self.crowding: FieldOrConstant = domain.field() if crowded else 0.0  # -ln(1 - sum volume c)
        self.gained: HostArray | None = None  # see `Ledger`; None where nobody kept count
        self.rates: HostArray | float = 0.0  # see `Kinetics.table`; as the last solve left them
        # Of the terminals that have a given current.
        self.levels: Sequence[float] = ()
        self.charges: Sequence[float] = ()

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
        self.gained, self.levels, self.charges = other.gained, other.levels, other.charges

    def extrapolate(
        self, now: Sequence[Array], before: Sequence[Array], extrapolation: float
    ) -> None:
        """A guess from two states' fields: now + extrapolation (now - before), with c as ln c."""
        count = len(self.densities)
        for n, (mine, valence) in enumerate(zip(self.densities, self._valences, strict=True)):
            self._domain.launch(
                "extrapolate_density",
                now=now[n],
                before=(before if extrapolation else now)[n],
                potential=now[count],
                potential_before=(before if extrapolation else now)[count],
                valence=valence,
                extrapolation=extrapolation,
                out=mine,
            )
        for mine, new, old in zip(self.potentials, now[count:], before[count:], strict=True):
            self._domain.combine(
                mine, (1 + extrapolation, new), (-extrapolation, old if extrapolation else 0.0)
            )
