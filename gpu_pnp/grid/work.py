"""Work arrays, borrowed and given back."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Generic, TypeVar

from gpu_pnp.backends.base import Array

T = TypeVar("T")


class WorkArrays:
    """Fields that hold nothing between uses. There are as many as were ever out at once.

    The first free ones are lent, so the same call gets the same arrays each time, and whatever was
    bound to their addresses serves again.
    """

    spoils = False  # set by the tests: an array that is not out holds NaN

    def __init__(self, allocate: Callable[[], Array]) -> None:
        self._allocate = allocate
        self._arrays: list[Array] = []
        self._lent: set[int] = set()
        self._watchers: list[set[int]] = []

    @contextmanager
    def borrow(self, count: int = 1) -> Iterator[list[Array]]:
        while len(self._arrays) < len(self._lent) + count:
            self._arrays.append(self._allocate())
            self._spoil(self._arrays[-1:])
        arrays = [each for each in self._arrays if id(each) not in self._lent][:count]
        for ids in (self._lent, *self._watchers):
            ids.update(map(id, arrays))
        try:
            yield arrays
        finally:
            self._lent.difference_update(map(id, arrays))
            self._spoil(arrays)

    @contextmanager
    def including(self, field: Array) -> Iterator[None]:
        """Lends out, before any other, a field whose owner has no use for it meanwhile."""
        self._arrays.insert(0, field)
        self._spoil([field])
        try:
            yield
        finally:
            del self._arrays[0]

    @contextmanager
    def watching(self) -> Iterator[set[int]]:
        """Collects the ids of the arrays that are borrowed within the block."""
        self._watchers.append(set())
        try:
            yield self._watchers[-1]
        finally:
            self._watchers.pop()

    def are_free(self, ids: frozenset[int]) -> bool:
        return not ids or (ids.isdisjoint(self._lent) and ids.issubset(map(id, self._arrays)))

    def _spoil(self, arrays: Sequence[Array]) -> None:
        for array in arrays if self.spoils else ():
            array.fill(float("nan"))


class Plans(Generic[T]):
    """Launches and transforms are bound to addresses, so each set of arrays has its own."""

    def __init__(self, make: Callable[..., T]) -> None:
        self._make = make
        self._made: dict[tuple[int, ...], tuple[T, tuple[Array, ...]]] = {}

    def on(self, *arrays: Array) -> T:
        key = tuple(map(id, arrays))
        if key not in self._made:
            self._made[key] = self._make(*arrays), arrays  # held, so that no id is used again
        return self._made[key][0]
