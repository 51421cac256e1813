"""What a surface holds and what reacts on it. None of this depends on the grid."""

import math
from fractions import Fraction

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.model import Model, RateLaw
from gpu_pnp.equations.nodes import Layout

IN_FLUID = -1  # the slot of a reaction that is on no terminal
_GAUSS_POINTS, _GAUSS_POINTS_IF_CROWDED = 12, 32


def fold_surface_species(changes: HostArray, ions: int) -> tuple[HostArray, HostArray]:
    """Takes what each reaction makes of the ions and then of the surface species.

    Returns the ions' worth in each surface species, such that adsorption changes no ion's total.
    Also returns whole-number combinations of the surface species, each followed by 1 if it is
    conserved.
    """
    count, reactions = changes.shape
    rows = np.hstack([changes, np.eye(count, dtype=int)[:, ions:]]) * Fraction(1)
    free = list(range(ions, count))
    for column in range(reactions):
        if (pivot := next((n for n in free if rows[n, column]), None)) is not None:
            free.remove(pivot)
            for n in (*range(ions), *free):
                rows[n] -= rows[pivot] * (rows[n, column] / rows[pivot, column])
    combinations = [
        [*(row * math.lcm(*(each.denominator for each in row))), n in free]
        for n, row in enumerate(rows[ions:, reactions:], ions)
    ]
    return rows[:ions, reactions:], np.array(combinations or [[0]], np.int64)


class SurfaceChemistry:
    """The species and reactions of one place of a model.

    `contents`, `making`, `charge`, `leak`, `wall_charge` and `current` are weights. Applied to a
    node's outputs, they give what the other equations need.
    """

    def __init__(self, model: Model, place: int) -> None:
        self._model, self.place, self.body = model, place, model.places[place]
        self.index, count = model.active_places.index(place), len(model.ions)
        self.slot = place if place < len(model.terminals) else IN_FLUID
        self.is_held = getattr(self.body, "potential", None) is not None
        self.is_thin = self.body.layer.is_thin and bool(model.layer_ions)
        self.reactions = [n for n, law in enumerate(model.reactions) if place in law.places]
        self.laws: list[RateLaw] = [model.reactions[n] for n in self.reactions]
        reacting = {n for law in self.laws for n in law.changes if n < count}
        ions = sorted(reacting.union(model.layer_ions * self.is_thin))
        self.adsorbed = [n for n, each in enumerate(model.surface_species) if place in each.places]
        self.members = [*ions, *(count + n for n in self.adsorbed)]
        self.layout = layout = Layout(len(ions), len(self.adsorbed), len(self.laws), self.is_thin)

        made = [[law.changes.get(n, 0) for law in self.laws] for n in self.members]
        self.changes = np.array(made, int).reshape(layout.species, layout.reactions)
        worth, self._combinations = fold_surface_species(self.changes, layout.ions)
        # These are by ion: its total with what the surface species hold of it, and what the
        # reactions make of that total.
        self.contents, self.making = np.zeros((2, count, layout.linear))
        self.contents[ions, : layout.species] = np.hstack([np.eye(layout.ions), worth])
        self.net_changes = np.zeros((count, layout.reactions), object)
        self.net_changes[ions] = self.changes[: layout.ions] + worth @ self.changes[layout.ions :]
        self.making[:, layout.rates] = self.net_changes

        valences = [each.valence for each in model.ions]
        valences += [each.valence for each in model.surface_species]
        self.valences: HostArray = np.array(valences, np.float64)[self.members]
        every = np.eye(layout.linear)
        self.charge = self.valences @ every[: layout.species]
        self.leak = every[layout.leak] * self.is_held  # to the metal
        adsorbed = self.valences[layout.ions :] @ every[layout.ions : layout.species]
        self.wall_charge = -self.leak if self.is_held else adsorbed  # what its terminal reports
        self.current = -np.array([law.electrons for law in self.laws], float) @ every[layout.rates]
        self.rising = np.eye(layout.inputs)[-2] * self.is_held  # the inputs as psi falls by 1

    @property
    def formal_potential(self) -> float:
        """The mean of those of its electrode reactions."""
        return float(np.mean([law.formal_potential for law in self.laws if law.electrons]))

    @property
    def steepest(self) -> float:
        """The largest factor of a potential in any exponent of a node's equations."""
        return float(max([1.0, *abs(self.valences), *(law.electrons for law in self.laws)]))

    def gaining(self, ion: int, storage: float, dt: float) -> HostArray:
        """Returns the weights of the outputs in an ion's row."""
        return np.asarray(dt * self.making[ion] - storage * self.contents[ion])

    def kernel_tables(self, packing_margin: float) -> dict[str, HostArray]:
        """Returns the small tables that `node_equations` takes. A kernel needs none to be empty."""
        model, zero = self._model, self.body.layer.zero_charge_potential
        orders = [
            [k for n in self.members for k in (law.reactants.get(n, 0), law.products.get(n, 0))]
            + [law.is_at_rest]
            for law in self.laws
        ]
        laws = [[law.electrons, law.alpha, law.formal_potential - zero] for law in self.laws]
        volumes = [model.ions[n].volume for n in self.members[: self.layout.ions]]
        count = _GAUSS_POINTS_IF_CROWDED if model.crowded else _GAUSS_POINTS
        points, weights = np.polynomial.legendre.leggauss(count)
        return {
            "places": np.array(self.members or [0], np.int64),
            "orders": np.array(orders or [[0]], np.int64),
            "combinations": self._combinations,
            "valences": np.append(self.valences, 0.0),
            "laws": np.array(laws or [[0]], np.float64),
            "volumes": (1 + packing_margin) * np.append(volumes, 0.0),
            "quadrature": np.column_stack([points + 1, weights]) / 2,
        }
