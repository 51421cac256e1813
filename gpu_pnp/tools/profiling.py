"""Times every launch and transform of a backend, and counts the bytes that each must move."""

import copy
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, Backend, Box, FourierPlan, Launch, Shape, in_turn
from gpu_pnp.backends.sources import signatures

_WRITTEN = ("Out", "InOut", "FacesOut", "SingleFaces", "TableOut")
_NOT_READ = ("Out", "FacesOut", "SingleFaces", "TableOut", "Scalars", "ScalarsIn")
# Where the type does not say; a SinglePrecision field is otherwise only read.
_USES = {
    ("spectral_load", "work"): "Out",
    ("spectral_finish", "work"): "InOut",
    **{("split_start", name): "Out" for name in ("u", "work", "potential")},
    **{("split_restart", name): "Out" for name in ("u", "work")},
    **{("split_update", name): "InOut" for name in ("u", "work")},
    ("defect", "inverse"): "Scalars",  # as good as unread, like the next
    ("linear_outflow", "fluid"): "Scalars",
    ("gmres_project", "vector"): "InOut",
    ("gmres_keep", "vector"): "InOut",
    ("gmres_keep", "copy"): "Out",
    ("gmres_pack", "part"): "Out",
    ("line_solve", "values"): "InOut",
    ("ring_solve", "values"): "InOut",
}
_THERE_AND_BACK = ("line_solve", "solve_segments")
_PHASES = {
    "krylov": "CG",
    "splitting": "splitting",
    "spectral": "transforms",
    "lines": "transforms",
    "boundaries": "transport",
}


@dataclass
class Cost:
    launches: int = 0
    seconds: float = 0.0
    bytes: int = 0

    @property
    def bandwidth(self) -> float:
        return self.bytes / max(self.seconds, 1e-12)


def bytes_moved(kernel: str, box: Box, arguments: Mapping[str, Any]) -> int:
    """Each array once if read and once if written, as the STREAM benchmark counts."""
    read, written = {}, {}
    for name, kind in signatures()[kernel].members.items():
        given = arguments[name]
        for array in given if isinstance(given, tuple | list) else [given]:
            if getattr(array, "ndim", 0):
                # A launch over a list of faces touches only a few cells of a field.
                touched = 8 * box.size * arguments.get("length", 1) * arguments.get("columns", 1)
                size = array.dtype.itemsize * min(array.size, touched)
                use = _USES.get((kernel, name), kind)
                if use not in _NOT_READ:
                    read[id(array)] = size
                if use in _WRITTEN:
                    written[id(array)] = size
    return (sum(read.values()) + sum(written.values())) * (2 if kernel in _THERE_AND_BACK else 1)


def phase_of(name: str) -> str:
    module = signatures()[name].module if name in signatures() else "spectral"
    return _PHASES.get(module, module)


class Profile:
    """`backend` is a copy of the given one that reports here. It runs one launch at a time."""

    def __init__(self, original: Backend) -> None:
        self._original = original
        self.costs: dict[str, Cost] = defaultdict(Cost)
        self.allocated = 0
        self.downloads = 0
        watched: Any = copy.copy(original)
        watched.bind, watched.empty, watched.poll_interval = self._bind, self._empty, 1
        watched.sequence = lambda launches, gate=None: in_turn(launches)
        watched.plan_fourier, watched.wall_transform = self._plan_fourier, self._wall_transform
        watched.download = self._download
        self.backend: Backend = watched

    def reset(self) -> None:
        self.costs.clear()
        self.downloads = 0

    def _timed(self, name: str, size: int, launch: Launch) -> None:
        cost = self.costs[name]
        cost.seconds += self._original.seconds(launch)
        cost.launches += 1
        cost.bytes += size

    def _bind(
        self, kernel: str, box: Box, real: Any, totals: Array, arguments: Mapping[str, Any]
    ) -> Launch:
        launch = self._original.bind(kernel, box, real, totals, arguments)
        return partial(self._timed, kernel, bytes_moved(kernel, box, arguments), launch)

    def _empty(self, shape: Shape, dtype: Any) -> Array:
        self.allocated += math.prod(shape) * np.dtype(dtype).itemsize
        return self._original.empty(shape, dtype)

    def _download(self, array: Array) -> Array:
        self.downloads += 1
        return self._original.download(array)

    def _plan_fourier(self, values: Array, axes: Sequence[int]) -> FourierPlan:
        plan: Any = type(self._original).plan_fourier(self.backend, values, axes)
        name, size = f"FFT, {values.dtype}", 2 * len(axes) * values.nbytes
        plan.forward = partial(self._timed, name, size, plan.forward)
        plan.inverse = partial(self._timed, name, size, plan.inverse)
        return plan  # type: ignore[no-any-return]

    def _wall_transform(self, values: Array, axis: int, kind: Any) -> None:
        launch = partial(self._original.wall_transform, values, axis, kind)
        self._timed(f"DCT or DST, {values.dtype}", 2 * values.nbytes, launch)
