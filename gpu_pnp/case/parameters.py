"""Named numbers and formulas."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from gpu_pnp.case import limits
from gpu_pnp.case.faults import CaseError, Faults, excerpt
from gpu_pnp.case.formula import CONSTANTS, FUNCTIONS, VARIABLES, Formula
from gpu_pnp.case.quantities import is_unit_of, thermal_kind
from gpu_pnp.case.texts import as_quantity, split_formula
from gpu_pnp.case.units import Scales

_NAME = re.compile(r"[a-z_][a-z0-9_]*")
_TAKEN = {"x", "y", "z", "t", "and", "or", "not", *CONSTANTS, *FUNCTIONS}


class Parameters:
    """The `[parameters]` table. As in formulas, the letter case of a name does not count."""

    def __init__(self, given: Mapping[str, Any], scales: Scales | None = None) -> None:
        self._given = given
        self._texts = {str(name).strip().lower(): str(value) for name, value in given.items()}
        self._scales = scales
        self._formulas: dict[str, Formula] = {}
        self._open: list[str] = []

    def __iter__(self) -> Iterator[str]:
        return iter(self._texts)

    def __contains__(self, name: object) -> bool:
        return name in self._texts

    def read(self, text: str) -> tuple[float | Formula, str | None]:
        """A formula, or a number and its unit. A parameter on its own keeps its unit."""
        written = text
        for _ in self._texts:
            written = self._texts.get(written.strip().lower(), written)
        if quantity := self._quantity(written):
            return quantity
        formula, unit = split_formula(written)
        if unit is None:
            return Formula(text, self), None
        if unit in self._given:
            raise ValueError(f"in {excerpt(written)}, {unit} is a parameter, so a * is missing.")
        return Formula(formula, self), unit

    def unit_within(self, formula: Formula, kind: str) -> str | None:
        """A parameter of the formula that has a unit of that kind."""
        quantities = (
            (name, self._quantity(self._texts[name])) for name in sorted(formula.parameters)
        )
        return next((name for name, each in quantities if each and is_unit_of(each[1], kind)), None)

    def _quantity(self, text: str) -> tuple[float, str] | None:
        quantity, known = as_quantity(text), {*VARIABLES, *self._texts}
        if quantity is None:
            return None
        with suppress(ValueError):  # "2/x" is a formula
            if Formula(text, None).variables <= known:
                return None
        return quantity

    def formula(self, name: str) -> Formula:
        if name not in self._formulas:
            if name in self._open or len(self._open) >= limits.PARAMETER_DEPTH:
                chain = " -> ".join([*self._open, name][-6:])
                problem = "in a circle" if name in self._open else "too deeply"
                raise ValueError(f"the parameters refer to each other {problem}: {chain}.")
            self._open.append(name)
            try:
                self._formulas[name] = self._parse(name)
            finally:
                self._open.pop()
        return self._formulas[name]

    def _parse(self, name: str) -> Formula:
        text = self._texts[name]
        if (quantity := self._quantity(text)) is None:
            try:
                if split_formula(text)[1] is not None:
                    raise ValueError("ends in a unit, so it can stand alone, but in no formula.")
                return Formula(text, self)
            except CaseError:
                raise
            except ValueError as error:
                raise CaseError([(f"parameters.{name}", str(error))]) from None
        if self._scales is None and thermal_kind(quantity[1]):
            return Formula(repr(quantity[0]))
        if self._scales is None:
            raise ValueError(f"{name} is {excerpt(text)}, but only a plain number fits here.")
        if (number := self._scales.in_named_unit(*quantity)) is None:
            raise ValueError(
                f"{name} is {excerpt(text)}, and a formula takes only lengths, times, "
                "concentrations and potentials with their units. Make it a plain number, and write "
                f'{{ formula = "...", unit = "{quantity[1]}" }}.'
            )
        return Formula(repr(number))

    def number(self, text: str) -> float:
        formula = Formula(text, self)
        if formula.variables:
            raise ValueError(f"must be one number; it cannot depend on {min(formula.variables)}.")
        return float(formula.evaluate({}))

    def check(self, axes: str, faults: Faults) -> None:
        if len(self._texts) < len(self._given):
            faults.add("parameters", "two names differ only in letter case.")
        for name, text in self._texts.items():
            with faults.under(f"parameters.{name}"):
                if not _NAME.fullmatch(name):
                    raise ValueError(
                        "a name takes letters, digits and _, and starts with a letter."
                    )
                if name in {*_TAKEN, *axes}:
                    raise ValueError("this name already has a meaning in formulas.")
                unit = self.read(name)[1]
                if unit and not thermal_kind(unit) and self._scales is None:
                    raise ValueError(f"is {excerpt(text)}, but the case has no [units] table.")


def unused_parameters(tables: Mapping[str, Any]) -> list[str]:
    """Of a case's raw tables: the parameters that no text names."""

    def words(node: Any) -> Iterator[str]:
        if isinstance(node, str):
            yield from _NAME.findall(node.lower())
        elif isinstance(node, dict | list):
            for item in node.values() if isinstance(node, dict) else node:
                yield from words(item)

    given = tables.get("parameters") or {}
    named = set(words(dict(tables))) if given else set()
    return [name for name in given if name.strip().lower() not in named]
