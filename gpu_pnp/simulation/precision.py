"""Whether float32 has digits enough for what a run has shown."""

from gpu_pnp.case.faults import CaseError
from gpu_pnp.errors import SolverError
from gpu_pnp.stepping.integrator import Integrator
from gpu_pnp.stepping.order_control import OrderControl

_MOST_NOISE = 0.01  # of the largest current
_MOST_STEP_NOISE = 0.3  # in kT. With more, steps stall or the currents are noise.
_LEAST_SIGNAL = 0.02  # in kT, or as a share of a concentration


def require_digits(integrator: Integrator) -> None:
    """Refuses automatic steps so short that float32's rounding would drive the reactions."""
    problem, control = integrator.problem, integrator.control
    if control is None or not problem.model.exchanging or problem.domain.real.name != "float32":
        return
    control.propose(integrator.now, integrator.report.time)
    if (noise := control.potential_noise(dt := control.memory.dt)) > _MOST_STEP_NOISE:
        is_named = not isinstance(control, OrderControl)
        fault = (
            f"float32 cannot take steps of {problem.model.show(dt, 'time')} in this case, since "
            f"rounding would shift the potential by up to {noise:.2g} kT in each. "
            f"Use float64, or {'remove time.scheme' if is_named else 'give time.dt'}."
        )
        raise SolverError(fault) if integrator.steps else CaseError([("solver.dtype", fault)])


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
