"""One-dimensional profiles from CSV files."""

import csv
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case import limits
from gpu_pnp.case.faults import excerpt, suggestion
from gpu_pnp.case.readers.text import read_text

_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_HEADING = re.compile(r"([^(\[]*)[(\[](.*)[)\]]")
_SHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?])")
_SPOILED_NUMBER = re.compile(r"(?i)[+-]?(?:nan|inf\w*|n/?a|null|none|-+|\?+)|.*(?<![\w^])[\d.,]*\d")

_Row = tuple[int, list[str]]  # line number and cells


@dataclass(frozen=True)
class Column:
    name: str
    unit: str | None  # from a heading such as "x (nm)"
    values: NDArray[np.float64]


def read_profile(path: Path, column: str | None, decimal: str | None) -> tuple[Column, Column]:
    """The position column and the value column, in rising order of position."""
    return _parse(read_text(path, limits.CSV_BYTES).content, column, decimal)


def read_column(path: Path, decimal: str | None) -> Column:
    """A file of one number a line, with any titles and a heading above."""
    lines = read_text(path, limits.CSV_BYTES).content.replace("−", "-").split("\n")
    stripped = ((n, line.strip(' \t,;"')) for n, line in enumerate(lines, 1))
    rows = [(n, [cell]) for n, cell in stripped if cell and not cell.startswith("sep=")]
    start = next((n for n, (_, cells) in enumerate(rows) if _NUMBER.match(cells[0])), None)
    if start is None:
        raise ValueError("has no numbers.")
    for line, (cell,) in rows[:start][
        -1:
    ]:  # with one column, only its look tells it from a heading
        if not _is_comment(cell) and (cell[0] == "#" or _SPOILED_NUMBER.fullmatch(cell)):
            hint = "If it is a title, start it with #."
            raise ValueError(f"line {line}: {excerpt(cell)} is not a number. {hint}")
    data = [row for row in rows[start:] if not _is_comment(row[1][0])]
    for line, (cell,) in data:
        if "," in cell and decimal != ",":
            hint = 'If the comma marks decimals, add decimal = ",".'
            raise ValueError(f"line {line}: {excerpt(cell)} is not one number. {hint}")
    ((name, unit),) = _headings(rows[:start], [0])
    if (
        unit is None
        and len(name.split()) + name.count("/") > 1
        and re.search(r"[ /][kcmµunp]?m$", name)
    ):
        raise ValueError(f"has the heading {excerpt(name)}; put its unit in brackets.")
    return Column(name, unit, _numbers(data, 0, decimal == ","))


@lru_cache(maxsize=4)  # a case is resolved several times, and at every point of a sweep
def _parse(text: str, column: str | None, decimal: str | None) -> tuple[Column, Column]:
    lines = text.replace("−", "-").split("\n")
    delimiter = _delimiter(lines)
    rows = [(n, cells) for n, line in enumerate(lines, 1) if any(cells := _split(line, delimiter))]
    start = next((n for n, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise ValueError("has no rows with a position and a value.")
    data = [row for row in rows[start:] if not _is_comment(row[1][0])]
    # Columns without a number, such as remarks, are passed over.
    used = [k for k in range(len(data[0][1])) if any(_holds_number(cells, k) for _, cells in data)]
    for line, cells in rows[:start][-1:]:
        if any(_holds_number(cells, k) for k in used):
            raise ValueError(f"line {line}: {excerpt(cells)} is not a row of numbers.")
    for line, cells in data:
        if len(cells) <= used[-1] or any(
            _holds_number(cells, k) for k in range(used[-1] + 1, len(cells))
        ):
            raise ValueError(f"line {line} has {len(cells)} values, not {used[-1] + 1}.")
    names = _headings(rows[:start], used)
    axes = [k for k, (name, _) in enumerate(names) if name.lower() in ("x", "y", "z")]
    if len(axes) == 1:  # the position comes first, unless a heading says otherwise
        names.insert(0, names.pop(axes[0]))
        used.insert(0, used.pop(axes[0]))
    chosen = _choose([name for name, _ in names], column)
    comma = _has_decimal_comma(data, decimal, delimiter)
    position, values = (_numbers(data, used[k], comma) for k in (0, chosen))
    order = np.argsort(position, kind="stable")
    if len(order) < 2 or (np.diff(position[order]) <= 0).any():
        raise ValueError("needs two or more rows, each at a different position.")
    return Column(*names[0], position[order]), Column(*names[chosen], values[order])


def _split(line: str, delimiter: str) -> list[str]:
    try:
        cells = (
            line.split()
            if delimiter == " "
            else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        )
    except csv.Error as error:
        raise ValueError(f"is not CSV ({error}).") from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_comment(cell: str) -> bool:
    return cell.startswith("#") and not _SHEET_ERROR.fullmatch(cell)


def _holds_number(cells: list[str], column: int) -> bool:
    return column < len(cells) and bool(_NUMBER.fullmatch(cells[column]))


def _is_data(cells: list[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= 2


def _delimiter(lines: list[str]) -> str:
    """The one that makes the most rows of numbers. A comma may be a decimal mark, so it is late."""
    sample = [line for line in lines if line.strip()][-50:]

    def score(delimiter: str) -> int:
        rows = (_split(line, delimiter) for line in sample)
        return sum(_is_data(row) and all(_NUMBER.fullmatch(c) for c in row if c) for row in rows)

    best = max((";", "\t", "|", ",", " "), key=score)
    if score(best) == 0:  # rows with a text column
        best = max(";\t|,", key=lambda d: sum(_is_data(_split(line, d)) for line in sample))
    return best


def _headings(above: list[_Row], used: list[int]) -> list[tuple[str, str | None]]:
    uncommented = (cells[cells[0] == "#" :] for _, cells in above)
    full = [cells for cells in uncommented if len(cells) > used[-1]]
    if not full:
        return [("", None)] * len(used)
    headings = [full[-1][k].lstrip("# ") for k in used]
    if len(full) > 1 and all(heading[:1] in "([" for heading in headings):  # a row of units
        headings = [full[-2][k] + unit for k, unit in zip(used, headings, strict=True)]
    matches = [(_HEADING.fullmatch(heading), heading) for heading in headings]
    return [(m[1].strip(), m[2].strip() or None) if m else (text, None) for m, text in matches]


def _choose(names: list[str], column: str | None) -> int:
    if column is None:
        if len(names) > 2:
            raise ValueError(f"has several value columns {names[1:]}; name one with `column`.")
        return 1
    found = [k for k, name in enumerate(names) if k and name.lower() == column.strip().lower()]
    if len(found) != 1:
        raise ValueError(f"has no single column {column!r}. {suggestion(column, names[1:])}")
    return found[0]


def _has_decimal_comma(data: list[_Row], decimal: str | None, delimiter: str) -> bool:
    if decimal is not None:
        return decimal == ","
    numbers = [(line, cell) for line, cells in data for cell in cells if _NUMBER.fullmatch(cell)]
    for mark in ",." if delimiter == ";" else ",":
        marked = [(line, cell) for line, cell in numbers if mark in cell]
        if marked and all(_GROUPED.fullmatch(cell) for _, cell in marked):
            line, cell = marked[0]
            raise ValueError(
                f"line {line}: in {cell!r} the {mark!r} may mark decimals or thousands. "
                f'If decimals, add decimal = "{mark}"; if thousands, save without separators.'
            )
    return any("," in cell for _, cell in numbers)


def _numbers(data: list[_Row], column: int, comma: bool) -> NDArray[np.float64]:
    values = np.empty(len(data))
    for n, (line, cells) in enumerate(data):
        cell = cells[column]
        readable = _NUMBER.fullmatch(cell) and ("." if comma else ",") not in cell
        values[n] = float(cell.replace(",", ".")) if readable else np.nan
        if not np.isfinite(values[n]):
            mark = "comma" if comma else "point"
            raise ValueError(f"line {line}: {excerpt(cell)} is not a number with a decimal {mark}.")
    return values
