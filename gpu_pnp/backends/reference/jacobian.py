"""A species' flows, linearised."""

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.backends.reference.cells import Arguments, Cells, flat
from gpu_pnp.backends.reference.transport import face_diffusivity, mobility_ratio, mobility_slope


def face_response(cells: Cells, k: Arguments) -> None:
    for axis in range(3):
        mobility = k.scale[axis] * face_diffusivity(cells, k, axis)
        rise = np.where(mobility > 0, cells.high(k.energy, axis) - k.energy, 0)
        leaving = mobility * mobility_ratio(k.mean, rise) * k.density
        arriving = mobility * mobility_ratio(k.mean, -rise) * cells.high(k.density, axis)
        slope, rest = mobility_slope(k.mean, rise), mobility_slope(k.mean, -rise)
        flow = leaving - arriving
        weight = np.maximum(slope * leaving + rest * arriving, 1e-30 * abs(flow))
        cells.put(k.weights[axis], weight)
        cells.put(k.flows[axis], flow)
        cells.put(k.leans[axis], flow / np.where(weight > 0, weight, np.inf))
        cells.put(k.tilts[axis], np.where(slope <= rest, slope, -np.maximum(rest, 1e-37)))


def _subtract_losses(cells: Cells, k: Arguments, gained: Array, outflow: Array) -> None:
    cells.put(k.out, k.base - k.storage * gained - outflow)
    cells.put(
        k.current, k.current - k.carried * (outflow + (k.storage - k.shared_storage) * gained)
    )


def net_outflow(cells: Cells, k: Arguments) -> None:
    outflow = sum(k.flows[axis] - cells.low(k.flows[axis], axis) for axis in cells.axes)
    _subtract_losses(cells, k, k.amount, outflow)


def linear_outflow(cells: Cells, k: Arguments) -> None:
    outflow = 0.0
    for axis in cells.axes:
        change, crowding, potential = (
            cells.high(each, axis) - each for each in (k.change, k.crowding, k.potential)
        )
        nearest = np.where(k.tilts[axis] < 0, cells.high(k.change, axis), k.change)
        drift = k.leans[axis] * (nearest + k.tilts[axis] * change)
        flow = k.weights[axis] * (drift - (change + crowding + k.valence * potential))
        outflow += flow - cells.low(flow, axis)
    _subtract_losses(cells, k, k.amount * k.change, outflow)


def reservoir_response(cells: Cells, k: Arguments) -> None:
    k.leaving[...] = k.drain * flat(k.density, k.cells)
    rise = np.where(k.leaving + k.supply > 0, k.rises, 0)
    k.ties[...] = (
        mobility_slope(k.mean, rise) * k.leaving + mobility_slope(k.mean, -rise) * k.supply
    )


def linear_drain(cells: Cells, k: Arguments) -> None:
    fall = k.valence * k.grip * flat(k.potential, k.cells)
    outflow = k.leaving * flat(k.change, k.cells) + k.ties * (fall + flat(k.crowding, k.cells))
    k.out.reshape(-1)[k.cells] -= outflow
    k.current.reshape(-1)[k.cells] -= k.carried * outflow
