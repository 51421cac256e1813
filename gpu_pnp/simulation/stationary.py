"""A steady state."""

from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.case.definition import Case
from gpu_pnp.errors import error_context
from gpu_pnp.physics.fluxes import FrozenForces
from gpu_pnp.physics.state import State
from gpu_pnp.physics.transport import Forces
from gpu_pnp.schemes.integrator import Report
from gpu_pnp.schemes.steady import SteadySolver
from gpu_pnp.simulation.advice import assess
from gpu_pnp.simulation.solution import Solution


class SteadyState(Solution):
    def __init__(self, case: Case, backend: str | BackendChoice = "auto") -> None:
        super().__init__(case, backend, steady=True)
        with self._guarded():
            self.steady = SteadySolver(self._problem)
            self.warnings = assess(self._problem, self.steady.start, steady=True).warnings

    def solve(self, warm: bool = False) -> None:
        with self._guarded(), error_context("In the steady solve"):
            self._solved = self.steady.solve(warm)

    @property
    def current_noise(self) -> float:
        return self.steady.current_noise * self._factor("current")

    @property
    def below_noise(self) -> bool:
        return max(map(abs, self.current.values()), default=0.0) < self.current_noise

    def noise_warnings(self) -> list[str]:
        """With one open terminal no current can flow, so a zero there is no news."""
        if not self.below_noise or self._open_terminals < 2:
            return []
        noise = self._problem.model.show(self.steady.current_noise, "current")
        return [f"The current is below its round-off floor of {noise}; read it as zero."]

    @property
    def _open_terminals(self) -> int:
        return sum(bool(wall.reservoirs or wall.fluxes) for wall in self._problem.model.walls)

    @property
    def _state(self) -> State:
        return self.steady.state

    @property
    def _report(self) -> Report:
        return self._solved

    @property
    def _frozen(self) -> FrozenForces:
        return FrozenForces(Forces(self._state.potential, self._state.crowding, 0.0), 0.0)
