"""Notices, while a run goes, that its answer deserves a second look."""

from gpu_pnp.equations.diagnostics import Report
from gpu_pnp.simulation.advice import Assessment, is_unstable, unstable_advice
from gpu_pnp.simulation.precision import SignalWatch
from gpu_pnp.simulation.resolution import judge_state
from gpu_pnp.stepping.integrator import Integrator

_GROWING_STEPS = 4
_STEPS_BETWEEN_LOOKS = 8  # at the resolution, which takes a pass over the fields


class Monitor:
    """Looks at each step's totals, and warns once of each kind of trouble."""

    def __init__(self, integrator: Integrator, foreseen: Assessment) -> None:
        self._integrator = integrator
        self._said = {"dt"} if foreseen.unstable else set()
        self._said |= {"resolution"} if foreseen.unresolved else set()
        self._growing = 0
        is_single = integrator.problem.model.settings.dtype == "float32"
        self._signals = SignalWatch(integrator) if is_single else None

    def _once(self, topic: str, message: str) -> list[str]:
        fresh = topic not in self._said
        self._said.add(topic)
        return [message] * fresh

    def _mean_relaxation_rate(self, report: Report) -> float:
        problem = self._integrator.problem
        speeds = problem.valences**2 * [each.mean_diffusivity for each in problem.species]
        volume = problem.mesh.integral(problem.geometry.measures.total_volume)
        return float(speeds @ report.diagnostics.mass / volume / problem.electrostatics.most_kappa)

    def inspect(self, before: Report, after: Report) -> list[str]:
        found = self._inspect_step(before, after) + self._inspect_resolution(after)
        if self._signals is not None and "precision" not in self._said:
            self._signals.observe()
            if after.time == self._integrator.schedule.end and (text := self._signals.verdict()):
                found += self._once("precision", text)
        return found

    def _inspect_resolution(self, after: Report) -> list[str]:
        integrator = self._integrator
        due = integrator.steps % _STEPS_BETWEEN_LOOKS == 0 or after.time == integrator.schedule.end
        if not due or "resolution" in self._said:
            return []
        text = judge_state(
            integrator.problem,
            integrator.now,
            after.diagnostics,
            integrator.forced_at,
            integrator.solved_to,
        )
        return self._once("resolution", text) if text else []

    def _inspect_step(self, before: Report, after: Report) -> list[str]:
        integrator, problem = self._integrator, self._integrator.problem
        schedule, model = integrator.schedule, problem.model
        when = f"at t = {model.show(after.time, 'time')}"
        if after.first_order and schedule.dt is not None:
            return self._once(
                "order",
                f"The step {when} was too long to stay positive and dissipative at second order, "
                "and finished with backward Euler. Use a smaller time.dt, or remove it.",
            )
        old, new = before.diagnostics, after.diagnostics
        rose = model.dissipates and new.energy - old.energy > new.energy_noise
        grew = new.potential_change > 1.01 * old.potential_change > 1e-9 * new.steepest_jump
        self._growing = self._growing + 1 if grew else 0
        dt = schedule.dt if schedule.scheme == "semi-implicit" else None
        if dt and "dt" not in self._said:
            overall = is_unstable(problem, integrator.last_dt, self._mean_relaxation_rate(after))
            if overall or rose or self._growing >= _GROWING_STEPS:
                self._growing = 0
                limit = problem.relaxation_time(integrator.now, after.time)
                if dt > (limit if rose else 2 * limit):
                    return self._once("dt", unstable_advice(problem, dt, limit))
        if rose and "dt" not in self._said:
            rise = model.show(new.energy - old.energy, "energy")
            return self._once(
                "energy", f"The free energy rose by {rise} {when}. Use a smaller solver.rtol."
            )
        return []
