"""Volumes and areas of this rank's cells, in the mesh's unit volume: as fields, and for lists."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, HostArray
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.mesh import padded


class Measures:
    """The empty box, before any solid. On a uniform mesh every field here is the constant 1.

    Cells in lists go by their flat position in a field, which may be in a ghost plane.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain, self.mesh = domain, domain.mesh
        self.shape = domain.box.stored[domain.x_axis :]  # of a field, with the grid's own axes
        self.axes = range(len(self.shape))

    @cached_property
    def indices(self) -> list[HostArray]:
        """Per axis, the place in the whole grid of each stored cell."""
        found = [np.arange(count) for count in self.shape]
        found[0] = (
            found[0] + self._domain.slab.start - self._domain.distributed
        ) % self.mesh.cells[0]
        return found

    @cached_property
    def _relative(self) -> list[HostArray]:
        return [
            m / unit for m, unit in zip(self.mesh.measures, self.mesh.unit_measures, strict=True)
        ]

    def spread(self, tables: Sequence[HostArray]) -> tuple[HostArray, ...]:
        """A table for each axis of the whole grid, shaped to broadcast over the stored cells."""
        return np.ix_(*(table[at] for table, at in zip(tables, self.indices, strict=True)))

    def _product(self, tables: Sequence[HostArray], out: Array = None) -> FieldOrConstant:
        domain = self._domain
        out = domain.field() if out is None else out
        out.fill(1)
        for table in self.spread(tables):
            out *= domain.backend.upload(table.astype(domain.real))
        return out

    # ---- Fields

    def new_volumes(self) -> Array:
        """A field of its own, for the caller to change."""
        return self._product(self._relative, self._domain.field())

    def ramp(self, axis: int, out: Array) -> None:
        """From 1 at the low end of an axis to 0 at the high end."""
        tables = [np.ones(line.cells) for line in self.mesh.lines]
        line = self.mesh.lines[axis]
        tables[axis] = 1 - (line.centres - line.origin) / line.size
        self._product(tables, out)

    @cached_property
    def volumes(self) -> FieldOrConstant:
        return 1.0 if self.mesh.is_uniform else self.new_volumes()

    @cached_property
    def inverse_volumes(self) -> FieldOrConstant:
        return 1.0 if self.mesh.is_uniform else self._product([1 / each for each in self._relative])

    @cached_property
    def total_volume(self) -> float:
        if self.mesh.is_uniform:
            return self._domain.total_cells
        return self._domain.statistics(self.volumes).total

    def _face_tables(self, axis: int) -> list[HostArray]:
        mesh, tables = self.mesh, list(self._relative)
        unit = mesh.unit_widths[axis] ** 2 / mesh.unit_measures[axis]
        tables[axis] = unit * mesh.face_metrics[axis][1:] / mesh.lines[axis].distances
        return tables

    def face_factors(self, out: Sequence[Array]) -> tuple[FieldOrConstant, ...]:
        """Per axis of a box, the area / distance of each upper face over that of a unit cell."""
        fields = out[-len(self.axes) :]
        return padded([self._product(self._face_tables(a), fields[a]) for a in self.axes], 1.0)

    def inverse_stiffness(self) -> FieldOrConstant:
        """Turns a residual of Poisson's equation into something like an error in psi."""
        if self.mesh.is_uniform:
            return 1.0
        domain, mesh = self._domain, self.mesh
        out, units = domain.field(), sum(mesh.couplings)
        for table in self.spread([line.widths**-2 / units for line in mesh.lines]):
            out += domain.backend.upload(table.astype(domain.real))
        out[...] = self.inverse_volumes / out
        return out

    @cached_property
    def width_arguments(self) -> dict[str, Any]:
        """For a kernel: the cells' widths, and whether each has a neighbour below."""
        mesh, tables = self.mesh, self._domain.axis_tables
        below = [
            (np.arange(n) > 0) | wraps for n, wraps in zip(mesh.cells, mesh.periodic, strict=True)
        ]
        unit = max(line.widest for line in mesh.lines)
        widths = [line.widths / unit for line in mesh.lines]
        return {"widths": tables(widths), "unit": unit, "linked_below": tables(below)}

    def remove_net(self, contents: Array, net: float | None = None) -> None:
        """Take a uniform density out of the cells' contents, so that they add up to zero."""
        net = self._domain.statistics(contents).total if net is None else net
        self._domain.combine(contents, (1.0, contents), (-net / self.total_volume, self.volumes))

    def remove_mean(self, field: Array) -> None:
        domain = self._domain
        if self.mesh.is_uniform:
            total = domain.statistics(field).total
        else:
            (total,) = domain.measure("dot", x=field, y=self.volumes)
        domain.combine(field, (1.0, field), (-total / self.total_volume, 1.0))

    def plane_means(self, values: HostArray, axis: int) -> HostArray:
        """The mean by area of host values over each plane across an axis, for the whole grid."""
        domain = self._domain
        values = domain.own(values.reshape(domain.box.stored))
        for other in reversed(self.axes):
            if other != axis:
                weights = self.mesh.measures[other] / self.mesh.measures[other].sum()
                values = np.tensordot(
                    values, weights[domain.slab] if other == 0 else weights, (other, 0)
                )
        parts = domain.communicator.gather(values)
        return np.concatenate(parts) if axis == 0 else np.sum(parts, axis=0)

    def per_face_area(self, flows: Array, axis: int) -> None:
        """From flows times the unit width, on this rank's n + 1 faces along an axis, to fluxes."""
        if self.mesh.is_uniform:
            return
        domain, mesh, tables = self._domain, self.mesh, list(self._relative)
        tables[axis] = mesh.face_metrics[axis] * mesh.unit_widths[axis] / mesh.unit_measures[axis]
        tables[0] = tables[0][domain.slab.start : domain.slab.stop + (axis == 0)]
        for table in np.ix_(*tables):
            flows *= domain.backend.upload(
                (1 / np.where(table > 0, table, np.inf)).astype(domain.real)
            )

    # ---- Lists of cells

    def look_up(self, tables: Sequence[HostArray], cells: HostArray) -> HostArray:
        """(axis, cell) values from a table for each axis of the whole grid."""
        stored = np.unravel_index(cells, self.shape)
        return np.array([t[at[i]] for t, at, i in zip(tables, self.indices, stored, strict=True)])

    def centres(self, cells: HostArray) -> HostArray:
        return self.look_up([line.centres for line in self.mesh.lines], cells)

    def corners(self, cells: HostArray) -> HostArray:
        return self.look_up([line.faces for line in self.mesh.lines], cells)

    def widths(self, cells: HostArray) -> HostArray:
        return self.look_up([line.widths for line in self.mesh.lines], cells)

    def distances(self, cells: HostArray, neighbours: HostArray) -> HostArray:
        return (self.widths(cells) + self.widths(neighbours)) / 2  # type: ignore[no-any-return]

    def widths_along(self, cells: HostArray, normal: HostArray) -> HostArray:
        return np.linalg.norm(normal * self.widths(cells), axis=0)  # type: ignore[no-any-return]

    def volume(self, cells: HostArray) -> HostArray:
        return self.look_up(self._relative, cells).prod(axis=0)  # type: ignore[no-any-return]

    def area(self, cells: HostArray, axis: int, high: bool) -> HostArray:
        tables = list(self._relative)
        tables[axis] = self.mesh.face_metrics[axis][int(high) :] / self.mesh.unit_measures[axis]
        return self.look_up(tables, cells).prod(axis=0)  # type: ignore[no-any-return]

    def face_centres(self, cells: HostArray, axis: int, high: bool) -> HostArray:
        tables = [line.centres for line in self.mesh.lines]
        tables[axis] = self.mesh.lines[axis].faces[int(high) :]
        return self.look_up(tables, cells)

    def is_own(self, cells: HostArray) -> HostArray:
        plane, ghosts = cells // math.prod(self.shape[1:]), int(self._domain.distributed)
        return (plane >= ghosts) & (plane < self.shape[0] - ghosts)

    def links(self, axis: int, chosen: Any) -> tuple[HostArray, HostArray]:
        """The two cells of each chosen upper face that leads somewhere and bounds an own cell."""
        count = self.mesh.cells[axis]
        leads = (self.indices[axis] < count - 1) | (self.mesh.periodic[axis] and count > 1)
        tables = [np.ones(n, bool) for n in self.shape]
        tables[axis] = leads
        if self._domain.distributed:
            tables[0][[-1] if axis == 0 else [0, -1]] = False
        for other, table in enumerate(tables):
            chosen = chosen & table.reshape([-1 if a == other else 1 for a in self.axes])
        low = np.nonzero(chosen)
        high = [(at + (other == axis)) % self.shape[other] for other, at in enumerate(low)]
        return np.ravel_multi_index(low, self.shape), np.ravel_multi_index(high, self.shape)
