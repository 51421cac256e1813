"""The coupled equations of one step, and their derivative. In each cell, with m = c * fluid volume:

    storage (m - m_start) + dt outflow = dt (source + reactions)      for each species
    K psi - sum q m = fixed charge                      K is Poisson's operator
    sum volume c + exp(-crowding) = 1

A change is given as w = dc / c for each species, and as the changes of psi and of the crowding.

The current is the sum of q times the first equations and of the storage times the second. The ions'
charge cancels in it, so it is formed without that charge: in cells far wider than the Debye length
its rounding would hide all else.
"""

from collections.abc import Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from gpu_pnp.backends.base import Array, HostArray, Launch, in_turn
from gpu_pnp.grid.domain import Call
from gpu_pnp.physics.carrier import Carrier, Current, Unknowns
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State
from gpu_pnp.physics.transport import Forces, TimeStep

T = TypeVar("T")


class Jacobian:
    """The equations about one state. Volumes count as larger by the share `margin`."""

    def __init__(self, problem: Problem, moves_potential: bool, margin: float) -> None:
        self._problem, self._domain, self._margin = problem, problem.domain, margin
        self.moves_potential = moves_potential
        acting = [
            each
            for each in problem.species
            if each.reacts or ((each.valence * moves_potential or each.volume) and each.can_move)
        ]
        self.carriers = [Carrier(problem, each, margin, each is acting[0]) for each in acting]
        self.channels = problem.kinetics.channels if problem.kinetics else []
        self.vacant = problem.domain.field() if problem.model.crowded else 0.0
        self.storage = 0.0  # that the current is formed with

    @property
    def size(self) -> int:
        return len(self.carriers) + self.moves_potential + self._problem.model.crowded

    def unknowns(self, arrays: Sequence[Array]) -> Unknowns:
        count = len(self.carriers)
        return Unknowns(
            arrays[:count],
            arrays[count] if self.moves_potential else 0.0,
            arrays[-1] if self._problem.model.crowded else 0.0,
        )

    def reacting(self, by_carrier: Sequence[T]) -> list[T]:
        return [
            one for one, each in zip(by_carrier, self.carriers, strict=True) if each.species.reacts
        ]

    def find_scales(self, state: State) -> HostArray:
        """Of the reacting species. Returns their largest concentrations, over those scales."""
        domain, carriers = self._domain, self.reacting(self.carriers)
        calls = [
            Call("statistics", {"x": state.densities[each.species.index]}) for each in carriers
        ]
        most = np.array([each[3] for each in domain.measure_all(calls)])
        baths = [
            max((r.highest for r in each.species.reservoirs), default=0.0) for each in carriers
        ]
        scales = np.maximum(most, baths)
        scales = np.maximum(scales, domain.epsilon ** (1 / 3) * (scales.max() or 1.0))
        for carrier, scale in zip(carriers, scales.tolist(), strict=True):
            carrier.scale = scale
        return np.asarray(most / scales)

    def linearise(
        self, state: State, forces: Forces, steps: Sequence[TimeStep], restraint: float
    ) -> None:
        """All but the faces, which `residual` or `linearise_faces` then sets.

        `restraint` is the grip of a wall that has no potential, which in truth is 0.
        """
        self.forces = forces
        for carrier in self.carriers:
            index = carrier.species.index
            carrier.linearise(state.densities[index], forces, steps[index], restraint)
        if kinetics := self._problem.kinetics:
            step = steps[kinetics.members[0]]
            kinetics.evaluate(state.densities, state.potential, forces.time, step)
        stored = [each.step for each in self.carriers if each.step.at_equilibrium is None]
        self.storage = max((step.storage for step in stored), default=0.0)

    def linearise_faces(self) -> None:
        for carrier in self.carriers:
            with carrier.linearising_faces(self.forces):
                pass

    def packing_residual(self, state: State, out: Array) -> tuple[float, float]:
        """Also sets the shares. Returns the largest packing, and the largest mismatch."""
        domain = self._domain
        with domain.work.borrow() as (inverse,):
            self._problem.packing(state, out, self._margin)
            domain.combine(inverse, *[(each.volume, each.density) for each in self.carriers])
            fullest, worst = domain.measure(
                "packing_mismatch",
                packed=out,
                mobile=inverse,
                crowding=state.crowding,
                mismatch=out,
                inverse=inverse,
                vacant=self.vacant,
            )
            for each in self.carriers:
                if each.volume:
                    domain.multiplying(each.share, each.density, inverse, scale=each.volume)()
        return fullest / (1 + self._margin), worst

    def residual(
        self,
        start: State,
        state: State,
        time: float,
        net_charge: float,
        rows: Unknowns,
        current: Array | None,
    ) -> None:
        """Of all but the packing. A uniform background cancels `net_charge`."""
        for carrier, row in zip(self.carriers, rows.ions, strict=True):
            carrier.given(start.densities[carrier.species.index], time, row)
        if self.moves_potential:
            self._field_residual(state, time, net_charge, rows, current)
        for carrier, row in zip(self.carriers, rows.ions, strict=True):
            if carrier.is_held_in_places:
                carrier.keep_mobile(row, time, row)
            for reservoir in carrier.species.reservoirs:
                reservoir.terminal.add_to(row, reservoir.supply)
                if current is not None:
                    reservoir.terminal.add_to(current, reservoir.supply, carrier.valence)
            carrier.subtract_losses(self.forces, row, self._with_storage(current))
        for channel in self.channels:
            in_turn(channel.adding(channel.rate, self.reacting(rows.ions), current))()

    def _field_residual(
        self, state: State, time: float, net_charge: float, rows: Unknowns, current: Array | None
    ) -> None:
        problem, domain, out = self._problem, self._domain, rows.potential
        moving = [each.species.index for each in self.carriers]

        def add_ions(carriers: bool) -> None:
            for species, density in zip(problem.species, state.densities, strict=True):
                if species.valence and (species.index in moving) == carriers:
                    domain.multiplying(out, density, problem.geometry.fluid, out, species.valence)()

        domain.combine(out, (1.0, problem.poisson.fixed_charge.at(time)))
        add_ions(carriers=False)
        if current is not None:  # the charges that cancel come first, to round alike in each round
            given = zip((each.valence for each in self.carriers), rows.ions, strict=True)
            domain.combine(current, *given, (self.storage, out))
        add_ions(carriers=True)
        with domain.work.borrow() as (field,):
            field.fill(0)
            for terminal in problem.poisson.terminals:
                terminal.add_to(field, terminal.supply)
            self.subtracting_field(state.potential, field, field)()
            if net_charge:
                problem.geometry.measures.remove_net(field, net_charge)
            domain.combine(out, (1.0, out), (1.0, field))
            if current is not None:
                domain.combine(current, (1.0, current), (self.storage, field))

    def _with_storage(self, current: Array | None) -> Current:
        return None if current is None else (self.storage, current)

    # ---- Rows of the derivative, as launches that subtract them from `rows`.

    def subtracting_field(self, potential: Array, base: Array, out: Array) -> Launch:
        operator = self._problem.poisson.operator
        return self._domain.bind("residual", **operator.with_norm, rhs=base, x=potential, r=out)

    def subtracting_transport(
        self,
        change: Unknowns,
        rows: Unknowns,
        current: Array | None = None,
        from_zero: bool = False,
        stores: bool = True,
    ) -> list[Launch]:
        """Unless it `stores`, only the flows count."""
        fields = [each for each in change[1:] if not isinstance(each, float)]
        launches: list[Launch] = [partial(self._domain.exchange, each) for each in fields]
        for carrier, ion, row in zip(self.carriers, change.ions, rows.ions, strict=True):
            base = 0.0 if from_zero else row
            launches += carrier.subtracting(
                ion, change, base, row, self._with_storage(current), stores
            )
        if kinetics := self._problem.kinetics:
            for channel in self.channels:
                launches += channel.changing(
                    self.reacting(change.ions), change.potential, kinetics.spare
                )
                launches += channel.adding(kinetics.spare, self.reacting(rows.ions), current)
        return launches

    def subtracting_ions(self, ions: Sequence[Array], rows: Unknowns) -> list[Launch]:
        """What the ions' changes do to the charge and the packing."""
        multiplying, launches = self._domain.multiplying, []
        for carrier, ion in zip(self.carriers, ions, strict=True):
            if carrier.valence and self.moves_potential:
                charge = rows.potential
                launches.append(multiplying(charge, carrier.amount, ion, charge, carrier.valence))
            if carrier.volume:
                launches.append(multiplying(rows.crowding, carrier.share, ion, rows.crowding, -1.0))
        return launches
