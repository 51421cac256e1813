"""A case on a backend, and what can be read from its present state."""

import logging
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np

from gpu_pnp.backends.base import Array, HostArray, in_turn
from gpu_pnp.backends.selection import BackendChoice, choose_backend
from gpu_pnp.case.definition import Case, build_model
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import VARIABLE_ORDER, Model
from gpu_pnp.equations.diagnostics import Report
from gpu_pnp.equations.flows import Flows
from gpu_pnp.equations.fluxes import dissipation, face_fluxes
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.errors import InputError, PnpWarning
from gpu_pnp.grid.cache import GeometryCache
from gpu_pnp.grid.mesh import Mesh
from gpu_pnp.parallel.world import world
from gpu_pnp.simulation.memory import OutOfMemory, bytes_needed, explaining_memory, shortage


def _cells_to_solve(case: Case | None, refinement: int) -> float:
    """Infinite for a case with callables, which may be written for CuPy's arrays."""
    with suppress(InputError):  # the solve itself reports that
        if case is not None and not (model := build_model(case)).has_callables:
            return math.prod(refinement * count for count in Mesh.of(model).cells)
    return math.inf


def select_backend(
    backend: str | BackendChoice, case: Case | None, refinement: int = 1, quiet: bool = False
) -> BackendChoice:
    """For a case, refined that many times. `quiet` is for a caller that shows the choice itself."""
    if isinstance(backend, BackendChoice):
        return backend
    ranks = world()
    with ranks.together():
        choice = choose_backend(
            backend,
            ranks.rank_on_host,
            ranks.ranks_on_host,
            partial(_cells_to_solve, case, refinement),
        )
    if len(names := set(ranks.gather(choice.backend.name))) > 1:
        found = " and ".join(sorted(names))
        raise InputError(f"The ranks found different backends ({found}); name one with --backend.")
    choice.backend.sharers = ranks.gather(choice.backend.place).count(choice.backend.place)
    logging.getLogger("gpu_pnp").info("%s", choice)
    if choice.is_surprising and not quiet:
        warn([f"Running more slowly than this machine could: {choice}"])
    return choice


def warn(messages: list[str]) -> None:
    for message in messages if world().rank == 0 else ():
        warnings.warn(message, PnpWarning, stacklevel=3)


def _kernel_modules(model: Model, steady: bool) -> list[str]:
    """Returns those that are likely to be needed, with the slowest to compile first."""
    scheme = "steady" if steady or model.schedule is None else model.schedule.scheme
    is_coupled = scheme != "semi-implicit" or model.crowded
    is_needed = {
        "jacobian": is_coupled,
        "transport": True,
        "surfaces": model.active_places,
        "krylov": True,
        "multigrid": is_coupled or model.has_solids or model.walls,
        "reactions": model.exchanging,
        **dict.fromkeys(("diagnostics", "vectors"), True),
        "boundaries": model.terminals,
        **dict.fromkeys(("implicit", "gmres"), is_coupled),
        "history": scheme == VARIABLE_ORDER,
    }
    return [name for name, needed in is_needed.items() if needed]


class Solution(ABC):
    """A problem and its present state.

    `state` and `report` are in the solver's units. All else is in the case's, and fields are copies
    that stay on the device.
    """

    def _further_bytes(self, model: Model) -> int:
        return 0

    def __init__(
        self,
        case: Case,
        backend: str | BackendChoice,
        steady: bool,
        cache: GeometryCache | None = None,
    ) -> None:
        model, ranks = build_model(case), world()
        if not steady and model.schedule is None:
            raise CaseError([("time.end", "is required for a run in time.")])
        self.case = case
        self.choice = select_backend(backend, case)
        device, cache = self.choice.backend, cache or GeometryCache()
        is_proven = cache.move_to(model)  # if so, it has fitted before, and part is still held
        ranks.gather(None)  # no rank may allocate while another still measures what is free
        with device.activated():
            needed = bytes_needed(model, device, ranks.size, steady) + self._further_bytes(model)
            self._memory = needed, device.free_memory()
        with ranks.together():
            if self._memory[0] > self._memory[1] and not is_proven:
                raise OutOfMemory(shortage(*self._memory, device))
        if self._memory[0] > 0.85 * self._memory[1] and not is_proven:
            warn([f"Memory is tight. {shortage(*self._memory, device)}"])
        with ranks.together():
            cells = math.prod(Mesh.of(model).cells)
            device.prepare(_kernel_modules(model, steady), model.settings.dtype, cells)
        with self.guarded():
            self.problem = Problem(model, device, ranks, cache)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """The block runs on this solution's device, and a lack of memory in it is explained."""
        with self.choice.backend.activated(), explaining_memory(*self._memory, self.choice.backend):
            yield

    @property
    @abstractmethod
    def state(self) -> State: ...

    @property
    @abstractmethod
    def report(self) -> Report: ...

    @property
    @abstractmethod
    def moved_in(self) -> tuple[State, Conditions]:
        """The present ions in the field that they last moved in, which gives their fluxes."""

    def remedy(self, advice: str) -> str:
        """For a breakdown. In float32, the precision is the first suspect."""
        if self.problem.domain.real.name == "float64":
            return advice
        return f'Use solver.dtype = "float64". If that fails too: {advice[0].lower()}{advice[1:]}'

    def factor(self, kind: str) -> float:
        """From the solver's unit to the case's."""
        return self.problem.model.measure(kind).factor

    @property
    def backend(self) -> str:
        return self.choice.backend.name

    @property
    def concentration(self) -> Array:
        domain = self.problem.domain
        with self.guarded():
            return domain.backend.xp.stack([domain.own(c) for c in self.state.densities])

    @property
    def potential(self) -> Array:
        with self.guarded():
            return self.problem.domain.own(self.state.potential) * self.factor("potential")

    @property
    def mass(self) -> HostArray:
        return self.report.diagnostics.mass * self.factor("mass")

    @property
    def surface_amount(self) -> HostArray:
        """Per surface species."""
        return self.report.diagnostics.surface_amount * self.factor("mass")

    def surface_density(self, index: int, out: Array) -> None:
        """Sets a field to a surface species' amount per area, and to 0 in cells that have none."""
        with self.problem.domain.work.borrow(2) as (area, part):
            out.fill(0)
            area.fill(0)
            for surface in (each for each in self.problem.surfaces if index in each.adsorbed):
                row = surface.layout.ions + surface.adsorbed.index(index)
                in_turn(surface.adding(self.state, np.eye(surface.layout.linear)[row], out))()
                surface.mark(surface.contact.area, part)
                area += part
            out /= self.choice.backend.xp.where(area > 0, area, 1)
        out[...] = self.choice.backend.xp.maximum(out * self.factor("surface density"), 0)

    @property
    def min_concentration(self) -> HostArray:
        return self.report.diagnostics.least.copy()

    @property
    def energy(self) -> float:
        return self.report.diagnostics.energy * self.factor("energy")

    @property
    def iterations(self) -> int:
        return self.report.iterations

    @property
    def current(self) -> dict[str, float]:
        return self._by_terminal(self.problem.flows.currents(self.report), "current")

    @property
    def total_current(self) -> dict[str, float]:
        values = self.problem.flows.currents(self.report) + self.report.charging
        return self._by_terminal(values, "current")

    @property
    def terminal_potential(self) -> dict[str, float]:
        return self._by_terminal(self.report.diagnostics.terminal_potential, "potential")

    @property
    def inflow(self) -> HostArray:
        """Per species and terminal."""
        return self.report.inflow * self.factor("inflow")

    @property
    def reaction_rates(self) -> HostArray:
        """Per reaction and terminal, with the fluid and the solids after the last terminal."""
        return self.report.rates * self.factor("inflow")

    @property
    def charge(self) -> dict[str, float]:
        return self._by_terminal(self.report.diagnostics.charge, "charge")

    def _by_terminal(self, values: HostArray, kind: str) -> dict[str, float]:
        scaled = (values * self.factor(kind)).tolist()
        return dict(zip(self.problem.model.terminals, scaled, strict=True))

    def _noise_of(self, flows: Flows) -> float:
        """A current is a difference of opposing flows, and shares their rounding error."""
        gross = float((abs(self.problem.valences) @ flows.gross).sum())
        return self.problem.tolerances.flow_rounding * gross

    def species_fluxes(self, index: int) -> list[Array]:
        fluxes = face_fluxes(self.problem, self.problem.species[index], *self.moved_in)
        for flux in fluxes:
            flux *= self.factor("flux")
        return fluxes

    def flux(self) -> tuple[Array, ...]:
        with self.guarded():
            by_species = [self.species_fluxes(n) for n in range(len(self.problem.species))]
            return tuple(map(self.choice.backend.xp.stack, zip(*by_species, strict=True)))

    def dissipation(self) -> float:
        problem, (state, at) = self.problem, self.moved_in
        with self.guarded():
            total = math.fsum(
                dissipation(problem, each, state, at.time) for each in problem.species
            )
        return total * self.factor("power")
