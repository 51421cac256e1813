"""A Zarr store that changes in atomic commits.

Chunks are written beyond the sizes that the metadata states. A commit then replaces the one
consolidated metadata file, so a reader, or a run killed at any moment, sees whole fields only.
"""

import json
import math
import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.errors import InputError
from gpu_pnp.grid.domain import Domain
from gpu_pnp.parallel.communicator import Communicator
from gpu_pnp.store.backlog import Backlog
from gpu_pnp.store.flushing import Files, flush, replace_file

FORMAT = "gpu-pnp"
FORMAT_VERSION = 2
COMMIT_FILE = ".zmetadata"

_CHUNK_VALUES = 2**18
_HISTORY_ROWS = 4096
_UNBOUNDED = 2**40
_COMPRESSOR = {"id": "blosc", "cname": "lz4", "clevel": 1, "shuffle": 1, "blocksize": 0}


@dataclass(frozen=True)
class Variable:
    """An array of a store, as xarray will see it."""

    dims: tuple[str, ...]
    dtype: str = "<f8"
    attrs: Mapping[str, Any] = field(default_factory=dict)


def _encoded(content: Any) -> bytes:
    return json.dumps(content, indent=1).encode()


def write_json(path: Path, content: Any, durable: bool) -> None:
    replace_file(path, _encoded(content), durable)
    flush([path.parent] * durable)


def committed_attributes(path: Path) -> dict[str, Any] | None:
    """The root attributes at the last commit, or None if there has been none."""
    try:
        attributes = json.loads((path / COMMIT_FILE).read_bytes())["metadata"][".zattrs"]
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: its metadata cannot be read ({error}).") from None
    if attributes.get("format") != FORMAT:
        raise InputError(f"{path} is not a gpu-pnp result.")
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {attributes['format_version']}, and this gpu-pnp reads "
            f"up to {FORMAT_VERSION}. Upgrade gpu-pnp."
        )
    return dict(attributes)


class Store:
    """`sizes` gives every dimension's length; those in `growing` may be written past it.

    If it is `durable`, a commit reaches the medium, after all that it refers to. Fields are written
    through the `backlog`.
    """

    def __init__(
        self,
        path: Path,
        ranks: Communicator,
        variables: Mapping[str, Variable],
        sizes: Mapping[str, int],
        growing: tuple[str, ...] = (),
        durable: bool = True,
        backlog: Backlog | None = None,
    ) -> None:
        self._files, self._durable = Files(path, durable), durable
        self._field_files, self._backlog = Files(path, durable), backlog or Backlog()
        self.path, self.ranks, self.variables = path, ranks, dict(variables)
        self.sizes, self._growing = dict(sizes), growing
        self._arrays: dict[str, Any] = {}
        self._written: dict[str, Any] = {}
        self._stored_layout: dict[str, dict[str, Any]] = {}

    def reopen(self) -> None:
        """Keep the variables and the chunking of the store, whichever release chose them."""
        with self.ranks.together():
            entries = json.loads((self.path / COMMIT_FILE).read_bytes())["metadata"]
        self.variables = {k: v for k, v in self.variables.items() if f"{k}/.zarray" in entries}
        for name in self.variables:
            stored = entries[f"{name}/.zarray"]
            self._stored_layout[name] = {key: stored[key] for key in ("chunks", "compressor")}

    def _chunks(self, dims: tuple[str, ...]) -> list[int]:
        sizes = [max(self.sizes[dim], 1) for dim in dims]
        x = next((n for n, dim in enumerate(dims) if dim in ("x", "x_face")), None)
        if not dims:
            return []
        if x is None:
            rows = max(1, min(_HISTORY_ROWS, _CHUNK_VALUES // math.prod(sizes[1:])))
            return [rows if dims[0] in self._growing else sizes[0], *sizes[1:]]
        planes = min(max(_CHUNK_VALUES // math.prod(sizes[x + 1 :]), 1), sizes[x])
        # Small fields keep their species together, since each chunk is a file.
        together = self.sizes.get("species", 1) * math.prod(sizes[x:]) <= _CHUNK_VALUES
        leading = [sizes[n] if dims[n] == "species" and together else 1 for n in range(x)]
        return [*leading, planes, *sizes[x + 1 :]]

    def _metadata(self, name: str, unbounded: bool = False) -> dict[str, Any]:
        variable = self.variables[name]
        is_real = np.dtype(variable.dtype).kind == "f"
        return {
            "zarr_format": 2,
            "shape": [
                _UNBOUNDED if unbounded and dim in self._growing else self.sizes[dim]
                for dim in variable.dims
            ],
            "chunks": self._chunks(variable.dims),
            "dtype": variable.dtype,
            # Real fields shrink by only a quarter, and take over half as long again to write.
            "compressor": None if is_real and {"x", "x_face"} & {*variable.dims} else _COMPRESSOR,
            # xarray would mask any other fill value wherever the data happen to equal it.
            "fill_value": "NaN" if is_real else None,
            "order": "C",
            "filters": None,
            **self._stored_layout.get(name, {}),
        }

    def _array(self, name: str, files: Files) -> Any:
        if name not in self._arrays:
            import zarr
            from zarr.storage import StorePath

            where = StorePath(files, name)
            array = zarr.Array.from_dict(where, self._metadata(name, unbounded=True))
            self._arrays[name] = array.with_config({"write_empty_chunks": True})
        return self._arrays[name]

    def write_rows(self, rows: Mapping[str, Any], start: int = 0) -> None:
        """Values that every rank has, from index `start` of their first dimension."""
        with self.ranks.together():
            for name in filter(self.variables.get, rows) if self.ranks.rank == 0 else ():
                values = np.asarray(rows[name], self.variables[name].dtype)
                if values.size:
                    place = slice(start, start + len(values)) if values.ndim else ...
                    self._array(name, self._files)[place] = values

    def write_field(
        self, name: str, index: tuple[int, ...], domain: Domain, values: Array, factor: float = 1.0
    ) -> None:
        """This rank's planes, a chunk at a time so that the host never holds a whole field."""
        array, start = self._array(name, self._field_files), domain.slab.start
        stop, chunk = start + len(values), array.chunks[len(index)]

        def put(planes: slice, part: HostArray) -> None:
            array[(*index, planes)] = part if factor == 1 else part * factor

        def write(low: int, high: int) -> None:
            for first in range(low, high, chunk):
                last = min(first + chunk, high)
                part = values[first - start : last - start]
                self._backlog.add_copy(domain.backend, part, partial(put, slice(first, last)))

        # A chunk belongs first to the rank with its first plane; the others add theirs in turn.
        shared_until = min(-(-start // chunk) * chunk, stop)
        with self.ranks.together():
            write(shared_until, stop)
        sharing = np.flatnonzero(self.ranks.gather(shared_until > start)).tolist()
        for rank in [None, *sharing] if sharing else ():
            with self.ranks.together():
                write(start, shared_until if rank == self.ranks.rank else start)
                self._backlog.finish()

    def flush_fields(self) -> int:
        """They are on the medium once the backlog has finished this many tasks."""
        with self.ranks.together():
            self._backlog.add(self._field_files.flush)
        return self._backlog.added

    def commit(self, attributes: Mapping[str, Any], flushed: int | None = None) -> None:
        """`flushed` is from `flush_fields`, called after the last field that `sizes` covers."""
        flushed = self.flush_fields() if flushed is None else flushed
        entries: dict[str, Any] = {".zgroup": {"zarr_format": 2}}
        for name, variable in self.variables.items():
            entries[f"{name}/.zattrs"] = {"_ARRAY_DIMENSIONS": variable.dims, **variable.attrs}
            entries[f"{name}/.zarray"] = self._metadata(name)
        entries[".zattrs"] = dict(attributes)
        with self.ranks.together():
            self._backlog.finish(flushed)
            for key, content in entries.items() if self.ranks.rank == 0 else ():
                if self._written.get(key) != content:
                    self._files.write(key, _encoded(content))
            self._written = entries
            self._files.flush()
        with self.ranks.together():
            if self.ranks.rank == 0:
                whole = {"zarr_consolidated_format": 1, "metadata": entries}
                write_json(self.path / COMMIT_FILE, whole, self._durable)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    elif os.path.lexists(path):
        path.unlink()
