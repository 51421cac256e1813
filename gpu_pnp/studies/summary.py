"""Figures as the printed summaries show them."""

from collections.abc import Mapping, Sequence
from typing import Any

Summary = dict[str, Any]
Rows = list[Sequence[str]]

_KINDS = {
    "min_concentration": "concentration",
    "terminal_potential": "potential",
    "current": "current",
    "total_current": "current",
    "charge": "charge",
}


def amount(value: float | None, unit: str | None = None, digits: int = 6) -> str:
    return "none" if value is None else f"{value:.{digits}g} {unit or ''}".rstrip()


def _amounts(values: Mapping[str, float], unit: str | None) -> str:
    return ", ".join(f"{name} {amount(value, unit)}" for name, value in values.items())


def state_lines(summary: Summary) -> Rows:
    return [
        (name.replace("_", " "), _amounts(summary[name], summary["units"].get(kind)))
        for name, kind in _KINDS.items()
        if summary[name] and not (name == "total_current" and summary[name] == summary["current"])
    ]
