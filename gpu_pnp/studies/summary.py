"""Figures as the printed summaries show them."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpu_pnp.simulation.solution import Solution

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


def reaction_summary(solution: Solution) -> Summary:
    """Each reaction's rate on each of its terminals, or in the fluid."""
    model = solution.problem.model
    rates = {
        law.name: {model.terminals[slot]: row[slot] for slot in law.terminals} or {"fluid": row[-1]}
        for law, row in zip(model.reactions, solution.reaction_rates.tolist(), strict=True)
    }
    return {"reaction_rate": rates} if rates else {}


def state_lines(summary: Summary) -> Rows:
    rates: Rows = [
        (f"rate of {name}", _amounts(places, summary["units"].get("inflow")))
        for name, places in summary.get("reaction_rate", {}).items()
    ]
    return rates + [
        (name.replace("_", " "), _amounts(summary[name], summary["units"].get(kind)))
        for name, kind in _KINDS.items()
        if summary[name] and not (name == "total_current" and summary[name] == summary["current"])
    ]
