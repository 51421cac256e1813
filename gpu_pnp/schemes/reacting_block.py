"""The reacting species' part of the preconditioner: their own equations together, at a fixed psi.

Each change of c is found as a multiple of exp(-S), which makes their transport symmetric and exact.
As a multiple of c, which serves the other species, it fails on traces that fall by decades a cell.
"""

from collections.abc import Sequence
from dataclasses import replace

from gpu_pnp.backends.base import Array, HostArray, Launch, in_turn
from gpu_pnp.linear.block_multigrid import BlockMultigrid
from gpu_pnp.physics.carrier import weights_alone
from gpu_pnp.physics.jacobian import Jacobian
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.transport import LARGEST_SPAN, Forces

_ROUNDINGS = 8  # on the diagonal, so that a fast reaction's own cannot make a cell singular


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

    def _refresh_transport(self, place: int, forces: Forces, least: Array) -> None:
        domain, problem, carrier = self._domain, self._problem, self._carriers[place]
        operator, ratio = self._operators[place], self._ratios[place]
        with domain.work.borrow(3) as (energy, profile, unused):
            lowest, highest = problem.transport.potential_energy(carrier.species, forces, energy)
            widest = LARGEST_SPAN[domain.real.name] / 2
            domain.launch(
                "boltzmann_profile",
                energy=energy,
                middle=(lowest + highest) / 2,
                gain=widest / max(highest - lowest, widest),
                size=carrier.scale,
                density=carrier.density,
                profile=profile,
                ratio=ratio,
            )
            carrier.respond(energy, profile, forces.time, weights_alone(operator.weights, unused))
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
