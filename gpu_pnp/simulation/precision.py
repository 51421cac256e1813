"""Whether float32 has digits enough for what a run has shown."""

from gpu_pnp.stepping.integrator import Integrator

_MOST_NOISE = 0.01  # of the largest current
_LEAST_SIGNAL = 0.02  # in kT, or as a share of a concentration


class SignalWatch:
    """Keeps the largest current, and the largest departure from a uniform state."""

    def __init__(self, integrator: Integrator) -> None:
        self._integrator, self._problem = integrator, integrator.problem
        self._current = self._signal = 0.0

    def observe(self) -> None:
        problem, report = self._problem, self._integrator.report
        if self._signal < _LEAST_SIGNAL:
            found, psi = (
                report.diagnostics,
                problem.domain.statistics(self._integrator.now.potential),
            )
            held = found.most > 0
            ranges = 1 - found.least[held] / found.most[held]
            self._signal = max(self._signal, psi.most - psi.least, *ranges)
        # A small signal in time often follows a large settling.
        if not problem.model.timed_keys or 2 * report.time >= self._integrator.schedule.end:
            currents = abs(problem.flows.currents(report))
            self._current = max(self._current, currents.max(initial=0.0))

    def verdict(self) -> str | None:
        problem, integrator, model = self._problem, self._integrator, self._problem.model
        if self._signal <= problem.tolerances.sum_rounding:
            return None  # nothing has happened
        remedy = 'Use solver.dtype = "float64".'
        flows = problem.flows.of(*integrator.moved_in).gross
        noise = problem.domain.epsilon * (abs(problem.valences) @ flows).max(initial=0.0)
        if noise > _MOST_NOISE * self._current:
            when = " in the second half of the run" * bool(model.timed_keys)
            return (
                f"In float32, round-off leaves each current uncertain by about "
                f"{model.show(noise, 'current')}, and the largest{when} is only "
                f"{model.show(self._current, 'current')}. {remedy}"
            )
        if self._signal < _LEAST_SIGNAL:
            return (
                f"In float32, a response as small as this ({self._signal:.1e} kT, or that share of "
                f"a concentration) can be wrong by several percent or more. {remedy}"
            )
        return None
