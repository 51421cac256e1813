"""The electric field of a model: its operator, its terminals, and the solve for given charges."""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, HostArray, Launch, in_turn
from gpu_pnp.case.model import Model
from gpu_pnp.equations.boundaries import ElectrodeTerminal, Terminal, WallTerminal, electrode_faces
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.surfaces import Surface
from gpu_pnp.equations.tolerances import Tolerances
from gpu_pnp.equations.vector import POTENTIAL, TERMINALS, Vector
from gpu_pnp.errors import Breakdown, NoSolution, error_context
from gpu_pnp.grid.cache import GeometryCache
from gpu_pnp.grid.domain import Call
from gpu_pnp.grid.fixed_charge import FixedCharge
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.laplacian import laplacian_axes
from gpu_pnp.grid.permittivity import Permittivity
from gpu_pnp.grid.work import Plans
from gpu_pnp.linear.cg import PreconditionedCG
from gpu_pnp.linear.multigrid import Multigrid
from gpu_pnp.linear.system import Operator, StoppingCriterion
from gpu_pnp.linear.transform import TransformSolver, can_transform


class Electrostatics:
    """-div(kappa grad psi) = sum q c + fixed charge + surface charge. Tables are by terminal."""

    def __init__(self, geometry: Geometry, model: Model, cache: GeometryCache) -> None:
        self._model, self.tolerances = model, Tolerances(model.settings)
        self.surfaces: list[Surface] = []  # They are built on this, and so are added later.
        self._domain = domain = geometry.domain
        self._geometry, self._measures = geometry, geometry.measures
        self.permittivity = kappa = cache.with_permittivity(
            "kappa", lambda: Permittivity(geometry, model)
        )
        self.kappa, self.least_kappa, self.most_kappa = kappa.field, kappa.least, kappa.most
        self.fixed_charge = cache.with_charge("charge", lambda: FixedCharge(geometry, kappa, model))
        self.walls = [WallTerminal(geometry, wall, n, kappa) for n, wall in enumerate(model.walls)]
        self.electrodes: list[ElectrodeTerminal] = []
        for number, conductor in enumerate(model.conductors, geometry.materials.first_electrode):
            measure = partial(electrode_faces, geometry, conductor, number, kappa)
            faces = cache.with_permittivity(f"electrode {number}", measure)
            slot = len(self.walls) + len(self.electrodes)
            self.electrodes.append(ElectrodeTerminal(geometry, conductor, slot, faces))
        self.terminals: list[Terminal] = [*self.walls, *self.electrodes]

        fixed = {
            wall.name: wall.layer.stern_length
            + self.most_kappa / (wall.layer.capacitance or math.inf)
            for wall in model.walls
            if wall.potential is not None
        }
        self._axes = laplacian_axes(domain.mesh, fixed)
        # Transposing a single line would put all of it on one rank.
        spread_out = domain.total_cells // domain.cells[0] >= domain.communicator.size
        plain = isinstance(self.kappa, float) and domain.mesh.is_uniform
        plain &= not (geometry.has_solids and any(wall.layer.capacitance for wall in model.walls))
        self.direct = plain and can_transform(self._axes) and spread_out
        self._transforms = Plans(self._plan_transform)
        for terminal in self.terminals:  # This reports a value that is not finite at once.
            terminal.values(Conditions(0.0))

    @cached_property
    def operator(self) -> Operator:
        domain = self._domain
        axes = {domain.x_axis + w.axis for w in self._model.walls if w.potential is not None}
        if self.electrodes:
            axes = set(range(domain.x_axis, 3))
        operator = Operator(
            domain.field(), domain.faces(), frozenset(axes), self._geometry.barriers
        )
        operator.row_scale = self._measures.inverse_stiffness()
        # The factors of the empty box pass through the weights, which saves their memory.
        factors = self._measures.face_factors(operator.weights)
        if not isinstance(self.kappa, float):
            domain.exchange(self.kappa)
        weights = {"weights": operator.weights, "coefficient": self.kappa, "apertures": factors}
        domain.launch("face_conductances", **weights, scale=domain.mesh.couplings)
        domain.exchange(operator.weights[domain.x_axis])
        if self._model.has_cut_cells:
            self.permittivity.correct_cut_faces(operator.weights)
            domain.exchange(operator.weights[domain.x_axis])
        for terminal in self.terminals:
            terminal.add_to(operator.diagonal, terminal.conductance)
        return operator

    @property
    def face_weights(self) -> dict[str, Sequence[FieldOrConstant]]:
        """Returns the operator's weights as two factors, since a direct solve builds none."""
        if self.direct:
            return {
                "weights": (1.0,) * 3,
                "scale": [self.kappa * c for c in self._domain.mesh.couplings],
            }
        return {"weights": self.operator.weights, "scale": (1.0,) * 3}

    def _plan_transform(self, values: Array, *idle: Array) -> Launch:
        solver = TransformSolver(self._domain, self._axes, values, idle)
        solver.set(0.0, self.kappa)
        return self._domain.sequence(solver.launches)

    @cached_property
    def _iterative(self) -> PreconditionedCG:
        return PreconditionedCG(self._domain, self.operator, Multigrid(self._domain, self.operator))

    def _charge_calls(
        self, state: State, time: float, out: Array, species: Sequence[int] | None = None
    ) -> list[Call]:
        every = range(len(self._model.ions)) if species is None else species
        charged = [(q, state.densities[n]) for n in every if (q := self._model.ions[n].valence)]
        charged += [(0.0, state.densities[0])] * (len(charged) % 2 if charged else 2)
        base, calls = self.fixed_charge.at(time), []
        for (q1, c1), (q2, c2) in zip(charged[::2], charged[1::2], strict=True):
            ions = {"first_valence": q1, "first": c1, "second_valence": q2, "second": c2}
            fields = {"base": base, "fluid": self._geometry.fluid, "out": out}
            calls.append(Call("charge_density", ions | fields))
            base = out
        return calls

    def space_charge(
        self, state: State, time: float, out: Array, species: Sequence[int] | None = None
    ) -> None:
        """Sets `out` to the fixed charge plus that of all ions and nodes, or only of `species`."""
        for call in self._charge_calls(state, time, out, species):
            self._domain.launch(call.kernel, **call.arguments)
        if species is None:
            self._add_nodes(state, out)

    def _add_nodes(self, state: State, out: Array) -> None:
        for surface in self.surfaces:
            in_turn(surface.adding(state, surface.charge, out))()

    def add_supplies(self, state: State, at: Conditions, out: Array) -> None:
        for terminal in self.terminals:
            terminal.add_to(out, terminal.values(at, state).supply)
        for surface in self.surfaces:
            in_turn(surface.leaking(state, out))()

    def add_rises(self, rises: HostArray, out: Array) -> None:
        """Adds the change of those supplies when the terminals' potentials rise."""
        for terminal in (self.terminals[slot] for slot in np.flatnonzero(rises)):
            terminal.add_to(out, terminal.conductance, float(rises[terminal.slot]))

    def largest_applied(self, at: Conditions) -> float:
        """Returns the largest given potential in magnitude, plus the largest formal potential."""
        formal = max((abs(law.formal_potential) for law in self._model.reactions), default=0.0)
        extents = self._domain.measure_all([each.applied_extent(at) for each in self.terminals])
        return max((max(each[3:]) for each in extents), default=0.0) + at.ramp * formal

    def _by_terminal(self, calls: dict[int, Call]) -> HostArray:
        found = np.zeros(len(self.terminals))
        for slot, (total, *_) in zip(
            calls, self._domain.measure_all([*calls.values()]), strict=True
        ):
            found[slot] = self._domain.mesh.integral(total)
        return found

    def charges(self, state: State, at: Conditions, slots: Sequence[int]) -> HostArray:
        """Returns the charge on the terminals in `slots`, and 0 for the others."""
        found = self._by_terminal({slot: self.terminals[slot].totals(state, at) for slot in slots})
        for each in (surface for surface in self.surfaces if surface.slot in slots):
            found[each.slot] += self._domain.mesh.integral(
                each.wall_charge @ each.linear_totals(state)
            ).sum()
        return found

    def change_of_charges(self, change: Vector, slots: Sequence[int]) -> HostArray:
        """Returns the change of those charges if the nodes stay as they are."""
        for slot in slots:
            self.terminals[slot].charging_rise.fill(change[TERMINALS][slot])
        return self._by_terminal({n: self.terminals[n].changing_totals(change) for n in slots})

    @cached_property
    def contact_capacitances(self) -> HostArray:
        """Each terminal's capacitance against the cells beside it."""
        return self._by_terminal(
            {t.slot: Call("statistics", {"x": t.conductance}, t.box) for t in self.terminals}
        )

    def potential_beside(self, slot: int, state: State, at: Conditions) -> float:
        """Returns the mean potential of the cells beside a terminal."""
        call = self.terminals[slot].totals(state, at)
        call.arguments["held"] = 0.0
        *_, total, weight = self._domain.measure_all([call])[0]
        return total / weight

    def _wall_charges(self, at: Conditions) -> list[Call]:
        return [Call("statistics", {"x": wall.values(at).surface}, wall.box) for wall in self.walls]

    def charge_on_walls(self, at: Conditions) -> float:
        return sum(each[0] for each in self._domain.measure_all(self._wall_charges(at)))

    def _balanced_charge(self, state: State, at: Conditions, out: Array) -> float:
        """Sets `out` to the space charge. Returns the net charge, or refuses it."""
        model, domain = self._model, self._domain
        calls = self._charge_calls(state, at.time, out)
        totals = domain.measure_all(calls + ([] if model.grounded else self._wall_charges(at)))
        ionic, on_walls = totals[: len(calls)], totals[len(calls) :]
        net = ionic[-1][0] + sum(each[0] for each in on_walls)
        unsigned = sum(each[1] for each in ionic) + sum(each[2] for each in on_walls)
        self._add_nodes(state, out)
        for surface in () if model.grounded else self.surfaces:
            amounts = surface.linear_totals(state).sum(axis=1)
            net, unsigned = (
                net + surface.charge @ amounts,
                unsigned + abs(surface.charge * amounts).sum(),
            )
        if not math.isfinite(net):
            raise Breakdown("the charge density is NaN or infinite.")
        tolerance = self.tolerances.net_charge
        if model.grounded or model.neutralize or abs(net) <= tolerance * unsigned:
            return net
        unsigned += domain.statistics(self.fixed_charge.at(at.time)).magnitudes
        if abs(net) > tolerance * unsigned:
            raise NoSolution(
                f"the box holds a net charge of {model.show(domain.mesh.integral(net), 'charge')}"
                f" ({abs(net) / unsigned:.1e} of all its charge), and no potential is fixed. "
                "Balance the charge, fix a potential on a boundary, or set "
                "medium.neutralize = true for a uniform background."
            )
        return net

    def require_neutral(self, state: State, at: Conditions) -> None:
        with self._domain.work.borrow() as (charge,):
            self._balanced_charge(state, at, charge)

    def solve(self, state: State, at: Conditions, guess: Array) -> int:
        """Finds the state's potential. Returns the iterations, which are 0 for a direct solve."""
        with self._domain.work.borrow(self._work_arrays) as work:
            net = self._balanced_charge(state, at, work[0])
            self.add_supplies(state, at, work[0])
            iterations = self._invert(work, net, guess, state.potential)
        self.fill_conductors(state, at)
        return iterations

    def response_to(self, slot: int) -> Vector:
        """Returns the change of psi when one terminal rises by 1 and no charge moves."""
        rises = np.eye(len(self.terminals))[slot]
        with self._domain.work.borrow(self._work_arrays) as work:
            work[0].fill(0)
            self.add_rises(rises, work[0])
            self._invert(work, 0.0, 0.0, potential := self._domain.field())
        return Vector({POTENTIAL: potential, TERMINALS: rises})

    @property
    def _work_arrays(self) -> int:
        return 1 + (self.direct and (self._domain.distributed or not all(self._domain.periodic)))

    def _invert(self, work: list[Array], net: float, guess: FieldOrConstant, out: Array) -> int:
        """The first work array holds the right side, whose sum is `net`."""
        domain, settings, rhs, iterations = self._domain, self._model.settings, work[0], 0
        # A plain FFT drops the mean by itself. Line solves and CG need it taken out.
        floats = not self._model.grounded and not (self.direct and domain.periodic[0])
        if floats:
            self._measures.remove_net(rhs, net)
        if self.direct:
            self._transforms.on(*work)()
            domain.combine(out, (1.0, rhs))
        else:
            if floats:
                self._measures.remove_net(rhs)  # The first time may have left mostly round-off.
            domain.combine(out, (1.0, guess))
            criterion = StoppingCriterion(
                settings.rtol, settings.max_iterations, tightest_reduction=domain.epsilon
            )
            with error_context("for the potential"):
                iterations = self._iterative.solve(rhs, out, criterion).iterations
        if floats:
            self._measures.remove_mean(out)
        return iterations

    def fill_conductors(self, state: State, at: Conditions) -> None:
        for electrode in self.electrodes:
            electrode.fill(state, at)
