"""The chunks of one result, for as long as a Dataset reads them.

Zarr reads a missing chunk as NaN, and reads whatever result now stands at the path. This store does
neither. A result that is about to be replaced is first taken into memory, as far as it fits.
"""

import json
import os
import re
import weakref
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from zarr.storage import LocalStore

from gpu_pnp.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

MOST_KEPT = 2**28  # bytes, of a replaced result
_CHUNK = re.compile(r"([^/]+)/(\d+)(?:\.\d+)*")
_OPEN: "weakref.WeakValueDictionary[int, _Chunks]" = weakref.WeakValueDictionary()


def _identity(path: Path) -> tuple[int, int] | None:
    """The species' names are written once, when a result is begun."""
    with suppress(OSError):
        found = (path / "species" / "0").stat()
        return found.st_ino, found.st_mtime_ns
    return None


class _Chunks(LocalStore):
    def __init__(self, root: Path, subject: str) -> None:
        super().__init__(root, read_only=True)
        self._subject, self._identity = subject, _identity(root)
        self.blank_points: set[int] = set()
        self.kept: dict[str, bytes] | None = None
        _OPEN[id(self)] = self

    def keep(self) -> None:
        """The smallest variables first."""
        if self.kept is not None or _identity(self.root) != self._identity:
            return
        entries = json.loads((self.root / ".zmetadata").read_bytes())["metadata"]
        names = [key.partition("/")[0] for key in entries if key.endswith("/.zarray")]
        files = {name: list((self.root / name).glob("[0-9]*")) for name in names}
        sizes = {name: sum(each.stat().st_size for each in files[name]) for name in names}
        kept: dict[str, bytes] = {}
        room = MOST_KEPT
        for name in sorted(names, key=sizes.__getitem__):
            if (room := room - sizes[name]) >= 0:
                kept |= {f"{name}/{each.name}": each.read_bytes() for each in files[name]}
        self.kept = kept

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        if not (chunk := _CHUNK.fullmatch(key)):
            return await super().get(key, prototype, byte_range)
        if chunk[1].startswith("flux_") and int(chunk[2]) in self.blank_points:
            return None  # format 1 may leave these out
        if self.kept is not None and key in self.kept:
            return prototype.buffer.from_bytes(self.kept[key])
        found = await super().get(key, prototype, byte_range)
        if self.kept is not None or _identity(self.root) != self._identity:
            raise InputError(
                f"{self._subject} has been replaced or moved since it was opened, so its "
                f"{chunk[1]} is gone. Call .load() first, or give each run its own name.".strip()
            )
        if found is None:
            raise InputError(
                f"{self._subject} is damaged: the chunk {key} is missing. Copy the whole folder "
                "again, or repeat the run.".strip()
            )
        return found


def open_chunks(path: Path, subject: str) -> "xr.Dataset":
    """Lazily. `subject` starts its errors."""
    import xarray as xr

    store = _Chunks(Path(os.path.realpath(path)), subject)
    result: xr.Dataset = xr.open_zarr(store, chunks=None, consolidated=True, zarr_format=2)
    if "converged" in result:
        store.blank_points = set((~result["converged"].values).nonzero()[0].tolist())
    return result


def keep_open_datasets(path: Path) -> None:
    """Call this before a result is replaced."""
    for store in list(_OPEN.values()):
        if store.root == Path(os.path.realpath(path)):
            with suppress(OSError, ValueError):
                store.keep()
