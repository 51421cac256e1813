"""A steady state."""

from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.case.definition import Case
from gpu_pnp.errors import error_context
from gpu_pnp.grid.domain import Call
from gpu_pnp.physics.fluxes import FrozenForces
from gpu_pnp.physics.kept import Kept
from gpu_pnp.physics.state import State
from gpu_pnp.physics.transport import Forces
from gpu_pnp.schemes.coupled import RoundObserver
from gpu_pnp.schemes.integrator import Report
from gpu_pnp.schemes.steady import SteadySolver
from gpu_pnp.simulation.advice import assess
from gpu_pnp.simulation.resolution import judge_state
from gpu_pnp.simulation.solution import Solution

_APPROACH = "Approach this case in a sweep from a milder one, or follow it in time with run."


class SteadyState(Solution):
    """A case's steady state, once `solve` has returned."""

    def __init__(
        self, case: Case, backend: str | BackendChoice = "auto", kept: Kept | None = None
    ) -> None:
        super().__init__(case, backend, steady=True, kept=kept)
        with self.guarded():
            self.solver = SteadySolver(self.problem)
            self._foreseen = assess(self.problem, self.solver.start, steady=True)
        self.warnings = self._foreseen.warnings

    def solve(self, warm: bool = False, on_round: RoundObserver | None = None) -> None:
        """With `warm`, `state` holds a guess."""
        with self.guarded(), error_context("In the steady solve", self.remedy(_APPROACH)):
            self._solved = self.solver.solve(warm, on_round)

    @property
    def rounds(self) -> int:
        return self.solver.coupled.rounds

    @property
    def current_noise(self) -> float:
        return self.solver.current_noise * self.factor("current")

    @property
    def below_noise(self) -> bool:
        return max(map(abs, self.current.values()), default=0.0) < self.current_noise

    def resolution_warnings(self) -> list[str]:
        """From the solved state, unless `warnings` has already said it."""
        if self._foreseen.unresolved:
            return []
        with self.guarded():
            text = judge_state(self.problem, self.state, self.report.diagnostics, 0.0)
        return [text] if text else []

    @property
    def fixed_charge(self) -> float:
        """All of it, without its signs."""
        problem = self.problem
        total = problem.domain.statistics(problem.poisson.fixed_charge.at(0.0)).magnitudes
        return float(problem.mesh.integral(total) * self.factor("charge"))

    @property
    def charge_noise(self) -> float:
        """What the solver's tolerance in psi leaves uncertain in a terminal's charge."""
        domain, terminals = self.problem.domain, self.problem.poisson.terminals
        calls = [Call("statistics", {"x": each.conductance}, each.box) for each in terminals]
        conductance = max((totals[0] for totals in domain.measure_all(calls)), default=0.0)
        noise = domain.mesh.integral(conductance) * self.solver.coupled.finest_tolerance
        return float(noise * self.factor("charge"))

    def noise_warnings(self) -> list[str]:
        """With one open terminal no current can flow, so a zero there is no news."""
        is_asked_for = any(each.constant == 0 for each in self.problem.model.currents.values())
        if not self.below_noise or self._open_terminals < 2 or is_asked_for:
            return []
        noise = self.problem.model.show(self.solver.current_noise, "current")
        return [f"The current is below its round-off floor of {noise}; read it as zero."]

    @property
    def _open_terminals(self) -> int:
        model = self.problem.model
        slots = {n for n, wall in enumerate(model.walls) if wall.reservoirs or wall.fluxes}
        return len(slots.union(*(law.terminals for law in model.reactions if law.electrons)))

    @property
    def state(self) -> State:
        return self.solver.state

    @property
    def report(self) -> Report:
        return self._solved

    @property
    def frozen(self) -> FrozenForces:
        return FrozenForces(Forces(self.state.potential, self.state.crowding, 0.0), 0.0)
