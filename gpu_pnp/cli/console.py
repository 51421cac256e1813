"""Errors, warnings, progress and tables. Users' text is printed as it is, never as markup."""

import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from gpu_pnp.errors import InputError, Interrupted, PnpError, PnpWarning

_LOG_SECONDS = 10.0


class Stopped(Exception):
    """An interruption on its way out."""

    def __init__(self, cause: KeyboardInterrupt) -> None:
        super().__init__(f"Interrupted. {cause}".rstrip())
        self.exit_code = cause.exit_code if isinstance(cause, Interrupted) else 130


def _ranks() -> Any:
    """The communicator, if a command has got as far as making one."""
    module = sys.modules.get("gpu_pnp.parallel.world")
    with suppress(InputError):
        return module.world() if module is not None else None
    return None


def is_first_rank() -> bool:
    if (ranks := _ranks()) is not None:
        return bool(ranks.rank == 0)
    launcher = (os.environ.get(name) for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK"))
    return all(rank in (None, "0") for rank in launcher)


def note(message: str) -> None:
    if is_first_rank():
        print(message, file=sys.stderr, flush=True)


def _stop(message: str, exit_code: int) -> None:
    ranks = _ranks()
    if ranks is not None and not ranks.fail_together():
        # The others are waiting for this rank, and would wait for ever.
        print(f"Rank {ranks.rank}: {message}", file=sys.stderr, flush=True)
        ranks.abort(exit_code)
    note(message)
    raise SystemExit(exit_code)


@contextmanager
def reporting() -> Iterator[None]:
    """Turns warnings and expected failures into plain lines on stderr, with their exit codes."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    with warnings.catch_warnings():
        warnings.simplefilter("always", PnpWarning)
        warnings.showwarning = lambda message, *details, **more: note(f"Warning: {message}")
        try:
            yield
        except PnpError as error:
            _stop(f"Error: {error}", error.exit_code)
        except Stopped as stop:
            _stop(str(stop), stop.exit_code)
        except MemoryError as error:
            _stop(f"Error: out of memory ({error}).", InputError.exit_code)
        except OSError as error:
            _stop(f"Error: {error}.", InputError.exit_code)
        except Exception:
            _stop(f"This is a fault in gpu-pnp; please report it.\n{traceback.format_exc()}", 1)


@contextmanager
def progress_bar() -> Iterator[Callable[[float | None, str], None]]:
    """A bar on a terminal, and an occasional line in a log."""
    if not (sys.stderr.isatty() and is_first_rank()):
        logged = time.monotonic()

        def log(share: float | None, text: str) -> None:
            nonlocal logged
            if time.monotonic() - logged >= _LOG_SECONDS:
                logged = time.monotonic()
                note(text if share is None else f"{share:4.0%}  {text}")

        yield log
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    ) as bar:
        task = bar.add_task("setting up", total=None)
        yield lambda share, text: bar.update(
            task, completed=share, total=None if share is None else 1.0, description=text
        )


def print_table(rows: Iterable[Sequence[object]]) -> None:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)).rstrip())
