"""Chooses a backend by name."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from gpu_pnp.backends.base import Backend
from gpu_pnp.backends.cuda import nvml
from gpu_pnp.errors import InputError

FASTEST_FIRST = ("cuda", "cpu", "numpy")
# An estimate: below it, a step's launches and waits take longer than a few cores do over its cells.
FEWEST_CELLS_FOR_A_GPU = 2**14


@dataclass(frozen=True)
class BackendChoice:
    """The backend in use, and why not a faster one."""

    backend: Backend
    passed_over: dict[str, str]  # faster backends, and why each cannot run
    is_small: bool = False  # whether a GPU was passed over because it would not gain

    @property
    def is_surprising(self) -> bool:
        """Whether more was passed over than a GPU that the machine does not have."""
        is_gpu_out = "cuda" in self.passed_over and not self.is_small
        return "cpu" in self.passed_over or (is_gpu_out and bool(nvml.driver()))

    def __str__(self) -> str:
        reasons = "".join(f"\n  not {name}: {why}" for name, why in self.passed_over.items())
        return f"backend {self.backend.name} on {self.backend.device}{reasons}"


def open_backend(name: str, rank_on_host: int = 0, ranks_on_host: int = 1) -> Backend:
    if name == "cuda":
        from gpu_pnp.backends.cuda.backend import CudaBackend

        return CudaBackend(rank_on_host)
    if name == "cpu":
        from gpu_pnp.backends.cpu import CpuBackend

        return CpuBackend(ranks_on_host)
    from gpu_pnp.backends.plain import NumpyBackend

    return NumpyBackend(ranks_on_host)


def choose_backend(
    name: str,
    rank_on_host: int = 0,
    ranks_on_host: int = 1,
    count_cells: Callable[[], float] = lambda: math.inf,
) -> BackendChoice:
    """`auto` takes the fastest that works; a backend asked for by name never falls back."""
    name = name.lower()
    if name not in ("auto", *FASTEST_FIRST):
        raise InputError(f"Unknown backend {name!r}. Choose auto, {', '.join(FASTEST_FIRST)}.")
    if name == "auto" and nvml.driver() and (cells := count_cells()) < FEWEST_CELLS_FOR_A_GPU:
        with suppress(InputError):
            why = (
                f"{cells} cells are too few to gain from a GPU. Name that backend to use it anyway."
            )
            return BackendChoice(
                open_backend("cpu", rank_on_host, ranks_on_host), {"cuda": why}, True
            )
    passed_over: dict[str, str] = {}
    for candidate in FASTEST_FIRST if name == "auto" else (name,):
        try:
            return BackendChoice(open_backend(candidate, rank_on_host, ranks_on_host), passed_over)
        except InputError as error:
            passed_over[candidate] = str(error)
    raise InputError(f"The {candidate} backend cannot run: {passed_over[candidate]}")
