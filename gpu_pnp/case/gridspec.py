"""Checks the `[grid]` table."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from operator import mul
from typing import Any

from gpu_pnp.case import limits
from gpu_pnp.case.conversion import Converter
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import AxisSpec, Grading, GridSpec
from gpu_pnp.case.readers.edges import read_edges
from gpu_pnp.case.readers.fields import shape_of
from gpu_pnp.case.samplers import Bound
from gpu_pnp.case.schema import Grid, GridAxis
from gpu_pnp.case.values import File

Fields = Iterable[tuple[str, Any]]  # keys and their values

_SAME_PLACE = 1e-12  # as a share of the axis


def resolve_grid(grid: Grid | None, convert: Converter, fields: Fields) -> GridSpec | None:
    """None if the grid has faults that hide its axes."""
    if grid is not None and grid.voxel_size is not None:
        grid = _with_voxels(grid, convert, fields)
    if grid is None:
        return None
    faults, names = convert.faults, _axis_names(grid, convert)

    def per_axis(name: str, bound: Bound) -> tuple[float, ...]:
        given = getattr(grid, name) or ((1.0,) if getattr(grid, name) is None else ())
        values = tuple(convert.number(f"grid.{name}", item, "length", bound) for item in given)
        count = len(names or values)
        if len(values) not in (1, count):
            faults.add(f"grid.{name}", f"has {len(values)} values for {count} axes.")
        return values if len(values) == count else (*values, 1.0)[:1] * count

    size, origin = per_axis("size", "positive"), per_axis("origin", "any")
    if grid.voxel_size is not None and grid.cells:
        size = tuple(map(mul, per_axis("voxel_size", "positive"), grid.cells))
    if not all(1e-100 < length < 1e100 for length in size):
        faults.add("grid.size", "must be between 1e-100 and 1e100.")
    along = []
    for axis, name in enumerate(names):
        box = AxisSpec(origin[axis], size[axis], grid.cells[axis] if grid.cells else 1)
        with faults.under(f"grid.{name}"):
            along.append(box if grid.cells else _axis(grid, name, box, convert))
    if not names or len(along) < len(names):
        return None
    spec = GridSpec(tuple(along), bool(grid.axisymmetric), None, int(grid.refine or 1))
    if math.prod((count or 1) * spec.refine for count in spec.counts) > limits.CELLS:
        faults.add("grid", f"has more cells than the limit of {limits.CELLS:.3g}.")
    if spec.axisymmetric and along[1].origin < 0:
        faults.add("grid.origin", "r is the distance from the axis, so it cannot start below 0.")
    if grid.cross_section is None:
        return spec
    if len(along) > 1:
        faults.add("grid.cross_section", "is for 1D grids. Here, use a [[solid]].")
        return spec
    convert.grid = spec
    key = "grid.cross_section"
    area = convert.field(key, grid.cross_section, "area", "not negative", time="refused")
    return replace(spec, cross_section=area)


def _with_voxels(grid: Grid, convert: Converter, fields: Fields) -> Grid | None:
    """Without `cells`, the grid takes the shape of the first array in the case."""
    given = grid.model_fields_set & {"size", "x", "y", "z", "r"}
    with convert.faults.under("grid.voxel_size"):
        if clash := sorted(key for key in given if getattr(grid, key) is not None):
            raise ValueError(f"sets the size of even cells, so remove grid.{clash[0]}.")
        if grid.cells:
            return grid
        for key, value in fields:
            try:
                shape = shape_of(value, "xr" if grid.axisymmetric else "xyz")
            except ValueError as error:
                raise CaseError([(key, f"{getattr(value, 'file', '')} {error}".strip())]) from None
            if shape is not None:
                return grid.model_copy(update={"cells": shape})
        raise ValueError("needs grid.cells, or a scan or an array in the case to take them from.")
    return None


def _axis_names(grid: Grid, convert: Converter) -> str:
    given = "".join(name for name in "xyzr" if getattr(grid, name) is not None)
    problem = None
    if grid.cells and given:
        problem = f"takes `cells` or a table for each axis, not both. Use {given[0]} and its like."
    elif not grid.cells and not given:
        convert.faults.add(
            "grid.cells",
            "is required, unless each axis has a table such as grid.x, or a scan has a voxel_size.",
        )
    elif grid.axisymmetric and (len(grid.cells) != 2 if grid.cells else given != "xr"):
        problem = "an axisymmetric grid has two axes, x and r."
    elif given and not grid.axisymmetric and not "xyz".startswith(given):
        problem = f"has the axes {', '.join(given)}; give x, then y, then z, or set axisymmetric."
    if problem:
        convert.faults.add("grid", problem)
        return ""
    return given or ("xr" if grid.axisymmetric else "xyz")[: len(grid.cells or ())]


def _axis(grid: Grid, name: str, box: AxisSpec, convert: Converter) -> AxisSpec:
    key, axis = f"grid.{name}", getattr(grid, name)
    given = {each for each in axis.model_fields_set if getattr(axis, each) is not None}
    if len(forms := given & {"cells", "finest", "edges"}) != 1:
        raise ValueError("takes one of `cells`, `finest` and `edges`.")
    if "finest" in forms:
        return replace(box, cells=_grading(key, axis, box, convert))
    if ignored := (given - forms) & (axis.model_dump(exclude_defaults=True).keys()):
        raise ValueError(f"`{min(ignored)}` goes with `finest`, not with `{min(forms)}`.")
    if "cells" in forms:
        return replace(box, cells=int(axis.cells))
    edges = _edges(f"{key}.edges", axis.edges, convert)
    found = AxisSpec(edges[0], edges[-1] - edges[0], edges)
    for part in grid.model_fields_set & {"size", "origin"}:
        if abs(getattr(found, part) - getattr(box, part)) > 1e-9 * found.size:
            raise ValueError(
                f"its edges run from {edges[0]:g} to {edges[-1]:g}, but grid.{part} says "
                f"{getattr(box, part):g}."
            )
    return found


def _edges(key: str, given: Any, convert: Converter) -> tuple[float, ...]:
    if isinstance(given, File):
        context = convert.context("length")
        try:
            values, unit = read_edges(given, context)
            factor = convert.factor(unit, "length")
        except ValueError as error:
            raise ValueError(f"{given.file} {error}") from None
        convert.notes += [f"{key}: {given.file} {note}" for note in context.notes]
        edges = tuple((values * factor).tolist())
    else:
        edges = tuple(
            each if isinstance(each, float) else convert.number(key, each, "length")
            for each in given
        )
    if not 2 <= len(edges) <= limits.GRADED_CELLS + 1:
        raise ValueError(f"needs 2 to {limits.GRADED_CELLS + 1} edges, not {len(edges)}.")
    for low, high in pairwise(edges):
        if not 1e-100 < high - low < 1e100:
            raise ValueError(f"its edges must rise, but {high:g} follows {low:g}.")
    return edges


def _grading(key: str, axis: GridAxis, box: AxisSpec, convert: Converter) -> Grading:
    finest = convert.number(f"{key}.finest", axis.finest, "length", "positive")
    coarsest = math.inf
    if axis.coarsest is not None:
        coarsest = convert.number(f"{key}.coarsest", axis.coarsest, "length", "positive")
    if coarsest < finest:
        raise ValueError(f"`coarsest` ({coarsest:g}) is below `finest` ({finest:g}).")
    if not axis.at:
        raise ValueError("`finest` needs `at`: the positions, or [from, to] ranges, to resolve.")
    first, last, slack = box.origin, box.origin + box.size, _SAME_PLACE * box.size
    ranges = []
    for item in axis.at:
        ends = item if isinstance(item, tuple) else (item, item)
        low, high = sorted(convert.number(f"{key}.at", end, "length") for end in ends)
        if low < first - slack or high > last + slack:
            outside = low if low < first - slack else high
            raise ValueError(f"`at` has {outside:g}, but the axis runs from {first:g} to {last:g}.")
        if finest < 1e-12 * max(abs(low), abs(high)):
            raise ValueError(
                f"cells of {finest:g} at {high:g} are lost in rounding. Move the origin."
            )
        ranges.append((max(low, first), min(high, last)))
    return Grading(finest, tuple(sorted(ranges)), float(axis.growth or 1.15), coarsest)
