"""Holds a backend against the NumPy reference: kernel by kernel, and over short runs."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gpu_pnp.backends.base import MOST_TOTALS, Backend, Box, HostArray
from gpu_pnp.backends.launcher import FIXED_DTYPES
from gpu_pnp.backends.plain import NumpyBackend
from gpu_pnp.backends.reference.krylov import DONE, MOST_ITERATIONS, THRESHOLD
from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.backends.sources import signatures
from gpu_pnp.case.definition import Case
from gpu_pnp.errors import PnpWarning
from gpu_pnp.simulation.transient import Transient
from gpu_pnp.tools.probes import LONG, MILD, probe_cases
from gpu_pnp.tools.recording import Recorder

_KERNEL_TOLERANCE = {"float64": 1e-11, "float32": 2e-4}
_RUN_TOLERANCE = {"float64": 1e-6, "float32": 2e-3}


@dataclass(frozen=True)
class Agreement:
    name: str
    dtype: str
    difference: float  # relative to the largest value
    tolerance: float

    @property
    def passed(self) -> bool:
        return self.difference <= self.tolerance


def _difference(found: HostArray, expected: HostArray) -> float:
    gap = abs(found.astype(float) - expected).max() / max(float(abs(expected).max()), 1e-300)
    return float(np.nan_to_num(gap, nan=np.inf))


def _launch_on_noise(
    backend: Backend, kernel: str, real: str, box: Box, recorded: Mapping[str, Any]
) -> list[HostArray]:
    """Every array after a launch, and the totals. Noise has no symmetry to hide a wrong index."""
    random, arrays = np.random.default_rng(2), []

    def fresh(value: Any, kind: str) -> Any:
        if isinstance(value, tuple | list):
            return [fresh(item, kind) for item in value]
        if not isinstance(value, np.ndarray):
            return value
        noisy = random.uniform(0.1, 0.9, value.shape) if value.dtype.kind == "f" else value
        arrays.append(backend.upload(np.array(noisy, FIXED_DTYPES.get(kind, real))))
        return arrays[-1]

    kinds = signatures()[kernel].members
    arguments = {name: fresh(value, kinds[name]) for name, value in recorded.items()}
    if kernel == "matrix_product":
        box = backend.product_box(*(recorded[name] for name in ("batch", "rows", "columns")))
    if "state" in arguments:  # not converged, so that the kernel does not idle
        arguments["state"][DONE : THRESHOLD + 1].fill(0)
        arguments["state"][MOST_ITERATIONS : MOST_ITERATIONS + 1].fill(9)
    totals = backend.zeros((MOST_TOTALS,), np.float64)
    backend.bind(kernel, box, np.dtype(real), totals, arguments)()
    each_total = backend.download(totals).reshape(-1, 1)
    return [*map(backend.download, arrays), *each_total]


def _finish(case: Case, backend: Backend) -> list[HostArray]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The Debye length", PnpWarning)  # probes are coarse
        sim = Transient(case, BackendChoice(backend, {}))
        while not sim.finished:
            sim.step()
    fields = [sim.concentration, sim.potential, *sim.flux()]
    return [*map(backend.download, fields), np.array(sim.energy)]


@cache
def _reference_run(dtype: str, probe: str, as_gpu: bool) -> tuple[Recorder, list[HostArray]]:
    recorder = Recorder(as_gpu)
    return recorder, _finish(dict(probe_cases(dtype))[probe], recorder)


def _first_calls(kernels: list[str]) -> dict[str, tuple[Box, Mapping[str, Any]]]:
    """From as few probes as launch them all."""
    calls: dict[str, tuple[Box, Mapping[str, Any]]] = {}
    for dtype, probe in [("float64", MILD), *(("float32", n) for n, _ in probe_cases("float32"))]:
        if not calls.keys() >= set(kernels):
            for each in _reference_run(dtype, probe, probe == LONG)[0].bindings:
                calls.setdefault(each.kernel, (each.box, each.arguments))
    return calls


def compare_runs(backend: Backend, dtype: str) -> list[Agreement]:
    found = []
    for name, case in probe_cases(dtype):
        worst = max(map(_difference, _finish(case, backend), _reference_run(dtype, name, False)[1]))
        found.append(Agreement(name, dtype, worst, _RUN_TOLERANCE[dtype]))
    return found


def compare_kernels(backend: Backend, dtype: str, only: list[str] | None = None) -> list[Agreement]:
    kernels = only or list(signatures())
    calls, reference, found = _first_calls(kernels), NumpyBackend(), []
    for kernel in kernels:
        worst = np.inf  # a kernel that no probe launches counts as failed
        if kernel in calls:
            both = (
                _launch_on_noise(b, kernel, dtype, *calls[kernel]) for b in (backend, reference)
            )
            worst = max(map(_difference, *both))
        narrow = {"SinglePrecision", "SingleFaces"} & set(signatures()[kernel].members.values())
        precision = "float32" if narrow else dtype
        found.append(Agreement(kernel, dtype, worst, _KERNEL_TOLERANCE[precision]))
    return found
