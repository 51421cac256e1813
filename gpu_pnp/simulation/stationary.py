"""A steady state."""

from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.case.definition import Case
from gpu_pnp.equations.diagnostics import Report
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.terminals import conducting_terminals
from gpu_pnp.errors import error_context
from gpu_pnp.grid.cache import GeometryCache
from gpu_pnp.simulation.advice import assess
from gpu_pnp.simulation.resolution import judge_state
from gpu_pnp.simulation.solution import Solution
from gpu_pnp.solvers.coupled import Observer
from gpu_pnp.solvers.steady import SteadySolver

_APPROACH = "Approach this case in a sweep from a milder one, or follow it in time with run."
_DOUBTFUL_POTENTIAL = 0.01  # in kT


class SteadyState(Solution):
    """A case's steady state, once `solve` has returned."""

    def __init__(
        self, case: Case, backend: str | BackendChoice = "auto", cache: GeometryCache | None = None
    ) -> None:
        super().__init__(case, backend, steady=True, cache=cache)
        with self.guarded():
            self.solver = SteadySolver(self.problem)
            self._foreseen = assess(self.problem, self.solver.start, steady=True)
        self.warnings = self._foreseen.warnings

    def solve(self, warm: bool = False, observer: Observer | None = None) -> None:
        """With `warm`, `state` holds a guess."""
        with self.guarded(), error_context("In the steady solve", self.remedy(_APPROACH)):
            self._solved = self.solver.solve(warm, observer)

    @property
    def newton_iterations(self) -> int:
        return self.solver.coupled.newton_iterations

    @property
    def current_noise(self) -> float:
        return self._noise_of(self.solver.flows) * self.factor("current")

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
        total = problem.domain.statistics(problem.electrostatics.fixed_charge.at(0.0)).magnitudes
        return float(problem.mesh.integral(total) * self.factor("charge"))

    @property
    def charge_noise(self) -> float:
        """What the solver's tolerance in psi leaves uncertain in a terminal's charge."""
        capacitance = self.problem.electrostatics.contact_capacitances.max(initial=0.0)
        layers = (self.problem.mesh.integral(each.capacitance) for each in self.problem.surfaces)
        capacitance = max([capacitance, *layers])
        noise = capacitance * self.problem.tolerances.newton
        return float(noise * self.factor("charge"))

    def noise_warnings(self) -> list[str]:
        return self._unset_potentials() + self._unseen_currents()

    def _unset_potentials(self) -> list[str]:
        model = self.problem.model
        pairs = zip(model.currents, self.solver.coupled.uncertainties, strict=True)
        remedy = self.remedy("Give it a potential, or a path that passes more current.")
        return [
            f"The potential of {model.terminals[slot]} is uncertain by at least "
            f"{model.show(min(doubt, 1.0), 'potential')}, since its current changes so little with "
            f"it that round-off hides the change. {remedy}"
            for slot, doubt in pairs
            if doubt > _DOUBTFUL_POTENTIAL
        ]

    def _unseen_currents(self) -> list[str]:
        """With one open terminal no current can flow, so a zero there is no news."""
        is_asked_for = any(each.constant == 0 for each in self.problem.model.currents.values())
        if not self.below_noise or self._open_terminals < 2 or is_asked_for:
            return []
        noise = self.problem.model.show(self._noise_of(self.solver.flows), "current")
        return [f"The current is below its round-off floor of {noise}; read it as zero."]

    @property
    def _open_terminals(self) -> int:
        model = self.problem.model
        slots = {n for n, wall in enumerate(model.walls) if wall.reservoirs or wall.fluxes}
        return len(slots | conducting_terminals(model))

    @property
    def state(self) -> State:
        return self.solver.state

    @property
    def report(self) -> Report:
        return self._solved

    @property
    def moved_in(self) -> tuple[State, Conditions]:
        return self.state, Conditions(0.0)
