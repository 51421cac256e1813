"""A simulation in time."""

import math

from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.case.definition import Case
from gpu_pnp.equations.diagnostics import Report
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.errors import error_context
from gpu_pnp.simulation.advice import assess
from gpu_pnp.simulation.monitor import Monitor
from gpu_pnp.simulation.precision import require_digits
from gpu_pnp.simulation.solution import Solution, warn
from gpu_pnp.stepping.integrator import Integrator

_CHECK_VALUES = "Check the size and the units of the concentrations, charges and potentials."
_SHORTEN_STEPS = "Use a smaller time.dt, or leave it out for automatic steps."


class Transient(Solution):
    """A case advanced one step at a time."""

    def __init__(self, case: Case, backend: str | BackendChoice = "auto") -> None:
        super().__init__(case, backend, steady=False)
        schedule = self.problem.model.schedule
        assert schedule is not None
        with self.guarded(), error_context("In the initial state", self.remedy(_CHECK_VALUES)):
            self.integrator = Integrator(self.problem, schedule)
            require_digits(self.integrator)
            found = assess(self.problem, self.state)
        self._monitor = Monitor(self.integrator, found)
        self._jump_before = self.report.diagnostics.steepest_jump
        warn(found.warnings)

    @property
    def state(self) -> State:
        return self.integrator.now

    @property
    def report(self) -> Report:
        return self.integrator.report

    @property
    def moved_in(self) -> tuple[State, Conditions]:
        return self.integrator.moved_in

    @property
    def time(self) -> float:
        return self.report.time

    @property
    def steps(self) -> int:
        return self.integrator.steps

    @property
    def finished(self) -> bool:
        return self.time >= self.integrator.schedule.end

    def step(self) -> None:
        before = self.report
        where = f"In step {self.steps + 1}, from t = {self.problem.model.show(self.time, 'time')}"
        advice = _CHECK_VALUES if self.integrator.control else _SHORTEN_STEPS
        with self.guarded():
            with error_context(where, self.remedy(advice)):
                require_digits(self.integrator)
                after = self.integrator.advance()
            self._jump_before = before.diagnostics.steepest_jump
            found = self._monitor.inspect(before, after)
        warn(found)

    @property
    def current_noise(self) -> float:
        """The round-off floor of the currents, in the present state."""
        with self.guarded():
            noise = self._noise_of(self.problem.flows.of(*self.moved_in))
        return noise * self.factor("current") if math.isfinite(noise) else 0.0

    def tau_star(self) -> float:
        problem, valences = self.problem, abs(self.problem.valences)
        speed = max(each.fastest for each in problem.species)
        rate = float((valences**2).sum() * self.report.diagnostics.most.max() * speed)
        reduction = math.exp(-valences.max() * self._jump_before)
        return problem.electrostatics.least_kappa / rate * reduction if rate else math.inf
