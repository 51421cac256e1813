"""The lines of a `[grid]` table that would resolve a layer on some surface."""

import math
from dataclasses import replace

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.model import AxisSpec, Grading, Model
from gpu_pnp.grid.materials import Surface
from gpu_pnp.grid.measures import Measures
from gpu_pnp.grid.spacing import Line, lay_out
from gpu_pnp.parallel.communicator import Communicator

_GRAZING = 0.1  # an axis with less of the normal than this runs along the layer
_MOST_PLACES = 8
_GROWTH = 1.15

Ranges = list[tuple[float, float]]


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def _merged(ranges: Ranges, line: Line) -> Ranges:
    """Those within two cells of each other become one, unless they are single places."""
    found: Ranges = []
    for low, high in sorted(ranges):
        width = line.widths[min(int(np.searchsorted(line.faces[1:], low)), line.cells - 1)]
        last_low, last_high = found[-1] if found else (-math.inf, -math.inf)
        both_single = low == high and last_low == last_high
        if low - last_high <= (1e-6 if both_single else 2) * width:
            found[-1] = last_low, max(last_high, high)
        else:
            found.append((low, high))
    return found if len(found) <= _MOST_PLACES else [(found[0][0], found[-1][1])]


def _occupied(places: HostArray, line: Line) -> Ranges:
    """The span of the places within each cell."""
    places = np.unique(places)
    cuts = np.flatnonzero(np.diff(np.searchsorted(line.faces, places))) + 1
    return [(float(run[0]), float(run[-1])) for run in np.split(places, cuts) if run.size]


def _axis_text(axis: AxisSpec) -> str | None:
    if isinstance(axis.cells, tuple):
        return None
    if not isinstance(grading := axis.cells, Grading):
        return f"{{ cells = {grading} }}"
    places = ", ".join(f"{a:.12g}" if a == b else f"[{a:.12g}, {b:.12g}]" for a, b in grading.at)
    text = f"finest = {grading.finest:.3g}, at = [{places}]"
    text += f", growth = {grading.growth:g}" * (grading.growth != _GROWTH)
    return (
        "{ " + text + f", coarsest = {grading.coarsest:.3g}" * (grading.coarsest < math.inf) + " }"
    )


def _finer_axis(axis: AxisSpec, line: Line, ranges: Ranges, finest: float) -> AxisSpec:
    def tidy(place: float, way: float) -> float:
        step = 10 ** math.floor(math.log10(finest)) if way else 1e-9 * line.narrowest
        rounded = (math.ceil if way > 0 else math.floor if way < 0 else round)(place / step) * step
        return min(max(float(f"{rounded:.9g}"), axis.origin), axis.origin + axis.size)

    ranges = [(tidy(a, -1), tidy(b, 1)) if b - a > finest else (tidy(a, 0),) * 2 for a, b in ranges]
    old = (
        axis.cells if isinstance(axis.cells, Grading) else Grading(finest, (), _GROWTH, line.widest)
    )
    return replace(
        axis,
        cells=replace(old, finest=min(finest, old.finest), at=tuple(sorted({*old.at, *ranges}))),
    )


def grid_lines(
    model: Model, measures: Measures, ranks: Communicator, surface: Surface, width: float
) -> str:
    """What to write for cells `width` wide across the surface, which each rank has a part of."""
    grid, mesh = model.grid, measures.mesh
    if any(field.shape is not None for field in model.fields):
        widest = max(
            ranks.gather(measures.widths_along(surface.cells, surface.normal).max(initial=0))
        )
        refine = math.ceil(grid.refine * widest / width)
        return f"To split the arrays' cells, write in [grid]:\n  refine = {refine}"
    lines, cells = [], 1.0
    for axis, (name, spec, line) in enumerate(zip(mesh.axes, grid.along, mesh.lines, strict=True)):
        across = surface.where(abs(surface.normal[axis]) > _GRAZING)
        mine = (
            _occupied(across.point[axis], line),
            across.area.sum(),
            across.area @ across.normal[axis] ** 2,
        )
        ranges, areas, squares = zip(*ranks.gather(mine), strict=True)
        if sum(areas) > 0 and line.cells > 1:
            finest = _two_digits(grid.refine * width / math.sqrt(sum(squares) / sum(areas)))
            spec = _finer_axis(
                spec, line, _merged([each for part in ranges for each in part], line), finest
            )
        lines += [f"  {name} = {text}"] if (text := _axis_text(spec)) else []
        try:
            cells *= lay_out(spec, 1).cells * grid.refine
        except ValueError:
            cells = math.inf
    count = f"{cells:,.0f} cells" if cells < math.inf else "more cells than an axis may have"
    return f"For {count}, write in [grid], in place of `cells` or of these axes:\n" + "\n".join(
        lines
    )


def steepest_faces(
    measures: Measures, charge: HostArray, wet: HostArray, cells: HostArray
) -> Surface:
    """Where the layers in some cells are centred: at a wall, a solid or a change of sign."""
    found, mesh = [], measures.mesh
    place, charge, wet = (
        np.unravel_index(cells, measures.shape),
        charge.reshape(-1),
        wet.reshape(-1),
    )
    for axis, high in np.ndindex(len(measures.shape), 2):
        moved = [at + (2 * high - 1) * (other == axis) for other, at in enumerate(place)]
        beyond = np.ravel_multi_index(moved, measures.shape, mode="wrap")
        at_end = measures.indices[axis][place[axis]] == high * (mesh.cells[axis] - 1)
        ends = ~wet[beyond] | (at_end & (not mesh.periodic[axis]))
        # Along a layer the charge hardly changes, even where a wall ends it.
        behind = np.ravel_multi_index(
            [2 * a - b for a, b in zip(place, moved, strict=True)], measures.shape, mode="wrap"
        )
        peaks = abs(charge[cells]) > 1.5 * abs(charge[behind]) * wet[behind]
        chosen = cells[(ends & peaks) | (~ends & (charge[cells] * charge[beyond] < 0))]
        normal = np.zeros((len(place), chosen.size))
        normal[axis] = 1
        found.append(
            Surface(
                chosen,
                np.ones(chosen.size),
                measures.face_centres(chosen, axis, bool(high)),
                normal,
            )
        )
    return Surface.joined(found)
