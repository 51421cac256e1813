"""Advances a problem one accepted step at a time. A failed step leaves the last state intact."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.case.model import Schedule
from gpu_pnp.errors import SolverError
from gpu_pnp.physics.depletion import require_ions_at_walls
from gpu_pnp.physics.diagnostics import Diagnostics, diagnose
from gpu_pnp.physics.fluxes import FrozenForces, inflows, reaction_rates
from gpu_pnp.physics.poisson import ChargeImbalance
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.transport import Forces
from gpu_pnp.schemes.control import ControlMemory, Plan, StepControl, fixed_step
from gpu_pnp.schemes.coupled import CoupledSolver
from gpu_pnp.schemes.edges import Edges
from gpu_pnp.schemes.steppers import Interval, Outcome, SecondOrder, TwoStage, make_scheme

_MOST_RETRIES = 30
_SHORTEST_STEP = 1e-13  # as a share of the time reached


@dataclass(frozen=True)
class Report:
    """What is known about a state without looking at its fields."""

    time: float
    diagnostics: Diagnostics
    inflow: HostArray
    iterations: int
    first_order: bool = False
    charging: HostArray | float = 0.0  # by terminal, the mean rate over the last step
    rates: HostArray | float = 0.0  # see `Kinetics.table`; likewise


class Integrator:
    """Steps `now` along a schedule. `before` is the state one step earlier."""

    def __init__(self, problem: Problem, schedule: Schedule) -> None:
        self.problem, self.schedule = problem, schedule
        self.now, self.before = problem.initial_state(), problem.new_state()
        self.solver = CoupledSolver(problem, self.now, schedule.scheme != "semi-implicit")
        self.solver.currents.start_uncharged(self.now)
        self.scheme = make_scheme(schedule.scheme, problem, self.solver, schedule.dt is None)
        self.control: StepControl | None = None
        self.report: Report
        self.steps = 0
        self.last_dt = 0.0  # zero when `before` holds no earlier state
        self._edges = Edges(problem.model, schedule)
        self.forced_at = 0.0  # when `now` took the case's values; see `Plan`
        self._restart(0.0)
        if schedule.dt is None and isinstance(self.scheme, TwoStage):
            self.control = StepControl(problem, schedule, self.scheme, self._edges)
            self.control.start(self.now, 0.0, self.report.diagnostics)

    @property
    def fields(self) -> list[Array]:
        """With `scalars`, all that the next step depends on."""
        return self.now.fields + (self.before.fields if self.last_dt else [])

    @property
    def scalars(self) -> dict[str, Any]:
        """Plain data. Checkpoints store it, so its keys are part of the result format."""
        rare: dict[str, Any] = {}
        if (gained := self.now.gained) is not None and gained.any():
            rare["gained"] = gained.tolist()
        if self.forced_at != self.report.time:
            rare["forced_at"] = self.forced_at
        if self.problem.kinetics:
            rare["rates"] = np.asarray(self.report.rates).tolist()
        if self.now.levels:
            rare |= {"levels": self.now.levels, "charges": self.now.charges}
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
        """Carry on from saved `scalars`. `load` fills the saved `fields`."""
        self.steps, self.last_dt = steps, scalars["last_dt"]
        load(self.fields)
        self.now.gained = np.array(scalars["gained"]) if "gained" in scalars else None
        self.now.levels, self.now.charges = scalars.get("levels", ()), scalars.get("charges", ())
        self.forced_at = scalars.get("forced_at", scalars["time"])
        self._restart(scalars["time"])
        inflow, charging = np.array(scalars["inflow"]), np.array(scalars.get("charging", 0.0))
        rates = np.array(scalars.get("rates", 0.0))
        self.report = replace(
            self.report,
            inflow=inflow,
            charging=charging,
            rates=rates,
            iterations=scalars["iterations"],
        )
        if self.control is not None and scalars["control"] is not None:
            self.control.memory = ControlMemory(**scalars["control"])

    def _restart(self, time: float) -> None:
        """Take `now` as the state at `time`, with no step behind it."""
        self._freeze_now()
        found = diagnose(self.problem, self.now, self.now, self.forced_at)
        rates = reaction_rates(self.problem, self.now, self.frozen)[0]
        self.report = Report(
            time, found, inflows(self.problem, self.now, self.frozen), 0, rates=rates
        )

    def _freeze_now(self) -> None:
        time = self.forced_at
        self.frozen = FrozenForces(
            Forces(self.now.potential, self.now.crowding, time), time, self.now.levels
        )

    def advance(self) -> Report:
        time, spent = self.report.time, self.solver.iterations
        self._freeze_now()  # the step is about to overwrite the potential that was frozen
        if self.control is not None:
            plan, outcome, found = self._automatic(self.control, time)
        else:
            assert self.schedule.dt is not None
            plan = fixed_step(self.schedule, self._edges, self.schedule.dt, time)
            guess = self._extrapolation(plan.dt) * self.scheme.extrapolates
            outcome, found = self._attempt(Interval(self.forced_at, plan.forced_at, plan.dt, guess))
        require_ions_at_walls(self.problem, self.before, found, plan.forced_at)
        self.now, self.before = self.before, self.now
        self.frozen, self.last_dt, self.forced_at = outcome.frozen, plan.dt, plan.forced_at
        self.steps += 1
        iterations = self.solver.iterations - spent
        charging = (found.charge - self.report.diagnostics.charge) / plan.dt
        self.report = Report(
            plan.end,
            found,
            outcome.inflow,
            iterations,
            outcome.first_order,
            charging,
            outcome.rates,
        )
        return self.report

    def _extrapolation(self, dt: float) -> float:
        return dt / self.last_dt if dt <= 10 * self.last_dt else 0.0

    def _attempt(self, interval: Interval) -> tuple[Outcome, Diagnostics]:
        now, target, scheme = self.now, self.before, self.scheme
        self.last_dt = 0.0
        outcome = scheme.step(now, target, target, interval)
        found = diagnose(self.problem, target, now, interval.end)
        if isinstance(scheme, SecondOrder) and not outcome.first_order and self.energy_rose(found):
            outcome = scheme.finish_first_order(now, target, interval)
            found = diagnose(self.problem, target, now, interval.end)
        return outcome, found

    def energy_rose(self, found: Diagnostics) -> bool:
        rise = found.energy - self.report.diagnostics.energy
        return self.problem.model.dissipates and rise > found.energy_noise

    def _automatic(self, control: StepControl, time: float) -> tuple[Plan, Outcome, Diagnostics]:
        cause = SolverError("its error stays above time.tolerance. Raise that, or set time.dt.")
        for _ in range(_MOST_RETRIES):
            _, dt, end = plan = control.propose(self.now, time)
            if control.memory.dt <= _SHORTEST_STEP * time:
                break
            interval = Interval(
                self.forced_at, end, dt, self._extrapolation(dt), control.nonlinear_tolerance, True
            )
            try:
                outcome, found = self._attempt(interval)
            except ChargeImbalance:
                raise
            except SolverError as error:
                cause, control.memory.dt = type(error)(str(error)), dt / 5  # frees its frames
                continue
            if control.judge(self.now, self.before, dt, self.report.diagnostics, found):
                return plan, outcome, found
        shown = self.problem.model.show(dt, "time")
        raise type(cause)(f"no step succeeds, down to dt = {shown}: {cause}")
