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
    "surface_amount": "mass",
}


def amount(value: float | None, unit: str | None = None, digits: int = 6) -> str:
    return "none" if value is None else f"{value:.{digits}g} {unit or ''}".rstrip()


def _amounts(values: Mapping[str, float], unit: str | None) -> str:
    return ", ".join(f"{name} {amount(value, unit)}" for name, value in values.items())


def reaction_summary(solution: Solution) -> Summary:
    """Each reaction's rate on each of its terminals or elsewhere, and the surface species."""
    model, rates = solution.problem.model, {}
    for law, row in zip(model.reactions, solution.reaction_rates.tolist(), strict=True):
        terminals = {model.terminals[n]: row[n] for n in law.places if n < len(model.terminals)}
        others = " and ".join(model.places[n].name for n in law.places[len(terminals) :])
        rates[law.name] = terminals | (
            {others or "fluid": row[-1]} if others or not terminals else {}
        )
    names = [each.name for each in model.surface_species]
    amounts = dict(zip(names, solution.surface_amount.tolist(), strict=True))
    return {key: of for key, of in (("reaction_rate", rates), ("surface_amount", amounts)) if of}


def state_lines(summary: Summary) -> Rows:
    rates: Rows = [
        (f"rate of {name}", _amounts(places, summary["units"].get("inflow")))
        for name, places in summary.get("reaction_rate", {}).items()
    ]
    return rates + [
        (name.replace("_", " "), _amounts(summary[name], summary["units"].get(kind)))
        for name, kind in _KINDS.items()
        if summary.get(name)
        and not (name == "total_current" and summary[name] == summary["current"])
    ]
