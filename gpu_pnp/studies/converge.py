"""`converge`: steady states on ever finer grids, until the terminals' values are known."""

import gc
import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_pnp.case.definition import Case, build_model
from gpu_pnp.case.faults import CaseError, excerpt
from gpu_pnp.errors import InputError, SolverError
from gpu_pnp.grid.mesh import Mesh
from gpu_pnp.simulation.memory import OutOfMemory
from gpu_pnp.simulation.seeding import seed
from gpu_pnp.simulation.solution import warn
from gpu_pnp.simulation.stationary import SteadyState
from gpu_pnp.store.checkpoint import read_planes
from gpu_pnp.store.layout import described
from gpu_pnp.studies.job import Destination, Job, Study, solve
from gpu_pnp.studies.richardson import Extrapolation, extrapolate
from gpu_pnp.studies.steady import steady_row, steady_summary, steady_variables
from gpu_pnp.studies.summary import Rows, Summary, amount

if TYPE_CHECKING:
    import xarray as xr

_KINDS = ("current", "charge")
_NEGLIGIBLE = 1e-3  # a value below this share of the largest of its kind is held to that share
_CHEAP_CELLS = 2**17  # grids this small are worth trying even while the values wander
_ADVICE = {
    "not converging": "The values are not converging as the grid is refined. Look for staircase "
    "surfaces (set smooth = true), unresolved double layers, and jumps that `at` misses.",
    "out of memory": "Memory ended the study. {cause} Or start from a coarser or a graded grid.",
    "failed": "The next grid failed. {cause}",
}

Grid = dict[str, Any]  # what was found on one grid; a checkpoint stores the list of them


def _accuracy(given: float | str) -> float:
    text = str(given).strip()
    try:
        value = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        value = math.nan
    if not 1e-9 <= value < 0.5:
        raise InputError(
            f"The accuracy is a share from 1e-9 up to 50%, as in 1% or 0.01, not {excerpt(given)}."
        )
    return value


def _factors(dimensions: int) -> Iterator[int]:
    """Doubling; in 3D, where that costs eight times as much, also the steps between."""
    factor = 1
    while True:
        yield factor
        if dimensions == 3 and factor > 1:
            yield factor * 3 // 2
        factor *= 2


def _estimates(grids: list[Grid], kind: str) -> dict[str, Extrapolation]:
    widths, noise = (
        [1 / grid["refine"] for grid in grids],
        max(g[f"{kind}_noise"] for g in grids[-3:]),
    )
    return {
        name: extrapolate(widths, [grid[kind][name] for grid in grids], noise)
        for name in grids[-1][kind]
    }


def _worst(grids: list[Grid]) -> tuple[float, str, Extrapolation]:
    """The largest relative error bar, and the value that has it."""
    found = []
    for kind in _KINDS:
        estimates, last = _estimates(grids, kind), grids[-1]
        largest = max(abs(each.value) for each in estimates.values())
        floor = _NEGLIGIBLE * max(largest, last["fixed_charge"] * (kind == "charge"))
        for name, each in estimates.items():
            is_noise = each.error <= last[f"{kind}_noise"]
            share = 0.0 if is_noise else each.error / max(abs(each.value), floor, 1e-300)
            found.append((share, f"the {kind} at {name}", each))
    return max(found, key=lambda each: each[0])


def _wanders(grids: list[Grid]) -> bool:
    """Whether the worst value has twice in a row shown no order, nor a much smaller error."""
    if len(grids) < 4 or math.prod(grids[-1]["cells"]) < _CHEAP_CELLS:
        return False
    (before, _, first), (now, _, second) = _worst(grids[:-1]), _worst(grids)
    return first.order is None and second.order is None and now > before / 2


def _seeds_pay(grids: list[Grid]) -> bool:
    """A cold start costs about the same on any grid, so the first one shows what a seed saves."""
    return not any(
        grid["iterations"] > grids[0]["iterations"] and 2 * grid["rounds"] > grids[0]["rounds"]
        for grid in grids[1:]
    )


class Converge(Study):
    """Each grid's result replaces the last, and its state is the checkpoint that seeds the next."""

    kind = "converge"
    reads_checkpoints = True
    refinement = 3

    def __init__(self, case: Case, accuracy: float | str) -> None:
        super().__init__(case)
        self._accuracy, self._model = _accuracy(accuracy), build_model(case)
        if not self._model.terminals:
            problem = "has no walls or electrodes, so there is no current or charge to converge."
            raise CaseError([("boundary", f"this case {problem}")])

    def _refined(self, refine: int) -> Case:
        return self.case.updated({"grid.refine": refine})

    def _outcome(self, grids: list[Grid]) -> str | None:
        if grids and _worst(grids)[0] <= self._accuracy:
            return "converged"
        return "not converging" if _wanders(grids) else None

    def _solve(self, job: Job, refine: int, progress: dict[str, Any] | None) -> SteadyState:
        solution = SteadyState(self._refined(refine), job.choice)
        is_seeded = progress is not None and _seeds_pay(progress["grids"])
        saved = "Nothing is saved."
        if progress is not None:
            saved = f"The last grid is saved in {job.folder.path}; --resume continues."
        if progress is not None and is_seeded:
            earlier = Mesh.of(build_model(self._refined(progress["refine"])))
            read = partial(read_planes, job.folder.path, progress["folder"])
            seed(solution.state, solution.problem.domain, earlier, read)
        cells = " x ".join(map(str, solution.problem.mesh.cells))

        def observer(size: float) -> None:
            job.report(None, f"{cells} cells, error {size:.1e} kT", saved)

        solution.solve(is_seeded, observer)
        return solution

    def _save(
        self, job: Job, solution: SteadyState, grids: list[Grid], earlier: str | None
    ) -> dict[str, Any]:
        variable = partial(described, solution.problem.model)
        extra = steady_variables(solution, "step")
        extra["grid"] = variable(("grid",), "", "grid.refine", "<i8")
        extra["grid_cells"] = variable(("grid", "axis"), "", "cells along each axis", "<i8")
        values = {"grid": [g["refine"] for g in grids], "grid_cells": [g["cells"] for g in grids]}
        for kind in _KINDS:
            extra |= {
                f"grid_{kind}": variable(("grid", "terminal"), kind, f"{kind} on each grid"),
                f"{kind}_estimate": variable(("terminal",), kind, f"{kind} on cells of no size"),
                f"{kind}_error": variable(("terminal",), kind, "error bar of the estimate"),
                f"{kind}_order": variable(
                    ("terminal",), "", "observed order, or NaN if none shows"
                ),
            }
            values[f"grid_{kind}"] = [list(grid[kind].values()) for grid in grids]
            columns = np.array(list(_estimates(grids, kind).values()), float).T
            values |= zip(
                (f"{kind}_{part}" for part in ("estimate", "error", "order")), columns, strict=True
            )
        writer = job.writer(solution, extra)
        progress = {"refine": grids[-1]["refine"], "grids": grids}
        folder = writer.replace(earlier, solution.problem.domain, solution.state.fields, progress)
        writer.add_constants(values)
        writer.add_row({"step_time": 0.0, **steady_row(solution)})
        writer.add_frame(solution, 0.0)
        writer.attributes["outcome"] = "unfinished"
        writer.commit("running")
        return {**progress, "folder": folder}

    def carry_out(self, job: Job) -> Summary:
        progress, cause = job.folder.progress, ""
        grids: list[Grid] = progress["grids"] if progress else []
        has_result = bool(grids) and "outcome" in (job.folder.saved or {})
        if not has_result:
            grids = grids[:-1]  # its checkpoint was saved, but not its result
        outcome = self._outcome(grids) if has_result else None
        factors = _factors(len(self._model.grid.along))
        for _ in grids:
            next(factors)
        while outcome is None:
            refine = self._model.grid.refine * next(factors)
            try:
                solution = self._solve(job, refine, progress)
            except (OutOfMemory, SolverError, CaseError) as error:
                if not has_result:
                    raise
                outcome = "out of memory" if isinstance(error, OutOfMemory) else "failed"
                cause = str(error)
                break
            grids = [*grids, _record(solution, refine)]
            progress = self._save(job, solution, grids, progress["folder"] if progress else None)
            has_result = True
            del solution
            gc.collect()  # its solvers refer to each other, and hold many fields
            outcome = self._outcome(grids)
        job.folder.amend({"status": "complete", "outcome": outcome, "accuracy": self._accuracy})
        warn(grids[-1]["warnings"])
        return _summary(grids) | {"accuracy": self._accuracy, "outcome": outcome, "cause": cause}

    def failure(self, summary: Summary) -> str | None:
        if (outcome := summary["outcome"]) == "converged":
            return None
        share, name = summary["error"], summary["worst"]
        reached = (
            "three grids are needed for an error bar"
            if share is None
            else f"{name} is known to {100 * share:.2g}%"
        )
        why = _ADVICE[outcome].format(cause=summary["cause"])
        return f"An accuracy of {100 * self._accuracy:g}% was not reached: {reached}. {why}"

    def table(self, summary: Summary) -> Rows:
        grids, units = summary["grids"], summary["units"]
        columns = [
            (k, name) for k in _KINDS for name in summary[k] if any(g[k][name] for g in grids)
        ]

        def row(heading: str, source: Summary, suffix: str = "", digits: int = 6) -> list[str]:
            unit = (lambda kind: None) if suffix == "_order" else units.get
            return [
                heading,
                *(amount(source[k + suffix][name], unit(k), digits) for k, name in columns),
            ]

        return [
            ["cells", *(f"{kind} {name}" for kind, name in columns)],
            *(row(" x ".join(map(str, grid["cells"])), grid) for grid in grids),
            row("observed order", summary, "_order", 3),
            row("estimate", summary, "_estimate"),
            row("error bar", summary, "_error", 2),
        ]

    def lines(self, summary: Summary) -> Rows:
        share = summary["error"]
        known = "" if share is None else f", to {100 * share:.2g}%"
        return [("outcome", f"{summary['outcome']}{known}")]


def _record(solution: SteadyState, refine: int) -> Grid:
    return {
        "refine": refine,
        "cells": list(solution.problem.mesh.cells),
        **steady_summary(solution),
        "charge_noise": solution.charge_noise,
        "fixed_charge": solution.fixed_charge,
        "warnings": solution.warnings + solution.resolution_warnings() + solution.noise_warnings(),
    }


def _summary(grids: list[Grid]) -> Summary:
    def finite(value: float | None) -> float | None:
        return value if value is not None and math.isfinite(value) else None

    private = ("refine", "charge_noise", "fixed_charge", "warnings")
    found = {key: value for key, value in grids[-1].items() if key not in private}
    found["grids"] = [
        {key: grid[key] for key in ("refine", "cells", *_KINDS, "iterations")} for grid in grids
    ]
    for kind in _KINDS:
        estimates = _estimates(grids, kind)
        for slot, part in enumerate(("estimate", "error", "order")):
            found[f"{kind}_{part}"] = {name: finite(each[slot]) for name, each in estimates.items()}
    share, name, _ = _worst(grids)
    return found | {"error": finite(share), "worst": name}


def converge(
    case: Case,
    out: Destination = None,
    *,
    accuracy: float | str = "1%",
    backend: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
) -> "xr.Dataset":
    """Refine the grid until the steady currents and charges are known to `accuracy`.

    If that is not reached there is a warning, and the result's `outcome` says why.
    """
    return solve(Converge(case, accuracy), out, backend, resume, overwrite)
