"""A simulation in time."""

import math

from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.case.definition import Case
from gpu_pnp.errors import error_context
from gpu_pnp.physics.fluxes import FrozenForces
from gpu_pnp.physics.state import State
from gpu_pnp.schemes.integrator import Integrator, Report
from gpu_pnp.simulation.advice import assess
from gpu_pnp.simulation.monitor import Monitor
from gpu_pnp.simulation.solution import Solution, warn


class Simulation(Solution):
    """A case advanced one step at a time, with its fields kept on the device.

    `backend` is "auto", "cuda", "cpu" or "numpy".
    """

    def __init__(self, case: Case, backend: str | BackendChoice = "auto") -> None:
        super().__init__(case, backend, steady=False)
        schedule = self._problem.model.schedule
        assert schedule is not None
        with self._guarded(), error_context("In the initial state"):
            self._integrator = Integrator(self._problem, schedule)
            found = assess(self._problem, self._state)
        self._monitor = Monitor(self._integrator, warned_of_dt=found.unstable)
        self._jump_before = self._report.diagnostics.steepest_jump
        warn(found.warnings)

    @property
    def _state(self) -> State:
        return self._integrator.now

    @property
    def _report(self) -> Report:
        return self._integrator.report

    @property
    def _frozen(self) -> FrozenForces:
        return self._integrator.frozen

    @property
    def time(self) -> float:
        return self._report.time

    @property
    def steps(self) -> int:
        return self._integrator.steps

    @property
    def finished(self) -> bool:
        """Whether `time.end` is reached. Stepping on past it is allowed."""
        return self.time >= self._integrator.schedule.end

    def step(self) -> None:
        """Take one step. After a SolverError the simulation still holds the last good state."""
        before = self._report
        where = f"In step {self.steps + 1}, from t = {self._problem.model.show(self.time, 'time')}"
        with self._guarded(), error_context(where):
            after = self._integrator.advance()
        self._jump_before = before.diagnostics.steepest_jump
        warn(self._monitor.inspect(before, after))

    def tau_star(self) -> float:
        """The paper's bound for the last step: with dt below it, F falls by at least dt I^n / 2.

        The paper has D = 1 and one kappa; this takes the largest D and the smallest kappa.
        """
        problem, valences = self._problem, abs(self._problem.valences)
        speed = max(each.fastest for each in problem.species)
        rate = float((valences**2).sum() * self._report.diagnostics.most.max() * speed)
        reduction = math.exp(-valences.max() * self._jump_before)
        return problem.poisson.least_kappa / rate * reduction if rate else math.inf

    def __repr__(self) -> str:
        model = self._problem.model
        return (
            f"<Simulation of {', '.join(ion.name for ion in model.ions)} on "
            f"{' x '.join(map(str, model.mesh.cells))} cells, {self.backend} backend, "
            f"step {self.steps}, t = {model.show(self.time, 'time')}>"
        )
