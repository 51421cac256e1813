"""Records a solution's states and histories in a store."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpu_pnp.backends.base import Array, Backend
from gpu_pnp.equations.problem import Problem
from gpu_pnp.grid.domain import Domain
from gpu_pnp.parallel.world import world
from gpu_pnp.simulation.solution import Solution
from gpu_pnp.store import checkpoint, layout
from gpu_pnp.store.backlog import Backlog
from gpu_pnp.store.folder import Folder
from gpu_pnp.store.zarr_store import FORMAT, Variable, remove
from gpu_pnp.version import __version__


def history_row(solution: Solution) -> dict[str, Any]:
    rates = solution.reaction_rates
    reactions = {"reaction_rate": rates[:, :-1], "fluid_reaction_rate": rates[:, -1]}
    adsorbed = {"surface_amount": solution.surface_amount} if solution.surface_amount.size else {}
    return (reactions if len(rates) else {}) | {
        **adsorbed,
        "energy": solution.energy,
        "iterations": solution.iterations,
        "mass": solution.mass,
        "min_concentration": solution.min_concentration,
        "current": list(solution.current.values()),
        "total_current": list(solution.total_current.values()),
        "terminal_potential": list(solution.terminal_potential.values()),
        "charge": list(solution.charge.values()),
        "inflow": solution.inflow,
    }


def root_attributes(kind: str, record: Mapping[str, Any], backend: Backend) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "package_version": __version__,
        "kind": kind,
        "case": json.dumps(record),
        "backend": backend.name,
        "device": backend.device,
        "ranks": world().size,
    }


class _Checkpoint(NamedTuple):
    saving: checkpoint.Saving
    flushed: int  # see `Store.flush_fields`
    progress: dict[str, Any]
    status: str


class Writer:
    """Adds rows of history and frames of fields to a result, and commits them.

    `series` names the dimension of a result whose states are separate cases, and not times.
    `extra` holds the study's own variables.
    """

    def __init__(
        self,
        folder: Folder,
        backlog: Backlog,
        solution: Solution,
        kind: str,
        record: Mapping[str, Any],
        extra: Mapping[str, Variable],
        series: str | None = None,
    ) -> None:
        problem, backend = solution.problem, solution.choice.backend
        self._folder, self._backlog, output = folder, backlog, solution.case.output
        self._frame, self._row = series or "time", series or "step"
        self._coordinates = layout.coordinates(problem, output)
        sizes = {name: len(values) for name, values in self._coordinates.items()}
        sizes |= {self._frame: 0, self._row: 0, "axis": len(problem.mesh.cells)}
        if series is None:
            self._coordinates |= layout.fixed_values(problem, series=False)
        variables = layout.variables(problem, output, series) | dict(extra)
        self._store = folder.open_store(variables, sizes, (self._frame, self._row), backlog)
        self.attributes = root_attributes(kind, record, backend) | layout.grid_attributes(problem)
        self.frames = self.rows = 0
        self._pending: dict[str, list[Any]] = defaultdict(list)
        self._times: list[float] = []
        self._progress: dict[str, Any] | None = None
        self._unfinished: _Checkpoint | None = None
        self._tidied = 0  # tasks of the backlog, up to the removal of the last spare folder

    def begin(self) -> None:
        self._folder.clear(self._store.variables)
        self._store.write_rows(self._coordinates)

    def replace(
        self,
        earlier: str | None,
        domain: Domain,
        fields: Sequence[Array],
        progress: Mapping[str, Any],
    ) -> str:
        """Begin in place of a result of another shape, whose checkpoint folder is `earlier`.

        The new checkpoint is committed first and alone, so a kill at any moment leaves one. Returns
        its folder.
        """
        path, folder = self._folder.path, checkpoint.other_folder(earlier)
        if earlier is None:
            self._folder.clear(self._store.variables)
        saving = partial(checkpoint.Saving, path, folder, domain, fields, self._backlog)
        self._progress = {"folder": folder, **progress}
        attributes = {
            **self.attributes,
            "status": "running",
            "checkpoint": json.dumps(self._progress),
        }
        others = [checkpoint.other_folder(folder), *self._store.variables]
        self._folder.keep_only_checkpoint(saving, attributes, others)
        self._store.write_rows(self._coordinates)
        return folder

    def add_constants(self, values: Mapping[str, Any]) -> None:
        """Variables that have neither rows nor frames. They set the sizes of their dimensions."""
        for name, given in values.items():
            self._store.sizes |= zip(self._store.variables[name].dims, np.shape(given), strict=True)
        self._store.write_rows(values)

    def resume(self, progress: dict[str, Any]) -> None:
        """Carry on from a checkpoint, dropping whatever was saved after it."""
        self._progress, self.frames, self.rows = progress, progress["frames"], progress["rows"]
        self._store.reopen()
        self.commit("running")

    def add_row(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            self._pending[name].append(value)
        self.rows += 1

    def add_frame(self, solution: Solution, time: float | None, solved: bool = True) -> None:
        """A frame that is not `solved` reads as NaN."""
        store, problem, frame = self._store, solution.problem, self.frames
        domain, blank = problem.domain, 1.0 if solved else np.nan
        state = solution.state
        factor = blank * solution.factor("potential")
        store.write_field("potential", (frame,), domain, domain.own(state.potential), factor)
        for index, density in enumerate(state.densities):
            store.write_field("concentration", (frame, index), domain, domain.own(density), blank)
        for index in range(len(problem.model.surface_species)):
            with domain.work.borrow() as (field,):
                solution.surface_density(index, field)
                store.write_field(
                    "surface_density", (frame, index), domain, domain.own(field), blank
                )
        if store.variables.keys() & {"flux_x", "current_density_x"}:
            self._add_fluxes(solution, solved)
        if frame == 0 or time is None:
            self._add_geometry(problem, (frame,) if time is None else ())
        if time is not None:
            self._times.append(time)
        self.frames += 1

    def _add_geometry(self, problem: Problem, index: tuple[int, ...]) -> None:
        domain, geometry, store = problem.domain, problem.geometry, self._store
        with domain.work.borrow() as (field,):
            field[...] = geometry.fluid
            field /= geometry.measures.volumes
            if "solid" in store.variables:
                store.write_field("solid", index, domain, domain.own(field) == 0)
            if "fluid_fraction" in store.variables:
                store.write_field("fluid_fraction", index, domain, domain.own(field))
        if "cell_volume" in store.variables:
            factor = np.float64(problem.mesh.integral(problem.model.measure("volume").factor))
            store.write_field(
                "cell_volume", index, domain, domain.own(geometry.measures.volumes), factor
            )

    def _add_fluxes(self, solution: Solution, solved: bool) -> None:
        domain, store = solution.problem.domain, self._store
        shapes = np.add(domain.shape, np.eye(len(domain.shape), dtype=int)).tolist()
        currents = [domain.backend.zeros(tuple(shape), domain.real) for shape in shapes]

        def write(kind: str, index: tuple[int, ...], fields: list[Array], factor: float) -> None:
            for axis, field in enumerate(fields) if f"{kind}_x" in store.variables else ():
                # Neighbouring ranks both hold the face between them.
                mine = field[:-1] if axis == 0 and domain.slab.stop < domain.cells[0] else field
                name = f"{kind}_{domain.mesh.axes[axis]}"
                store.write_field(name, index, domain, mine, factor if solved else np.nan)

        for index, valence in enumerate(solution.problem.valences.tolist()):
            fluxes = solution.species_fluxes(index) if solved else currents
            write("flux", (self.frames, index), fluxes, 1.0)
            for current, flux in zip(currents, fluxes, strict=True):
                flux *= valence
                current += flux
        per_flux = solution.factor("current density") / solution.factor("flux")
        write("current_density", (self.frames,), currents, per_flux)

    def checkpoint(
        self, domain: Domain, fields: Sequence[Array], progress: Mapping[str, Any], status: str
    ) -> None:
        self.begin_checkpoint(domain, fields, progress, status)
        self.finish_checkpoint()
        with world().together():
            self._backlog.finish()

    def begin_checkpoint(
        self, domain: Domain, fields: Sequence[Array], progress: Mapping[str, Any], status: str
    ) -> None:
        """Of all that is added so far. The last one stays in force until this is finished."""
        if not self._folder.is_kept:
            self.commit(status)
            return
        self.finish_checkpoint()
        with world().together():
            self._backlog.finish(self._tidied)
        folder = checkpoint.other_folder(self._progress["folder"] if self._progress else None)
        flushed = self._store.flush_fields()
        saving = checkpoint.Saving(self._folder.path, folder, domain, fields, self._backlog)
        covered = {"folder": folder, "frames": self.frames, "rows": self.rows, **progress}
        self._unfinished = _Checkpoint(saving, flushed, covered, status)

    def finish_checkpoint(self, wait: bool = True) -> bool:
        """Commits the one that was begun, if any. Returns False if it would have had to wait."""
        if self._unfinished is None:
            return True
        saving, flushed, progress, status = self._unfinished
        if not (wait or saving.is_written()):
            return False
        self._unfinished = None
        saving.finish()
        self._progress = progress
        self._commit(status, progress["frames"], progress["rows"], flushed)
        spare = self._folder.path / checkpoint.other_folder(progress["folder"])
        with world().together():
            if world().rank == 0:
                self._backlog.add(partial(remove, spare))
        self._tidied = self._backlog.added
        return True

    def commit(self, status: str) -> None:
        self.finish_checkpoint()
        self._commit(status, self.frames, self.rows, None)

    def _commit(self, status: str, frames: int, rows: int, flushed: int | None) -> None:
        store = self._store
        waiting = max(map(len, self._pending.values()), default=0)
        store.write_rows(self._pending, self.rows - waiting)
        store.write_rows(
            {"time": self._times} if self._times else {}, self.frames - len(self._times)
        )
        self._pending.clear()
        self._times.clear()
        store.sizes |= {self._frame: frames, self._row: rows}
        progress = {"checkpoint": json.dumps(self._progress)} if self._progress else {}
        store.commit({**self.attributes, "status": status, **progress}, flushed)
