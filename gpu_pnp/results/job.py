"""What `run`, `steady` and `sweep` share: their options, their signals and their summary."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.case.definition import Case, build_model
from gpu_pnp.case.record import input_files
from gpu_pnp.errors import InputError, Interrupted
from gpu_pnp.parallel.world import world
from gpu_pnp.results.folder import Folder, claim

CHECKPOINT_SECONDS = 300.0


@dataclass(frozen=True)
class Job:
    case: Case
    out: Path
    choice: BackendChoice
    resume: bool = False
    overwrite: bool = False
    checkpoint_seconds: float | None = CHECKPOINT_SECONDS  # None: keep no checkpoints
    progress: Callable[[float | None, str], None] = lambda share, text: None
    started: float = field(default_factory=time.perf_counter)

    @contextmanager
    def folder(self) -> Iterator[Folder]:
        if self.checkpoint_seconds is not None and not self.checkpoint_seconds >= 0:
            raise InputError("The time between checkpoints must be zero or more seconds.")
        target = Path(os.path.realpath(self.out))
        if any(each.resolve().is_relative_to(target) for each in input_files(self.case)):
            raise InputError(f"{self.out} is an input of this case; write to another name.")
        with claim(self.out, world(), self.resume, self.overwrite) as folder:
            yield folder

    def summary(self, kind: str, **found: Any) -> dict[str, Any]:
        model = build_model(self.case)
        return {
            "kind": kind,
            "result": str(self.out),
            "backend": self.choice.backend.name,
            "device": self.choice.backend.device,
            "ranks": world().size,
            "cells": list(model.mesh.cells),
            **found,
            "units": {kind: measure.unit for kind, measure in model.measures.items()},
            "seconds": time.perf_counter() - self.started,
        }


class Signals:
    """Holds Ctrl-C and SIGTERM back until a safe moment. A second Ctrl-C does not wait."""

    def __init__(self) -> None:
        self._received = 0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *details: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: object) -> None:
        # Under MPI one key press can arrive twice: from the terminal, and from the launcher.
        if self._received and number == signal.SIGINT and world().size == 1:
            raise KeyboardInterrupt
        self._received = number

    def poll(self, *wishes: bool) -> list[int]:
        """The signal that any rank received, and for each wish whether any rank has it."""
        mine = [self._received, *wishes]
        return mine if world().size == 1 else world().stack(np.array(mine)).max(axis=0).tolist()

    def raise_if_received(self, message: str) -> None:
        if number := self.poll()[0]:
            raise Interrupted(number, message)
