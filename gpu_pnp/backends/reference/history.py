"""Polynomials through the earlier states of a multistep scheme."""

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.backends.reference.cells import Arguments, Cells, Totals


def _changes(k: Arguments) -> Array:
    """Returns each row of weights' sum over the earlier states, less the present one."""
    earlier = k.history.astype(np.float64) - k.now
    return np.tensordot(k.weights.reshape(-1, k.count), earlier, 1)


def blend_history(cells: Cells, k: Arguments) -> Totals:
    value = k.now + _changes(k)[0]
    kept = np.maximum(value, np.float64(k.least) * k.now) if k.is_density else value
    cells.put(k.out, kept)
    return cells.total(k.fluid * value), cells.total(k.fluid * kept)


def history_error(cells: Cells, k: Arguments) -> Totals:
    found = k.end.astype(np.float64)
    typical, most = k.allowance
    scale = np.float64(1) * k.fluid * k.inverse_volume / np.minimum(abs(found) + typical, most)
    return tuple(cells.peak(scale * abs(found - k.now - each)) for each in _changes(k))
