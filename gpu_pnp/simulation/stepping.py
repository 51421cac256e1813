"""The public face of a simulation in time. What it leaves out is for the package's own use."""

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.case.definition import Case
from gpu_pnp.simulation.transient import Transient


class Simulation:
    """A case advanced one step at a time, on the backend "auto", "cuda", "cpu" or "numpy".

    Values are in the case's units. Fields are copies that stay on the device.
    """

    def __init__(self, case: Case, backend: str | BackendChoice = "auto") -> None:
        self._solution = Transient(case, backend)
        self.case = case

    def step(self) -> None:
        """Take one step. After a SolverError the simulation still holds the last good state."""
        self._solution.step()

    @property
    def time(self) -> float:
        return self._solution.time

    @property
    def steps(self) -> int:
        return self._solution.steps

    @property
    def finished(self) -> bool:
        """Whether `time.end` is reached. Stepping on past it is allowed."""
        return self._solution.finished

    @property
    def backend(self) -> str:
        return self._solution.backend

    @property
    def concentration(self) -> Array:
        """(species, x, y, z). Under MPI, this rank's slab along x."""
        return self._solution.concentration

    @property
    def potential(self) -> Array:
        return self._solution.potential

    @property
    def mass(self) -> HostArray:
        return self._solution.mass

    @property
    def min_concentration(self) -> HostArray:
        """Per species, over the cells that are not solid."""
        return self._solution.min_concentration

    @property
    def energy(self) -> float:
        return self._solution.energy

    @property
    def iterations(self) -> int:
        """Of the last step: CG iterations, and multigrid cycles within its Newton steps."""
        return self._solution.iterations

    @property
    def current(self) -> dict[str, float]:
        """Conduction current into the box through each terminal, averaged over the last step."""
        return self._solution.current

    @property
    def total_current(self) -> dict[str, float]:
        """With the displacement current, which is the rate at which `charge` grew."""
        return self._solution.total_current

    @property
    def terminal_potential(self) -> dict[str, float]:
        return self._solution.terminal_potential

    @property
    def charge(self) -> dict[str, float]:
        return self._solution.charge

    def flux(self) -> tuple[Array, ...]:
        """The last step's N, per axis: (species, x, y, z), with n + 1 faces along that axis."""
        return self._solution.flux()

    def dissipation(self) -> float:
        """The paper's I^n for the last step, over the faces between cells."""
        return self._solution.dissipation()

    def tau_star(self) -> float:
        """The paper's bound for the last step: with dt below it, F falls by at least dt I^n / 2.

        The paper has D = 1 and one kappa; this takes the largest D and the smallest kappa.
        """
        return self._solution.tau_star()

    def __repr__(self) -> str:
        model, mesh = self._solution.problem.model, self._solution.problem.mesh
        return (
            f"<Simulation of {', '.join(ion.name for ion in model.ions)} on "
            f"{' x '.join(map(str, mesh.cells))} cells, {self.backend} backend, "
            f"step {self.steps}, t = {model.show(self.time, 'time')}>"
        )
