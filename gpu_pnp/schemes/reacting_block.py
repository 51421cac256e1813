"""The reacting species' part of the preconditioner: their own equations together, at a fixed psi.

Each change of c is found as a multiple of a profile. For c itself that is the symmetric form of the
other species, which suits the ions that carry the current. A product that spreads into an empty
region falls too steeply for it. But in exp(-S) the form is exact, so as much of that is added as
leaves the screening alone.
"""

from collections.abc import Sequence
from dataclasses import replace

from gpu_pnp.backends.base import Array, HostArray, Launch, in_turn
from gpu_pnp.linear.block_multigrid import BlockMultigrid
from gpu_pnp.physics.jacobian import Carrier, Jacobian
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.transport import Forces

_SCREENING_SHARE = 0.1
_ROUNDINGS = 8  # on the diagonal, so that a fast reaction's own cannot make a cell singular
_NEUTRAL_EXCESS = 10.0  # over a neutral species' largest c


class ReactingBlock:
    def __init__(self, problem: Problem, jacobian: Jacobian) -> None:
        self._problem, self._jacobian = problem, jacobian
        self._domain = domain = problem.domain
        self._carriers, like = jacobian.reacting(jacobian.carriers), problem.transport.operator
        self._operators = [
            replace(like, diagonal=domain.field(), weights=domain.faces(), bulk=domain.field())
            for _ in self._carriers
        ]
        for each in self._operators:
            each.bulk_scale = each.bulk_weight = 1.0
        self._ratios = [domain.field() for _ in self._carriers]  # of the profile to c
        self._multigrid = BlockMultigrid(domain, self._operators)

    def refresh(self, forces: Forces, least_storages: Sequence[Array]) -> None:
        """Those are by carrier, times its amount."""
        domain, coupling, count = self._domain, self._multigrid.coupling, len(self._carriers)
        for place, least in enumerate(self._jacobian.reacting(least_storages)):
            self._refresh_transport(place, forces, least)
        entries = {}
        for channel in self._jacobian.channels:
            for row, change in zip(channel.places, channel.changes, strict=True):
                for column, slope in zip(channel.places, channel.slopes, strict=True):
                    entry = coupling[row * count + column]
                    base = entry if (row, column) in entries else 0.0
                    margin = 1 + _ROUNDINGS * domain.epsilon * (row == column)
                    domain.multiplying(entry, slope, self._ratios[column], base, -change * margin)()
                    entries[row, column] = entry
        self._multigrid.refresh()

    def _bound(self, carrier: Carrier, out: Array) -> None:
        problem = self._problem
        if not carrier.valence:
            out.fill(_NEUTRAL_EXCESS * carrier.scale)
            return
        floor = problem.poisson.least_kappa / max(problem.mesh.size) ** 2
        ions = [
            (_SCREENING_SHARE, each.density) for each in self._jacobian.carriers if each.valence
        ]
        self._domain.combine(out, (_SCREENING_SHARE * floor, 1.0), *ions)

    def _refresh_transport(self, place: int, forces: Forces, least: Array) -> None:
        domain, problem, carrier = self._domain, self._problem, self._carriers[place]
        operator, ratio = self._operators[place], self._ratios[place]
        with domain.work.borrow(3) as (energy, profile, unused):
            problem.transport.potential_energy(carrier.species, forces, energy)
            self._bound(carrier, unused)
            (depth,) = domain.measure(
                "equilibrium_level", energy=energy, bound=unused, fluid=problem.geometry.fluid
            )
            domain.launch(
                "add_equilibrium",
                energy=energy,
                level=-depth,
                density=carrier.density,
                profile=profile,
                ratio=ratio,
            )
            carrier.respond(
                energy, profile, forces.time, operator.weights, (unused,) * 3, (unused,) * 3
            )
            domain.exchange(operator.weights[domain.x_axis])
            domain.multiplying(operator.bulk, carrier.storage, carrier.amount, least)()
            domain.multiplying(operator.bulk, operator.bulk, ratio)()
            domain.combine(operator.diagonal, (1.0, operator.bulk))
            for reservoir in carrier.species.reservoirs:
                reservoir.terminal.add_to(operator.diagonal, reservoir.drain, 1.0, profile)

    def solving(self, rows: Sequence[Array], ions: Sequence[Array], adds: bool) -> list[Launch]:
        """Both are by reacting species."""
        domain, multigrid = self._domain, self._multigrid
        found = zip(ions, multigrid.x, self._ratios, strict=True)
        return [
            *(
                domain.combining(rhs, (1.0, row))
                for rhs, row in zip(multigrid.rhs, rows, strict=True)
            ),
            multigrid.cycle,
            *(domain.multiplying(ion, x, ratio, ion if adds else 0.0) for ion, x, ratio in found),
        ]

    def electrode_ties(self, out: Array, is_closed: HostArray) -> None:
        """The current that a rise of psi drives into the electrodes, once c has given way.

        In a closed pore that can be next to none. There c is held, and `PoreLevels` does the rest.
        """
        domain = self._domain
        channels = [each for each in self._jacobian.channels if each.law.electrons]
        out.fill(0)
        with domain.work.borrow(len(self._carriers) + 1) as (rate, *ions):
            for ion in ions:
                ion.fill(0)
            if channels and not is_closed[-self._problem.transport.pores.count :].all():
                for channel in channels:
                    in_turn(channel.adding(channel.potential_slope, ions, None))()
                in_turn(self.solving(ions, ions, adds=False))()
                for ion in ions if is_closed.any() else ():
                    self._problem.transport.pores.adjust(ion, 1.0 - is_closed, 0.0)
            for channel in channels:
                in_turn(channel.changing(ions, 1.0, rate))()
                domain.combine(out, (1.0, out), (float(channel.law.electrons), rate))
        domain.launch("drop_negative", x=out, weight=1.0)
