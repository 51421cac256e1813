"""Takes sole charge of an output folder, and never harms what is not ours."""

import errno
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpu_pnp.backends.base import Array
from gpu_pnp.errors import InputError
from gpu_pnp.grid.domain import Domain
from gpu_pnp.parallel.communicator import Communicator
from gpu_pnp.simulation.solution import warn
from gpu_pnp.store.backlog import Backlog
from gpu_pnp.store.checkpoint import FOLDERS, Saving, load_fields
from gpu_pnp.store.flushing import flush
from gpu_pnp.store.layout import VARIABLE_NAMES
from gpu_pnp.store.zarr_store import (
    COMMIT_FILE,
    FORMAT,
    Store,
    Variable,
    committed_attributes,
    remove,
    write_json,
)

_LOCK = ".lock"
_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP


def _is_ours_or_empty(path: Path) -> bool:
    with suppress(OSError, ValueError, AttributeError):
        return bool(json.loads((path / ".zattrs").read_bytes()).get("format") == FORMAT)
    return path.is_dir() and {each.name for each in path.iterdir()} <= {_LOCK, ".zattrs.partial"}


@dataclass(frozen=True)
class Folder:
    """A result's folder, while this process holds its lock."""

    path: Path
    ranks: Communicator
    saved: dict[str, Any] | None  # the attributes of the result to resume, if there is one
    is_kept: bool  # or else it is only read back, and needs no checkpoints or flushing

    @property
    def progress(self) -> dict[str, Any] | None:
        """What the last checkpoint says of itself."""
        text = (self.saved or {}).get("checkpoint")
        return json.loads(text) if text else None

    def load_checkpoint(self, domain: Domain, fields: Sequence[Array]) -> None:
        assert self.progress is not None
        load_fields(self.path, self.progress["folder"], domain, fields)

    def open_store(
        self,
        variables: Mapping[str, Variable],
        sizes: Mapping[str, int],
        growing: tuple[str, ...] = (),
        backlog: Backlog | None = None,
    ) -> Store:
        return Store(self.path, self.ranks, variables, sizes, growing, self.is_kept, backlog)

    def keep_only_checkpoint(
        self, saving: Callable[[], Saving], attributes: Mapping[str, Any], others: Sequence[str]
    ) -> None:
        """Saves one and commits it with no variables. Then it removes the `others`."""
        self.release_readers()
        saving().finish()
        self.open_store({}, {}).commit(attributes)
        self.remove(others)

    def clear(self, coming: Iterable[str]) -> None:
        """Make way for the `coming` variables. Files that a user put beside a result stay."""
        self.release_readers()
        with self.ranks.together():
            if self.ranks.rank == 0:
                remove(self.path / COMMIT_FILE)
                write_json(self.path / ".zattrs", {"format": FORMAT}, self.is_kept)
                flush([self.path.resolve().parent] * self.is_kept)
        self.remove([*VARIABLE_NAMES, *FOLDERS, *coming])

    def release_readers(self) -> None:
        """Datasets that this process opened go on showing the result that is to be replaced."""
        from gpu_pnp.case.readers.chunks import keep_open_datasets

        with self.ranks.together():
            keep_open_datasets(self.path)

    def amend(self, attributes: Mapping[str, Any]) -> None:
        """Change root attributes of the committed result, in one more commit."""
        with self.ranks.together():
            if self.ranks.rank == 0:
                whole = json.loads((self.path / COMMIT_FILE).read_bytes())
                whole["metadata"][".zattrs"] |= attributes
                write_json(self.path / ".zattrs", whole["metadata"][".zattrs"], self.is_kept)
                write_json(self.path / COMMIT_FILE, whole, self.is_kept)

    def remove(self, names: Iterable[str]) -> None:
        with self.ranks.together():
            for name in names if self.ranks.rank == 0 else ():
                remove(self.path / name)


@contextmanager
def claim(
    path: Path, ranks: Communicator, resume: bool, overwrite: bool, is_kept: bool = True
) -> Iterator[Folder]:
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
            yield Folder(path, ranks, ranks.gather(saved)[0], is_kept)
    except OSError as error:
        kept = " What was saved before is intact; --resume continues it."
        readable = (path / COMMIT_FILE).exists() if path.is_dir() else False
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}.{kept * readable}"
        ) from None


def _lock(path: Path, held: ExitStack) -> None:
    import filelock

    if not path.exists():
        path.mkdir(parents=True, exist_ok=True)
    elif not _is_ours_or_empty(path):
        raise InputError(f"{path} exists and is not a gpu-pnp result, so it is never replaced.")
    # A marker file in place of a lock would outlive a killed run, and keep it from resuming.
    lock = filelock.FileLock(path / _LOCK, fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing {path}. Wait for it, or use another name."
        ) from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        warn(
            [f"The file system of {path} has no locks. See that no other run writes it meanwhile."]
        )
    else:
        held.callback(lock.release)
    held.callback(_remove_if_unused, path)


def _remove_if_unused(path: Path) -> None:
    with suppress(OSError):
        if [each.name for each in path.iterdir()] == [_LOCK]:
            remove(path)
