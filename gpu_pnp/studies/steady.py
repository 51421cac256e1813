"""`steady`: one steady state."""

from typing import TYPE_CHECKING, Any

from gpu_pnp.case.definition import Case
from gpu_pnp.simulation.solution import warn
from gpu_pnp.simulation.stationary import SteadyState
from gpu_pnp.store.layout import described
from gpu_pnp.store.writer import history_row
from gpu_pnp.store.zarr_store import Variable
from gpu_pnp.studies.job import Destination, Job, Study, solve
from gpu_pnp.studies.summary import Rows, Summary, amount, reaction_summary, state_lines

if TYPE_CHECKING:
    import xarray as xr


def steady_variables(solution: SteadyState, row: str) -> dict[str, Variable]:
    name = "round-off floor of the current"
    return {"current_noise": described(solution.problem.model, (row,), "current", name)}


def steady_row(solution: SteadyState) -> dict[str, Any]:
    return {**history_row(solution), "current_noise": solution.current_noise}


def steady_summary(solution: SteadyState) -> Summary:
    names = [each.name for each in solution.problem.model.ions]
    return {
        "rounds": solution.newton_iterations,
        "iterations": solution.iterations,
        "energy": solution.energy,
        "mass": dict(zip(names, solution.mass.tolist(), strict=True)),
        "min_concentration": dict(zip(names, solution.min_concentration.tolist(), strict=True)),
        "current": solution.current,
        "current_noise": solution.current_noise,
        "current_below_noise": solution.below_noise,
        "charge": solution.charge,
        "total_current": solution.total_current,
        "terminal_potential": solution.terminal_potential,
        **reaction_summary(solution),
    }


class Steady(Study):
    """A steady solve has no progress worth keeping, so resuming one solves it again."""

    kind = "steady"

    def carry_out(self, job: Job) -> Summary:
        solution = SteadyState(self.case, job.choice)
        warn(solution.warnings)

        def observer(size: float) -> None:
            text = f"Newton iteration {solution.newton_iterations}, error {size:.1e} kT"
            job.report(None, text, "The steady solve was not finished, so nothing is saved.")

        solution.solve(observer=observer)
        warn(solution.resolution_warnings() + solution.noise_warnings())
        writer = job.writer(solution, steady_variables(solution, "step"))
        writer.begin()
        writer.add_row({"step_time": 0.0, **steady_row(solution)})
        writer.add_frame(solution, 0.0)
        writer.commit("complete")
        return steady_summary(solution)

    def lines(self, summary: Summary) -> Rows:
        units = summary["units"]
        rows: Rows = [
            ("solve", f"{summary['rounds']} Newton and {summary['iterations']} linear iterations"),
            ("energy", amount(summary["energy"], units.get("energy"), 9)),
            *state_lines(summary),
        ]
        if summary["current_noise"]:
            rows.append(
                ("current noise", amount(summary["current_noise"], units.get("current"), 2))
            )
        return rows


def steady(
    case: Case,
    out: Destination = None,
    *,
    backend: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
) -> "xr.Dataset":
    """Find the steady state. A pore that no reservoir reaches keeps its initial mass."""
    return solve(Steady(case), out, backend, resume, overwrite)
