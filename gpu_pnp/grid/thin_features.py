"""What a formula holds between the cells' centres, where the grid never looks."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.intervals import Interval
from gpu_pnp.case.samplers import Sampler
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.lattice import inset
from gpu_pnp.grid.regions import bounds
from gpu_pnp.grid.sampling import values_at

_MOST_BLOCKS = 2**19
_MOST_BOXES = 512  # that are split further
_SPLITS = 24


def _search(
    sampler: Sampler,
    domain: Domain,
    corners: HostArray,
    widths: HostArray,
    level: float,
    may_hold: Callable[[Interval], HostArray],
) -> str | None:
    """A place within some boxes where the value is not `level`. The arrays are (axis, box)."""
    axes = domain.mesh.axes
    halves = np.array(list(itertools.product((0.0, 0.5), repeat=len(axes)))).T[:, :, None]
    corners, widths = inset(corners, widths)
    for _ in range(_SPLITS):
        if not corners.size or (found := bounds(sampler, axes, corners, corners + widths)) is None:
            return None
        kept = np.flatnonzero(np.broadcast_to(may_hold(found), corners.shape[1:]))
        kept = kept[:: max(kept.size // _MOST_BOXES, 1)]
        corners, widths = corners[:, kept], widths[:, kept]
        middles = corners + widths / 2
        if (hits := abs(values_at(sampler, domain, list(middles)) - level) > 0).any():
            point = zip(axes, middles[:, hits.argmax()], strict=True)
            return ", ".join(f"{axis} = {at:.4g}" for axis, at in point)
        corners = (corners[:, None] + halves * widths[:, None]).reshape(len(axes), -1)
        widths = np.tile(widths / 2, halves.shape[1])
    return None


def unseen_body(region: Sampler, domain: Domain, held: HostArray) -> str | None:
    """A place in the region that has no marked cell near it. `held` marks the stored cells."""
    from scipy import ndimage

    if region.gridded or region.uniform:
        return None
    marks = domain.own(held.reshape(domain.box.stored)).copy()
    if domain.distributed:
        marks[0] |= held[0]
        marks[-1] |= held[-1]
    step = math.ceil((domain.total_cells / _MOST_BLOCKS) ** (1 / marks.ndim))
    faces = [line.faces for line in domain.mesh.lines]
    faces[0] = faces[0][domain.slab.start : domain.slab.stop + 1]
    for axis, count in enumerate(marks.shape):
        starts = np.arange(0, count, step)
        marks = np.logical_or.reduceat(marks, starts, axis)
        faces[axis] = faces[axis][np.append(starts, count)]
    modes = ["wrap" if wraps else "nearest" for wraps in domain.mesh.periodic]
    # The tip of an ordinary corner can lie two cells from the last that it marks.
    far = np.nonzero(~ndimage.maximum_filter(marks, 5 if step == 1 else 3, mode=modes))
    corners = np.array([along[index] for along, index in zip(faces, far, strict=True)])
    widths = np.array([np.diff(along)[index] for along, index in zip(faces, far, strict=True)])
    with domain.communicator.together():
        place = _search(region, domain, corners, widths, 0.0, lambda found: found.possibly)
    return next(filter(None, domain.communicator.gather(place)), None)


def _values_at_centres(field: Sampler, domain: Domain) -> Iterator[HostArray]:
    """A thin sample first, which mostly shows at once that they differ."""
    mesh = domain.mesh
    centres = [
        line.centres[: None if axis in field.variables else 1]
        for axis, line in zip(mesh.axes, mesh.lines, strict=True)
    ]
    yield values_at(field, domain, np.ix_(*(at[:: max(len(at) // 16, 1)] for at in centres)))
    planes = max(_MOST_BLOCKS // math.prod(map(len, centres[1:])), 1)
    for first in range(0, len(centres[0]), planes):
        yield values_at(field, domain, np.ix_(centres[0][first : first + planes], *centres[1:]))


def unseen_layer(field: Sampler, domain: Domain) -> str | None:
    """Where a field that is the same at every centre jumps to another value."""
    if field.gridded or field.uniform or field.timed:
        return None
    level = None
    for values in _values_at_centres(field, domain):
        level = float(values.flat[0]) if level is None else level
        if (values != level).any():
            return None
    corner, size = (
        np.array(each, float)[:, None] for each in (domain.mesh.origin, domain.mesh.size)
    )
    return _search(field, domain, corner, size, level or 0.0, lambda found: found.jumps)
