"""A guess for a state, from the same problem on another mesh."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.readers.resampling import resample
from gpu_pnp.equations.state import State
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.mesh import Mesh

_CELLS_AT_ONCE = 2**20


def seed(
    state: State, domain: Domain, earlier: Mesh, read: Callable[[int, slice], HostArray]
) -> None:
    """`read` gives planes of the earlier state's fields. A rank reads only those near its own."""
    faces = [line.faces for line in earlier.lines]
    known, centres = ([line.centres for line in mesh.lines] for mesh in (earlier, domain.mesh))
    planes = max(_CELLS_AT_ONCE // math.prod(domain.cells[1:]), 1)
    with domain.communicator.together():
        for number, field in enumerate(state.fields):
            for first in range(0, domain.shape[0], planes):
                part = slice(first, first + planes)
                places = np.ix_(centres[0][domain.slab][part], *centres[1:])
                values = resample(partial(read, number), faces, known, places)
                domain.own(field)[part] = domain.backend.upload(values)
