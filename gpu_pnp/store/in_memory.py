"""A result that is only wanted in memory. On a small grid, files would cost more than the solve."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.grid.domain import Domain
from gpu_pnp.store.backlog import Backlog
from gpu_pnp.store.checkpoint import Saving
from gpu_pnp.store.folder import Folder
from gpu_pnp.store.zarr_store import Store, Variable

if TYPE_CHECKING:
    import xarray as xr


class MemoryStore(Store):
    """It keeps what is written, until `dataset` lays that out as a store on disk would read."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._pieces: dict[str, list[tuple[Any, HostArray]]] = {name: [] for name in self.variables}
        self.attributes: dict[str, Any] = {}

    def write_rows(self, rows: Mapping[str, Any], start: int = 0) -> None:
        for name in filter(self.variables.get, rows):
            values = np.array(rows[name], self.variables[name].dtype)
            if values.size:
                place = slice(start, start + len(values)) if values.ndim else ...
                self._pieces[name].append((place, values))

    def write_field(
        self, name: str, index: tuple[int, ...], domain: Domain, values: Array, factor: float = 1.0
    ) -> None:
        host = domain.backend.download(values)
        self._pieces[name].append((index, host.copy() if factor == 1 else host * factor))

    def commit(self, attributes: Mapping[str, Any], flushed: int | None = None) -> None:
        self.attributes = dict(attributes)

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        found = {}
        for name, variable in sorted(self.variables.items()):
            values = np.zeros([self.sizes[dim] for dim in variable.dims], variable.dtype)
            if values.dtype.kind == "f":
                values.fill(np.nan)
            pieces = self._pieces.pop(name)[::-1]
            while pieces:  # Each is freed as it is copied.
                place, piece = pieces.pop()
                values[place] = piece
            found[name] = xr.Variable(variable.dims, values, dict(variable.attrs), fastpath=True)
        return xr.Dataset(found, attrs=json.loads(json.dumps(self.attributes)))


@dataclass(frozen=True)
class NoFolder(Folder):
    """Stands in for a folder. The last of its `stores` is the result."""

    stores: list[MemoryStore] = field(default_factory=list)

    def open_store(
        self,
        variables: Mapping[str, Variable],
        sizes: Mapping[str, int],
        growing: tuple[str, ...] = (),
        backlog: Backlog | None = None,
    ) -> Store:
        self.stores[:] = [
            MemoryStore(self.path, self.ranks, variables, sizes, growing, False, backlog)
        ]
        return self.stores[0]

    def clear(self, coming: Iterable[str]) -> None:
        """Nothing was there before."""

    def keep_only_checkpoint(
        self, saving: Callable[[], Saving], attributes: Mapping[str, Any], others: Sequence[str]
    ) -> None:
        """Nothing could resume from one."""
