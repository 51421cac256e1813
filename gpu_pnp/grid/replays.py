"""Repeats the launches of an action without its Python, which on a small grid costs the most."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from gpu_pnp.backends.base import Launch
from gpu_pnp.grid.domain import Call, Domain, identities

_MOST_KEPT = 256


class _Recording(NamedTuple):
    launch: Launch
    borrowed: frozenset[int]  # the work arrays that they use
    key: Sequence[Any]  # While it is held, no id in it can come again.
    totals: Callable[[], list[list[float]]]


class Replays:
    """A `key` lists all that an action's launches depend on: numbers, arrays and other objects.

    An action must launch whatever it binds, at once. It may not use the totals of a launch, and
    passes any other work on arrays to `Domain.perform`.
    """

    def __init__(self, domain: Domain, is_allowed: bool) -> None:
        self._domain = domain
        self.is_used = is_allowed and domain.is_small and not domain.distributed
        self._kept: dict[Hashable, _Recording] = {}
        self._seen: set[Hashable] = set()

    def run(self, key: Sequence[Any], action: Callable[[], object]) -> None:
        if self.is_used:
            self._replay(key, action, tuple)
        else:
            action()

    def measure(
        self,
        key: Sequence[Any],
        calls: Callable[[], Sequence[Call]],
        action: Callable[[], object] = tuple,
    ) -> list[list[float]]:
        """Returns the totals of the `calls`, which follow the action."""
        if self.is_used:
            return self._replay(key, action, calls)()
        action()
        return self._domain.measure_all(calls())

    def _replay(
        self, key: Sequence[Any], action: Callable[[], object], calls: Callable[[], Sequence[Call]]
    ) -> Callable[[], list[list[float]]]:
        domain, name = self._domain, identities(key)
        found = self._kept.get(name)
        if found is not None and domain.recorded is None and domain.work.are_free(found.borrowed):
            found.launch()
            return found.totals
        if len(self._seen) > 8 * _MOST_KEPT:
            self._seen.clear()
        if name not in self._seen:  # A first time may also build what later ones only use.
            self._seen.add(name)
            action()
            return domain.launch_all(calls())
        outer, domain.recorded = domain.recorded, (launches := list[Launch]())
        try:
            with domain.work.watching() as borrowed:
                action()
                totals = domain.launch_all(calls())
        finally:
            domain.recorded = outer
        if outer is not None:
            outer += launches
        if len(self._kept) == _MOST_KEPT:
            self._kept.clear()
        self._kept[name] = _Recording(
            domain.backend.joined(launches), frozenset(borrowed), key, totals
        )
        return totals
