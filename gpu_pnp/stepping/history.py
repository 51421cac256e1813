"""The earlier states of a multistep scheme, and polynomials through them and the present one.

A polynomial is given by `weights`, one for each earlier state from the newest on. Its value is
now + sum weight (earlier - now).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import State
from gpu_pnp.grid.domain import Call
from gpu_pnp.grid.stack import Stack


@dataclass
class Totals:
    """All that a state has on the host, apart from its fields. Each is flat in `History`."""

    potentials: HostArray  # of the terminals with a given current
    charges: HostArray  # on every terminal
    gained: HostArray  # see `Ledger`
    inflow: HostArray  # This and the next are integrals over time, which are 0 now.
    rates: HostArray

    def flattened(self) -> HostArray:
        return np.concatenate([each.ravel() for each in vars(self).values()])

    def shaped(self, flat: HostArray) -> "Totals":
        """Returns flat values in the shapes of these."""
        found, start = [], 0
        for like in vars(self).values():
            found.append(flat[start : start + like.size].reshape(like.shape))
            start += like.size
        return Totals(*found)


class History:
    """Up to `depth` states in a ring. `ages` has how long before the present each one lies."""

    def __init__(self, problem: Problem, like: State, depth: int) -> None:
        self._problem, self._domain, self.depth = problem, problem.domain, depth
        zeros = self._domain.backend.zeros
        self._stacks = {name: Stack(self._domain, depth) for name in like.on_cells()}
        self._tables = [[0 * each for each in like.surfaces] for _ in range(depth)]
        self._weights = zeros((depth,), np.float64), zeros((3, depth), np.float64)
        self._densities = {each.block for each in problem.species}
        self._allowances = zeros((len(self._densities), 2), np.float64)
        self.ages: list[float] = []
        self._slots: list[int] = []
        self._offsets = np.zeros((0, 0))  # Each state's `Totals`, less the present ones.

    def clear(self) -> None:
        self.ages, self._slots = [], []

    def keep(self, now: State) -> None:
        """Adds the present state, at an age of 0. The oldest makes way."""
        kept = self._slots[: self.depth - 1]
        slot = min(set(range(self.depth)).difference(kept))
        for name, stack in self._stacks.items():
            stack.fields[slot][...] = now[name]
        for table, source in zip(self._tables[slot], now.surfaces, strict=True):
            table[...] = source
        self.ages, self._slots = [0.0, *self.ages[: len(kept)]], [slot, *kept]
        self._offsets = self._offsets[: len(kept)]

    def age(self, dt: float, change: Totals) -> None:
        """Moves the present on by a step that made this `change`."""
        flat, offsets = change.flattened(), self._offsets
        self._offsets = np.zeros((len(self.ages), flat.size)) - flat
        if known := min(len(offsets), len(self.ages)):
            self._offsets[len(self.ages) - known :] += offsets[:known]
        self.ages = [age + dt for age in self.ages]

    def through(self, count: int, dt: float) -> list[float]:
        """Returns Lagrange's weights at dt from now, of the present and `count` earlier states."""
        ages, found = [0.0, *self.ages[:count]], []
        for age in ages:
            weight = 1.0
            for other in ages:
                weight *= 1.0 if other == age else (dt + other) / (other - age)
            found.append(weight)
        return found

    def change(self, weights: list[float], like: Totals) -> Totals:
        """Returns how far the polynomial's totals lie from the present ones."""
        if not weights:
            return like.shaped(0 * like.flattened())
        return like.shaped(weights @ self._offsets[: len(weights)])

    def _by_slot(self, weights: list[float]) -> list[float]:
        found = [0.0] * self.depth
        for slot, weight in zip(self._slots, weights, strict=False):
            found[slot] = weight
        return found

    def _given(self, name: str, now: State) -> dict[str, Any]:
        stack = self._stacks[name]
        found = {"history": stack.whole, "stride": stack.stride, "count": self.depth}
        return found | {"now": now[name], "fluid": self._problem.geometry.fluid}

    def blend(
        self, weights: list[float], now: State, out: State, names: list[str], least: float
    ) -> list[list[float]]:
        """Sets those fields of `out`. Returns each one's totals; see `blend_history`."""
        self._domain.backend.copy_in(np.array(self._by_slot(weights)), self._weights[0])
        given = {"least": least, "weights": self._weights[0]}
        return self._problem.replays.measure(
            (self, now, out, least, len(names)),
            lambda: [
                Call(
                    "blend_history",
                    self._given(name, now)
                    | given
                    | {"is_density": int(name in self._densities), "out": out[name]},
                )
                for name in names
            ],
        )

    def blend_surfaces(self, weights: list[float], now: State, out: State) -> None:
        for index, (table, last) in enumerate(zip(out.surfaces, now.surfaces, strict=True)):
            table[...] = last
            for slot, weight in zip(self._slots, weights, strict=False):
                table += weight * (self._tables[slot][index] - last)

    def misses(
        self, rows: list[list[float]], now: State, end: State, scales: dict[str, dict[str, float]]
    ) -> list[float]:
        """Returns how far `end` lies from each of three polynomials; see `history_error`."""
        self._domain.backend.copy_in(np.array([*map(self._by_slot, rows)]), self._weights[1])
        allowances = [(each["typical"], each["most"]) for each in scales.values()]
        allowances += [(0.0, 0.0)] * (len(self._densities) - len(scales))
        self._domain.backend.copy_in(np.array(allowances), self._allowances)
        given = {"weights": self._weights[1]}
        given["inverse_volume"] = self._problem.geometry.measures.inverse_volumes
        found = self._problem.replays.measure(
            (self, now, end, *scales),
            lambda: [
                Call(
                    "history_error",
                    self._given(name, now) | given | {"end": end[name], "allowance": row},
                )
                for name, row in zip(scales, self._allowances, strict=False)
            ],
        )
        return [max(each) for each in zip([0.0] * 3, *found, strict=True)]

    # ---- Checkpoints

    @property
    def fields(self) -> list[Array]:
        """Those of the cells, and new ones that hold the nodes' tables."""
        return self._cell_fields + [field for *_, rows in self._node_fields() for field in rows]

    @property
    def _cell_fields(self) -> list[Array]:
        return [stack.fields[slot] for slot in self._slots for stack in self._stacks.values()]

    def _node_fields(self) -> list[tuple[Any, Array, list[Array]]]:
        return [
            (surface, table, surface.as_fields(table))
            for slot in self._slots
            for surface, table in zip(self._problem.surfaces, self._tables[slot], strict=True)
        ]

    @property
    def scalars(self) -> dict[str, Any]:
        offsets = self._offsets[: len(self.ages)].tolist()
        return {"ages": self.ages, "slots": self._slots, "offsets": offsets}

    def restoring(self, scalars: dict[str, Any]) -> tuple[list[Array], list[Any]]:
        """Returns the fields to load, and the `take_from` calls that must follow."""
        self.ages, self._slots = list(scalars["ages"]), list(scalars["slots"])
        self._offsets, nodes = np.array(scalars["offsets"]), self._node_fields()
        return self._cell_fields + [field for *_, rows in nodes for field in rows], nodes
