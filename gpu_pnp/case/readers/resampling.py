"""Values of one grid at the points of another."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Planes = Callable[[slice], NDArray[Any]]  # the cells whose first index is in a slice


def resample(
    read: Planes,
    faces: Sequence[Floats],
    places: Sequence[Floats],
    known: Planes | None = None,
    nearest: bool = False,
) -> Floats:
    """Linear between cell centres, and level beyond the last. Only the planes needed are read.

    `places` broadcast against each other. Cells that are not `known`, such as solids for a
    concentration, take the value of the nearest one that is.
    """
    positions = []
    for along, at in zip(faces, places, strict=True):
        if nearest:
            positions.append(np.clip(np.searchsorted(along, at) - 1.0, 0, len(along) - 2))
        else:
            positions.append(np.interp(at, (along[1:] + along[:-1]) / 2, np.arange(len(along) - 1)))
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
