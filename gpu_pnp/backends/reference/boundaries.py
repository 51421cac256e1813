"""Terminals, and separate pores."""

import numpy as np

from gpu_pnp.backends.reference.cells import Arguments, Cells, Totals, flat
from gpu_pnp.backends.reference.transport import mobility_ratio, mobility_slope


def reservoir(cells: Cells, k: Arguments) -> Totals:
    potential, excess = flat(k.potential, k.cells), flat(k.excess, k.cells)
    displacement = k.conductance * (k.applied - potential) + k.surface
    inside = k.valence * potential + excess + flat(k.crowding, k.cells)
    outside = k.valence * (potential + k.depth * displacement) + k.face_excess
    mobility = float(k.step[0]) * k.scale * flat(k.diffusivity, k.cells) * k.aperture
    rise = np.where(mobility > 0, outside + k.cell_excess_share * excess - inside, 0)
    k.supply[...] = mobility * mobility_ratio(k.mean, -rise) * k.bath
    k.drain[...] = mobility * mobility_ratio(k.mean, rise)
    out = k.drain.astype(np.float64) * flat(k.density, k.cells)
    k.leaving[...], k.net[...] = out, k.supply - out
    k.flow_conductance[...] = (
        mobility_slope(k.mean, rise) * k.leaving + mobility_slope(k.mean, -rise) * k.supply
    )
    return cells.total(k.supply - out), cells.total(k.supply + out)


def terminal_totals(cells: Cells, k: Arguments) -> Totals:
    inside = flat(k.potential, k.cells).astype(np.float64)
    drop = k.applied - inside
    energy = k.surface * (inside + k.depth * k.surface / 2) - k.conductance * drop**2 / 2
    potential = k.held * k.applied + (1 - k.held) * (inside + k.depth * k.surface)
    charge = k.conductance * drop + k.surface
    return tuple(map(cells.total, (charge, energy, k.weight * potential.astype(float), k.weight)))


def run_sums(cells: Cells, k: Arguments) -> None:
    products = flat(k.x, k.order).astype(np.float64) * flat(k.y, k.order)
    k.pairs[:, 0] = np.add.reduceat(flat(k.plain, k.order), k.starts[:-1], dtype=np.float64)
    k.pairs[:, 1] = np.add.reduceat(products, k.starts[:-1])


def adjust_pores(cells: Cells, k: Arguments) -> None:
    cells.put(k.x, k.table[k.labels, 0] * k.x + k.table[k.labels, 1])
