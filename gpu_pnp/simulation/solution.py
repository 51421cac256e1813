"""A case on a backend, and what can be read from its present state."""

import logging
import math
import warnings
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.backends.selection import BackendChoice, choose_backend
from gpu_pnp.case.definition import Case, build_model
from gpu_pnp.case.faults import CaseError
from gpu_pnp.errors import InputError, PnpWarning
from gpu_pnp.parallel.world import world
from gpu_pnp.physics.fluxes import FrozenForces, dissipation, face_fluxes
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State
from gpu_pnp.schemes.integrator import Report
from gpu_pnp.simulation.memory import bytes_needed, explaining_memory, shortage


def select_backend(backend: str | BackendChoice, quiet: bool = False) -> BackendChoice:
    """`quiet` is for a caller that shows the choice itself."""
    if isinstance(backend, BackendChoice):
        return backend
    ranks = world()
    with ranks.together():
        choice = choose_backend(backend, ranks.rank_on_host, ranks.ranks_on_host)
    if len(names := set(ranks.gather(choice.backend.name))) > 1:
        found = " and ".join(sorted(names))
        raise InputError(f"The ranks found different backends ({found}); name one with --backend.")
    logging.getLogger("gpu_pnp").info("%s", choice)
    if choice.is_surprising and not quiet:
        warn([f"Running more slowly than this machine could: {choice}"])
    return choice


def warn(messages: list[str]) -> None:
    for message in messages if world().rank == 0 else ():
        warnings.warn(message, PnpWarning, stacklevel=3)


class Solution(ABC):
    """Values are in the case's units. Fields stay on the device, and are copies."""

    def __init__(self, case: Case, backend: str | BackendChoice, steady: bool) -> None:
        model, ranks = build_model(case), world()
        if not steady and model.schedule is None:
            raise CaseError([("time.end", "is required for a run in time.")])
        self.case = case
        self._choice = select_backend(backend)
        device = self._choice.backend
        ranks.gather(None)  # no rank may allocate while another still measures what is free
        self._memory = bytes_needed(model, device, ranks.size, steady), device.free_memory()
        with ranks.together():
            if self._memory[0] > self._memory[1]:
                raise InputError(shortage(*self._memory, device))
        if self._memory[0] > 0.85 * self._memory[1]:
            warn([f"Memory is tight. {shortage(*self._memory, device)}"])
        with self._guarded():
            self._problem = Problem(model, device, ranks)

    def _guarded(self) -> AbstractContextManager[None]:
        return explaining_memory(*self._memory, self._choice.backend)

    @property
    @abstractmethod
    def _state(self) -> State: ...

    @property
    @abstractmethod
    def _report(self) -> Report: ...

    @property
    @abstractmethod
    def _frozen(self) -> FrozenForces: ...

    def _factor(self, kind: str) -> float:
        return self._problem.model.measure(kind).factor

    @property
    def backend(self) -> str:
        return self._choice.backend.name

    @property
    def concentration(self) -> Array:
        """(species, x, y, z). Under MPI, this rank's slab along x."""
        domain = self._problem.domain
        return domain.backend.xp.stack([domain.own(c) for c in self._state.densities])

    @property
    def potential(self) -> Array:
        return self._problem.domain.own(self._state.potential) * self._factor("potential")

    @property
    def mass(self) -> HostArray:
        return self._report.diagnostics.mass * self._factor("mass")

    @property
    def min_concentration(self) -> HostArray:
        """Per species, over the cells that are not solid."""
        return self._report.diagnostics.least.copy()

    @property
    def energy(self) -> float:
        return self._report.diagnostics.energy * self._factor("energy")

    @property
    def iterations(self) -> int:
        """CG iterations in the last step, over all its solves."""
        return self._report.iterations

    @property
    def current(self) -> dict[str, float]:
        """Conduction current into the box through each terminal, averaged over the last step."""
        values = self._problem.valences @ self._report.inflow * self._factor("current")
        return dict(zip(self._problem.model.terminals, values.tolist(), strict=True))

    @property
    def charge(self) -> dict[str, float]:
        values = self._report.diagnostics.charge * self._factor("charge")
        return dict(zip(self._problem.model.terminals, values.tolist(), strict=True))

    def _species_fluxes(self, index: int) -> list[Array]:
        species, density = self._problem.species[index], self._state.densities[index]
        fluxes = face_fluxes(self._problem, species, density, self._frozen)
        for flux in fluxes:
            flux *= self._factor("flux")
        return fluxes

    def flux(self) -> tuple[Array, ...]:
        """The last step's N, per axis: (species, x, y, z), with n + 1 faces along that axis."""
        by_species = [self._species_fluxes(index) for index in range(len(self._problem.species))]
        return tuple(map(self._choice.backend.xp.stack, zip(*by_species, strict=True)))

    def dissipation(self) -> float:
        """The paper's I^n for the last step, over the faces between cells."""
        pairs = zip(self._problem.species, self._state.densities, strict=True)
        total = math.fsum(dissipation(self._problem, *pair, self._frozen) for pair in pairs)
        return total * self._factor("power")
