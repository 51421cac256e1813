"""Takes sole charge of an output folder, and never harms what is not ours."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from gpu_pnp.errors import InputError
from gpu_pnp.parallel.communicator import Communicator
from gpu_pnp.results.checkpoint import FOLDERS
from gpu_pnp.results.layout import VARIABLE_NAMES
from gpu_pnp.results.store import COMMIT_FILE, FORMAT, committed_attributes, remove, write_json

_LOCK = ".lock"


def _is_ours_or_empty(path: Path) -> bool:
    with suppress(OSError, ValueError, AttributeError):
        return bool(json.loads((path / ".zattrs").read_bytes()).get("format") == FORMAT)
    return path.is_dir() and {each.name for each in path.iterdir()} <= {_LOCK, ".zattrs.partial"}


class Folder:
    def __init__(self, path: Path, ranks: Communicator, saved: dict[str, Any] | None) -> None:
        self.path, self._ranks = path, ranks
        self.saved = saved  # the attributes of the result to resume, if there is one

    def clear(self) -> None:
        """Remove an earlier result. Files that a user put beside it stay."""
        with self._ranks.together():
            if self._ranks.rank == 0:
                remove(self.path / COMMIT_FILE)
                write_json(self.path / ".zattrs", {"format": FORMAT})
                for name in (*VARIABLE_NAMES, *FOLDERS):
                    remove(self.path / name)


@contextmanager
def claim(path: Path, ranks: Communicator, resume: bool, overwrite: bool) -> Iterator[Folder]:
    if resume and overwrite:
        raise InputError("--resume and --overwrite contradict each other; give one.")
    try:
        with ExitStack() as held:
            saved = None
            with ranks.together():
                if ranks.rank == 0:
                    _lock(path, held)
                    saved = None if overwrite else committed_attributes(path)
                    if saved is not None and not resume:
                        raise InputError(
                            f"{path} already holds a result. Use --resume to continue it, "
                            "--overwrite to replace it, or another name."
                        )
            yield Folder(path, ranks, ranks.gather(saved)[0])
    except OSError as error:
        kept = " What was saved before is intact; --resume continues it."
        readable = (path / COMMIT_FILE).exists() if path.is_dir() else False
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}.{kept * readable}"
        ) from None


def _lock(path: Path, held: ExitStack) -> None:
    if not path.exists():
        path.mkdir(parents=True, exist_ok=True)
    elif not _is_ours_or_empty(path):
        raise InputError(f"{path} exists and is not a gpu-pnp result, so it is never replaced.")
    lock = filelock.FileLock(path / _LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing {path}. Wait for it, or use another name."
        ) from None
    held.callback(lock.release)
    held.callback(_remove_if_unused, path)


def _remove_if_unused(path: Path) -> None:
    with suppress(OSError):
        if [each.name for each in path.iterdir()] == [_LOCK]:
            remove(path)
