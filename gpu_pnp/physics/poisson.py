"""-div(kappa grad psi) = sum q c + fixed charge."""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, HostArray, Launch
from gpu_pnp.case.model import Conductor, Model, Wall
from gpu_pnp.errors import Breakdown, SolverError, error_context
from gpu_pnp.grid.domain import Call
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.laplacian import laplacian_axes
from gpu_pnp.grid.permittivity import Permittivity
from gpu_pnp.grid.work import Plans
from gpu_pnp.linear.cg import PreconditionedCG
from gpu_pnp.linear.multigrid import Multigrid
from gpu_pnp.linear.system import Operator, StoppingCriterion
from gpu_pnp.linear.transform import TransformSolver, can_transform
from gpu_pnp.physics.fixed_charge import FixedCharge
from gpu_pnp.physics.kept import Kept
from gpu_pnp.physics.terminals import ElectrodeTerminal, Terminal, WallTerminal, electrode_faces

_ROUND_OFF_IMBALANCE = {"float64": 1e-10, "float32": 1e-5}


class ChargeImbalance(SolverError):
    """A net charge with no fixed potential. No smaller step mends it."""


class Poisson:
    """-div(kappa grad psi) = sum q c + fixed charge, with the terminals that bound it."""

    def __init__(self, geometry: Geometry, model: Model, kept: Kept) -> None:
        self._model = model
        self._domain = domain = geometry.domain
        self._geometry, self._measures = geometry, geometry.measures
        self.permittivity = kappa = kept.with_permittivity(
            "kappa", lambda: Permittivity(geometry, model)
        )
        self.kappa, self.least_kappa, self.most_kappa = kappa.field, kappa.least, kappa.most
        self.fixed_charge = kept.with_charge("charge", lambda: FixedCharge(geometry, kappa, model))
        self.walls = [WallTerminal(geometry, wall, kappa) for wall in model.walls]
        self.electrodes: list[ElectrodeTerminal] = []
        for number, conductor in enumerate(model.conductors, geometry.materials.first_electrode):
            measure = partial(electrode_faces, geometry, conductor, number, kappa)
            faces = kept.with_permittivity(f"electrode {number}", measure)
            self.electrodes.append(ElectrodeTerminal(geometry, conductor, faces, kappa))
        self.terminals: list[Terminal] = [*self.walls, *self.electrodes]
        tables: list[Wall | Conductor] = [*model.walls, *model.conductors]
        self.thin_layers = [
            t for t, of in zip(self.terminals, tables, strict=True) if of.capacitance
        ]
        self.applied_share = 1.0  # below 1 only while a steady solve ramps the potentials up

        fixed = {wall.name: wall.stern_length for wall in model.walls if wall.potential is not None}
        for wall in model.walls:
            if wall.capacitance:  # as a gap beyond the face, which may be less than none
                fixed[wall.name] = (
                    self.most_kappa / wall.capacitance - domain.mesh.unit_widths[wall.axis] / 2
                )
        self._axes = laplacian_axes(domain.mesh, fixed)
        # Transposing a single line would put all of it on one rank.
        spread_out = domain.total_cells // domain.cells[0] >= domain.communicator.size
        plain = isinstance(self.kappa, float) and domain.mesh.is_uniform
        plain &= not (geometry.has_solids and any(wall.capacitance for wall in model.walls))
        self.direct = plain and can_transform(self._axes) and spread_out
        self._transforms = Plans(self._plan_transform)
        self.set_time(0.0)

    def set_time(self, time: float, levels: Sequence[float] = ()) -> None:
        """`levels` are the potentials of the terminals that have a given current. They stay."""
        for slot, level in zip(self._model.currents, levels, strict=False):
            self.terminals[slot].level = level
        for terminal in self.terminals:
            terminal.set(time, self.applied_share)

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
        self.conductances(operator, self.kappa, factors)
        if self._model.has_cut_cells:
            self.permittivity.correct_cut_faces(operator.weights)
            domain.exchange(operator.weights[domain.x_axis])
        for terminal in self.terminals:
            terminal.add_to(operator.diagonal, terminal.conductance)
        return operator

    @property
    def face_weights(self) -> dict[str, Sequence[FieldOrConstant]]:
        """The operator's weights, as factors. A direct solve never builds them."""
        if self.direct:
            return {
                "weights": (1.0,) * 3,
                "scale": [self.kappa * c for c in self._domain.mesh.couplings],
            }
        return {"weights": self.operator.weights, "scale": (1.0,) * 3}

    def conductances(
        self,
        out: Operator,
        coefficient: FieldOrConstant,
        apertures: Sequence[FieldOrConstant],
        scale: float = 1.0,
        base: Operator | None = None,
    ) -> None:
        """The face weights of -scale div(coefficient grad), added to those of `base`."""
        domain = self._domain
        if not isinstance(coefficient, float):
            domain.exchange(coefficient)
        domain.launch(
            "face_conductances",
            weights=out.weights,
            base=(base or out).weights,
            base_scale=0.0 if base is None else 1.0,
            coefficient=coefficient,
            apertures=apertures,
            scale=[scale * inverse for inverse in domain.mesh.couplings],
        )
        domain.exchange(out.weights[domain.x_axis])

    def _plan_transform(self, values: Array, *idle: Array) -> Launch:
        solver = TransformSolver(self._domain, self._axes, values, idle)
        solver.set(0.0, self.kappa)
        return self._domain.sequence(solver.launches)

    @cached_property
    def _iterative(self) -> PreconditionedCG:
        return PreconditionedCG(self._domain, self.operator, Multigrid(self._domain, self.operator))

    def right_side(
        self, densities: Sequence[Array], time: float, out: Array
    ) -> tuple[float, float]:
        """All charge and the boundary terms. Returns their sum, and the ions' unsigned charge."""
        self.set_time(time)
        pairs = zip(self._model.ions, densities, strict=True)
        charged = [(ion.valence, c) for ion, c in pairs if ion.valence] or [(0.0, densities[0])]
        charged += [(0.0, charged[-1][1])] * (len(charged) % 2)
        base, calls = self.fixed_charge.at(time), []
        for (q1, c1), (q2, c2) in zip(charged[::2], charged[1::2], strict=True):
            ions = {"first_valence": q1, "first": c1, "second_valence": q2, "second": c2}
            calls.append(
                Call(
                    "charge_density",
                    {"base": base, **ions, "fluid": self._geometry.fluid, "out": out},
                )
            )
            base = out
        surfaces = [] if self._model.grounded else self.walls
        calls += [Call("statistics", {"x": wall.surface}, wall.box) for wall in surfaces]
        totals = self._domain.measure_all(calls)
        for terminal in self.terminals:
            terminal.add_to(out, terminal.supply)
        ionic, on_walls = totals[: len(charged) // 2], totals[len(charged) // 2 :]
        net = ionic[-1][0] + sum(each[0] for each in on_walls)
        return net, sum(each[1] for each in ionic) + sum(each[2] for each in on_walls)

    def largest_applied(self) -> float:
        """The largest magnitude among the terminals' potentials as last set, and formal ones."""
        formal = max((abs(law.formal_potential) for law in self._model.reactions), default=0.0)
        extents = self._domain.measure_all([each.applied_extent() for each in self.terminals])
        return max((max(each[3:]) for each in extents), default=0.0) + formal

    def charges(self, potential: Array) -> HostArray:
        """On each terminal, as last set."""
        totals = self._domain.measure_all([each.totals(potential) for each in self.terminals])
        return np.array([self._domain.mesh.integral(each[0]) for each in totals])

    def potential_beside(self, slot: int, potential: Array) -> float:
        """Its mean over the cells at a terminal."""
        call = self.terminals[slot].totals(potential)
        *_, total, weight = self._domain.measure_all(
            [call._replace(arguments=call.arguments | {"held": 0.0})]
        )[0]
        return total / weight

    def charge_on_walls(self) -> float:
        calls = [Call("statistics", {"x": wall.surface}, wall.box) for wall in self.walls]
        return sum(each[0] for each in self._domain.measure_all(calls))

    def require_neutral(self, densities: Sequence[Array], time: float) -> None:
        with self._domain.work.borrow() as (charge,):
            self._check_balance(*self.right_side(densities, time, charge), time)

    def _check_balance(self, net: float, unsigned: float, time: float) -> None:
        model, domain = self._model, self._domain
        tolerance = _ROUND_OFF_IMBALANCE[domain.real.name]
        if model.grounded or model.neutralize or not abs(net) > tolerance * unsigned:
            return
        unsigned += domain.statistics(self.fixed_charge.at(time)).magnitudes
        if abs(net) > tolerance * unsigned:
            charge = model.show(domain.mesh.integral(net), "charge")
            raise ChargeImbalance(
                f"the box holds a net charge of {charge}"
                f" ({abs(net) / unsigned:.1e} of all its charge), and no potential is fixed. "
                "Balance the charge, fix a potential on a boundary, or set "
                "medium.neutralize = true for a uniform background."
            )

    def solve(self, densities: Sequence[Array], time: float, guess: Array, out: Array) -> int:
        """Returns the number of iterations, which is 0 for a direct solve."""
        needs_spare = self.direct and (self._domain.distributed or not all(self._domain.periodic))
        with self._domain.work.borrow(1 + needs_spare) as work:
            return self._solve(densities, time, guess, out, work)

    def _solve(
        self, densities: Sequence[Array], time: float, guess: Array, out: Array, work: list[Array]
    ) -> int:
        domain, model, rhs = self._domain, self._model, work[0]
        net, unsigned = self.right_side(densities, time, rhs)
        if not math.isfinite(net):
            raise Breakdown("the charge density is NaN or infinite.")
        self._check_balance(net, unsigned, time)
        # A plain FFT drops the mean by itself; line solves and CG need it taken out.
        floats = not model.grounded and not (self.direct and domain.periodic[0])
        if floats:
            self._measures.remove_net(rhs, net)
        iterations = 0
        if self.direct:
            self._transforms.on(*work)()
            domain.combine(out, (1.0, rhs))
        else:
            if floats:
                self._measures.remove_net(rhs)  # again, in case the first left mostly round-off
            domain.combine(out, (1.0, guess))
            criterion = StoppingCriterion(
                model.settings.rtol,
                model.settings.max_iterations,
                tightest_reduction=domain.epsilon,
            )
            with error_context("for the potential"):
                iterations = self._iterative.solve(rhs, out, criterion).iterations
        if floats:
            self._measures.remove_mean(out)
        self.fill_conductors(out)
        return iterations

    def fill_conductors(self, potential: Array) -> None:
        for electrode in self.electrodes:
            electrode.fill_conductors(potential)
