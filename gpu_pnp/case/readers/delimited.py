"""Columns of numbers in text, as spreadsheets, pandas and COMSOL write them."""

import csv
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case import limits
from gpu_pnp.case.faults import excerpt
from gpu_pnp.case.readers.headings import is_metric
from gpu_pnp.case.readers.text import read_text

_DIGITS = r"[+-]?(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:[eE][+-]?\d++)?"
_NUMBER = re.compile(_DIGITS, re.ASCII)
_QUANTITY = re.compile(rf"({_DIGITS}) ?([^\d\s.,:+-].{{0,40}})", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?])")
_MISSING = r"(?i:[+-]?(?:nan|inf\w*|n/?a|null|none|-+|\?+))"
_SPOILED_NUMBER = re.compile(rf"{_MISSING}|.*(?<![\w^])[\d.,]*\d")
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d|\d+:\d\d")
_LIKE_A_NUMBER = re.compile(rf"[<>~≈]? ?{_DIGITS}|(?:{_MISSING}|{_SHEET_ERROR.pattern})$")
_LENGTH_UNIT = re.compile(r"(?i)[%#]? *length unit\W+?([^\s,;\"]+)\W*")
# A word, with the brackets, the divisor and COMSOL's "@ t=1" that follow it.
_SPACED_HEADING = re.compile(
    r'"[^"]*"|\S+(?: ?[(\[]\S*(?: [^\s()\[\]]*[)\]])?| [/@] \S+|(?<=,) \S+)*'
)
_MOST_TITLES = 50

_Row = tuple[int, list[str]]  # line number and cells


@dataclass(frozen=True)
class Column:
    """A column that holds numbers, or was meant to."""

    heading: str
    unit_cell: str  # its entry in a row of units
    cells: list[str]
    lines: list[int]
    decimal_comma: bool

    @cached_property
    def units(self) -> list[str]:
        """Of each cell, as in "1 mM"; empty for a bare number."""
        return [_quantity(cell)[1] for cell in self.cells]

    @cached_property
    def numbers(self) -> NDArray[np.float64]:
        values, comma = np.empty(len(self.cells)), self.decimal_comma
        for n, (line, cell) in enumerate(zip(self.lines, self.cells, strict=True)):
            digits = _quantity(cell)[0]
            readable = digits and ("." if comma else ",") not in digits
            values[n] = float(digits.replace(",", ".")) if readable else np.nan
            if not np.isfinite(values[n]):
                mark = "comma" if comma else "point"
                raise ValueError(
                    f"line {line}: {excerpt(cell)} is not a number with a decimal {mark}."
                )
        return values


class Sheet(NamedTuple):
    columns: list[Column]
    titles: list[str]  # the lines above the headings
    empty: list[str]  # the headings of columns with nothing in them

    @property
    def length_unit(self) -> str | None:
        """As COMSOL states it."""
        return next((found[1] for found in map(_LENGTH_UNIT.fullmatch, self.titles) if found), None)


def _read(path: Path) -> str:
    """East Asian keyboards type wide forms of brackets, letters and digits."""
    narrow = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
    return read_text(path, limits.CSV_BYTES).content.translate(narrow)


def read_sheet(path: Path, decimal: str | None) -> Sheet:
    return _parse(_read(path), decimal)


def read_single_column(path: Path, decimal: str | None) -> Sheet:
    """A file of one number a line, with any titles and a heading above."""
    lines = _read(path).replace("−", "-").split("\n")
    stripped = ((n, line.strip(' \t,;"')) for n, line in enumerate(lines, 1))
    rows = [(n, [cell]) for n, cell in stripped if cell and not cell.startswith("sep=")]
    start = next((n for n, (_, cells) in enumerate(rows) if _NUMBER.match(cells[0])), None)
    if start is None:
        raise ValueError("has no numbers.")
    for line, (cell,) in rows[:start][-1:]:  # only its look tells a value from a heading
        if not _is_comment(cell) and (cell[0] == "#" or _SPOILED_NUMBER.fullmatch(cell[-200:])):
            hint = "If it is a title, start it with #."
            raise ValueError(f"line {line}: {excerpt(cell)} is not a number. {hint}")
    data = [row for row in rows[start:] if not _is_comment(row[1][0])]
    for line, (cell,) in data:
        if "," in cell and decimal != ",":
            hint = 'If the comma marks decimals, add decimal = ",".'
            raise ValueError(f"line {line}: {excerpt(cell)} is not one number. {hint}")
    above = [(cell, [cell.lstrip("#% ")]) for _, (cell,) in rows[:start]]
    return _assemble(above, data, [0], decimal == ",")


@lru_cache(maxsize=4)  # a case is resolved several times, and at every point of a sweep
def _parse(text: str, decimal: str | None) -> Sheet:
    lines = text.replace("−", "-").split("\n")
    for is_value in (_NUMBER.fullmatch, _is_value):  # a title may look like a row of quantities
        delimiter = _delimiter(lines, is_value)
        rows = [(n, row) for n, line in enumerate(lines, 1) if any(row := _split(line, delimiter))]
        start = next((n for n, (_, row) in enumerate(rows) if _is_data(row, is_value)), None)
        if start is not None:
            break
    else:
        raise ValueError("has no rows with a position and a value.")
    data = [row for row in rows[start:] if not _is_comment(row[1][0])]
    # Columns of remarks are passed over.
    used = [k for k in range(len(data[0][1])) if _is_numeric(data, k)]
    for line, cells in rows[:start][-1:]:
        if not _is_comment(cells[0]) and any(_holds_number(cells, k) for k in used):
            raise ValueError(f"line {line}: {excerpt(cells)} is not a row of numbers.")
    last = max(k for k in used if any(_is_value(_cell(cells, k)) for _, cells in data))
    for line, cells in data:
        if len(cells) <= last or any(map(_NUMBER.fullmatch, cells[used[-1] + 1 :])):
            raise ValueError(f"line {line} has {len(cells)} values, not {last + 1}.")
    titles = [lines[n - 1] for n, _ in rows[:start][-_MOST_TITLES:]]
    above = [(line.strip(), _split_headings(line, delimiter, last + 1)) for line in titles]
    return _assemble(above, data, used, _has_decimal_comma(data, decimal, delimiter))


def _assemble(
    above: list[tuple[str, list[str]]], data: list[_Row], used: list[int], comma: bool
) -> Sheet:
    """`above` has each line before the data, as text and as cells."""
    rows = [cells for text, cells in above if not _LENGTH_UNIT.fullmatch(text)]
    names, units = _heading_rows(rows, data, used)
    if len(names) == used[-1]:  # R gives the row numbers no heading
        names = ["", *names]
    lines = [line for line, _ in data]
    columns = [
        Column(_cell(names, k), _cell(units, k), [_cell(row, k) for _, row in data], lines, comma)
        for k in used
    ]
    taken = [text for text, cells in above if cells is names or cells is units]
    blank = [k for k in range(used[-1]) if not any(_cell(cells, k) for _, cells in data)]
    empty = [_cell(names, k) for k in blank if _cell(names, k)]
    return Sheet(columns, [text for text, _ in above if text not in taken], empty)


def _heading_rows(
    rows: list[list[str]], data: list[_Row], used: list[int]
) -> tuple[list[str], list[str]]:
    """The names, and the row of units that may stand beside them."""

    def is_units(cells: list[str], share: Callable[[Iterable[bool]], bool]) -> bool:
        given = [cell for k in used if (cell := _cell(cells, k))]
        bracketed = all(cell[0] + cell[-1] in ("()", "[]") for cell in given)
        return bool(given) and (bracketed or share(map(is_metric, given)))

    def is_names(cells: list[str]) -> bool:
        return len(cells) > used[-1]

    for n in range(len(rows) - 1, max(len(rows) - 3, 0), -1):  # a row of remarks may follow
        near = rows[n - 1], rows[n]
        for names, units in (near, near[::-1]) if n == len(rows) - 1 else (near,):
            if (
                is_names(names)
                and is_units(units, any if units is rows[n] else all)
                and not _are_symbols(units, used)
            ):
                return names, units
    is_counted = len(used) > 2 and [row[0] for _, row in data[:2]] == ["1", "2"]
    full = (cells for cells in reversed(rows) if is_names(cells + [""] * is_counted))
    return next(full, []), []


def _are_symbols(cells: list[str], used: list[int]) -> bool:
    """A row such as t,V or x,C names its columns, though V and C are also units."""
    return any(re.match(r"(?i)(?:[xyzrt]|time)(?![a-z])", _cell(cells, k)) for k in used)


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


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


def _split_headings(line: str, delimiter: str, width: int) -> list[str]:
    """Where spaces part the columns, they also part the words of one heading."""
    if delimiter == " " or (delimiter not in line and _is_comment(line)):
        text = line.strip().lstrip("#% ")
        ways = re.split(r"\s\s+|\t", text), _SPACED_HEADING.findall(text), text.split(",")
        return [cell.strip('" ') for cell in next((way for way in ways if len(way) == width), [])]
    first, *rest = _split(line, delimiter)
    return rest if first in ("#", "%") and len(rest) >= width else [first.lstrip("#% "), *rest]


def _is_comment(cell: str) -> bool:
    return cell.startswith(("#", "%")) and not _SHEET_ERROR.fullmatch(cell)


def _quantity(cell: str) -> tuple[str, str]:
    """The digits and the unit of a cell; both empty if it is neither a number nor a quantity."""
    if _NUMBER.fullmatch(cell):
        return cell, ""
    match = _QUANTITY.fullmatch(cell)
    return (match[1], match[2]) if match and _is_unit(match[2]) else ("", "")


_is_unit = lru_cache(maxsize=64)(is_metric)


def _is_value(cell: str) -> bool:
    return bool(_quantity(cell)[0])


def _holds_number(cells: list[str], column: int) -> bool:
    return bool(_NUMBER.fullmatch(_cell(cells, column)))


def _is_numeric(data: list[_Row], column: int) -> bool:
    """Cells such as "<0.1" or "NaN" are spoiled values, and no remarks."""
    cells = [cell for _, row in data if (cell := _cell(row, column))]
    if any(map(_NUMBER.fullmatch, cells)):
        return True
    like_numbers = sum(bool(_LIKE_A_NUMBER.match(cell)) and not _DATE.match(cell) for cell in cells)
    return 2 * like_numbers > len(cells) or any(map(_is_value, cells[:1]))


def _is_data(cells: list[str], is_value: Callable[[str], object]) -> bool:
    return sum(bool(is_value(cell)) for cell in cells) >= 2 and not _is_comment(cells[0])


def _delimiter(lines: list[str], is_value: Callable[[str], object]) -> str:
    """The one that makes the most rows of numbers. A comma may be a decimal mark, so it is late."""
    sample = [line for line in lines if line.strip()][-50:]

    def score(delimiter: str, whole: bool = True) -> int:
        rows = (row for line in sample if _is_data(row := _split(line, delimiter), is_value))
        return sum(not whole or all(is_value(cell) for cell in row if cell) for row in rows)

    best = max((";", "\t", "|", ",", " "), key=score)
    if score(best) == 0:  # rows with a text column
        best = max(";\t|,", key=lambda delimiter: score(delimiter, whole=False))
    return best


def _has_decimal_comma(data: list[_Row], decimal: str | None, delimiter: str) -> bool:
    if decimal is not None:
        return decimal == ","
    numbers = [
        (line, digits) for line, row in data for cell in row if (digits := _quantity(cell)[0])
    ]
    for mark in ",." if delimiter == ";" else ",":
        marked = [(line, cell) for line, cell in numbers if mark in cell]
        if marked and all(_GROUPED.fullmatch(cell) for _, cell in marked):
            line, cell = marked[0]
            raise ValueError(
                f"line {line}: in {cell!r} the {mark!r} may mark decimals or thousands. "
                f'If decimals, add decimal = "{mark}"; if thousands, save without separators.'
            )
    return any("," in cell for _, cell in numbers)
