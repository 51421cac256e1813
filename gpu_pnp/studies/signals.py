"""Ctrl-C and SIGTERM, held back until there is a state worth saving."""

import signal
import threading
from typing import Any

import numpy as np

from gpu_pnp.parallel.world import world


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
