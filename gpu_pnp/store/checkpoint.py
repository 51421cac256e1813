"""Solver states inside a result, in two folders that take turns.

The root attributes name the folder in force, so a checkpoint and the result commit together.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.errors import InputError
from gpu_pnp.grid.domain import Domain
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


def save_fields(result: Path, folder: str, domain: Domain, fields: Sequence[Array]) -> None:
    axes = dict(zip("xyz", domain.cells, strict=False))
    variables = {"fields": Variable(("field", *axes), domain.real.str)}
    store = Store(result / folder, domain.communicator, variables, {"field": len(fields), **axes})
    discard(result, folder, domain)
    try:
        for index, field in enumerate(fields):
            store.write_field("fields", (index,), domain, domain.own(field))
        store.commit({})
        flush([result])
    except OSError:
        discard(result, folder, domain)  # give a full disk its room back
        raise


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
