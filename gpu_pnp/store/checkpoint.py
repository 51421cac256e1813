"""Solver states inside a result, in two folders that take turns.

The root attributes name the folder in force, so a checkpoint and the result commit together.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.errors import InputError
from gpu_pnp.grid.domain import Domain
from gpu_pnp.store.backlog import Backlog
from gpu_pnp.store.flushing import flush
from gpu_pnp.store.zarr_store import Store, Variable, remove

FOLDERS = ("checkpoint_a", "checkpoint_b")
_CELLS_AT_ONCE = 2**20


def other_folder(folder: str | None) -> str:
    return FOLDERS[folder == FOLDERS[0]]


def discard(result: Path, folder: str, domain: Domain) -> None:
    with domain.communicator.together():
        if domain.communicator.rank == 0:
            remove(result / folder)


class Saving:
    """Fields on their way into a folder. They may change as soon as this is made."""

    def __init__(
        self, result: Path, folder: str, domain: Domain, fields: Sequence[Array], backlog: Backlog
    ) -> None:
        self._result, self._folder, self._domain = result, folder, domain
        axes = dict(zip("xyz", domain.cells, strict=False))
        variables = {"fields": Variable(("field", *axes), domain.real.str)}
        sizes = {"field": len(fields), **axes}
        self._store = Store(result / folder, domain.communicator, variables, sizes, backlog=backlog)
        self._backlog = backlog
        discard(result, folder, domain)
        with self._undone_on_failure():
            for index, field in enumerate(fields):
                self._store.write_field("fields", (index,), domain, domain.own(field))
            self._flushed = self._store.flush_fields()

    @contextmanager
    def _undone_on_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            self._backlog.close()
            self._domain.communicator.gather(None)  # no rank writes any more
            discard(self._result, self._folder, self._domain)  # give a full disk its room back
            raise

    def is_written(self) -> bool:
        """On every rank, with all that was in the backlog before it."""
        ranks = self._domain.communicator
        with self._undone_on_failure(), ranks.together():
            is_mine = self._backlog.has_finished(self._flushed)
        return all(ranks.gather(is_mine))

    def finish(self) -> None:
        with self._undone_on_failure():
            self._store.commit({}, self._flushed)
            with self._domain.communicator.together():
                flush([self._result])


def read_planes(result: Path, folder: str, number: int, planes: slice) -> HostArray:
    """Of one saved field."""
    import zarr

    try:
        stored = zarr.open_array(result / folder / "fields", mode="r", zarr_format=2)
        part = np.asarray(stored[number, planes])
        if not np.isfinite(part).all():
            raise ValueError("values are missing")
    except (OSError, ValueError, RuntimeError, IndexError) as error:
        raise InputError(
            f"{result}: the checkpoint is damaged ({error}). The saved fields are unharmed; "
            "start a new run from them with initial = { file = ... }."
        ) from None
    return part


def load_fields(result: Path, folder: str, domain: Domain, fields: Sequence[Array]) -> None:
    slab, batch = domain.slab, max(_CELLS_AT_ONCE // math.prod(domain.cells[1:]), 1)
    with domain.communicator.together():
        for number, field in enumerate(fields):
            for first in range(slab.start, slab.stop, batch):
                last = min(first + batch, slab.stop)
                part = read_planes(result, folder, number, slice(first, last))
                domain.own(field)[first - slab.start : last - slab.start] = domain.backend.upload(
                    part
                )
