"""`sweep`: steady states over the values of one key, each started from the last."""

import gc
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pnp.case import limits
from gpu_pnp.case.definition import Case, build_model
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.table import plain_number
from gpu_pnp.errors import InputError, SolverError
from gpu_pnp.results.checkpoint import load_fields
from gpu_pnp.results.folder import Folder
from gpu_pnp.results.job import Job, Signals
from gpu_pnp.results.steady import steady_row
from gpu_pnp.results.store import Variable
from gpu_pnp.results.writer import Writer, describe_case, saved_progress
from gpu_pnp.schemes.continuation import Continuation
from gpu_pnp.simulation.solution import warn
from gpu_pnp.simulation.stationary import SteadyState

_NAMED_UNITS = {
    "potential": ("potential",),
    "concentration": ("concentration", "initial", "fixed_charge"),
    "length": ("size", "origin", "stern_length"),
}


@dataclass(frozen=True)
class Series:
    key: str
    values: Sequence[float]
    unit: str | None = None

    def case_at(self, case: Case, value: float) -> Case:
        try:
            return case.updated({self.key: f"{value!r} {self.unit}" if self.unit else value})
        except CaseError as error:
            hint = ' In a sweep the unit follows the values: "280:320:5 K".'
            faults = [
                (key, text + hint * ("own unit" in text or "its unit" in text))
                for key, text in error.faults
            ]
            raise CaseError(faults, f"With {self.key} = {value:g}") from None

    def unit_in(self, case: Case) -> str:
        parts = set(self.key.lower().replace("[", ".").split("."))
        kinds = [kind for kind, names in _NAMED_UNITS.items() if parts.intersection(names)]
        return self.unit or (build_model(case).measure(kinds[0]).unit if kinds else "")


def make_series(case: Case, key: str, values: Any, unit: str | None) -> Series:
    try:
        if not 0 < len(values) <= limits.SWEEP_POINTS:
            raise ValueError(f"a sweep takes 1 to {limits.SWEEP_POINTS} values.")
        series = Series(key.strip(), [plain_number(value) for value in values], unit)
    except (ValueError, TypeError) as error:
        raise CaseError([(key, str(error))]) from None
    if key.strip().lower().startswith(("grid.cells", "time", "output")):
        raise CaseError([(key, "cannot be swept: points share one grid, and have no time.")])
    for value in series.values:
        series.case_at(case, value)
    return series


class _Sweep:
    def __init__(self, job: Job, series: Series, folder: Folder, signals: Signals) -> None:
        self._job, self._series, self._folder, self._signals = job, series, folder, signals
        self._record = describe_case(job.case, folder, "sweep")
        self._progress = saved_progress(folder)
        self.points: list[dict[str, Any]] = self._progress["points"] if self._progress else []
        self._path = Continuation()
        self._writer: Writer | None = None
        self._warned = False
        if folder.saved is not None:
            old = folder.saved["sweep_key"], folder.saved["sweep_unit"]
            done = [point["value"] for point in self.points]
            if old != (series.key, series.unit_in(job.case)) or done != series.values[: len(done)]:
                raise InputError(
                    f"Cannot resume {folder.path}: --vary must name {old[0]} and start with the "
                    f"{len(done)} values already solved."
                )

    def _writer_for(self, solution: SteadyState) -> Writer:
        if self._writer is None:
            self._writer = self._open(solution)
        return self._writer

    def _open(self, solution: SteadyState) -> Writer:
        series, unit = self._series, self._series.unit_in(self._job.case)
        attrs = {"long_name": series.key} | ({"units": unit} if unit else {})
        extra = {"point": Variable(("point",), attrs=attrs)}
        writer = Writer(self._folder, solution, "sweep", self._record, extra)
        writer.attributes |= {"sweep_key": series.key, "sweep_unit": unit}
        if self._progress is None:
            writer.begin()
            return writer
        domain = solution._problem.domain
        for value, count in self._progress["solved"]:
            self._path.solved.append((value, [domain.field() for _ in range(count)]))
        load_fields(self._job.out, self._progress["folder"], domain, self._path.fields)
        writer.attributes["failures"] = self._failures()
        writer.resume(self._progress)
        return writer

    def _failures(self) -> str:
        return json.dumps({n: p["failure"] for n, p in enumerate(self.points) if p["failure"]})

    def _solve(self, value: float) -> tuple[SteadyState, str | None]:
        job, series = self._job, self._series
        try:
            solution = SteadyState(series.case_at(job.case, value), job.choice)
        except InputError as error:
            if not self.points:
                raise
            # Its frame reads as NaN; the first point's set-up only lends it the shape.
            return SteadyState(series.case_at(job.case, series.values[0]), job.choice), str(error)
        self._writer_for(solution)  # on resuming, this loads the points that seed the guess
        if solution.warnings and not self._warned:
            self._warned = True
            warn(solution.warnings)
        done = len(self.points)

        def on_round(size: float) -> None:
            job.progress(done / len(series.values), f"point {done + 1}, changing by {size:.1e} kT")
            saved = f"{done} points are saved in {job.out}; --resume continues."
            self._signals.raise_if_received(saved)

        solution.steady.solver.on_round = on_round
        try:
            solution.solve(self._path.guess(value, solution.steady))
        except SolverError as error:
            return solution, str(error)
        return solution, None

    def add_point(self, value: float) -> None:
        solution, failure = self._solve(value)
        writer = self._writer_for(solution)
        mesh = solution._problem.model.mesh
        row: dict[str, Any] = {"point": value, "converged": not failure}
        row |= {"cell_size": mesh.spacing, "origin": mesh.origin}
        point: dict[str, Any] = {"value": value, "failure": failure}
        if failure:
            warn([f"The point {self._series.key} = {value:g} failed: {failure}"])
            row |= _blank_row(len(solution.case.species), len(solution._problem.model.terminals))
        else:
            row |= steady_row(solution)
            point |= {
                "current": solution.current,
                "charge": solution.charge,
                "energy": solution.energy,
            }
            point["current_below_noise"] = solution.below_noise
            warn([f"At {value:g}: {text}" for text in solution.noise_warnings()])
            self._path.remember(value, solution.steady)
        self.points.append(point)
        writer.add_row(row)
        writer.add_frame(solution, None, solved=not failure)
        writer.attributes["failures"] = self._failures()
        status = "complete" if len(self.points) == len(self._series.values) else "running"
        solved = [(held, len(fields)) for held, fields in self._path.solved]
        progress = {"points": self.points, "solved": solved}
        if self._job.checkpoint_seconds is None:
            writer.commit(status)
        else:
            writer.checkpoint(solution._problem.domain, self._path.fields, progress, status)


def _blank_row(species: int, terminals: int) -> dict[str, Any]:
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("energy", "current_noise"), ())
    shapes |= dict.fromkeys(("mass", "min_concentration"), (species,))
    shapes |= dict.fromkeys(("current", "charge"), (terminals,)) | {"inflow": (species, terminals)}
    return {name: np.full(shape, math.nan) for name, shape in shapes.items()} | {"iterations": 0}


def write_sweep(job: Job, series: Series) -> dict[str, Any]:
    with job.folder() as folder, Signals() as signals:
        sweep = _Sweep(job, series, folder, signals)
        for value in series.values[len(sweep.points) :]:
            sweep.add_point(value)
            if math.prod(job.case.grid.cells) > 2**16:
                gc.collect()  # the point's solvers refer to each other, and hold many fields
    failed = sum(bool(point["failure"]) for point in sweep.points)
    unit = series.unit_in(job.case)
    return job.summary("sweep", key=series.key, unit=unit, points=sweep.points, failed=failed)
