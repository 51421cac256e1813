"""`sweep`: steady states over the values of one key, each started from the last."""

import gc
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpu_pnp.case import limits
from gpu_pnp.case.definition import Case, build_model
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.overrides import full_key, raw_tables
from gpu_pnp.case.parameters import unused_parameters
from gpu_pnp.case.table import plain_number
from gpu_pnp.errors import InputError, SolverError
from gpu_pnp.grid.mesh import Mesh
from gpu_pnp.schemes.continuation import Continuation
from gpu_pnp.simulation.solution import warn
from gpu_pnp.simulation.stationary import SteadyState
from gpu_pnp.store.layout import described, grid_values
from gpu_pnp.store.writer import Writer
from gpu_pnp.store.zarr_store import Variable
from gpu_pnp.studies.job import Destination, Job, Study, solve
from gpu_pnp.studies.steady import steady_row, steady_variables
from gpu_pnp.studies.summary import Rows, Summary, amount

_NAMED_UNITS = {
    "potential": ("potential",),
    "concentration": ("concentration", "initial", "fixed_charge"),
    "length": ("size", "origin", "stern_length", "finest", "coarsest"),
}


@dataclass(frozen=True)
class Series:
    key: str
    values: Sequence[float]
    unit: str | None = None
    cells: tuple[int, ...] = ()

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


def _make_series(case: Case, key: str, values: Any, unit: str | None) -> Series:
    try:
        if not 0 < len(values) <= limits.SWEEP_POINTS:
            raise ValueError(f"a sweep takes 1 to {limits.SWEEP_POINTS} values.")
        series = Series(key.strip(), [plain_number(value) for value in values], unit)
    except (ValueError, TypeError) as error:
        raise CaseError([(key, str(error))]) from None
    if key.strip().lower().startswith(("grid.cells", "time", "output")):
        raise CaseError([(key, "cannot be swept: points share one grid, and have no time.")])
    unused = unused_parameters(raw_tables(series.case_at(case, series.values[0])))
    if full_key(raw_tables(case), key).lower() in [f"parameters.{name}".lower() for name in unused]:
        raise CaseError([(key, "is used nowhere in the case, so every point would be the same.")])
    shapes = {}
    for value in series.values:
        model = build_model(series.case_at(case, value))
        shapes[Mesh.of(model).cells] = value
    if len(shapes) > 1:
        found = " and ".join(f"{cells} at {value:g}" for cells, value in list(shapes.items())[:2])
        problem = f"changes the number of cells ({found}), but the points of a sweep share it."
        raise CaseError([(key, f"{problem} Give the grid one `at` range that serves every point.")])
    return replace(series, cells=next(iter(shapes)))


class _Recording:
    """Solves points one by one, and commits each."""

    def __init__(self, job: Job, case: Case, series: Series) -> None:
        self._job, self._case, self._series, folder = job, case, series, job.folder
        self._progress = folder.progress
        self.points: list[dict[str, Any]] = self._progress["points"] if self._progress else []
        self._path = Continuation()
        self._writer: Writer | None = None
        self._topics: set[str] = set()
        if folder.saved is not None:
            old = folder.saved["sweep_key"], folder.saved["sweep_unit"]
            done = [point["value"] for point in self.points]
            if (
                old != (series.key, series.unit_in(self._case))
                or done != series.values[: len(done)]
            ):
                raise InputError(
                    f"Cannot resume {folder.path}: --vary must name {old[0]} and start with the "
                    f"{len(done)} values already solved."
                )

    def _writer_for(self, solution: SteadyState) -> Writer:
        if self._writer is None:
            self._writer = self._open(solution)
        return self._writer

    def _open(self, solution: SteadyState) -> Writer:
        series, unit = self._series, self._series.unit_in(self._case)
        attrs = {"long_name": series.key} | ({"units": unit} if unit else {})
        solved = described(
            solution.problem.model, ("point",), "", "whether the point was solved", "|b1"
        )
        extra = {"point": Variable(("point",), attrs=attrs), "converged": solved}
        writer = self._job.writer(solution, extra | steady_variables(solution, "point"), "point")
        writer.attributes |= {"sweep_key": series.key, "sweep_unit": unit}
        if self._progress is None:
            writer.begin()
            return writer
        domain = solution.problem.domain
        for value, count in self._progress["solved"]:
            self._path.solved.append((value, [domain.field() for _ in range(count)]))
        self._job.folder.load_checkpoint(domain, self._path.fields)
        writer.attributes["failures"] = self._failures()
        writer.resume(self._progress)
        return writer

    def _warn_once(self, messages: list[str]) -> None:
        """Every point would say the same, in other figures. The first words tell the topic."""
        for message in messages:
            if (topic := " ".join(message.split()[:3]).rstrip(",")) not in self._topics:
                self._topics.add(topic)
                warn([message])

    def _failures(self) -> str:
        return json.dumps({n: p["failure"] for n, p in enumerate(self.points) if p["failure"]})

    def _solve(self, value: float) -> tuple[SteadyState, str | None]:
        job, series = self._job, self._series
        try:
            solution = SteadyState(series.case_at(self._case, value), job.choice)
        except InputError as error:
            if not self.points:
                raise
            # Its frame reads as NaN; the first point's set-up only lends it the shape.
            return SteadyState(series.case_at(self._case, series.values[0]), job.choice), str(error)
        self._writer_for(solution)  # on resuming, this loads the points that seed the guess
        self._warn_once(solution.warnings)
        done = len(self.points)

        def on_round(size: float) -> None:
            text = f"point {done + 1}, error {size:.1e} kT"
            saved = f"{done} points are saved in {job.folder.path}; --resume continues."
            job.report(done / len(series.values), text, saved)

        try:
            solution.solve(self._path.guess(value, solution.state), on_round)
        except SolverError as error:
            return solution, str(error)
        self._warn_once(solution.resolution_warnings())
        return solution, None

    def add_point(self, value: float) -> None:
        solution, failure = self._solve(value)
        writer = self._writer_for(solution)
        row: dict[str, Any] = {"point": value, "converged": not failure}
        row |= grid_values(solution.problem.mesh, series=True)
        point: dict[str, Any] = {"value": value, "failure": failure}
        if failure:
            warn([f"The point {self._series.key} = {value:g} failed: {failure}"])
            row |= _blank_row(len(solution.case.species), len(solution.problem.model.terminals))
        else:
            row |= steady_row(solution)
            point |= {
                "current": solution.current,
                "charge": solution.charge,
                "energy": solution.energy,
            }
            point["current_below_noise"] = solution.below_noise
            warn([f"At {value:g}: {text}" for text in solution.noise_warnings()])
            self._path.remember(value, solution.state)
        self.points.append(point)
        writer.add_row(row)
        writer.add_frame(solution, None, solved=not failure)
        writer.attributes["failures"] = self._failures()
        status = "complete" if len(self.points) == len(self._series.values) else "running"
        solved = [(held, len(fields)) for held, fields in self._path.solved]
        progress = {"points": self.points, "solved": solved}
        writer.checkpoint(solution.problem.domain, self._path.fields, progress, status)


def _blank_row(species: int, terminals: int) -> dict[str, Any]:
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("energy", "current_noise"), ())
    shapes |= dict.fromkeys(("mass", "min_concentration"), (species,))
    shapes |= dict.fromkeys(("current", "charge"), (terminals,)) | {"inflow": (species, terminals)}
    return {name: np.full(shape, math.nan) for name, shape in shapes.items()} | {"iterations": 0}


class Sweep(Study):
    """A steady state for each value of one key."""

    kind = "sweep"
    warns_of_failure = False  # each failed point has

    def __init__(self, case: Case, key: str, values: Any, unit: str | None) -> None:
        super().__init__(case)
        self._series = _make_series(case, key, values, unit)

    def carry_out(self, job: Job) -> Summary:
        series, recording = self._series, _Recording(job, self.case, self._series)
        for value in series.values[len(recording.points) :]:
            recording.add_point(value)
            if math.prod(series.cells) > 2**16:
                gc.collect()  # the point's solvers refer to each other, and hold many fields
        return {
            "key": series.key,
            "unit": series.unit_in(self.case),
            "points": recording.points,
            "failed": sum(bool(point["failure"]) for point in recording.points),
        }

    def failure(self, summary: Summary) -> str | None:
        if not summary["failed"]:
            return None
        failed = f"{summary['failed']} of {len(summary['points'])} points failed"
        return f"{failed}; the others are saved in {summary['result']}."

    def table(self, summary: Summary) -> Rows:
        solved = [point for point in summary["points"] if not point["failure"]]
        columns = [
            (kind, name)
            for kind in ("current", "charge")
            for name in (solved[0][kind] if solved else ())
            if any(point[kind][name] for point in solved)
        ]
        rows: Rows = [
            [
                summary["key"],
                *(f"{kind} {name}" for kind, name in columns),
                "" if columns else "energy",
            ]
        ]
        for point in summary["points"]:
            found = [
                "" if point["failure"] else amount(point[kind][name], summary["units"].get(kind))
                for kind, name in columns
            ]
            remark = "current below noise" * bool(point.get("current_below_noise"))
            if not columns and not point["failure"]:
                remark = amount(point["energy"], summary["units"].get("energy"), 9)
            value = amount(point["value"], summary["unit"])
            rows.append([value, *found, "failed" if point["failure"] else remark])
        return rows


def sweep(
    case: Case,
    key: str,
    values: Sequence[float] | NDArray[np.number[Any]],
    out: Destination = None,
    *,
    unit: str | None = None,
    backend: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
) -> xr.Dataset:
    """Find a steady state for each value of a dotted key, such as "boundary.x_low.potential".

    A point that fails gives a warning, reads as NaN and has `converged` false.
    """
    return solve(Sweep(case, key, values, unit), out, backend, resume, overwrite)
