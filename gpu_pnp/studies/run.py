"""`run`: a simulation in time, saved as it goes."""

import time
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.case.definition import Case
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import Model
from gpu_pnp.equations.reacting_pores import conserved_combinations
from gpu_pnp.errors import InputError, Interrupted, SolverError
from gpu_pnp.grid.domain import Domain
from gpu_pnp.parallel.world import world
from gpu_pnp.simulation.solution import warn
from gpu_pnp.simulation.transient import Transient
from gpu_pnp.stepping.control import next_stop
from gpu_pnp.store.reading import damage_to, reading_result
from gpu_pnp.store.writer import history_row
from gpu_pnp.studies.job import Destination, Job, Study, solve
from gpu_pnp.studies.summary import Rows, Summary, amount, reaction_summary, state_lines

if TYPE_CHECKING:
    import xarray as xr

_CHECKPOINT_SECONDS = 300.0
# A save is committed at once, unless commits would then take more than this share of the time.
_COMMIT_SHARE = 0.1


class _Recording:
    """Steps a simulation, and decides when to save and to commit."""

    first_step_done = 0.0  # by the clock

    def __init__(self, job: Job, sim: Transient, checkpoint_seconds: float) -> None:
        self._job, self._sim, self._writer = job, sim, job.writer(sim)
        self._checkpoint_seconds = checkpoint_seconds
        self._frame_time = 0.0
        self._committed, self._commit_seconds = time.monotonic(), 0.0
        self._is_saving = False
        self.iterations = 0
        self.lowest = sim.min_concentration

    def begin(self) -> None:
        self._writer.begin()
        self._add_row()
        self._add_frame()
        self._writer.commit("running")

    def resume(self, progress: dict[str, Any]) -> None:
        integrator, show = self._sim.integrator, self._sim.problem.model.show
        if integrator.schedule.end < progress["time"]:
            reached = show(progress["time"], "time")
            raise CaseError([("time.end", f"is before the checkpoint's time, {reached}.")])
        load = partial(self._job.folder.load_checkpoint, self._sim.problem.domain)
        integrator.restore(progress["rows"] - 1, progress, load)
        self._frame_time = progress["frame_time"]
        self._writer.resume(progress)
        self._recall_history()

    def _recall_history(self) -> None:
        path = self._job.folder.path
        with world().together(), reading_result(path) as saved:
            if damage := damage_to(path, saved):
                warn([f"{damage} The run goes on, but what that held stays lost."])
            with suppress(InputError):
                self.iterations = int(saved["iterations"].values.sum())
                self.lowest = np.nanmin(saved["min_concentration"].values, axis=0)

    def _add_row(self) -> None:
        self._writer.add_row({"step_time": self._sim.time, **history_row(self._sim)})
        self.iterations += self._sim.iterations
        self.lowest = np.minimum(self.lowest, self._sim.min_concentration)

    def _add_frame(self) -> None:
        self._writer.add_frame(self._sim, self._sim.time)
        self._frame_time = self._sim.time

    def _state(self) -> tuple[Domain, list[Array], dict[str, Any]]:
        integrator = self._sim.integrator
        progress = {**integrator.scalars, "frame_time": self._frame_time}
        return self._sim.problem.domain, integrator.fields, progress

    def _checkpoint(self, status: str) -> None:
        if self._job.folder.is_kept:
            self._writer.checkpoint(*self._state(), status)
        else:
            self._writer.commit(status)

    def _save_meanwhile(self, is_due: bool) -> None:
        """On a GPU the steps go on while a checkpoint is written."""
        if is_due and self._job.folder.is_kept:
            self._committed, self._is_saving = time.monotonic(), True
            self._writer.begin_checkpoint(*self._state(), "running")
        if self._is_saving and self._writer.finish_checkpoint(wait=False):
            started, self._committed, self._is_saving = self._committed, time.monotonic(), False
            self._commit_seconds = self._committed - started

    def _stop_early(self, status: str) -> str:
        """The frame comes after the checkpoint, so that a resumed run is as if never stopped."""
        sim = self._sim
        if not self._job.folder.is_kept:
            return "Pass `out` to keep the steps before this one."
        self._checkpoint(status)
        if self._frame_time < sim.time:
            self._add_frame()
            self._writer.commit(status)
        reached = sim.problem.model.show(sim.time, "time")
        saved = f"All up to step {sim.steps} (t = {reached}) is saved in {self._job.folder.path}"
        return f"{saved}; --resume continues from there."

    def advance(self) -> None:
        job, sim, schedule = self._job, self._sim, self._sim.integrator.schedule
        show, unsaved = sim.problem.model.show, False
        while not sim.finished:
            stop = next_stop(schedule, sim.time)
            try:
                sim.step()
            except (SolverError, InputError) as error:
                saved = self._stop_early("failed")
                kind = SolverError if isinstance(error, SolverError) else InputError
                raise kind(f"{error} {saved}") from None
            self.first_step_done = self.first_step_done or time.perf_counter()
            self._add_row()
            if sim.time >= stop:
                self._add_frame()
                unsaved = True
            job.report(sim.time / schedule.end, f"step {sim.steps}, t = {show(sim.time, 'time')}")
            waited = time.monotonic() - self._committed
            cheap = (
                unsaved and not self._is_saving and waited * _COMMIT_SHARE >= self._commit_seconds
            )
            overdue = waited >= self._checkpoint_seconds
            received, due = job.signals.poll(cheap or overdue)
            if sim.finished:
                break
            if received:
                raise Interrupted(received, self._stop_early("interrupted"))
            self._save_meanwhile(bool(due))
            unsaved &= not due
        if self._frame_time < sim.time:
            self._add_frame()
        self._writer.attributes["current_noise"] = sim.current_noise
        self._checkpoint("complete")


def _drifts(model: Model, first: HostArray, last: HostArray) -> list[float]:
    """Of each species that is shut in, or of each combination that its reactions conserve."""
    kept = conserved_combinations(model)
    return [
        abs(each @ (last - first)) / (abs(each) @ np.maximum(first, last))
        for each in kept
        if abs(each) @ first > 0
    ]


class Run(Study):
    """The case in time, to `time.end`."""

    kind = "run"

    def __init__(self, case: Case, checkpoint_seconds: float) -> None:
        super().__init__(case)
        if not checkpoint_seconds >= 0:
            raise InputError("The time between checkpoints must be zero or more seconds.")
        self._checkpoint_seconds = checkpoint_seconds

    def carry_out(self, job: Job) -> Summary:
        sim = Transient(self.case, job.choice)
        first_mass, first_energy = np.append(sim.mass, sim.surface_amount), sim.energy
        recording = _Recording(job, sim, self._checkpoint_seconds)
        with sim.guarded():
            if (progress := job.folder.progress) is None:
                recording.begin()
            else:
                recording.resume(progress)
            first_step, started = sim.steps, time.perf_counter()
            recording.advance()
        model = sim.problem.model
        names = [ion.name for ion in model.ions]
        drifts = _drifts(model, first_mass, np.append(sim.mass, sim.surface_amount))
        # The first step also builds the kernels and plans, so the speed is that of the others.
        ended, steps = time.perf_counter(), sim.steps - first_step
        warm = recording.first_step_done if steps > 1 else started
        cell_steps = sim.problem.domain.total_cells * (steps - (steps > 1))
        return {
            "steps": sim.steps,
            "time": sim.time,
            "iterations": recording.iterations,
            "cell_steps_per_second": cell_steps / (ended - warm),
            "first_step_seconds": (recording.first_step_done or started) - started,
            "initial_energy": first_energy,
            "energy": sim.energy,
            "mass": dict(zip(names, sim.mass.tolist(), strict=True)),
            "mass_drift": float(max(drifts)) if drifts else None,
            "min_concentration": dict(zip(names, recording.lowest.tolist(), strict=True)),
            "current": sim.current,
            "charge": sim.charge,
            "total_current": sim.total_current,
            "terminal_potential": sim.terminal_potential,
            **reaction_summary(sim),
        }

    def lines(self, summary: Summary) -> Rows:
        units, rate = summary["units"], summary["cell_steps_per_second"] / 1e6
        start, end = (
            amount(summary[k], units.get("energy"), 9) for k in ("initial_energy", "energy")
        )
        rows: Rows = [
            ("steps", f"{summary['steps']} to t = {amount(summary['time'], units.get('time'))}"),
            ("speed", f"{rate:.3g} million cell-steps/s, {summary['iterations']} iterations"),
            ("first step", f"{summary['first_step_seconds']:.3g} s, with any compiling"),
            ("energy", f"{start} -> {end}"),
        ]
        if summary["mass_drift"] is not None:
            rows.append(("mass drift", f"{summary['mass_drift']:.1e}"))
        return rows + state_lines(summary)


def run(
    case: Case,
    out: Destination = None,
    *,
    backend: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_seconds: float = _CHECKPOINT_SECONDS,
) -> "xr.Dataset":
    """Run a case to `time.end`.

    With `out` the result is a Zarr store, opened lazily, which keeps all up to the last good
    step if the solver fails. Without it the result is held in memory.
    """
    return solve(Run(case, checkpoint_seconds), out, backend, resume, overwrite)
