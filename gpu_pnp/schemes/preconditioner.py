"""An approximate inverse of the Jacobian, from one multigrid cycle for each of its blocks.

Without its drift terms the Jacobian is symmetric in d = d psi and u = w + q d + d crowding:

    (storage m + L) u = r + storage m q d       L = -div(weight grad), for each species
    (K + s) d = r + sum q m u                   s = sum q^2 m, less what a full cell cannot screen

Solving these in turn is slow for changes that leave c alone, which are therefore found first:

    conduction, u = q phi and d = phi:  (sum q^2 L + storage K') phi = the current's residual
    pressure, u = d crowding = pi:      (sum volume (L + storage m vacant)) pi = sum volume r

K' is K with its ties to the terminals replaced by the double layers' capacitance s zeta, where
zeta = (K + s)^-1 ties is the share of phi that drops across those layers.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

from gpu_pnp.backends.base import Array, FieldOrConstant, Launch
from gpu_pnp.linear.multigrid import Multigrid
from gpu_pnp.linear.system import Operator
from gpu_pnp.physics.carrier import Carrier, Unknowns
from gpu_pnp.physics.jacobian import Jacobian
from gpu_pnp.physics.problem import Problem
from gpu_pnp.schemes.levels import PoreLevels
from gpu_pnp.schemes.reacting_block import ReactingBlock


class _Block:
    bulk: Array  # a work array, lent for each refresh

    def __init__(self, problem: Problem, like: Operator, weights: tuple[Array, ...]) -> None:
        domain = problem.domain
        self.diagonal, self.weights = domain.field(), weights
        self.operator = replace(like, diagonal=self.diagonal, weights=weights)
        self._domain = domain

    @cached_property
    def multigrid(self) -> Multigrid:
        return Multigrid(self._domain, self.operator)

    def refresh(self) -> None:
        self.operator.bulk = self.bulk
        self.operator.bulk_scale = self.operator.bulk_weight = 1.0
        self.multigrid.refresh()


class _BorrowedBlock(_Block):
    """In the memory of the transport solves, which are idle meanwhile."""

    def __init__(self, problem: Problem) -> None:
        transport = problem.transport
        self.operator, self.multigrid = transport.operator, transport.solvers.multigrid
        self.diagonal, self.weights = self.operator.diagonal, self.operator.weights


class BlockPreconditioner:
    """Follows a `Jacobian`. Call `refresh` after each of its linearisations."""

    def __init__(self, problem: Problem, jacobian: Jacobian, levels: PoreLevels) -> None:
        self._problem, self._domain = problem, problem.domain
        self._jacobian, self._levels, self._carriers = jacobian, levels, jacobian.carriers
        like = problem.transport.operator
        self._ions = [
            _BorrowedBlock(problem)
            if each.borrows_operator
            else _Block(problem, like, each.weights)
            for each in self._carriers
        ]
        self._crowded, self._moves_potential = problem.model.crowded, jacobian.moves_potential
        self._is_charged = self._moves_potential and any(each.valence for each in self._carriers)
        both = self._crowded and self._moves_potential
        # sum q m, and sum q share
        self._charge, self._bulky = (self._domain.field() if both else 0.0 for _ in range(2))
        self._reacting = ReactingBlock(problem, jacobian) if jacobian.channels else None

    @property
    def _in_time(self) -> bool:
        return self._jacobian.storage == 1

    @cached_property
    def screened(self) -> _Block:
        poisson = self._problem.poisson.operator
        return _Block(self._problem, poisson, poisson.weights)

    @cached_property
    def _conduction(self) -> _Block:
        return _Block(self._problem, self._problem.transport.operator, self._domain.faces())

    @cached_property
    def _pressure(self) -> _Block:
        return _Block(self._problem, self._problem.transport.operator, self._domain.faces())

    @cached_property
    def _layer_share(self) -> Array:
        return self._domain.field()

    @cached_property
    def _filled(self) -> Array:
        return self._domain.field()

    @cached_property
    def _conducts_when_steady(self) -> bool:
        """Whether some ions are free to follow psi, with no reservoir or pore to say otherwise."""
        charged = [each for each in self._carriers if each.valence]
        walls = [each.terminal.wall for ion in charged for each in ion.species.reservoirs]
        # Behind a thinner Stern layer, Poisson's equation holds the level, and this would do harm.
        thick = 10 * max(self._domain.mesh.size)
        floating = any(wall.potential is None or wall.stern_length > thick for wall in walls)
        return (floating and self._problem.model.grounded) or any(
            each.is_held_in_places for each in charged
        )

    @property
    def conducts(self) -> bool:
        """Whether it needs the current's residual."""
        return self._is_charged and (self._in_time or self._conducts_when_steady)

    @property
    def _presses(self) -> bool:
        """Not in a step so long that the ions are at rest, where it would only do harm."""
        size = max(self._domain.mesh.size)
        crossings = (each.step.dt * each.species.slowest / size**2 for each in self._carriers)
        return self._crowded and self._in_time and min(crossings, default=0.0) < 1

    @property
    def cycles(self) -> int:
        return len(self._ions) + self._moves_potential + self.conducts + self._presses

    @property
    def work_arrays(self) -> int:
        return 3 if self.conducts or self._presses else 1

    # ---- Operators

    def refresh(self) -> None:
        blocks = [*self._ions, self.screened] if self._moves_potential else [*self._ions]
        blocks += [self._conduction] if self.conducts else []
        blocks += [self._pressure] if self._presses else []
        with self._domain.work.borrow(len(blocks)) as arrays:
            for block, array in zip(blocks, arrays, strict=True):
                block.bulk = array
            self._refresh_blocks()

    def _refresh_blocks(self) -> None:
        if self._moves_potential:
            self._refresh_screened()
        # For now each bulk holds only the storage that keeps a sealed pore from being singular.
        for block, carrier, sealed in zip(
            self._ions, self._carriers, self._levels.sealed, strict=True
        ):
            self._domain.combine(block.bulk, (self._least_storage(carrier), carrier.amount))
            if not sealed.all():
                self._problem.transport.pores.adjust(block.bulk, 1.0 * sealed, 0.0)
        if self._reacting:
            self._reacting.refresh(self._jacobian.forces, [each.bulk for each in self._ions])
        if self.conducts:
            self._refresh_conduction()
        if self._presses:
            self._refresh_pressure()
        for block, carrier in zip(self._ions, self._carriers, strict=True):
            if not carrier.species.reacts:
                self._domain.multiplying(block.bulk, carrier.storage, carrier.amount, block.bulk)()
                self._finish(block, [float(each is carrier) for each in self._carriers])

    def _least_storage(self, carrier: Carrier) -> float:
        """That of a step far longer than diffusion across the box, but still clear of rounding."""
        rate = carrier.species.fastest / max(self._domain.mesh.size) ** 2
        return float(carrier.step.dt * rate * self._domain.epsilon**0.25)

    def _finish(self, block: _Block, weights: Sequence[float], by_field: bool = False) -> None:
        """Adds the reservoirs' ties. `by_field`: only as far as their walls hold the potential."""
        block.diagonal[...] = block.bulk
        if by_field and self._reacting:
            self._reacting.electrode_ties(block.diagonal, self._levels.is_closed)
            self._domain.combine(block.diagonal, (1.0, block.diagonal), (1.0, block.bulk))
        for weight, carrier in zip(weights, self._carriers, strict=True):
            for reservoir, _, ties, grip in carrier.contacts if weight else ():
                reservoir.terminal.add_to(block.diagonal, ties * grip if by_field else ties, weight)
        block.refresh()

    def _add_up(self, block: _Block, weights: Sequence[float], field_weight: float = 0.0) -> None:
        """Adds the species' face weights and least storage, and Poisson's face weights."""
        domain, pairs = self._domain, list(zip(weights, self._ions, strict=True))
        domain.combine(block.bulk, (1.0, block.bulk), *[(w, ion.bulk) for w, ion in pairs])
        pairs += [(field_weight, self.screened)] if field_weight else []
        for axis in range(domain.x_axis, 3):
            domain.combine(block.weights[axis], *[(w, each.weights[axis]) for w, each in pairs])
        domain.exchange(block.weights[domain.x_axis])

    def _refresh_screened(self) -> None:
        domain, block, carriers = self._domain, self.screened, self._carriers
        domain.combine(block.bulk, *[(each.valence**2, each.amount) for each in carriers])
        if self._crowded:
            domain.combine(self._charge, *[(each.valence, each.amount) for each in carriers])
            domain.combine(self._bulky, *[(each.valence, each.share) for each in carriers])
            domain.multiplying(block.bulk, self._charge, self._bulky, block.bulk, -1.0)()
            domain.launch("drop_negative", x=block.bulk, weight=1.0)
        ties = self._problem.poisson.operator.diagonal
        domain.combine(block.diagonal, (1.0, ties), (1.0, block.bulk))
        block.refresh()

    def _refresh_conduction(self) -> None:
        domain, block, storage = self._domain, self._conduction, self._jacobian.storage
        if self._problem.model.grounded:
            with domain.work.borrow() as (spare,):
                ties = self._problem.poisson.operator.diagonal
                self.screened.multigrid.cycle(ties, self._layer_share, spare)()
            domain.launch("drop_negative", x=self._layer_share, weight=1.0)
        domain.multiplying(block.bulk, self.screened.bulk, self._layer_share, scale=storage)()
        squares = [each.valence**2 for each in self._carriers]
        self._add_up(block, squares, storage)
        self._finish(block, squares, by_field=True)

    def _refresh_pressure(self) -> None:
        domain, block = self._domain, self._pressure
        volumes = [each.volume for each in self._carriers]
        domain.combine(self._filled, *[(each.volume, each.amount) for each in self._carriers])
        domain.multiplying(block.bulk, self._filled, self._jacobian.vacant)()
        self._add_up(block, volumes)
        self._finish(block, volumes)

    # ---- Application

    def solving(
        self, rows: Unknowns, current: Array | None, change: Unknowns, work: Sequence[Array]
    ) -> list[Launch]:
        """`change` from `rows`, which are used up, as are its `work_arrays` in `work`.

        `current` may be the last of those.
        """
        domain, jacobian, spare = self._domain, self._jacobian, work[0]
        started = self.conducts or self._presses
        launches: list[Launch] = []
        if current is not None:
            launches += self._conducting(rows, current, change, work)
        else:
            unset = [change.crowding] * self._crowded + [*change.ions] * started
            unset += [change.potential] * (started and self._moves_potential)
            launches += [partial(each.fill, 0) for each in unset]
        if self._presses:
            launches += self._pressing(rows, change, work)
        if started:
            launches += jacobian.subtracting_transport(change, rows)
        for n, (row, ion) in enumerate(zip(rows.ions, change.ions, strict=True)):
            if not self._carriers[n].species.reacts:
                found = work[1] if started else ion
                launches.append(self._ions[n].multigrid.cycle(row, found, spare))
                launches += [domain.combining(ion, (1.0, ion), (1.0, found))] if started else []
        if self._reacting:
            given, wanted = map(jacobian.reacting, (rows.ions, change.ions))
            launches += self._reacting.solving(given, wanted, adds=started)
        if self._levels.sealed.any():
            so_far = change if self.conducts else change._replace(potential=0.0)
            launches.append(partial(self._levels.solve_contents, so_far))
        if self.conducts:
            launches.append(
                jacobian.subtracting_field(change.potential, rows.potential, rows.potential)
            )
        if started and self._crowded:
            packing = rows.crowding
            launches.append(domain.multiplying(packing, jacobian.vacant, change.crowding, packing))
        launches += jacobian.subtracting_ions(change.ions, rows)
        launches += self._screening(rows, change, work)
        return [*launches, partial(self._levels.solve_levels, change, spare)]

    def _conducting(
        self, rows: Unknowns, current: Array, change: Unknowns, work: Sequence[Array]
    ) -> list[Launch]:
        domain, (spare, phi, _), share = self._domain, work, self._layer_share
        launches, charge = [], rows.potential
        if self._crowded:
            launches.append(domain.multiplying(spare, self._charge, rows.crowding, charge))
            charge = spare
        launches.append(
            domain.multiplying(current, share, charge, current, -self._jacobian.storage)
        )
        if not self._problem.model.grounded:
            launches.append(partial(self._problem.geometry.measures.remove_net, current))
        layer = current
        launches += [
            self._conduction.multigrid.cycle(current, phi, spare),
            domain.multiplying(layer, share, phi),
            domain.combining(change.potential, (1.0, phi), (-1.0, layer)),
        ]
        if self._crowded:
            launches.append(domain.multiplying(change.crowding, self._bulky, layer))
        for carrier, ion in zip(self._carriers, change.ions, strict=True):
            launches.append(
                domain.combining(ion, (carrier.valence, layer), (-1.0, change.crowding))
            )
        return launches

    def _pressing(self, rows: Unknowns, change: Unknowns, work: Sequence[Array]) -> list[Launch]:
        domain, (spare, pressure, rhs) = self._domain, work
        volumes = [each.volume for each in self._carriers]
        return [
            domain.combining(rhs, *zip(volumes, rows.ions, strict=True)),
            domain.multiplying(rhs, self._filled, rows.crowding, rhs, -1.0),
            self._pressure.multigrid.cycle(rhs, pressure, spare),
            domain.multiplying(spare, self._jacobian.vacant, pressure),
            domain.combining(
                change.crowding, (1.0, change.crowding), (1.0, pressure), (-1.0, spare)
            ),
            *(domain.combining(ion, (1.0, ion), (1.0, spare)) for ion in change.ions),
        ]

    def _screening(self, rows: Unknowns, change: Unknowns, work: Sequence[Array]) -> list[Launch]:
        """The change of psi and of the crowding at fixed u."""
        domain, launches = self._domain, []
        potential: FieldOrConstant = 0.0
        relief = rows.crowding  # minus the change of the crowding
        if self._moves_potential:
            spare, charge = work[0], rows.potential
            if self._crowded:
                launches.append(domain.multiplying(charge, self._charge, relief, charge))
            potential = work[1] if self.conducts else change.potential
            launches.append(self.screened.multigrid.cycle(charge, potential, spare))
            if self.conducts:
                total = change.potential
                launches.append(domain.combining(total, (1.0, total), (1.0, potential)))
            if self._crowded:
                launches.append(domain.multiplying(relief, self._bulky, potential, relief))
        if self._crowded:
            launches.append(
                domain.combining(change.crowding, (1.0, change.crowding), (-1.0, relief))
            )
        for carrier, ion in zip(self._carriers, change.ions, strict=True):
            launches.append(
                domain.combining(ion, (1.0, ion), (-carrier.valence, potential), (1.0, relief))
            )
        return launches
