"""A species' flows, linearised."""

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.backends.reference.cells import Arguments, Cells, Totals, flat
from gpu_pnp.backends.reference.transport import (
    face_diffusivity,
    face_fade,
    face_tilt,
    mobility_ratio,
    mobility_slope,
    tilted_ratio,
)


def face_response(cells: Cells, k: Arguments, is_tilted: bool = False) -> None:
    for axis in range(3):
        mobility = float(k.step[0]) * k.scale[axis] * face_diffusivity(cells, k, axis)
        rise = np.where(mobility > 0, cells.high(k.energy, axis) - k.energy, 0)
        if is_tilted:
            tilt = face_tilt(cells, k, axis, mobility > 0)
            forth, back = tilted_ratio(k.mean, rise, tilt), tilted_ratio(k.mean, -rise, -tilt)
            rise = rise + tilt
        else:
            forth, back = mobility_ratio(k.mean, rise), mobility_ratio(k.mean, -rise)
        leaving = mobility * forth * k.density
        arriving = mobility * back * cells.high(k.density, axis)
        slope, rest = mobility_slope(k.mean, rise), mobility_slope(k.mean, -rise)
        flow = leaving - arriving
        weight = np.maximum(slope * leaving + rest * arriving, 1e-30 * abs(flow))
        drift = flow / np.where(weight > 0, weight, np.inf)
        cells.put(k.weights[axis], weight)
        cells.put(k.flows[axis], flow)
        cells.put(k.drifts[axis], drift)
        cells.put(k.upwinding[axis], np.where(slope <= rest, slope, -np.maximum(rest, 1e-37)))
        if is_tilted:
            by_tilt = mobility_slope(k.mean, tilt) - slope
            cells.put(k.tilts[axis], drift * by_tilt * face_fade(cells, k, axis))


def tilted_face_response(cells: Cells, k: Arguments) -> None:
    face_response(cells, k, is_tilted=True)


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
        nearest = np.where(k.upwinding[axis] < 0, cells.high(k.change, axis), k.change)
        drift = k.drifts[axis] * (nearest + k.upwinding[axis] * change)
        flow = k.weights[axis] * (drift - (change + crowding + k.valence * potential))
        outflow += flow - cells.low(flow, axis)
    _subtract_losses(cells, k, k.amount * k.change, outflow)


def tilted_outflow(cells: Cells, k: Arguments) -> None:
    outflow = 0.0
    for axis in cells.axes:
        flow = k.weights[axis] * k.tilts[axis] * (cells.high(k.change, axis) - k.change)
        outflow += flow - cells.low(flow, axis)
    cells.put(k.out, k.out - outflow)
    cells.put(k.current, k.current - k.carried * outflow)


def linear_drain(cells: Cells, k: Arguments) -> Totals:
    fall = k.valence * k.robin_weight * (flat(k.potential, k.cells) - k.rise)
    fall += flat(k.crowding, k.cells)
    outflow = k.leaving * flat(k.change, k.cells) + k.conductance * fall
    k.out.reshape(-1)[k.cells] -= outflow
    k.current.reshape(-1)[k.cells] -= k.carried * outflow
    return (-cells.total(outflow),)
