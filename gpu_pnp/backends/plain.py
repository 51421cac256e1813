"""The `numpy` backend: every kernel as plain array code."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, Box, Launch
from gpu_pnp.backends.host import HostBackend
from gpu_pnp.backends.reference import find_kernel
from gpu_pnp.backends.reference.cells import Cells


class NumpyBackend(HostBackend):
    """The reference that the compiled backends are held to."""

    name = "numpy"

    def bind(
        self,
        kernel: str,
        box: Box,
        real: np.dtype[Any],
        totals: Array | None,
        arguments: Mapping[str, Any],
    ) -> Launch:
        function, cells = find_kernel(kernel), Cells(box, real)
        # NumPy's own float type would promote float32 fields.
        given = SimpleNamespace(
            **{name: float(v) if isinstance(v, float) else v for name, v in arguments.items()}
        )

        def launch() -> None:
            # As in the compiled kernels, a bad value travels on and is caught in the totals.
            with np.errstate(all="ignore"):
                values = function(cells, given)
            if values is not None and totals is not None:
                totals[: len(values)] = values

        return launch
