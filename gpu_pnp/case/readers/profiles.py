"""A table's values along one axis, or in time."""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.faults import excerpt, suggestion
from gpu_pnp.case.model import GridSpec
from gpu_pnp.case.readers.context import Context, OpenField
from gpu_pnp.case.readers.delimited import Column, Sheet, read_sheet
from gpu_pnp.case.readers.headings import Found, as_unit, find_unit, unit_in_title
from gpu_pnp.case.samplers import Points
from gpu_pnp.case.values import File
from gpu_pnp.case.waveforms import PiecewiseLinear

Floats = NDArray[np.float64]

_AXIS = re.compile(r"([xyzr])(?:[ _-]?(?:pos\w*|coord\w*|axis))?|(t)|(?:elapsed |step_)?(t)ime")
_PLACE = re.compile(r"pos(?:ition)?|coord\w*|dist(?:ance)?|depth|radius|arc[ _]?length")
_INDEX = re.compile(r"|unnamed: \d+|index|idx|#|no?\.?|nr\.?|i|id|row|point|step")


def column_values(
    sheet: Sheet, column: Column, kind: str, given: str | None, option: str, context: Context
) -> tuple[Floats, str | None]:
    """The numbers and their unit. `given` is the unit that the case's key `option` states."""
    found, written = _stated(sheet, column, kind, context)
    if any(column.units):
        return _from_cells(column, kind, given or found.unit, context)
    if found.unit:
        stated = found.unit if found.in_brackets else context.usable(found.unit, kind)
        if found.unit != found.unit.upper() and found.unit.upper() in written:
            context.notes.append(f"has {excerpt(written)} in capitals, read as {found.unit}.")
        return column.numbers, context.agreed_unit(given, stated, kind)
    if found.doubt and given is None and context.is_physical and _matters(found, kind, context):
        problem = f"has {excerpt(written)}, in which {excerpt(found.doubt)} could be a unit"
        remedy = f'State the column\'s unit of {kind} with {option} = "...".'
        if found.must_ask:
            raise ValueError(f"{problem} that cannot be applied as it stands. {remedy}")
        context.notes.append(f"{problem}. The numbers are taken in the case's own. {remedy}")
    return column.numbers, given


def _stated(sheet: Sheet, column: Column, kind: str, context: Context) -> tuple[Found, str]:
    """What the file says of a column's unit, and the text that says it."""
    found = find_unit(column.heading, kind, context.all_species)
    if found.unit:
        return found, column.heading
    if cell := column.unit_cell or (sheet.length_unit if kind == "length" else None):
        is_bracketed = cell[0] + cell[-1] in ("()", "[]")
        beside = find_unit(f"value ({cell[1:-1] if is_bracketed else cell})", kind)
        if beside.unit or beside.doubt:
            return beside._replace(in_brackets=is_bracketed), cell
    for title in () if found.doubt or not context.is_physical else sheet.titles:
        if unit := unit_in_title(title, kind):
            return Found(found.name, doubt=unit), title
    return found, column.heading


def _matters(found: Found, kind: str, context: Context) -> bool:
    with suppress(ValueError):
        if not found.must_ask and found.doubt and (unit := as_unit(found.doubt, kind)):
            return not math.isclose(context.factor(unit, kind), context.factor(None, kind))
    return True


def _from_cells(
    column: Column, kind: str, default: str | None, context: Context
) -> tuple[Floats, str | None]:
    """Cells such as "1 mM" are converted to the first one's unit."""
    first, factors = next(filter(None, column.units)), {}
    for line, cell, unit, number in zip(
        column.lines, column.cells, column.units, column.numbers, strict=True
    ):
        if not (unit or default or number == 0):
            raise ValueError(f"line {line}: {excerpt(cell)} has no unit, though other rows have.")
        if unit not in factors:
            try:
                written = unit or default or first
                factors[unit] = context.factor(as_unit(written, kind) or written, kind)
            except ValueError as error:
                raise ValueError(f"line {line}: {error}") from None
    ratios = np.array([factors[unit] for unit in column.units]) / factors[first]
    return column.numbers * ratios, as_unit(first, kind) or first


def _axis_of(column: Column) -> str | None:
    for kind in ("length", "time"):
        if named := _AXIS.fullmatch(find_unit(column.heading, kind).name.lower()):
            return named[1] or "t"
    return None


def _is_place(column: Column) -> bool:
    found = find_unit(text := f"{column.heading} {column.unit_cell}".strip(), "length")
    return bool((found.unit and found.unit in text) or _PLACE.fullmatch(found.name.lower()))


def _varies(column: Column) -> bool:
    return len(set(column.cells)) > 1


def _is_index(column: Column) -> bool:
    is_whole = all(cell.isdecimal() for cell in column.cells)
    return is_whole and bool(_INDEX.fullmatch(column.heading.lower()))


def _named(columns: list[Column], wanted: str, kind: str, option: str) -> Column:
    """By its whole heading, or without its unit, or without its brackets and charge."""

    def spellings(heading: str) -> list[str]:
        name = find_unit(heading, kind).name
        return [heading, name, name.strip("[]"), re.sub(r"\^?\d?[+-]+$", "", name.strip("[]"))]

    known, text = [spellings(each.heading) for each in columns], " ".join(wanted.split())
    for tier in zip(*known, strict=True):
        for fold in (str, str.lower):
            found = [n for n, name in enumerate(tier) if fold(" ".join(name.split())) == fold(text)]
            if len(found) == 1:
                return columns[found[0]]
    headings = [each.heading for each in columns]
    raise ValueError(f"has no single {option} {wanted!r}. {suggestion(wanted, headings)}")


def _position(sheet: Sheet, spec: File, in_time: bool, context: Context) -> Column:
    """The one that a heading marks as such, or else the first."""
    columns, first = sheet.columns, sheet.columns[0]
    if spec.position is not None:
        return _named(columns, spec.position, "time" if in_time else "length", "position")
    axes = [(each, axis) for each in columns if (axis := _axis_of(each))]
    choices = [
        [each for each, axis in axes if axis == spec.axes],
        [each for each, axis in axes if axis == "t" and in_time and _varies(each)],
        [each for each, axis in axes if axis in "xyz" and _varies(each)],
        [each for each, _ in axes if _varies(each)],
        [each for each in columns if _is_place(each)],
    ]
    for found in (each[0] for each in choices if len(each) == 1):
        # A later column that only may be a position needs the first to be none.
        is_sure = _axis_of(found) in tuple("xyz") or _is_index(first)
        is_sure |= in_time and _axis_of(found) == "t" and not (_axis_of(first) or _is_place(first))
        if found is first or (is_sure and found.heading != spec.column):
            return found
    if _is_index(first) and any(each.heading for each in columns):
        others = [find_unit(each.heading, context.kind).name for each in columns[1:]]
        problem = "starts with a column that looks like row numbers"
        remedy = f"Name the column of positions with `position`, or head it {'xt'[in_time]}."
        if len(others) > 1 and not set(others) <= set(context.all_species):
            raise ValueError(f"{problem}. {remedy}")
        context.notes.append(f"{problem}, and they are taken as positions. {remedy}")
    return first


def _value(sheet: Sheet, position: Column, spec: File, context: Context) -> Column:
    others = [each for each in sheet.columns if each is not position]
    if spec.column is not None:
        return _named(others, spec.column, context.kind, "column")
    counts = sheet.columns[0] if position.heading and _is_index(sheet.columns[0]) else None
    values = [
        each
        for each in others
        if each is not counts and not (_axis_of(each) in tuple("xyz") and not _varies(each))
    ] or others
    if len(values) > 1:
        headings = [each.heading for each in values]
        raise ValueError(f"has several value columns {excerpt(headings)}; name one with `column`.")
    if sheet.empty:
        context.notes.append(
            f"has nothing in its column {excerpt(sheet.empty[0])}, so {excerpt(values[0].heading)} "
            "is taken. Name the one you mean with `column`."
        )
    return values[0]


def _in_order(places: Floats, values: Floats, in_time: bool) -> tuple[Floats, Floats]:
    """Two neighbouring rows at one place are a jump."""
    is_new = np.append(True, (np.diff(places) != 0) | (np.diff(values) != 0))
    places, values = places[is_new], values[is_new]
    if (np.diff(places) <= 0).all():
        places, values = places[::-1], values[::-1]
    is_sorted, order = (np.diff(places) >= 0).all(), np.argsort(places, kind="stable")
    places, values = places[order], values[order]
    same = np.diff(places) == 0
    if same.all():
        raise ValueError("needs two or more rows, at different positions.")
    at_end = (same[0] or same[-1]) and not in_time
    if same.any() and (not is_sorted or at_end or (same[1:] & same[:-1]).any()):
        raise ValueError(
            f"has several rows at {places[1:][same][0]:g}. Each needs a different position, but "
            "for a jump: two rows in a row, between the first position and the last."
        )
    return places, values


def open_table(spec: File, grid: GridSpec, context: Context) -> OpenField:
    sheet, in_time = read_sheet(spec.file, spec.decimal), context.timing == "usual"
    position = _position(sheet, spec, in_time, context)
    name = spec.axes or _axis_of(position)
    if name == "r" and "r" not in grid.axes and spec.axes is None:
        name = None  # as for a sphere, whose radius is x
    if name == "t" and context.timing == "never" and spec.axes is None:
        name = None
        context.notes.append(
            f"has the heading {excerpt(position.heading)}, but this value has no course in time, "
            'so that column is taken as x. Confirm it with axes = "x".'
        )
    if name is None and _is_place(position) and in_time:
        raise ValueError(f"needs `axes`, to be one of {[*grid.axes, 't']}.")
    name = name or ("t" if in_time else "x" if grid.axes == "x" else None)
    if name is None or name not in (*grid.axes, "t"):
        raise ValueError(f"needs its first heading, or `axes`, to be one of {[*grid.axes, 't']}.")
    column = _value(sheet, position, spec, context)
    kind = "time" if name == "t" else "length"
    places, unit = column_values(
        sheet, position, kind, spec.position_unit, "position_unit", context
    )
    places = places * context.factor(unit, kind)
    values, unit = column_values(sheet, column, context.kind, spec.unit, "unit", context)
    places, values = _in_order(places, values, name == "t")
    if name == "t":
        return _waveform(places, values, unit, bool(spec.repeat), context)
    if spec.repeat is not None:
        raise ValueError(f"runs along {name}, and only a table in time takes `repeat`.")
    axis = grid.along[grid.axes.index(name)]
    (low, high), slack = axis.margins, 2e-3 * min(axis.margins)
    first, last = axis.origin + low, axis.origin + axis.size - high
    if places[0] > first + slack or places[-1] < last - slack:
        raise ValueError(
            f"covers {name} from {places[0]:g} to {places[-1]:g}, but the cell centres run from "
            f"{first:g} to {last:g}."
        )

    def read(points: Points, time: float) -> Any:
        return np.interp(points.on_host[name], places, values)

    return OpenField(read, unit)


def _waveform(
    times: Floats, values: Floats, unit: str | None, repeat: bool, context: Context
) -> OpenField:
    slack = 1e-9 * context.end
    if not repeat and (times[0] > slack or times[-1] < context.end - slack):
        context.notes.append(
            f"covers t from {times[0]:g} to {times[-1]:g}, but the run goes from 0 to "
            f"{context.end:g}. Beyond its ends it stays level; `repeat = true` would repeat it."
        )
    waveform = PiecewiseLinear(times, values, repeat)
    return OpenField(lambda points, time: waveform.at(time), unit, waveform=waveform)
