"""`sweep`: steady states over the values of a key, each started from the last."""

import gc
import json
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_pnp.case.definition import Case, build_model
from gpu_pnp.case.model import Model
from gpu_pnp.equations.vector import CROWDING, POTENTIAL, TERMINALS, Vector
from gpu_pnp.errors import InputError, SolverError
from gpu_pnp.grid.cache import GeometryCache
from gpu_pnp.simulation.solution import warn
from gpu_pnp.simulation.stationary import SteadyState
from gpu_pnp.solvers.continuation import Continuation
from gpu_pnp.store.layout import described, fixed_values
from gpu_pnp.store.writer import Writer
from gpu_pnp.store.zarr_store import Variable
from gpu_pnp.studies.job import Destination, Job, Study, solve
from gpu_pnp.studies.series import Series, make_series
from gpu_pnp.studies.steady import steady_row, steady_variables
from gpu_pnp.studies.summary import Rows, Summary, amount

if TYPE_CHECKING:
    import xarray as xr


class _Recording:
    """Solves points one by one, and commits each."""

    def __init__(self, job: Job, case: Case, series: Series) -> None:
        self._job, self._case, self._series, folder = job, case, series, job.folder
        self._progress = folder.progress
        self.points: list[dict[str, Any]] = self._progress["points"] if self._progress else []
        self._path, self._cache = Continuation(), GeometryCache()
        self._writer: Writer | None = None
        self._topics: set[str] = set()
        self._keys, self._units = zip(
            *((s.key, s.unit_in(case)) for s in series.swept), strict=True
        )
        self._labels = {"sweep_key": ", ".join(self._keys), "sweep_unit": ", ".join(self._units)}
        if folder.saved is not None:
            done = [point.get("values", [point["value"]]) for point in self.points]
            wanted = list(map(series.values_at, range(len(series))))[: len(done)]
            if not self._labels.items() <= folder.saved.items() or done != wanted:
                raise InputError(
                    f"Cannot resume {folder.path}: --vary must name {folder.saved['sweep_key']} "
                    f"and start with the {len(done)} values already solved."
                )

    def _writer_for(self, solution: SteadyState) -> Writer:
        if self._writer is None:
            self._writer = self._open(solution)
        return self._writer

    def _open(self, solution: SteadyState) -> Writer:
        extra = {
            _variable_name(n): Variable(
                ("point",), attrs={"long_name": key} | ({"units": unit} if unit else {})
            )
            for n, (key, unit) in enumerate(zip(self._keys, self._units, strict=True))
        }
        solved = described(
            solution.problem.model, ("point",), "", "whether the point was solved", "|b1"
        )
        extra["converged"] = solved
        writer = self._job.writer(solution, extra | steady_variables(solution, "point"), "point")
        writer.attributes |= self._labels
        if self._progress is None:
            writer.begin()
            return writer
        domain = solution.problem.domain
        for value, count in self._progress["solved"]:
            self._path.solved.append((value, _empty_answer(solution, count)))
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
        job, series, done = self._job, self._series, len(self.points)
        try:
            solution = SteadyState(series.case_at(self._case, done), job.choice, self._cache)
        except InputError as error:
            if not self.points:
                raise
            # Its frame reads as NaN; the first point's set-up only lends it the shape.
            return SteadyState(series.case_at(self._case, 0), job.choice, self._cache), str(error)
        self._writer_for(solution)  # on resuming, this loads the points that seed the guess
        self._warn_once(solution.warnings)

        def observer(size: float) -> None:
            text = f"point {done + 1}, error {size:.1e} kT"
            saved = f"{done} points are saved in {job.folder.path}; --resume continues."
            job.report(done / len(series), text, saved)

        try:
            solution.solve(self._path.guess(value, solution.state), observer)
        except SolverError as error:
            return solution, str(error)
        self._warn_once(solution.resolution_warnings())
        return solution, None

    def add_point(self) -> None:
        value, *_ = values = self._series.values_at(len(self.points))
        solution, failure = self._solve(value)
        writer = self._writer_for(solution)
        row: dict[str, Any] = {_variable_name(n): each for n, each in enumerate(values)}
        row |= {"converged": not failure, **fixed_values(solution.problem, series=True)}
        point: dict[str, Any] = {"value": value, "values": values, "failure": failure}
        if failure:
            warn([f"The point {self._series.describe(len(self.points))} failed: {failure}"])
            row |= _blank_row(solution.problem.model)
        else:
            row |= steady_row(solution)
            point |= {
                "current": solution.current,
                "charge": solution.charge,
                "terminal_potential": solution.terminal_potential,
                "energy": solution.energy,
            }
            point["current_below_noise"] = solution.below_noise
            warn([f"At {value:g}: {text}" for text in solution.noise_warnings()])
            self._path.remember(value, Vector(solution.state))
        self.points.append(point)
        writer.add_row(row)
        writer.add_frame(solution, None, solved=not failure)
        writer.attributes["failures"] = self._failures()
        status = "complete" if len(self.points) == len(self._series) else "running"
        solved = [(held, len(answer.fields)) for held, answer in self._path.solved]
        progress = {"points": self.points, "solved": solved}
        writer.checkpoint(solution.problem.domain, self._path.fields, progress, status)


def _empty_answer(solution: SteadyState, count: int) -> Vector:
    """Returns room for an earlier point's fields, which may or may not include the crowding."""
    problem = solution.problem
    names = [*(each.block for each in problem.species), POTENTIAL, CROWDING][:count]
    fields = {name: problem.domain.field() for name in names}
    return Vector(fields | {TERMINALS: np.zeros(len(problem.terminals))})


def _variable_name(key: int) -> str:
    return f"point_{key + 1}" if key else "point"


def _blank_row(model: Model) -> dict[str, Any]:
    species, terminals, reactions = map(len, (model.ions, model.terminals, model.reactions))
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("energy", "current_noise"), ())
    shapes |= dict.fromkeys(("mass", "min_concentration"), (species,))
    shapes |= dict.fromkeys(
        ("current", "total_current", "terminal_potential", "charge"), (terminals,)
    ) | {"inflow": (species, terminals)}
    if reactions:
        shapes |= {"reaction_rate": (reactions, terminals), "fluid_reaction_rate": (reactions,)}
    if model.surface_species:
        shapes["surface_amount"] = (len(model.surface_species),)
    return {name: np.full(shape, math.nan) for name, shape in shapes.items()} | {"iterations": 0}


class Sweep(Study):
    """A steady state for each value of one key, or of several together."""

    kind = "sweep"
    warns_of_failure = False  # each failed point has

    def __init__(self, case: Case, key: Any, values: Any, unit: Any) -> None:
        super().__init__(case)
        self._series = make_series(case, key, values, unit)

    def carry_out(self, job: Job) -> Summary:
        series, recording = self._series, _Recording(job, self.case, self._series)
        while len(recording.points) < len(series):
            recording.add_point()
            if math.prod(series.cells) > 2**16:
                gc.collect()  # the point's solvers refer to each other, and hold many fields
        return {
            "key": series.swept[0].key,
            "unit": series.swept[0].unit_in(self.case),
            "keys": {each.key: each.unit_in(self.case) for each in series.swept},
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
        model, units = build_model(self.case), summary["units"]
        columns += [("terminal_potential", model.terminals[slot]) for slot in model.currents]
        units = units | {"terminal_potential": units.get("potential")}
        rows: Rows = [
            [
                *summary["keys"],
                *(f"{kind} {name}" for kind, name in columns),
                "" if columns else "energy",
            ]
        ]
        for point in summary["points"]:
            found = [
                "" if point["failure"] else amount(point[kind][name], units.get(kind))
                for kind, name in columns
            ]
            remark = "current below noise" * bool(point.get("current_below_noise"))
            if not columns and not point["failure"]:
                remark = amount(point["energy"], summary["units"].get("energy"), 9)
            values = map(amount, point.get("values", [point["value"]]), summary["keys"].values())
            rows.append([*values, *found, "failed" if point["failure"] else remark])
        return rows


def sweep(
    case: Case,
    key: str | Sequence[str] | Mapping[str, Any],
    values: Any = None,
    out: Destination = None,
    *,
    unit: str | Sequence[str | None] | None = None,
    backend: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
) -> "xr.Dataset":
    """Find a steady state for each value of a dotted key, such as "boundary.x_low.potential".

    Values may carry units. Several keys change together: list them, with a value or a row for each
    point, or give a dictionary of keys and their values.

    A point that fails gives a warning, reads as NaN and has `converged` false.
    """
    return solve(Sweep(case, key, values, unit), out, backend, resume, overwrite)
