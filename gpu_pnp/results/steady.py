"""`steady`: one steady state."""

from typing import Any

from gpu_pnp.results.job import Job, Signals
from gpu_pnp.results.writer import Writer, describe_case, history_row
from gpu_pnp.simulation.solution import warn
from gpu_pnp.simulation.stationary import SteadyState


def steady_row(solution: SteadyState) -> dict[str, Any]:
    return {**history_row(solution), "current_noise": solution.current_noise}


def write_steady(job: Job) -> dict[str, Any]:
    """A steady solve has no progress worth keeping, so resuming one solves it again."""
    with job.folder() as folder:
        record = describe_case(job.case, folder, "steady")
        solution = SteadyState(job.case, job.choice)
        warn(solution.warnings)
        solver = solution.steady.solver
        with Signals() as signals:

            def on_round(size: float) -> None:
                job.progress(None, f"round {solver.rounds}, changing by {size:.1e} kT")
                signals.raise_if_received("The steady solve was not finished, so nothing is saved.")

            solver.on_round = on_round
            solution.solve()
            warn(solution.noise_warnings())
            writer = Writer(folder, solution, "steady", record)
            writer.begin()
            writer.add_row({"step_time": 0.0, **steady_row(solution)})
            writer.add_frame(solution, 0.0)
            writer.commit("complete")
    names = [each.name for each in job.case.species]
    return job.summary(
        "steady",
        rounds=solver.rounds,
        iterations=solution.iterations,
        energy=solution.energy,
        mass=dict(zip(names, solution.mass.tolist(), strict=True)),
        min_concentration=dict(zip(names, solution.min_concentration.tolist(), strict=True)),
        current=solution.current,
        current_noise=solution.current_noise,
        current_below_noise=solution.below_noise,
        charge=solution.charge,
    )
