"""The reactions on the grid. Rates are amounts over a step, in the mesh's unit volume."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, HostArray, Launch
from gpu_pnp.case.model import Model, RateLaw
from gpu_pnp.grid.domain import Call
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.pores import Pores
from gpu_pnp.grid.sampling import Sampled
from gpu_pnp.grid.stack import Stack
from gpu_pnp.physics.poisson import Poisson
from gpu_pnp.physics.species import GridSpecies
from gpu_pnp.physics.state import State
from gpu_pnp.physics.terminals import Terminal
from gpu_pnp.physics.transport import TimeStep

_MOST_ROUNDING = 0.01  # that a reaction may leave in the slowest change of its species


class Channel:
    """One reaction in one place: its `rate`, and how that changes with ln c and with psi.

    Its species go by their `places` among the reacting ones.
    """

    slot = -1  # of its terminal; the fluid comes after them all
    terminal: Terminal | None = None
    potential_slope: FieldOrConstant = 0.0

    def __init__(self, geometry: Geometry, model: Model, number: int, densities: Stack) -> None:
        self._geometry, self._domain, self._model = geometry, geometry.domain, model
        self.number, self.law = number, model.reactions[number]
        law, self.changes = self.law, [float(each) for each in self.law.changes.values()]
        self.places = [model.reacting.index(index) for index in law.changes]
        slopes = Stack(self._domain, len(self.places))
        self.rate, self.slopes = self._domain.field(), slopes.fields
        orders = ([side.get(n, 0) for n in law.changes] for side in (law.reactants, law.products))
        self._constants = [
            Sampled(k, geometry.centres, geometry.fluid).at(0.0)
            for k in (law.forward, law.backward)
        ]
        self._arguments: dict[str, Any] = {
            "count": len(self.places),
            "stride": slopes.stride,
            "terms": self._domain.backend.upload(
                np.array([*zip(self.places, *orders, strict=True)], np.int64)
            ),
            "densities": densities.whole,
            "forward": self._constants[0],
            "backward": self._constants[1],
            "rate": self.rate,
            "slopes": slopes.whole,
        }

    def evaluating(
        self,
        species: Sequence[GridSpecies],
        potential: Array,
        time: float,
        step: TimeStep,
        share: float,
    ) -> Call:
        """With `share` of the applied potentials."""
        raise NotImplementedError

    def extent(self, out: Array) -> None:
        """Above 0 where it can take place."""
        self._domain.combine(out, *((1.0, each) for each in self._constants))
        self._domain.multiplying(out, out, self._geometry.fluid)()

    def speed(self, density: float) -> float:
        sides = zip(self._constants, (self.law.reactants, self.law.products), strict=True)
        return sum(
            self._domain.statistics(k).most * density ** (sum(side.values()) - 1)
            for k, side in sides
        )

    def terms(self, ions: Sequence[Array], potential: FieldOrConstant) -> list[tuple[Array, Array]]:
        """The products whose sum is the rate's change."""
        found = [
            (slope, ions[place]) for slope, place in zip(self.slopes, self.places, strict=True)
        ]
        return found + [(self.potential_slope, potential)] * (self.terminal is not None)

    def changing(
        self, ions: Sequence[Array], potential: FieldOrConstant, out: Array
    ) -> list[Launch]:
        return [
            self._domain.multiplying(out, slope, change, out if n else 0.0)
            for n, (slope, change) in enumerate(self.terms(ions, potential))
        ]

    def adding(
        self, rate: Array, rows: Sequence[Array], current: Array | None, sign: float = 1.0
    ) -> list[Launch]:
        """Adds what that rate makes of each species, and the charge that it brings."""
        gains = [
            (rows[place], change) for place, change in zip(self.places, self.changes, strict=True)
        ]
        gains += [] if current is None else [(current, -float(self.law.electrons))]
        return [self._domain.combining(out, (1.0, out), (sign * n, rate)) for out, n in gains if n]


class _InFluid(Channel):
    def evaluating(
        self,
        species: Sequence[GridSpecies],
        potential: Array,
        time: float,
        step: TimeStep,
        share: float,
    ) -> Call:
        domain, diffusivity = self._domain, min(species[n].fastest for n in self.law.changes)
        most, crossings = (
            _MOST_ROUNDING / domain.epsilon,
            step.dt * diffusivity / max(domain.mesh.size) ** 2,
        )
        given = {"dt": step.dt, "fastest": most * (step.storage + crossings)}
        given["room"] = most * crossings * self._geometry.fluid_volume / self._geometry.fluid_cells
        return Call("mass_action", self._arguments | given | {"fluid": self._geometry.fluid})


class _OnTerminal(Channel):
    terminal: Terminal

    def attach(self, slot: int, terminal: Terminal) -> "_OnTerminal":
        domain, law = self._domain, self.law
        self.slot, self.terminal, self.potential_slope = slot, terminal, domain.field()
        self._area, self._reach, inner = map(self._geometry.as_list, terminal.interface())
        self._reaches = domain.backend.zeros((len(self.places), *terminal.box.stored), domain.real)
        self._has_reaches = False
        valences = np.array([self._model.ions[n].valence for n in law.changes], float)
        self._arguments |= {
            name: each for name, each in terminal.arguments.items() if name != "depth"
        }
        self._arguments |= {
            "inner": inner,
            "area": self._area,
            "reaches": self._reaches,
            "faces": terminal.box.size,
            "valences": domain.backend.upload(valences),
            "electrons": float(law.electrons),
            "alpha": float(law.alpha),
            "mean": self._model.settings.mean,
            "potential_slope": self.potential_slope,
        }
        return self

    def extent(self, out: Array) -> None:
        out.fill(0)
        for constant in self._constants:
            self.terminal.add_to(out, self._area, 1.0, constant)

    def evaluating(
        self,
        species: Sequence[GridSpecies],
        potential: Array,
        time: float,
        step: TimeStep,
        share: float,
    ) -> Call:
        for n, index in enumerate(self.law.changes):
            if (diffusivity := species[index].diffusivity).sampler.timed or not self._has_reaches:
                values = diffusivity.at(time)
                beside = (
                    values if isinstance(values, float) else values.reshape(-1)[self.terminal.cells]
                )
                self._reaches[n] = self._reach * beside
        self._has_reaches = True
        given = {"potential": potential, "dt": step.dt}
        given["formal_potential"] = share * self.law.formal_potential
        return Call("electrode_kinetics", self._arguments | given, self.terminal.box)


class Kinetics:
    """All reactions of a model. `members` are the indices of the species that take part."""

    def __init__(
        self,
        geometry: Geometry,
        model: Model,
        poisson: Poisson,
        species: Sequence[GridSpecies],
        pores: Pores,
    ) -> None:
        self._domain, self._model = geometry.domain, model
        self._poisson, self._species = poisson, species
        self.members = model.reacting
        self._densities = Stack(self._domain, len(self.members))
        self.channels: list[Channel] = []
        for number, law in enumerate(model.reactions):
            given = geometry, model, number, self._densities
            on = [_OnTerminal(*given).attach(n, poisson.terminals[n]) for n in law.terminals]
            self.channels += on or [_InFluid(*given)]
        self.on_terminals = [each for each in self.channels if each.terminal is not None]
        self.spare = self._domain.field()
        self.changes = np.zeros((len(self.members), len(self.channels)))  # by member and channel
        places = []
        for n, channel in enumerate(self.channels):
            self.changes[channel.places, n] = channel.changes
            channel.extent(self.spare)
            places.append(pores.totals(self.spare) > 0)
        self.takes_place = np.array(places)  # by channel and pore
        self.electrons = np.array([each.law.electrons for each in self.channels])

    def evaluate(
        self, densities: Sequence[Array], potential: Array, time: float, step: TimeStep
    ) -> HostArray:
        """With the terminals as they are set. Returns the net and gross rate of each channel.

        In the fluid those are left as 0.
        """
        domain, share = self._domain, self._poisson.applied_share
        for copy, index in zip(self._densities.fields, self.members, strict=True):
            domain.combine(copy, (1.0, densities[index]))
        calls = [
            each.evaluating(self._species, potential, time, step, share) for each in self.channels
        ]
        return np.array([each or [0.0, 0.0] for each in domain.measure_all(calls)]).T

    def slowest_time(self, state: State) -> float:
        """Roughly that of the slowest reaction in the fluid, at the largest concentration."""
        most = max(self._domain.statistics(state.densities[n]).most for n in self.members) or 1.0
        speeds = [each.speed(most) for each in self.channels if each.terminal is None]
        return max((1 / each for each in speeds if each > 0), default=0.0)

    def largest_drive(self, change: Array) -> float:
        """The most that a change of psi does to any reaction's energy, in kT."""
        driven = [(c.law.electrons, c.terminal) for c in self.channels if c.terminal]
        calls = [Call("statistics", {"x": change.reshape(-1)[t.cells]}, t.box) for _, t in driven]
        extents = zip(driven, self._domain.measure_all(calls), strict=True)
        return max((electrons * max(each[3:]) for (electrons, _), each in extents), default=0.0)

    def table(self, amounts: HostArray, dt: float) -> HostArray:
        """From each channel's amount to rates by reaction and terminal, with the fluid last."""
        rates = np.zeros((len(self._model.reactions), len(self._model.terminals) + 1))
        for channel, amount in zip(self.channels, amounts, strict=True):
            rates[channel.number, channel.slot] = self._domain.mesh.integral(amount) / dt
        return rates

    def inflows(self, rates: HostArray, gross: bool = False) -> HostArray:
        """By species and terminal, from such a table."""
        laws: Sequence[RateLaw] = self._model.reactions
        changes = np.array(
            [[law.changes.get(n, 0) for law in laws] for n in range(len(self._species))]
        )
        return np.asarray((abs(changes) if gross else changes) @ rates[:, :-1])
