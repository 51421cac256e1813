"""What every study gets: the lock, resuming, signals, progress and a summary."""

import json
import math
import os
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.case.definition import Case, one_model, require_case
from gpu_pnp.case.record import changed_keys, input_files, record_case
from gpu_pnp.errors import InputError, Interrupted
from gpu_pnp.grid.mesh import Mesh
from gpu_pnp.parallel.world import world
from gpu_pnp.simulation.solution import Solution, select_backend, warn
from gpu_pnp.store.backlog import Backlog
from gpu_pnp.store.folder import Folder, claim
from gpu_pnp.store.in_memory import NoFolder
from gpu_pnp.store.reading import open_result
from gpu_pnp.store.writer import Writer, root_attributes
from gpu_pnp.store.zarr_store import FORMAT_VERSION, Variable
from gpu_pnp.studies.signals import Signals
from gpu_pnp.studies.summary import Rows, Summary

if TYPE_CHECKING:
    import xarray as xr

Destination = str | os.PathLike[str] | None
# A larger result waits on disk until the solver has freed its memory.
_MOST_CELLS_IN_MEMORY = 2**17


@dataclass(frozen=True)
class Options:
    """What the user chose for a study, besides the case."""

    out: Path
    choice: BackendChoice
    resume: bool = False
    overwrite: bool = False
    on_progress: Callable[[float | None, str], None] = lambda share, text: None
    temporary: bool = False  # the result is only read back, so it needs no checkpoints
    in_memory: NoFolder | None = None  # takes the place of `out`


class Study(ABC):
    """One thing that a user can ask of a case. `execute` and `solve` run it."""

    kind: ClassVar[str]
    refinement = 1  # about how much finer than the case's its grids get
    reads_checkpoints = False  # while it runs, so that it needs a folder even without `out`
    warns_of_failure = True  # in Python, where `failure` is no error

    def __init__(self, case: Case) -> None:
        require_case(case)
        self.case = case

    @abstractmethod
    def carry_out(self, job: "Job") -> Summary:
        """Write the result, and return this study's own part of the summary."""

    def table(self, summary: Summary) -> Rows:
        """Printed above the summary."""
        return []

    def lines(self, summary: Summary) -> Rows:
        """This study's own lines of the printed summary."""
        return []

    def failure(self, summary: Summary) -> str | None:
        """Why the command should fail, though a result was written."""
        return None


class Job:
    """A study under way, in a locked folder whose result, if any, is of the same problem."""

    def __init__(self, study: Study, options: Options, folder: Folder, held: ExitStack) -> None:
        self.choice, self.folder = options.choice, folder
        self._kind, self._options, self._held = study.kind, options, held
        self._record = _describe_case(study.case, folder, study.kind)

    @cached_property
    def signals(self) -> Signals:
        """Held back from the first use on; during set-up there is nothing to save."""
        return self._held.enter_context(Signals())

    @cached_property
    def _backlog(self) -> Backlog:
        return self._held.enter_context(closing(Backlog.suited_to(self.choice.backend)))

    def report(self, share: float | None, text: str, if_stopped: str | None = None) -> None:
        """Show progress. With `if_stopped`, a signal ends the job here with that message."""
        self._options.on_progress(share, text)
        if if_stopped is not None and (number := self.signals.poll()[0]):
            raise Interrupted(number, if_stopped)

    def writer(
        self,
        solution: Solution,
        extra: Mapping[str, Variable] | None = None,
        series: str | None = None,
    ) -> Writer:
        self.signals  # noqa: B018  (no signal may cut a write short)
        return Writer(
            self.folder, self._backlog, solution, self._kind, self._record, extra or {}, series
        )

    def write_whole(self, variables: Mapping[str, Variable], values: Mapping[str, Any]) -> None:
        """A small result without fields, in one commit."""
        self.signals  # noqa: B018
        sizes = {
            dim: size
            for name, variable in variables.items()
            for dim, size in zip(variable.dims, np.shape(values[name]), strict=True)
        }
        store = self.folder.open_store(variables, sizes)
        self.folder.clear(variables)
        store.write_rows(values)
        attributes = root_attributes(self._kind, self._record, self.choice.backend)
        store.commit(attributes | {"format_version": FORMAT_VERSION, "status": "complete"})


def _describe_case(case: Case, folder: Folder, kind: str) -> dict[str, Any]:
    """The case's record, after checking that it is the problem being resumed."""
    ranks, record = world(), None
    with ranks.together():
        if ranks.rank == 0:
            record = json.loads(json.dumps(record_case(case)))
    shared: Any = ranks.gather(record)[0]
    if (saved := folder.saved) is not None:
        if saved["kind"] != kind:
            raise InputError(f"{folder.path} was written by `{saved['kind']}`, not by `{kind}`.")
        if changed := changed_keys(json.loads(saved["case"]), shared):
            raise InputError(
                f"Cannot resume {folder.path}: the case now differs in {', '.join(changed)}. "
                "Restore that, or write a new result."
            )
    return dict(shared)


def execute(study: Study, options: Options) -> Summary:
    started, out = time.perf_counter(), options.out
    target = Path(os.path.realpath(out))
    inputs = [] if options.in_memory else input_files(study.case)
    if any(each.resolve().is_relative_to(target) for each in inputs):
        raise InputError(f"{out} is an input of this case; write to another name.")
    with (
        one_model(study.case) as model,
        nullcontext(options.in_memory)
        if options.in_memory
        else claim(
            out, world(), options.resume, options.overwrite, not options.temporary
        ) as folder,
        ExitStack() as held,
        options.choice.backend.activated(),
    ):
        found = study.carry_out(Job(study, options, folder, held))
    backend = options.choice.backend
    return {
        "kind": study.kind,
        "result": str(out),
        "backend": backend.name,
        "device": backend.device,
        "ranks": world().size,
        "cells": list(Mesh.of(model).cells),
        **found,
        "units": {kind: measure.unit for kind, measure in model.measures.items()},
        "seconds": time.perf_counter() - started,
    }


@contextmanager
def destination(out: Destination, resume: bool, option: str) -> Iterator[Path]:
    """Without `out`, a folder that lasts for the block."""
    if out is not None:
        yield Path(out)
        return
    if resume or world().size > 1:
        raise InputError(f"Resuming, and running under MPI, need a result on disk: pass {option}.")
    with tempfile.TemporaryDirectory(prefix="gpu-pnp-") as folder:
        yield Path(folder) / "result.zarr"


def solve(
    study: Study, out: Destination, backend: str, resume: bool, overwrite: bool
) -> "xr.Dataset":
    """A study as a public function runs it: lazy and on disk with `out`, else in memory."""

    def carry_out(options: Options) -> None:
        summary = execute(study, options)
        if study.warns_of_failure and (failure := study.failure(summary)):
            warn([failure])

    with one_model(study.case) as model:
        choice = select_backend(backend, study.case, study.refinement)
        is_small = math.prod(Mesh.of(model).cells) <= _MOST_CELLS_IN_MEMORY
        if is_small and out is None and not (study.reads_checkpoints or resume or world().size > 1):
            folder = NoFolder(Path("memory"), world(), None, is_kept=False)
            carry_out(Options(folder.path, choice, in_memory=folder))
            return folder.stores[0].dataset()
        with destination(out, resume, "`out`") as path:
            carry_out(Options(path, choice, resume, overwrite, temporary=out is None))
            return open_result(path).load() if out is None else open_result(path)
