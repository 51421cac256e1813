"""The reacting species' part of the preconditioner: their own equations together, at a fixed psi.

Each change of c is found as a multiple of exp(-S), which makes their transport symmetric and exact.
A multiple of c serves the other species, but fails on traces that fall by decades in one cell.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from gpu_pnp.backends.base import Array, HostArray, Launch, in_turn
from gpu_pnp.equations.coefficients import GridSpecies
from gpu_pnp.equations.equation import Linearisation
from gpu_pnp.equations.species import CoupledSpecies, weights_alone
from gpu_pnp.equations.surfaces import Surface
from gpu_pnp.equations.system import System
from gpu_pnp.equations.vector import POTENTIAL, Vector
from gpu_pnp.linear.block_multigrid import BlockMultigrid
from gpu_pnp.linear.system import Operator

_MARGIN = 8  # roundings on the diagonal, so that a fast reaction's own cannot make a cell singular


class ReactingBlock:
    """One multigrid cycle, whose smoother solves each cell's chemistry exactly."""

    def __init__(self, system: System) -> None:
        self._problem, self._species = system.problem, system.species.reacting
        self._domain = domain = system.domain
        like = replace(system.problem.transport.operator, bulk_scale=1.0, bulk_weight=1.0)
        self._operators = [
            replace(like, diagonal=domain.field(), weights=domain.faces(), bulk=domain.field())
            for _ in self._species
        ]
        self._ratios = Vector({each.block: domain.field() for each in self._species})  # to c
        self._multigrid = BlockMultigrid(domain, self._operators)

    def refresh(self, point: Linearisation, least_storages: Vector) -> None:
        """`least_storages` has an array for each species, multiplied by its amount per cell."""
        domain, names, self._at = self._domain, list(self._ratios), point.at
        for each, operator in zip(self._species, self._operators, strict=True):
            self._refresh_transport(each, operator, point, least_storages[each.block])
        entries = dict(zip(product(names, names), self._multigrid.coupling, strict=True))
        self._multigrid.clear_coupling()
        for term in self._problem.fluid_reactions:
            for row, gain in zip(term.slopes, term.gains.values(), strict=True):
                for column, slope in term.slopes.items():
                    entry = entries[row, column]
                    scale = -gain * (1 + _MARGIN * domain.epsilon * (row == column))
                    domain.multiplying(entry, slope, self._ratios[column], entry, scale)()
        for surface in self._problem.surfaces:
            inputs = np.eye(surface.layout.inputs)
            for ion, (n, other) in product(surface.ions, enumerate(surface.ions)):
                margin = 1 + _MARGIN * domain.epsilon * (ion is other)
                entry, ratio = entries[ion.block, other.block], self._ratios[other.block]
                surface.adding_slopes(
                    -margin * self._gaining(surface, ion), inputs[n], entry, ratio
                )
        self._multigrid.refresh()

    def _gaining(self, surface: Surface, ion: GridSpecies) -> HostArray:
        return surface.gaining(ion.index, self._at.surface_storage, self._at.dt)

    def _refresh_transport(
        self, each: CoupledSpecies, operator: Operator, point: Linearisation, least: Array
    ) -> None:
        domain, ratio = self._domain, self._ratios[each.block]
        with domain.work.borrow(3) as (energy, profile, unused):
            lowest, highest = each.species.potential_energy(point.state, point.at.time, energy)
            widest = self._problem.tolerances.energy_span / 2
            given = {"energy": energy, "middle": (lowest + highest) / 2, "size": each.scale}
            given |= {"gain": widest / max(highest - lowest, widest), "density": each.density}
            domain.launch("boltzmann_profile", **given, profile=profile, ratio=ratio)
            faces = weights_alone(operator.weights, unused)
            each.species.linearise_faces(energy, profile, point.at, faces)
            domain.exchange(operator.weights[domain.x_axis])
            domain.multiplying(operator.bulk, each.storage, each.amount, least)()
            domain.multiplying(operator.bulk, operator.bulk, ratio)()
            domain.combine(operator.diagonal, (1.0, operator.bulk))
            for reservoir in each.species.reservoirs:
                reservoir.terminal.add_to(operator.diagonal, reservoir.drain, 1.0, profile)

    def solving(self, rows: Vector, change: Vector, adds: bool) -> list[Launch]:
        domain, multigrid, before, after = self._domain, self._multigrid, [], []
        for name, rhs, x in zip(self._ratios, multigrid.rhs, multigrid.x, strict=True):
            before.append(domain.combining(rhs, (1.0, rows[name])))
            base = change[name] if adds else 0.0
            after.append(domain.multiplying(change[name], x, self._ratios[name], base))
        return [*before, multigrid.cycle, *after]

    def surface_conductance(self, out: Array, is_closed: HostArray) -> None:
        """Sets the current that a rise of psi drives into the surfaces, once c has given way.

        In a closed pore that can be next to none. There c is held, and `PoreBlock` does the rest.
        """
        domain, pores = self._domain, self._problem.pores
        surfaces = [each for each in self._problem.surfaces if each.is_held]
        gives_way = (
            any(each.current.any() for each in surfaces) and not is_closed[-pores.count :].all()
        )
        out.fill(0)
        with domain.work.borrow(len(self._species) * gives_way) as fields:
            ions = Vector(zip(self._ratios, fields, strict=False))
            for field in fields:
                field.fill(0)
            for surface in surfaces if gives_way else ():
                for ion in surface.ions:
                    surface.adding_slopes(
                        self._gaining(surface, ion), -surface.rising, ions[ion.block]
                    )
            if gives_way:
                in_turn(self.solving(ions, ions, adds=False))()
            for field in fields if is_closed.any() else ():
                pores.adjust(field, 1.0 - is_closed, 0.0)
            ions[POTENTIAL] = 1.0
            for surface in surfaces:
                taken = (-ion.valence * self._gaining(surface, ion) for ion in surface.ions)
                weights = sum(taken, np.zeros(surface.layout.linear))
                in_turn(surface.changing(ions, ions) + surface.adding(None, weights, out))()
        domain.launch("drop_negative", x=out, weight=1.0)
