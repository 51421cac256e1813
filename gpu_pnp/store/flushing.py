"""Files that a power cut cannot leave half written."""

import asyncio
import errno
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from zarr.storage import LocalStore

_NOT_OFFERED = errno.EINVAL, errno.ENOTSUP  # by some file systems, mostly for folders


def flush(paths: Iterable[Path]) -> None:
    """Files or folders, to the medium."""
    for path in paths:
        if path.is_dir() and (os.name == "nt" or not os.access(path, os.R_OK)):
            continue
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in _NOT_OFFERED:
                raise
        finally:
            os.close(descriptor)


def replace_file(path: Path, content: Any, flushed: bool) -> None:
    partial = path.with_name(f"{path.name}.partial")
    try:
        partial.write_bytes(content)
        flush([partial] * flushed)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class Files(LocalStore):
    """A file that replaces another is flushed first. A new one can wait for the commit."""

    def __init__(self, root: Path, durable: bool) -> None:
        super().__init__(root)
        self._durable = durable
        self._new: list[Path] = []
        self._folders: dict[Path, None] = {}

    def write(self, key: str, content: Any) -> None:
        path = self.root / key
        path.parent.mkdir(parents=True, exist_ok=True)
        replaces = path.exists()
        replace_file(path, content, self._durable and replaces)
        self._new += [path] * (not replaces)
        self._folders |= dict.fromkeys((path.parent, self.root))

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self.write, key, value.as_numpy_array())

    def flush(self) -> None:
        """All that was written since the last call."""
        flush([*self._new, *sorted(self._folders, reverse=True)] * self._durable)
        self._new.clear()
        self._folders.clear()
