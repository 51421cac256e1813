"""The unknowns at one time, and the conditions under which the equations hold for them."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, HostArray, Shape
from gpu_pnp.case.model import Model
from gpu_pnp.equations.vector import CROWDING, POTENTIAL, TERMINALS, Vector
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.stack import Stack


def species_block(index: int) -> str:
    return f"species {index}"


class State(Vector):
    """Each species' concentration, the potential, the crowding and the terminals' potentials.

    Checkpoints store its `fields` in this order. `surfaces` has a table of each surface's nodes,
    of the given `shapes`. They are no unknowns of Newton's system, since they follow the cells.
    """

    def __init__(self, domain: Domain, model: Model, shapes: Sequence[Shape] = ()) -> None:
        self.surfaces = [domain.backend.zeros(shape, np.float64) for shape in shapes]
        self._domain, self._model, count = domain, model, len(model.ions)
        self._valences = {species_block(n): ion.valence for n, ion in enumerate(model.ions)}
        # The kernels of reactions and surfaces take any number of species, in one array.
        self.stack = Stack(domain, count) if model.reactions or shapes else None
        self.densities = self.stack.fields if self.stack else [domain.field() for _ in model.ions]
        self.update(zip(self._valences, self.densities, strict=True))
        self[POTENTIAL] = domain.field()
        if model.crowded:
            self[CROWDING] = domain.field()
        self[TERMINALS] = np.zeros(len(model.terminals))
        self.charges = np.zeros(len(model.terminals))  # on the terminals with a given current
        self.gained: HostArray | None = None  # See `Ledger`. It is None if no count was kept.

    @property
    def potential(self) -> Array:
        return self[POTENTIAL]

    def empty_like(self) -> "State":
        return State(self._domain, self._model, [each.shape for each in self.surfaces])

    def in_field_of(self, other: "State") -> "State":
        """Returns a view of these ions in the other state's electric field."""
        view = copy(self)
        view[POTENTIAL], view[TERMINALS] = other[POTENTIAL], other[TERMINALS]
        return view

    def with_own_surfaces(self) -> "State":
        """Returns a view of these cells, whose nodes may be solved without changing this state."""
        view = copy(self)
        view.surfaces = [each.copy() for each in self.surfaces]
        return view

    def copy_surfaces(self, other: "State") -> None:
        for table, source in zip(self.surfaces, other.surfaces, strict=True):
            table[...] = source

    def copy_from(self, other: "State") -> None:
        self.copy_surfaces(other)
        for name, block in self.items():
            block[...] = other[name]
        self.gained, self.charges = other.gained, other.charges

    def extrapolate(self, now: Vector, before: Vector, factor: float) -> None:
        """Sets the guess now + factor (now - before). Concentrations are extrapolated as ln c."""
        before = before if factor else now
        if isinstance(now, State):
            self.copy_surfaces(now)
        potentials = {"potential": now[POTENTIAL], "potential_before": before[POTENTIAL]}
        self[TERMINALS][...] = (1 + factor) * now[TERMINALS] - factor * before[TERMINALS]
        for name, out in self.on_cells().items():
            if name in self._valences:
                ion = {"now": now[name], "before": before[name], "valence": self._valences[name]}
                self._domain.launch(
                    "extrapolate_density", **ion, **potentials, extrapolation=factor, out=out
                )
            else:
                self._domain.combine(out, (1 + factor, now[name]), (-factor, before[name]))


class Storage(NamedTuple):
    """The weight of one species' time derivative: 1 in a time step, and near 0 when steady."""

    weight: float = 1.0
    by_pore: Array | None = None  # A field that takes the place of `weight` where pores differ.
    at_equilibrium: HostArray | None = None  # 1 for each pore in which c exp(S) is uniform
    totals: HostArray | None = None  # storage times contents in each pore, or NaN if unknown

    @property
    def field(self) -> FieldOrConstant:
        return self.weight if self.by_pore is None else self.by_pore

    @property
    def is_one(self) -> bool:
        return self.by_pore is None and self.weight == 1


@dataclass(frozen=True)
class Conditions:
    """All that the equations depend on beside the unknowns. They have the form

    storage (contents - previous contents) = dt (rate of change at `time`).
    """

    time: float
    dt: float = 1.0
    previous: State | None = None
    storage: tuple[Storage, ...] = ()  # by species; the default is a backward Euler step
    surface_storage: float = 1.0  # of the nodes, and of every species that they deal in
    gained: HostArray | float = 0.0  # what each sealed pore has been given by `time`
    ramp: float = 1.0  # the share of the applied potentials, in a continuation
    holds_terminals: bool = False  # whether those with a given current keep their potential instead
    unmet: HostArray | float = 0.0  # what a continuation leaves in the rows of the given currents
    is_steady: bool = False
    lagged_time: float | None = None  # The semi-implicit scheme keeps the terminals as they were.

    def storage_of(self, species: int) -> Storage:
        return self.storage[species] if self.storage else Storage()

    @property
    def start(self) -> State:
        assert self.previous is not None
        return self.previous
