"""The three functions that solve a case and return its result."""

import os
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpu_pnp.case.definition import Case, require_case
from gpu_pnp.errors import InputError
from gpu_pnp.parallel.world import world
from gpu_pnp.results.job import CHECKPOINT_SECONDS, Job
from gpu_pnp.results.reading import open_result
from gpu_pnp.results.steady import write_steady
from gpu_pnp.results.sweep import make_series, write_sweep
from gpu_pnp.results.transient import write_run
from gpu_pnp.simulation.solution import select_backend

Destination = str | os.PathLike[str] | None


def _execute(
    write: Callable[[Job], Any],
    case: Case,
    out: Destination,
    backend: str,
    resume: bool,
    overwrite: bool,
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
) -> xr.Dataset:
    require_case(case)
    choice = select_backend(backend)
    if out is not None:
        write(Job(case, Path(out), choice, resume, overwrite, checkpoint_seconds))
        return open_result(Path(out))
    if resume or world().size > 1:
        raise InputError("Resuming, and running under MPI, need a result on disk: pass `out`.")
    with tempfile.TemporaryDirectory(prefix="gpu-pnp-") as folder:
        write(Job(case, Path(folder) / "result.zarr", choice, checkpoint_seconds=None))
        return open_result(Path(folder) / "result.zarr").load()


def run(
    case: Case,
    out: Destination = None,
    *,
    backend: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
) -> xr.Dataset:
    """Run a case to `time.end`.

    With `out` the result is a Zarr store, opened lazily, which keeps all up to the last good
    step if the solver fails. Without it the result is held in memory.
    """
    return _execute(write_run, case, out, backend, resume, overwrite, checkpoint_seconds)


def steady(
    case: Case,
    out: Destination = None,
    *,
    backend: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
) -> xr.Dataset:
    """Find the steady state. A pore that no reservoir reaches keeps its initial mass."""
    return _execute(write_steady, case, out, backend, resume, overwrite)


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
    require_case(case)
    write = partial(write_sweep, series=make_series(case, key, values, unit))
    return _execute(write, case, out, backend, resume, overwrite)
