"""Means of a formula over a smooth solid's part of each cell."""

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.samplers import Sampler
from gpu_pnp.grid.cut_cells import doubtful_cells
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.regions import Coordinates, bounds
from gpu_pnp.grid.sampling import values_at

_SAMPLES = 377
# Steps of a lattice that is even along each axis by itself, as well as over the cell.
_STRIDES = {1: [1], 2: [1, 233], 3: [1, 50, 238]}
_CELLS_AT_ONCE = 512


def solid_means(geometry: Geometry, material: int, sampler: Sampler) -> tuple[HostArray, HostArray]:
    """This rank's cells where a value at one point will not do, and the mean in each.

    They are the cells that the solid fills only in part, and those in which the formula jumps.
    """
    materials, measures, domain = geometry.materials, geometry.measures, geometry.domain

    def may_jump(low: Coordinates, high: Coordinates) -> HostArray:
        found = bounds(sampler, domain.mesh.axes, low, high)
        return np.asarray(found is not None and found.jumps)

    jumping = doubtful_cells(measures, may_jump)
    cells = np.union1d(
        materials.part(material).cells, jumping[materials.share(material, jumping) > 0]
    )
    cells = cells[measures.is_own(cells)]
    offsets = (
        np.outer(_STRIDES[len(measures.shape)], np.arange(_SAMPLES)) % _SAMPLES + 0.5
    ) / _SAMPLES
    means = np.full(cells.size, np.nan)
    for first in range(0, cells.size, _CELLS_AT_ONCE):
        batch = cells[first : first + _CELLS_AT_ONCE]
        points = (
            measures.corners(batch)[:, None] + measures.widths(batch)[:, None] * offsets[..., None]
        )
        weights = (materials.at(points, batch) == material) * domain.mesh.metric(points)
        values = np.where(weights > 0, values_at(sampler, domain, list(points)), 0)
        with np.errstate(invalid="ignore"):
            means[first : first + batch.size] = (weights * values).sum(axis=0) / weights.sum(axis=0)
    return cells[np.isfinite(means)], means[np.isfinite(means)]
