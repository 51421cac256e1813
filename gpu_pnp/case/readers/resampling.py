"""Values of one grid at the points of another."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.model import GridSpec
from gpu_pnp.case.readers.context import Context, OpenField
from gpu_pnp.case.samplers import Points

Floats = NDArray[np.float64]
Planes = Callable[[slice], NDArray[Any]]  # the cells whose first index is in a slice


@dataclass(frozen=True)
class PlacedField:
    """Values with coordinates of their own, in the solver's length."""

    read: Planes
    centres: dict[str, Floats]  # by axis, in the order x, y, z, r
    faces: dict[str, Floats]
    unit: str | None
    is_even: bool
    is_mask: bool
    known: Planes | None = None  # where it has a meaning, if not everywhere
    has_true_ends: bool = True  # or else the outer faces are guessed from the centres


def place(field: PlacedField, grid: GridSpec, context: Context) -> OpenField:
    """By its coordinates, unless both grids are even and of one shape."""
    box = {n: (a.origin, a.origin + a.size) for n, a in zip(grid.axes, grid.along, strict=True)}
    even = all(isinstance(axis.cells, int) for axis in grid.along) and grid.refine == 1
    shape = tuple(map(len, field.centres.values()))
    if even and field.is_even and ("".join(field.centres), shape) == (grid.axes, grid.counts):
        for name, centres in field.centres.items():
            (low, high), (first, last) = box[name], field.faces[name][[0, -1]]
            is_single = len(centres) == 1 and not field.has_true_ends
            slack = 1e-6 if field.has_true_ends else 0.6 / len(centres)  # it may lie on nodes
            if max(abs(first - low), abs(last - high)) > slack * (high - low) and not is_single:
                context.notes.append(
                    f"has as many cells as this grid but another box: {name} from {first:g} to "
                    f"{last:g}, against {low:g} to {high:g}. It is copied cell by cell and "
                    "stretched to fit. Any other number of cells is read by its coordinates."
                )
                break
        return OpenField(lambda points, time: field.read(points.slab), field.unit, shape)
    _require_cover(field, box)

    def read(points: Points, time: float) -> Any:
        at = dict(points.on_host)
        if "r" in field.faces and "r" not in at:
            at["r"] = np.hypot(at["y"], at["z"])
        places = [at[name] for name in field.faces]
        faces, centres = (list(each.values()) for each in (field.faces, field.centres))
        return resample(field.read, faces, centres, places, field.known, field.is_mask)

    return OpenField(read, field.unit)


def _require_cover(field: PlacedField, box: Mapping[str, tuple[float, float]]) -> None:
    wanted = dict(box)
    if "z" in box:
        # The corners of a square box may lie outside a round one.
        wanted["r"] = (0.0, max(map(abs, (*box["y"], *box["z"]))))
    for name, along in field.faces.items():
        if name not in wanted:
            raise ValueError(f"varies along {name}, which this grid lacks.")
        (first, last), slack = wanted[name], 1e-6 * np.ptp(along)
        if not field.has_true_ends:
            slack += np.diff(along)[[0, -1]].max() / 2
        if along[0] > first + slack or along[-1] < last - slack:
            raise ValueError(
                f"covers {name} from {along[0]:g} to {along[-1]:g}, but this grid runs from "
                f"{first:g} to {last:g}."
            )


def resample(
    read: Planes,
    faces: Sequence[Floats],
    centres: Sequence[Floats],
    places: Sequence[Floats],
    known: Planes | None = None,
    nearest: bool = False,
) -> Floats:
    """Linear between cell centres, and level beyond the last. Only the planes needed are read.

    `places` broadcast against each other. Cells that are not `known`, such as solids for a
    concentration, take the value of the nearest one that is.
    """
    positions = []
    for middles, along, at in zip(centres, faces, places, strict=True):
        if nearest:
            positions.append(np.clip(np.searchsorted(along, at) - 1.0, 0, len(along) - 2))
        else:
            positions.append(np.interp(at, middles, np.arange(len(middles))))
    first, stop = int(positions[0].min()), math.ceil(positions[0].max()) + 1
    planes = slice(max(first - 1, 0), min(stop + 1, len(faces[0]) - 1))
    values, positions[0] = read(planes), positions[0] - planes.start
    if known is not None and (held := known(planes)).any() and not held.all():
        from scipy.ndimage import distance_transform_edt

        values = values[
            tuple(distance_transform_edt(~held, return_distances=False, return_indices=True))
        ]
    result = np.zeros(np.broadcast_shapes(*(at.shape for at in places)))
    for corner in itertools.product((0, 1), repeat=len(faces)):
        index, weight = [], np.ones(())
        for upper, at, count in zip(corner, positions, values.shape, strict=True):
            index.append(np.minimum(at.astype(np.int64) + upper, count - 1))
            weight = weight * (at % 1 if upper else 1 - at % 1)
        result += weight * values[tuple(index)]
    return result
