"""`impedance`: the small-signal response of one terminal about the steady state."""

import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_pnp.case import limits
from gpu_pnp.case.definition import Case, build_model
from gpu_pnp.case.faults import suggestion
from gpu_pnp.case.model import Model
from gpu_pnp.case.names import find_name
from gpu_pnp.equations.system import System
from gpu_pnp.errors import InputError, SolverError, error_context
from gpu_pnp.parallel.world import world
from gpu_pnp.simulation.memory import response_bytes
from gpu_pnp.simulation.solution import warn
from gpu_pnp.simulation.stationary import SteadyState
from gpu_pnp.solvers.response import Response
from gpu_pnp.store.layout import described
from gpu_pnp.store.writer import Writer
from gpu_pnp.studies.job import Destination, Job, Study, solve
from gpu_pnp.studies.series import in_one_unit
from gpu_pnp.studies.steady import steady_row, steady_summary, steady_variables
from gpu_pnp.studies.summary import Rows, Summary, amount, state_lines

if TYPE_CHECKING:
    import xarray as xr

_DOUBTFUL = 0.01  # of a part of the impedance
_OTHER_FREQUENCY = "Try a frequency near it, or a grid that resolves the double layers."


def _frequencies(given: Any, model: Model) -> list[float]:
    """In Hz, or cycles per unit time. A text is a logarithmic FROM:TO:COUNT, or a list."""
    try:
        spaced = isinstance(given, str) and re.fullmatch(r"([^:]+):([^:]+): *(\d{1,9}) *", given)
        if isinstance(given, str):
            given = [each.strip() for each in (spaced.groups()[:2] if spaced else given.split(","))]
        given = [given] if isinstance(given, int | float) else given
        if re.search("rad|rpm", str(getattr(given, "units", given))):
            raise ValueError("give cycles and not radians, in Hz.")
        values, unit = in_one_unit(given, model.measure("frequency").unit or None)
        if unit and not model.measures:
            raise ValueError("the case has no [units] table, so give bare numbers.")
        if not all(1e-100 < each < 1e100 for each in values):
            raise ValueError("each must be above zero.")
        if spaced and not 2 <= int(spaced[3]) <= limits.SWEEP_POINTS:
            raise ValueError(f"a range takes 2 to {limits.SWEEP_POINTS} of them.")
    except (ValueError, TypeError) as error:
        raise InputError(f"The frequencies are FROM:TO:COUNT or a list: {error}") from None
    if spaced:
        values = [
            float(f"{each:.14g}") for each in np.geomspace(values[0], values[1], int(spaced[3]))
        ]
    return values


def _slot(model: Model, name: str) -> int:
    if (slot := find_name(str(name), model.terminals)) is None:
        raise InputError(f"There is no terminal {name!r}. {suggestion(str(name), model.terminals)}")
    held = [wall.potential is not None for wall in model.walls] + [True] * len(model.conductors)
    if not held[slot]:
        raise InputError(
            f"boundary.{model.terminals[slot]} needs a potential or a current to be driven."
        )
    if not any(is_held for n, is_held in enumerate(held) if n not in (slot, *model.currents)):
        raise InputError("The signal needs a way back: give another face or electrode a potential.")
    return slot


class _BiasPoint(SteadyState):
    def _further_bytes(self, model: Model) -> int:
        return response_bytes(model, world().size)


class Impedance(Study):
    """Each frequency is solved by itself, so a resumed spectrum is the same to the last bit."""

    kind = "impedance"
    warns_of_failure = False  # each failed frequency has

    def __init__(self, case: Case, terminal: str, frequencies: Any) -> None:
        super().__init__(case)
        model = build_model(case)
        self._slot, self._frequencies = _slot(model, terminal), _frequencies(frequencies, model)
        self._terminal = model.terminals[self._slot]

    def _begin(self, job: Job, solution: SteadyState, progress: dict[str, Any]) -> Writer:
        model, along = solution.problem.model, ("frequency",)
        extra = steady_variables(solution, "step") | {
            "frequency": described(model, along, "frequency", "frequency"),
            "impedance": described(model, along, "impedance", "impedance", "<c16"),
            "frequency_iterations": described(model, along, "", "multigrid cycles", "<i8"),
        }
        writer = job.writer(solution, extra)
        writer.attributes["terminal"] = self._terminal
        earlier = (job.folder.progress or {}).get("folder")
        writer.replace(earlier, solution.problem.domain, [], progress)
        writer.add_row({"step_time": 0.0, **steady_row(solution)})
        writer.add_frame(solution, 0.0)
        return writer

    def _save(self, writer: Writer, solution: SteadyState, points: list[dict[str, Any]]) -> None:
        """What is yet to be solved, or has failed, is NaN."""
        impedances = np.full(len(self._frequencies), complex(math.nan, math.nan))
        iterations = np.zeros(len(self._frequencies), int)
        for index, point in enumerate(points):
            iterations[index] = point["iterations"]
            if not point["failure"]:
                impedances[index] = complex(point["real"], point["imaginary"])
        spectrum = {"impedance": impedances, "frequency_iterations": iterations}
        writer.add_constants({"frequency": self._frequencies, **spectrum})
        status = "complete" if len(points) == len(self._frequencies) else "running"
        writer.checkpoint(solution.problem.domain, [], {"points": points}, status)

    def _solve(self, response: Response, solution: SteadyState, frequency: float) -> dict[str, Any]:
        cycles, at = (
            response.cycles,
            amount(frequency, solution.problem.model.measure("frequency").unit),
        )
        point: dict[str, Any] = {
            "frequency": frequency,
            "real": None,
            "imaginary": None,
            "failure": None,
        }
        try:
            omega = 2 * math.pi * frequency / solution.factor("frequency")
            with error_context(f"At a frequency of {at}", solution.remedy(_OTHER_FREQUENCY)):
                found, error = response.impedance(omega)
        except SolverError as failure:
            point["failure"] = str(failure)
            warn([str(failure)])
        else:
            point |= {"real": found.real, "imaginary": found.imag}
            point |= {
                part: point[part] * solution.factor("impedance") for part in ("real", "imaginary")
            }
            if error > _DOUBTFUL * min(abs(found.real), abs(found.imag)) and error > 1e-9 * abs(
                found
            ):
                share = f"{error / abs(found):.0e} of |Z|"
                warn([f"At a frequency of {at}, Z is only known to {share}."])
        return point | {"iterations": response.cycles - cycles}

    def carry_out(self, job: Job) -> Summary:
        saved, count = job.folder.saved, len(self._frequencies)
        points: list[dict[str, Any]] = job.folder.progress["points"] if job.folder.progress else []
        done = [point["frequency"] for point in points]
        if saved and (
            saved["terminal"] != self._terminal or done != self._frequencies[: len(done)]
        ):
            raise InputError(
                f"Cannot resume {job.folder.path}: the terminal must be {saved['terminal']}, and "
                f"the frequencies must start with the {len(done)} already solved."
            )
        solution = _BiasPoint(self.case, job.choice)
        warn(solution.warnings)

        def report(text: str, error: float) -> None:
            kept = f"{len(points)} frequencies are saved in {job.folder.path}; --resume continues."
            job.report(len(points) / count, f"{text}, error {error:.1e}", kept)

        solution.solve(observer=lambda error: report("steady state", error))
        warn(solution.resolution_warnings())
        with solution.guarded():
            writer = self._begin(job, solution, {"points": points})
            self._save(writer, solution, points)
            (coupled := solution.solver.coupled).release_memory()
            system = System(solution.problem, coupled.ledger, driven=[self._slot])
            response = Response(system, solution.state)
            response.observer = lambda error: report(f"frequency {len(points) + 1}", error)
            for frequency in self._frequencies[len(points) :]:
                points.append(self._solve(response, solution, frequency))
                self._save(writer, solution, points)
        failed = sum(bool(point["failure"]) for point in points)
        return steady_summary(solution) | {
            "terminal": self._terminal,
            "points": points,
            "failed": failed,
        }

    def failure(self, summary: Summary) -> str | None:
        failed = f"{summary['failed']} of {len(summary['points'])} frequencies failed"
        return (
            f"{failed}; the others are saved in {summary['result']}." if summary["failed"] else None
        )

    def table(self, summary: Summary) -> Rows:
        hertz, ohms = (summary["units"].get(kind) for kind in ("frequency", "impedance"))
        rows = [
            [
                amount(point["frequency"], hertz),
                *(amount(point[part], ohms) for part in ("real", "imaginary")),
                "failed" if point["failure"] else str(point["iterations"]),
            ]
            for point in summary["points"]
        ]
        return [["frequency", "Re Z", "Im Z", "iterations"], *rows]

    def lines(self, summary: Summary) -> Rows:
        return [("steady state", f"{summary['iterations']} iterations"), *state_lines(summary)]


def impedance(
    case: Case,
    terminal: str,
    frequencies: Any,
    out: Destination = None,
    *,
    backend: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
) -> "xr.Dataset":
    """Find a terminal's impedance about the steady state, with signals as exp(+i omega t).

    `frequencies` is a list, or a logarithmic range such as "1e-2:1e6:41": in Hz, or without units
    in cycles per unit time. The other terminals keep their potential or their current.
    """
    return solve(Impedance(case, terminal, frequencies), out, backend, resume, overwrite)
