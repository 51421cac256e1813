"""An approximate inverse of the Jacobian, from one multigrid cycle for each of its blocks.

Without its drift terms the Jacobian is symmetric in d = d psi and u = w + q d + d crowding:

    (storage m + L) u = r + storage m q d       L = -div(weight grad), for each species
    (K + s) d = r + sum q m u                   s = sum q^2 m, less what a full cell cannot screen

Solving these in turn is slow for changes that leave c alone, which are therefore found first:

    conduction, u = q phi and d = phi:  (sum q^2 L + storage K') phi = the current's residual
    pressure, u = d crowding = pi:      (sum volume (L + storage m vacant)) pi = sum volume r

K' is K with its boundary conductances replaced by the double layers' capacitance s zeta, where
zeta = (K + s)^-1 (those conductances) is the share of phi that drops across the layers.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, Launch
from gpu_pnp.equations.equation import Linearisation
from gpu_pnp.equations.state import Conditions
from gpu_pnp.equations.system import System
from gpu_pnp.equations.vector import CROWDING, CURRENT, POTENTIAL, Block, Vector
from gpu_pnp.grid.domain import Domain
from gpu_pnp.linear.multigrid import Multigrid
from gpu_pnp.linear.system import Operator
from gpu_pnp.solvers.pore_block import PoreBlock
from gpu_pnp.solvers.reacting_block import ReactingBlock

_THICK_LAYER = 10  # boxes. A Stern layer this thick holds the potential no better than none.
_FAST_REACTION = 10.0  # turnovers in a step


class _Block:
    """One symmetric operator and its multigrid. `bulk` is a work array, lent for each refresh."""

    def __init__(self, domain: Domain, operator: Operator) -> None:
        self._domain, self.operator = domain, operator
        self.diagonal, self.weights = operator.diagonal, operator.weights
        self.bulk: Array = None

    @cached_property
    def multigrid(self) -> Multigrid:
        return Multigrid(self._domain, self.operator)

    def refresh(self) -> None:
        self.operator.bulk = self.bulk
        self.operator.bulk_scale = self.operator.bulk_weight = 1.0
        self.multigrid.refresh()


class BlockPreconditioner:
    """It holds the terminals' potentials fixed. Call `refresh` after each linearisation."""

    def __init__(self, system: System) -> None:
        self._system, self._problem, self._domain = system, system.problem, system.domain
        self._coupled, self._sterics = system.species.coupled, system.sterics
        transport, self._ions = system.problem.transport, []
        for each in self._coupled:
            if each.borrows_operator:
                self._ions.append(_Block(self._domain, transport.operator))
                self._ions[-1].multigrid = transport.solvers.multigrid
            else:
                self._ions.append(self._new_block(transport.operator, each.faces["weights"]))
        self._moves_potential = system.species.moves_potential
        both = self._sterics and self._moves_potential
        # These are sum q m, and the sum of q times each species' share of the volume.
        self._charge, self._bulky = (self._domain.field() if both else 0.0 for _ in range(2))
        self._reacting = ReactingBlock(system) if system.reactions else None
        self._pores = PoreBlock(system)
        self.correct_current = self._pores.correct_current
        self._conducts = self._presses = False

    def _new_block(self, like: Operator, weights: tuple[Array, ...]) -> _Block:
        return _Block(self._domain, replace(like, diagonal=self._domain.field(), weights=weights))

    @cached_property
    def _screened(self) -> _Block:
        poisson = self._problem.electrostatics.operator
        return self._new_block(poisson, poisson.weights)

    @cached_property
    def _conduction(self) -> _Block:
        self._layer_share = self._domain.field()
        return self._new_block(self._problem.transport.operator, self._domain.faces())

    @cached_property
    def _pressure(self) -> _Block:
        self._filled = self._domain.field()
        return self._new_block(self._problem.transport.operator, self._domain.faces())

    def optional_rows(self, at: Conditions) -> list[Block]:
        """When steady, conduction helps only if some ions are free to follow psi as they like."""
        charged = [each for each in self._coupled if each.valence and self._moves_potential]
        walls = [each.terminal.wall for ion in charged for each in ion.species.reservoirs]
        thick = _THICK_LAYER * max(self._domain.mesh.size)
        floats = any(wall.potential is None or wall.layer.stern_length > thick for wall in walls)
        is_free = floats and self._problem.model.grounded
        is_free |= any(each.is_partly_immobile for each in charged)
        return [Block(CURRENT)] * bool(charged and (is_free or not at.is_steady))

    @property
    def cycles(self) -> int:
        return len(self._ions) + self._moves_potential + self._conducts + self._presses

    @property
    def work_arrays(self) -> int:
        return 2 if self._conducts else 3 if self._presses else 1

    # ---- Operators

    def refresh(self, point: Linearisation) -> None:
        domain, at, coupled = self._domain, point.at, self._coupled
        per_diffusivity = at.dt / max(domain.mesh.size) ** 2  # crossings of the box in one step
        # In a step so long that the ions are at rest, the pressure would only do harm.
        is_short = any(per_diffusivity * each.species.slowest < 1 for each in coupled)
        self._presses = bool(self._sterics and is_short and not at.is_steady)
        self._presses = self._presses and not self._relieves_pressure(at.dt)
        self._conducts = CURRENT in point.residual
        self._pores.refresh(point)
        blocks = [*self._ions, self._screened] if self._moves_potential else [*self._ions]
        blocks += [self._conduction] if self._conducts else []
        blocks += [self._pressure] if self._presses else []
        with domain.work.borrow(len(blocks)) as arrays:
            for block, array in zip(blocks, arrays, strict=True):
                block.bulk = array
            if self._moves_potential:
                self._refresh_screened()
            # A sealed pore needs some storage not to be singular: that of a step far longer than
            # diffusion across the box, but still clear of rounding.
            for block, each, sealed in zip(
                self._ions, coupled, self._system.pores.sealed, strict=True
            ):
                least = float(per_diffusivity * each.species.fastest * domain.epsilon**0.25)
                domain.combine(block.bulk, (least, each.amount))
                if not sealed.all():
                    self._problem.pores.adjust(block.bulk, 1.0 * sealed, 0.0)
            if self._reacting:
                pairs = zip(coupled, self._ions, strict=True)
                self._reacting.refresh(point, Vector({s.block: block.bulk for s, block in pairs}))
            if self._conducts:
                self._refresh_conduction()
            if self._presses:
                self._refresh_pressure()
            for block, each in zip(self._ions, coupled, strict=True):
                if not each.species.reacts:
                    domain.multiplying(block.bulk, each.storage, each.amount, block.bulk)()
                    self._finish(block, [float(other is each) for other in coupled])

    def _relieves_pressure(self, dt: float) -> bool:
        """A fast reaction that changes the ions' volume takes up a pressure where it arises."""
        species, most = self._problem.species, max(each.scale for each in self._coupled)
        return any(
            dt * term.speed(most) > _FAST_REACTION
            for term in self._problem.fluid_reactions
            if sum(gain * species[n].volume for n, gain in term.gains.items())
        )

    def inspect(self, point: Linearisation) -> None:
        """Raises the error to what any one cell or pore asks for, and readies the residual."""
        self._pores.inspect(point)
        self.correct_current(point.residual)
        if self._moves_potential:
            given = {**self._screened.operator.arguments, "residual": point.residual[POTENTIAL]}
            (largest,) = self._domain.measure("largest_correction", **given)
            point.error = max(point.error, largest / point.unit)

    def _finish(self, block: _Block, weights: Sequence[float], by_field: bool = False) -> None:
        """Adds the reservoirs' conductances. If `by_field`, they count by their Robin weights."""
        block.diagonal[...] = block.bulk
        if by_field and self._reacting:
            self._reacting.surface_conductance(block.diagonal, self._pores.is_closed)
            self._domain.combine(block.diagonal, (1.0, block.diagonal), (1.0, block.bulk))
        for weight, each in zip(weights, self._coupled, strict=True):
            for wall in each.species.reservoirs if weight else ():
                held = wall.conductance * wall.robin_weight if by_field else wall.conductance
                wall.terminal.add_to(block.diagonal, held, weight)
        block.refresh()

    def _add_up(self, block: _Block, weights: Sequence[float], field_weight: float = 0.0) -> None:
        """Adds the species' face weights and least storage, and Poisson's face weights."""
        domain, pairs = self._domain, list(zip(weights, self._ions, strict=True))
        domain.combine(block.bulk, (1.0, block.bulk), *[(w, ion.bulk) for w, ion in pairs])
        pairs += [(field_weight, self._screened)] if field_weight else []
        for axis in range(domain.x_axis, 3):
            domain.combine(block.weights[axis], *[(w, each.weights[axis]) for w, each in pairs])
        domain.exchange(block.weights[domain.x_axis])

    def _refresh_screened(self) -> None:
        domain, block, coupled = self._domain, self._screened, self._coupled
        domain.combine(block.bulk, *[(each.valence**2, each.amount) for each in coupled])
        if sterics := self._sterics:
            domain.combine(self._charge, *[(each.valence, each.amount) for each in coupled])
            domain.combine(self._bulky, *[(s.valence, sterics.shares[s.block]) for s in coupled])
            domain.multiplying(block.bulk, self._charge, self._bulky, block.bulk, -1.0)()
        for surface in self._problem.surfaces:  # Its ions follow psi by Boltzmann's law.
            inputs = [*(each.valence for each in surface.ions), surface.is_held, 0]
            surface.adding_slopes(surface.charge - surface.leak, np.array(inputs), block.bulk)
        if sterics or self._problem.surfaces:
            domain.launch("drop_negative", x=block.bulk, weight=1.0)
        boundaries = self._problem.electrostatics.operator.diagonal
        domain.combine(block.diagonal, (1.0, boundaries), (1.0, block.bulk))
        block.refresh()

    def _refresh_conduction(self) -> None:
        block, storage = self._conduction, self._system.species.storage
        if self._problem.model.grounded:
            with self._domain.work.borrow() as (spare,):
                boundaries = self._problem.electrostatics.operator.diagonal
                for n, surface in enumerate(self._problem.surfaces):
                    if not n:  # The conduction's own arrays are still free.
                        block.diagonal[...], boundaries = boundaries, block.diagonal
                    surface.adding_slopes(surface.charge - surface.leak, surface.rising, boundaries)
                self._screened.multigrid.cycle(boundaries, self._layer_share, spare)()
            self._domain.launch("drop_negative", x=self._layer_share, weight=1.0)
        self._domain.multiplying(
            block.bulk, self._screened.bulk, self._layer_share, scale=storage
        )()
        squares = [each.valence**2 for each in self._coupled]
        self._add_up(block, squares, storage)
        self._finish(block, squares, by_field=True)

    def _refresh_pressure(self) -> None:
        assert self._sterics is not None
        domain, block, volumes = self._domain, self._pressure, [s.volume for s in self._coupled]
        domain.combine(self._filled, *[(each.volume, each.amount) for each in self._coupled])
        domain.multiplying(block.bulk, self._filled, self._sterics.vacant)()
        self._add_up(block, volumes)
        self._finish(block, volumes)

    # ---- Application

    def solving(self, rows: Vector, change: Vector, work: list[Array]) -> list[Launch]:
        """Returns launches that set `change` from `rows`. They use up `rows` and `work`."""
        domain, system, spare = self._domain, self._system, work[0]
        started, launches = self._conducts or self._presses, []
        if self._conducts:
            work = [*work, rows[CURRENT]]
            launches += self._conducting(rows, change, work)
        else:
            unset = [field for name, field in change.items() if started or name == CROWDING]
            launches += [partial(each.fill, 0) for each in unset]
        if self._presses:
            launches += self._pressing(rows, change, work)
        if started:
            left = rows.on_cells(CURRENT)
            launches += system.species.subtracting(change, change, left, sets_rows=False)
            launches += (
                system.reactions.subtracting(change, change, left) if system.reactions else []
            )
            if system.exchange:
                launches += system.exchange.subtracting_from_ions(change, left)
        for block, each in zip(self._ions, self._coupled, strict=True):
            if not each.species.reacts:
                ion = change[each.block]
                launches.append(
                    block.multigrid.cycle(rows[each.block], work[1] if started else ion, spare)
                )
                launches += [domain.combining(ion, (1.0, ion), (1.0, work[1]))] if started else []
        if self._reacting:
            launches += self._reacting.solving(rows, change, adds=started)
        so_far = change if self._conducts else change.on_cells(POTENTIAL)
        launches.append(partial(self._pores.solve_contents, rows, so_far))
        if system.displacement and self._conducts:
            launches.append(
                system.displacement.subtracting_field(change[POTENTIAL], rows[POTENTIAL])
            )
        if system.charge:
            launches += system.charge.subtracting(change, change, rows)
        for surface in self._problem.surfaces:
            launches += surface.changing(so_far, so_far)
            launches += surface.adding(None, surface.charge - surface.leak, rows[POTENTIAL])
        if self._sterics:
            so_far = change if started else change.on_cells(CROWDING)
            launches += self._sterics.subtracting(so_far, so_far, rows, sets_rows=False)
        launches += self._screening(rows, change, work)
        return [*launches, partial(self._pores.solve_offsets, rows, change, spare)]

    def _conducting(self, rows: Vector, change: Vector, work: Sequence[Array]) -> list[Launch]:
        domain, (spare, phi, current), share = self._domain, work, self._layer_share
        launches, charge, storage = [], rows[POTENTIAL], self._system.species.storage
        if self._sterics:
            launches.append(domain.multiplying(spare, self._charge, rows[CROWDING], charge))
            charge = spare
        launches.append(domain.multiplying(current, share, charge, current, -storage))
        if not self._problem.model.grounded:
            launches.append(partial(self._problem.geometry.measures.remove_net, current))
        layer = current
        launches += [
            self._conduction.multigrid.cycle(current, phi, spare),
            domain.multiplying(layer, share, phi),
            domain.combining(change[POTENTIAL], (1.0, phi), (-1.0, layer)),
        ]
        if self._sterics:
            launches.append(domain.multiplying(change[CROWDING], self._bulky, layer))
        return launches + [
            domain.combining(change[each.block], (each.valence, layer), (-1.0, change[CROWDING]))
            for each in self._coupled
        ]

    def _pressing(self, rows: Vector, change: Vector, work: Sequence[Array]) -> list[Launch]:
        assert self._sterics is not None
        domain, (spare, pressure, rhs), crowding = self._domain, work, change[CROWDING]
        ions = [change[each.block] for each in self._coupled]
        return [
            domain.combining(rhs, *[(each.volume, rows[each.block]) for each in self._coupled]),
            domain.multiplying(rhs, self._filled, rows[CROWDING], rhs, -1.0),
            self._pressure.multigrid.cycle(rhs, pressure, spare),
            domain.multiplying(spare, self._sterics.vacant, pressure),
            domain.combining(crowding, (1.0, crowding), (1.0, pressure), (-1.0, spare)),
            *(domain.combining(ion, (1.0, ion), (1.0, spare)) for ion in ions),
        ]

    def _screening(self, rows: Vector, change: Vector, work: Sequence[Array]) -> list[Launch]:
        """Returns launches that find the change of psi and of the crowding at a fixed u."""
        domain, launches = self._domain, []
        potential: FieldOrConstant = 0.0
        relief, crowding = rows[CROWDING], change[CROWDING]  # `relief` is minus the change.
        if self._moves_potential:
            charge, total = rows[POTENTIAL], change[POTENTIAL]
            if self._sterics:
                launches.append(domain.multiplying(charge, self._charge, relief, charge))
            potential = work[1] if self._conducts else total
            launches.append(self._screened.multigrid.cycle(charge, potential, work[0]))
            if self._conducts:
                launches.append(domain.combining(total, (1.0, total), (1.0, potential)))
            if self._sterics:
                launches.append(domain.multiplying(relief, self._bulky, potential, relief))
        if self._sterics:
            launches.append(domain.combining(crowding, (1.0, crowding), (-1.0, relief)))
        for each in self._coupled:
            ion = change[each.block]
            launches.append(
                domain.combining(ion, (1.0, ion), (-each.valence, potential), (1.0, relief))
            )
        return launches
