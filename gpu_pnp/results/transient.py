"""`run`: a simulation in time, saved as it goes."""

import dataclasses
import time
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.case.faults import CaseError
from gpu_pnp.errors import InputError, Interrupted, SolverError
from gpu_pnp.results.checkpoint import load_fields
from gpu_pnp.results.job import Job, Signals
from gpu_pnp.results.writer import Writer, describe_case, history_row, saved_progress
from gpu_pnp.schemes.control import ControlMemory, next_stop
from gpu_pnp.simulation.transient import Simulation

# A save is committed at once, unless commits would then take more than this share of the time.
_COMMIT_SHARE = 0.1


class _Run:
    def __init__(self, job: Job, sim: Simulation, writer: Writer) -> None:
        self._job, self._sim, self._writer = job, sim, writer
        self._integrator, self._domain = sim._integrator, sim._problem.domain
        self._frame_time = 0.0
        self._committed, self._commit_seconds = time.monotonic(), 0.0
        self.iterations = 0
        self.lowest = sim.min_concentration

    def _state_fields(self) -> list[Array]:
        integrator = self._integrator
        return integrator.now.fields + (integrator.before.fields if integrator.last_dt else [])

    def begin(self) -> None:
        self._writer.begin()
        self._add_row()
        self._add_frame()
        self._writer.commit("running")

    def resume(self, progress: dict[str, Any]) -> None:
        integrator, show = self._integrator, self._sim._problem.model.show
        if integrator.schedule.end < progress["time"]:
            reached = show(progress["time"], "time")
            raise CaseError([("time.end", f"is before the checkpoint's time, {reached}.")])
        integrator.steps, integrator.last_dt = progress["rows"] - 1, progress["last_dt"]
        load_fields(self._job.out, progress["folder"], self._domain, self._state_fields())
        integrator.restart(progress["time"])
        last = {"inflow": np.array(progress["inflow"]), "iterations": progress["iterations"]}
        integrator.report = dataclasses.replace(integrator.report, **last)
        if integrator.control is not None and progress["control"] is not None:
            integrator.control.memory = ControlMemory(**progress["control"])
        self._frame_time = progress["frame_time"]
        self._writer.resume(progress)

    def _add_row(self) -> None:
        self._writer.add_row({"step_time": self._sim.time, **history_row(self._sim)})
        self.iterations += self._sim.iterations
        self.lowest = np.minimum(self.lowest, self._sim.min_concentration)

    def _add_frame(self) -> None:
        self._writer.add_frame(self._sim, self._sim.time)
        self._frame_time = self._sim.time

    def _checkpoint(self, status: str) -> None:
        integrator, control, started = self._integrator, self._integrator.control, time.monotonic()
        if self._job.checkpoint_seconds is None:
            self._writer.commit(status)
        else:
            progress = {
                "time": self._sim.time,
                "frame_time": self._frame_time,
                "last_dt": integrator.last_dt,
                "control": control and dataclasses.asdict(control.memory),
                "inflow": integrator.report.inflow.tolist(),
                "iterations": integrator.report.iterations,
            }
            self._writer.checkpoint(self._domain, self._state_fields(), progress, status)
        self._committed = time.monotonic()
        self._commit_seconds = self._committed - started

    def _stop_early(self, status: str) -> str:
        """The frame comes after the checkpoint, so that a resumed run is as if never stopped."""
        sim = self._sim
        if self._job.checkpoint_seconds is None:
            return "Pass `out` to keep the steps before this one."
        self._checkpoint(status)
        if self._frame_time < sim.time:
            self._add_frame()
            self._writer.commit(status)
        reached = sim._problem.model.show(sim.time, "time")
        saved = f"All up to step {sim.steps} (t = {reached}) is saved in {self._job.out}"
        return f"{saved}; --resume continues from there."

    def advance(self, signals: Signals) -> None:
        job, sim, schedule = self._job, self._sim, self._integrator.schedule
        show, unsaved = sim._problem.model.show, False
        while not sim.finished:
            stop = next_stop(schedule, sim.time)
            try:
                sim.step()
            except (SolverError, InputError) as error:
                saved = self._stop_early("failed")
                kind = SolverError if isinstance(error, SolverError) else InputError
                raise kind(f"{error} {saved}") from None
            self._add_row()
            if sim.time >= stop:
                self._add_frame()
                unsaved = True
            job.progress(sim.time / schedule.end, f"step {sim.steps}, t = {show(sim.time, 'time')}")
            waited = time.monotonic() - self._committed
            cheap = unsaved and waited * _COMMIT_SHARE >= self._commit_seconds
            overdue = job.checkpoint_seconds is not None and waited >= job.checkpoint_seconds
            received, due = signals.poll(cheap or overdue)
            if sim.finished:
                break
            if received:
                raise Interrupted(received, self._stop_early("interrupted"))
            if due:
                self._checkpoint("running")
                unsaved = False
        if self._frame_time < sim.time:
            self._add_frame()
        self._checkpoint("complete")


def write_run(job: Job) -> dict[str, Any]:
    with job.folder() as folder:
        record = describe_case(job.case, folder, "run")
        sim = Simulation(job.case, job.choice)
        first_mass, first_energy = sim.mass, sim.energy
        run = _Run(job, sim, Writer(folder, sim, "run", record))
        with Signals() as signals, sim._guarded():
            if (progress := saved_progress(folder)) is None:
                run.begin()
            else:
                run.resume(progress)
            first_step, started = sim.steps, time.perf_counter()
            run.advance(signals)
    model = sim._problem.model
    names = [ion.name for ion in model.ions]
    drifts = [
        abs(sim.mass[n] / first_mass[n] - 1)
        for n in range(len(names))
        if model.is_closed(n) and first_mass[n] > 0
    ]
    cell_steps = sim._problem.domain.total_cells * (sim.steps - first_step)
    return job.summary(
        "run",
        steps=sim.steps,
        time=sim.time,
        iterations=run.iterations,
        cell_steps_per_second=cell_steps / (time.perf_counter() - started),
        initial_energy=first_energy,
        energy=sim.energy,
        mass=dict(zip(names, sim.mass.tolist(), strict=True)),
        mass_drift=float(max(drifts)) if drifts else None,
        min_concentration=dict(zip(names, run.lowest.tolist(), strict=True)),
        current=sim.current,
        charge=sim.charge,
    )
