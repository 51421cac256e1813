"""Terminals, and separate pores."""

import numpy as np

from gpu_pnp.backends.reference.cells import Arguments, Cells, Totals, flat
from gpu_pnp.backends.reference.transport import mobility_ratio


def reservoir(cells: Cells, k: Arguments) -> None:
    inside, boltzmann = flat(k.potential, k.cells), flat(k.boltzmann, k.cells)
    displacement = k.conductance * (k.applied - inside) + k.surface
    excess = k.face_excess + k.cell_excess_share * flat(k.excess, k.cells)
    rise = k.valence * (inside + k.depth * displacement) + excess - flat(k.energy, k.cells)
    mobility = k.scale * flat(k.diffusivity, k.cells) * k.aperture
    k.supply[...] = np.where(mobility > 0, mobility * mobility_ratio(k.mean, -rise) * k.level, 0)
    k.drain[...] = np.where(mobility > 0, mobility * mobility_ratio(k.mean, rise), 0)
    k.rises[...] = rise
    k.diagonal.reshape(-1)[k.cells] += k.drain * boltzmann
    k.rhs.reshape(-1)[k.cells] += k.supply


def inflow(cells: Cells, k: Arguments) -> Totals:
    out = k.drain.astype(np.float64) * flat(k.density, k.cells)
    k.net[...] = k.supply - out
    return cells.total(k.supply - out), cells.total(abs(k.supply) + out)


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
