"""Everything that gpu-pnp raises or warns on purpose."""

from collections.abc import Iterator
from contextlib import contextmanager


class PnpError(Exception):
    """A failure whose message names the cause and a remedy."""

    exit_code = 1

    def _render_traceback_(self) -> list[str]:
        """Notebooks show the message alone, since the stack adds nothing to it."""
        return [f"{type(self).__name__}: {self}"]


class InputError(PnpError, ValueError):
    """The case, a file or the environment cannot be used."""

    exit_code = 2


class SolverError(PnpError, RuntimeError):
    """No trustworthy answer was reached. The last good state is kept."""

    exit_code = 3


class Breakdown(SolverError):
    """An iteration stalled or overflowed. What helps depends on the study, which adds a remedy."""


class NoSolution(SolverError):
    """The equations have no answer, so no shorter step or better start is tried."""


class Interrupted(KeyboardInterrupt):
    """A signal ended the run, after its state was saved."""

    def __init__(self, signal_number: int, message: str = "") -> None:
        super().__init__(message)
        self.exit_code = 128 + signal_number


class PnpWarning(UserWarning):
    """The run goes on, but its answer deserves a second look."""


@contextmanager
def error_context(context: str, remedy: str = "") -> Iterator[None]:
    """Say where a solver failure in the block happened, and what helps if it is a `Breakdown`."""
    try:
        yield
    except SolverError as error:
        if remedy and isinstance(error, Breakdown):
            raise SolverError(f"{context}, {error} {remedy}") from None
        raise type(error)(f"{context}, {error}") from None


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
