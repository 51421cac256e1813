"""Finds what a name refers to."""

from collections.abc import Sequence
from typing import Any


def find_name(name: str, names: Sequence[Any]) -> int | None:
    """Letter case counts only where two names differ by nothing else."""
    if name in names:
        return names.index(name)
    alike = [n for n, other in enumerate(names) if str(other).lower() == name.strip().lower()]
    return alike[0] if len(alike) == 1 else None
