"""What a new study gets without writing it."""

import signal

import pytest
import xarray as xr

import gpu_pnp as pnp
from gpu_pnp.simulation.stationary import SteadyState
from gpu_pnp.store.writer import history_row
from gpu_pnp.store.zarr_store import Variable
from gpu_pnp.studies.job import Study, solve
from support import cell


class Counting(Study):
    kind = "counting"

    def __init__(self, case, on_each=lambda count: None):
        super().__init__(case)
        self.on_each = on_each

    def carry_out(self, job):
        solution = SteadyState(self.case, job.choice)
        solution.solve()
        writer = job.writer(solution, {"count": Variable(("step",))})
        if job.folder.progress is None:
            writer.begin()
        else:
            writer.resume(job.folder.progress)
        for count in range(writer.rows, 4):
            self.on_each(count)
            writer.add_row({"step_time": 0.0, "count": count, **history_row(solution)})
            writer.checkpoint(solution.problem.domain, solution.state.fields, {}, "running")
            job.report(count / 4, "counting", "stopped")
        return {}


def test_a_study_gets_the_lock_signals_and_resuming(tmp_path):
    case, out, seen = cell(7, 3, 0.5), tmp_path / "out.zarr", []

    def interfere(count):
        with pytest.raises(pnp.InputError, match="Another run"):
            pnp.steady(case, out, overwrite=True)
        if count == 1:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(KeyboardInterrupt, match="stopped"):
        solve(Counting(case, interfere), out, "cpu", False, False)
    assert xr.open_zarr(out)["count"].values.tolist() == [0, 1]
    with pytest.raises(pnp.InputError, match=r"differs in medium\.kappa"):
        solve(Counting(case.updated({"medium.kappa": 3})), out, "cpu", True, False)
    resumed = solve(Counting(case, seen.append), out, "cpu", True, False)
    assert (seen, resumed["count"].values.tolist()) == ([2, 3], [0, 1, 2, 3])
