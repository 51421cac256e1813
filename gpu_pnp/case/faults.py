"""Collects what is wrong with a case, so that all of it is reported at once."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from gpu_pnp.errors import InputError


class CaseError(InputError):
    """Faults of a case, each against its dotted key."""

    def __init__(self, faults: Iterable[tuple[str, str]], source: str = "") -> None:
        self.faults = list(faults)
        lines = [f"{key}: {problem}" if key else problem for key, problem in self.faults]
        where = f"{source}: " if source else ""
        if len(lines) == 1:
            super().__init__(where + lines[0])
        else:
            shown = "".join(f"\n  {line}" for line in lines[:50])
            super().__init__(f"{where}{len(lines)} faults:{shown}")

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return InputError, (str(self),)


class Faults:
    """Faults found so far."""

    def __init__(self) -> None:
        self.found: list[tuple[str, str]] = []

    def add(self, key: str, problem: str) -> None:
        if (key, problem) not in self.found:
            self.found.append((key, problem))

    @contextmanager
    def under(self, key: str) -> Iterator[None]:
        """Record a ValueError from the block against `key`, and go on."""
        try:
            yield
        except CaseError as error:
            for fault in error.faults:
                self.add(*fault)
        except ValueError as error:
            self.add(key, str(error))

    def raise_if_any(self) -> None:
        if self.found:
            raise CaseError(self.found)


def suggestion(word: str, known: Iterable[str]) -> str:
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower()[:80], by_lower, n=1)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Known: {', '.join(by_lower.values()) or 'none'}."


def excerpt(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
