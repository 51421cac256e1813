"""Records a solution's states and histories in a store."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.case.definition import Case
from gpu_pnp.case.record import changed_keys, record_case
from gpu_pnp.errors import InputError
from gpu_pnp.parallel.domain import Domain
from gpu_pnp.parallel.world import world
from gpu_pnp.results import checkpoint, layout
from gpu_pnp.results.folder import Folder
from gpu_pnp.results.store import FORMAT, FORMAT_VERSION, Store, Variable
from gpu_pnp.simulation.solution import Solution
from gpu_pnp.version import __version__


def describe_case(case: Case, folder: Folder, kind: str) -> dict[str, Any]:
    """The case's record, after checking that it is the problem being resumed."""
    ranks, record = world(), None
    with ranks.together():
        if ranks.rank == 0:
            record = json.loads(json.dumps(record_case(case)))
    shared: Any = ranks.gather(record)[0]
    if (saved := folder.saved) is not None:
        if saved["kind"] != kind:
            raise InputError(f"{folder.path} was written by `{saved['kind']}`, not by `{kind}`.")
        if changed := changed_keys(json.loads(saved["case"]), shared):
            raise InputError(
                f"Cannot resume {folder.path}: the case now differs in {', '.join(changed)}. "
                "Restore that, or write a new result."
            )
    return dict(shared)


def history_row(solution: Solution) -> dict[str, Any]:
    return {
        "energy": solution.energy,
        "iterations": solution.iterations,
        "mass": solution.mass,
        "min_concentration": solution.min_concentration,
        "current": list(solution.current.values()),
        "charge": list(solution.charge.values()),
        "inflow": solution._report.inflow * solution._factor("inflow"),
    }


class Writer:
    def __init__(
        self,
        folder: Folder,
        solution: Solution,
        kind: str,
        record: Mapping[str, Any],
        extra: Mapping[str, Variable] | None = None,
    ) -> None:
        model, backend = solution._problem.model, solution._choice.backend
        self._folder, self._flux = folder, solution.case.output.flux
        self._frame, self._row = ("point", "point") if kind == "sweep" else ("time", "step")
        self._coordinates = layout.coordinates(model, self._flux)
        sizes = {name: len(values) for name, values in self._coordinates.items()}
        sizes |= {self._frame: 0, self._row: 0, "axis": len(model.mesh.cells)}
        variables = layout.variables(model, kind, self._flux) | dict(extra or {})
        self._store = Store(folder.path, world(), variables, sizes, (self._frame, self._row))
        self.attributes: dict[str, Any] = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "package_version": __version__,
            "kind": kind,
            "case": json.dumps(record),
            "backend": backend.name,
            "device": backend.device,
            "ranks": world().size,
            "grid_origin": model.mesh.origin,
            "grid_spacing": model.mesh.spacing,
        }
        self.frames = self.rows = 0
        self._pending: dict[str, list[Any]] = defaultdict(list)
        self._times: list[float] = []
        self._progress: dict[str, Any] | None = None

    def begin(self) -> None:
        self._folder.clear()
        self._store.write_rows(self._coordinates)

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
        store, problem, frame = self._store, solution._problem, self.frames
        domain, blank = problem.domain, 1.0 if solved else np.nan
        state = solution._state
        factor = blank * solution._factor("potential")
        store.write_field("potential", (frame,), domain, domain.own(state.potential), factor)
        for index, density in enumerate(state.densities):
            store.write_field("concentration", (frame, index), domain, domain.own(density), blank)
            if self._flux:
                self._add_fluxes(solution, index, solved)
        if "solid" in store.variables and (frame == 0 or time is None):
            fluid = problem.geometry.fluid
            solid = domain.own(state.potential * 0 + 1 if isinstance(fluid, float) else fluid) == 0
            store.write_field("solid", (frame,) if time is None else (), domain, solid)
        if time is not None:
            self._times.append(time)
        self.frames += 1

    def _add_fluxes(self, solution: Solution, index: int, solved: bool) -> None:
        domain = solution._problem.domain
        for axis, flux in enumerate(solution._species_fluxes(index) if solved else ()):
            # Neighbouring ranks both hold the face between them.
            mine = flux[:-1] if axis == 0 and domain.slab.stop < domain.cells[0] else flux
            self._store.write_field(f"flux_{'xyz'[axis]}", (self.frames, index), domain, mine)

    def checkpoint(
        self, domain: Domain, fields: Sequence[Array], progress: Mapping[str, Any], status: str
    ) -> None:
        folder = checkpoint.other_folder(self._progress["folder"] if self._progress else None)
        checkpoint.save_fields(self._folder.path, folder, domain, fields)
        self._progress = {"folder": folder, "frames": self.frames, "rows": self.rows, **progress}
        self.commit(status)
        checkpoint.discard(self._folder.path, checkpoint.other_folder(folder), domain)

    def commit(self, status: str) -> None:
        store = self._store
        waiting = max(map(len, self._pending.values()), default=0)
        store.write_rows(self._pending, self.rows - waiting)
        store.write_rows(
            {"time": self._times} if self._times else {}, self.frames - len(self._times)
        )
        self._pending.clear()
        self._times.clear()
        store.sizes |= {self._frame: self.frames, self._row: self.rows}
        progress = {"checkpoint": json.dumps(self._progress)} if self._progress else {}
        store.commit({**self.attributes, "status": status, **progress})


def saved_progress(folder: Folder) -> dict[str, Any] | None:
    text = (folder.saved or {}).get("checkpoint")
    return json.loads(text) if text else None
