"""Advances a problem one accepted step at a time. A failed step leaves the last state intact."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.case.model import VARIABLE_ORDER, Schedule
from gpu_pnp.equations.depletion import require_ions_at_walls, require_supply
from gpu_pnp.equations.diagnostics import Diagnostics, Report, diagnose
from gpu_pnp.equations.fluxes import require_finite
from gpu_pnp.equations.initial import initial_densities
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions
from gpu_pnp.equations.surface_start import adopt_layers, find_first_rates, settle_surfaces
from gpu_pnp.equations.terminals import beyond_limiting_current
from gpu_pnp.equations.vector import TERMINALS
from gpu_pnp.errors import Breakdown, NoSolution, SolverError
from gpu_pnp.solvers.bordered import BorderMemory
from gpu_pnp.solvers.convergence import Patience
from gpu_pnp.solvers.coupled import CoupledSolver
from gpu_pnp.solvers.steady import SteadySolver
from gpu_pnp.solvers.superposition import FieldSolver
from gpu_pnp.stepping.control import (
    Attempt,
    ControlMemory,
    Plan,
    StepControl,
    TwoStageControl,
    fixed_step,
)
from gpu_pnp.stepping.edges import Edges, time_before_the_start
from gpu_pnp.stepping.multistep import Multistep
from gpu_pnp.stepping.order_control import OrderControl, OrderMemory
from gpu_pnp.stepping.schemes import (
    Implicit,
    Interval,
    Outcome,
    Scheme,
    SecondOrder,
    TwoStage,
    make_scheme,
)

_MOST_RETRIES = 30
# A long step is soon given up for a shorter one, the first few times.
_HASTY, _HASTY_TRIES = Patience(most=25, stalled=4, is_hasty=True), 3
_SHARP_STOP = 0.01  # of the time reached; the longest step that may end a run by using up an ion
_NO_TIME = 1e-9  # of the shortest time scale
_SHORTEST_STEP = 1e-13  # as a share of the time reached


class Integrator:
    """Steps `now` along a schedule. `before` is the state one step earlier."""

    def __init__(self, problem: Problem, schedule: Schedule) -> None:
        self.problem, self.schedule = problem, schedule
        self.now, self.before = initial_densities(problem), problem.new_state()
        # After a step of no length, a terminal with a given current has only its layer's charge.
        for surface in (each for each in problem.surfaces if each.is_thin and each.is_held):
            held = problem.mesh.integral(surface.charge @ surface.linear_totals(self.now))
            self.before.charges[surface.slot] = -held.sum()
        nothing = problem.flows.add_up({}, 1.0)
        FieldSolver(problem).solve(self.now, Conditions(0.0, 0.0, self.before), nothing)
        settle_surfaces(problem, self.now)
        self.now.charges = self.before.charges
        self.solver = CoupledSolver(problem, self.now, schedule.scheme != "semi-implicit")
        self.forced_at = 0.0  # when `now` took the case's values; see `Plan`
        if schedule.starts_steady:
            steady = self._start_steady()
        else:
            if any(law.is_at_rest for law in problem.model.reactions):
                self._bring_to_rest()
            find_first_rates(problem, self.now)
        self._edges = edges = Edges(problem.model, schedule)
        self.control: StepControl | None = None
        if schedule.scheme == VARIABLE_ORDER:
            self.scheme: Scheme = Multistep(Implicit(problem, self.solver))
            self.control = OrderControl(problem, schedule, self.scheme, edges)
        else:
            self.scheme = make_scheme(schedule.scheme, problem, self.solver, schedule.dt is None)
            if schedule.dt is None and isinstance(self.scheme, TwoStage):
                self.control = TwoStageControl(problem, schedule, self.scheme, edges)
        self.report: Report
        self.steps = 0
        self.solved_to = 0.0  # in kT, if the last step's solve was looser than the finest
        self.last_dt = 0.0  # It is zero when `before` holds no earlier state.
        self._restart(0.0)
        if schedule.starts_steady:
            self.report = replace(steady, time=0.0)
        if self.control:
            self.control.start(self.now, 0.0, self.report.diagnostics)

    def _start_steady(self) -> Report:
        """The initial state only says what each sealed pore holds, as it does for `steady`."""
        self.forced_at = time_before_the_start(self.problem.model)
        solver = SteadySolver(self.problem, self.forced_at)
        try:
            report = solver.solve()
        except SolverError as error:
            raise type(error)(f'time.start is "steady", but {error}') from None
        self.now.copy_from(solver.state)
        self.now.gained = 0 * self.solver.ledger.initial
        solver.coupled.release_memory()
        return report

    def _bring_to_rest(self) -> None:
        """A step too short for all else lets the reactions that are always at rest get there."""
        problem, now, scheme = self.problem, self.now, Implicit(self.problem, self.solver)
        scales = problem.relaxation_time(now, 0.0), problem.cell_diffusion_time, self.schedule.end
        dt = _NO_TIME * min(each for each in (*scales, 1 / _NO_TIME) if each)
        scheme.step(now, now, self.before, Interval(0.0, 0.0, dt))
        now.copy_from(self.before)

    @property
    def _cell_fields(self) -> list[Array]:
        fields, border = (
            self.now.fields + self.before.fields * bool(self.last_dt),
            self.solver.border,
        )
        return fields + (border.fields if border and border.memory.impedances else [])

    @property
    def fields(self) -> list[Array]:
        """These and the `scalars` are all that the next step depends on."""
        pairs = zip(self.problem.surfaces, self.now.surfaces, strict=True)
        nodes = [field for each, table in pairs for field in each.as_fields(table)]
        earlier = self.scheme.history.fields if isinstance(self.scheme, Multistep) else []
        return self._cell_fields + nodes + earlier

    @property
    def scalars(self) -> dict[str, Any]:
        """Checkpoints store this plain data, so its keys are part of the result format."""
        rare: dict[str, Any] = {}
        if (gained := self.now.gained) is not None and gained.any():
            rare["gained"] = gained.tolist()
        if self.forced_at != self.report.time:
            rare["forced_at"] = self.forced_at
        if self.problem.reactions:
            rare["rates"] = self.report.rates.tolist()
        if slots := list(self.problem.model.currents):
            rare["levels"] = self.now[TERMINALS][slots].tolist()
            rare["earlier_levels"] = self.before[TERMINALS][slots].tolist()
            rare["charges"] = self.now.charges[slots].tolist()
        if self.problem.surfaces:
            rare["has_nodes"] = True
        if border := self.solver.border:
            rare["responses"] = asdict(border.memory)
        if isinstance(self.control, OrderControl):
            rare["history"] = self.control.history.scalars | {"orders": asdict(self.control.orders)}
        return rare | {
            "charging": np.asarray(self.report.charging).tolist(),
            "time": self.report.time,
            "last_dt": self.last_dt,
            "control": self.control and asdict(self.control.memory),
            "inflow": self.report.inflow.tolist(),
            "iterations": self.report.iterations,
        }

    def restore(
        self, steps: int, scalars: dict[str, Any], load: Callable[[list[Array]], None]
    ) -> None:
        """Carries on from saved `scalars`. `load` fills the saved `fields`."""
        self.steps, self.last_dt = steps, scalars["last_dt"]
        if border := self.solver.border:
            border.memory = BorderMemory(**scalars.get("responses", {}))
        surfaces = self.problem.surfaces * scalars.get("has_nodes", False)
        pairs = zip(surfaces, self.now.surfaces, strict=False)
        nodes = [(each, table, each.as_fields(table)) for each, table in pairs]
        fields = self._cell_fields + [field for *_, rows in nodes for field in rows]
        if isinstance(self.control, OrderControl) and (history := scalars.get("history")):
            self.control.orders = OrderMemory(**history["orders"])
            earlier, their_nodes = self.control.history.restoring(history)
            fields, nodes = fields + earlier, nodes + their_nodes
        load(fields)
        for surface, table, rows in nodes:
            surface.take_from(rows, table)
        self.now.gained = np.array(scalars["gained"]) if "gained" in scalars else None
        if slots := list(self.problem.model.currents):
            self.now[TERMINALS][slots] = scalars["levels"]
            self.before[TERMINALS][slots] = scalars.get("earlier_levels", scalars["levels"])
            self.now.charges = np.zeros(len(self.problem.terminals))
            self.now.charges[slots] = scalars["charges"]
        self.forced_at = scalars.get("forced_at", scalars["time"])
        if self.problem.surfaces and not surfaces:
            self._adopt_layers()
        self._restart(scalars["time"])
        saved: dict[str, Any] = {
            name: np.array(scalars[name])
            for name in ("inflow", "charging", "rates")
            if name in scalars
        }
        self.report = replace(self.report, iterations=scalars["iterations"], **saved)
        if self.control is not None and scalars["control"] is not None:
            self.control.memory = ControlMemory(**scalars["control"])

    def _adopt_layers(self) -> None:
        """A checkpoint without nodes comes from a run whose layers all started uncharged."""
        adopt_layers(self.problem, self.now, self.forced_at)
        self.now.gained = (
            self.solver.ledger.gained(self.now) - self.solver.ledger.initial_on_surfaces
        )
        self.last_dt = 0.0

    def _restart(self, time: float) -> None:
        """Takes `now` as the state at `time`, with no step behind it."""
        self.moved_in = self.now, Conditions(self.forced_at)
        found = diagnose(self.problem, self.now, self.now, self.forced_at)
        flows = self.problem.flows.of(*self.moved_in)
        for species in self.problem.species:
            require_finite(species, flows.gross[species.index].sum())
        for term in (each for each in self.problem.fluid_reactions if each.law.is_at_rest):
            flows.rates[term.reaction] = 0.0  # Only a step shows its rate. This is rounding.
        self.report = Report(time, found, flows.inflow, flows.rates, 0)

    def advance(self) -> Report:
        time, spent = self.report.time, self.solver.iterations
        self.moved_in = self.now, Conditions(self.forced_at)  # The step overwrites the older field.
        try:
            if self.control is not None:
                plan, outcome, found = self._automatic(self.control, time)
            else:
                assert self.schedule.dt is not None
                plan = fixed_step(self.schedule, self._edges, self.schedule.dt, time)
                guess = self._extrapolation(plan.dt) * self.scheme.extrapolates
                interval = Interval(self.forced_at, plan.forced_at, plan.dt, guess)
                outcome, found = self._attempt(interval)
        except Breakdown as error:
            require_supply(self.problem, self.before, time)
            cause = beyond_limiting_current(self.problem.model)
            raise Breakdown(f"{error} {cause}" if cause else str(error)) from None
        require_ions_at_walls(self.problem, self.before, found, plan.forced_at)
        self.now, self.before = self.before, self.now
        self.moved_in, self.last_dt, self.forced_at = outcome.moved_in, plan.dt, plan.forced_at
        self.steps += 1
        iterations = self.solver.iterations - spent
        charging = (found.charge - self.report.diagnostics.charge) / plan.dt
        inflow, _, rates = outcome.flows
        self.report = Report(
            plan.end, found, inflow, rates, iterations, outcome.first_order, charging
        )
        return self.report

    def _extrapolation(self, dt: float) -> float:
        return dt / self.last_dt if dt <= 10 * self.last_dt else 0.0

    def _attempt(self, interval: Interval) -> tuple[Outcome, Diagnostics]:
        now, target, scheme = self.now, self.before, self.scheme
        self.last_dt, self.solved_to = 0.0, interval.tolerance
        outcome = scheme.step(now, target, target, interval)
        found = diagnose(self.problem, target, now, interval.end)
        if isinstance(scheme, SecondOrder) and not outcome.first_order and self.energy_rose(found):
            outcome = scheme.finish_first_order(now, target, interval)
            found = diagnose(self.problem, target, now, interval.end)
        if isinstance(scheme, Multistep) and scheme.order > 1 and self.energy_rose(found):
            scheme.wanted = 1
            return self._attempt(interval)
        return outcome, found

    def energy_rose(self, found: Diagnostics) -> bool:
        rise = found.energy - self.report.diagnostics.energy
        return self.problem.model.dissipates and rise > found.energy_noise

    def _automatic(self, control: StepControl, time: float) -> tuple[Plan, Outcome, Diagnostics]:
        cause = SolverError("its error stays above time.tolerance. Raise that, or set time.dt.")
        failures = 0
        for _ in range(_MOST_RETRIES):
            _, dt, end, *_ = plan = control.propose(self.now, time)
            if control.memory.dt <= _SHORTEST_STEP * time:
                break
            interval = Interval(
                self.forced_at,
                end,
                dt,
                self._extrapolation(dt),
                control.nonlinear_tolerance(plan),
                True,
            )
            if isinstance(control, OrderControl) and failures < _HASTY_TRIES:
                interval = replace(interval, patience=_HASTY)
            try:
                outcome, found = self._attempt(interval)
            except NoSolution:
                raise
            except SolverError as error:
                cause, failures = type(error)(str(error)), failures + 1  # This frees its frames.
                control.shorten(self.now, time, dt)
                continue
            if isinstance(control, OrderControl) and dt > _SHARP_STOP * plan.end:
                try:
                    require_ions_at_walls(self.problem, self.before, found, end)
                except SolverError as error:  # The message is to say closely when that happens.
                    cause, control.memory.dt = type(error)(str(error)), dt / 2
                    continue
            before = self.report.diagnostics
            if control.judge(Attempt(plan, self.now, self.before, before, found, outcome.flows)):
                return plan, outcome, found
        shown = self.problem.model.show(dt, "time")
        raise type(cause)(f"no step succeeds, down to dt = {shown}: {cause}")
