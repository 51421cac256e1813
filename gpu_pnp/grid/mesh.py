"""Where the cells are, and how large."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.faults import CaseError, Faults
from gpu_pnp.case.formula import host_function
from gpu_pnp.case.model import Model
from gpu_pnp.case.samplers import Points, Sampler
from gpu_pnp.grid.spacing import Line, lay_out

_JUST_INSIDE = 1e-9  # of a cell, so that a cross-section may jump at a face


def padded(values: Sequence[Any], filler: Any) -> tuple[Any, ...]:
    """Per-axis values for the three axes of a box."""
    return (filler,) * (3 - len(values)) + tuple(values)


@dataclass(frozen=True, eq=False)
class Mesh:
    """A cell-centred tensor grid, with dV = metric dx dy dz.

    The metric is 1, 2 pi r or a cross-section. Equations are written for the contents of a cell, in
    units of `unit_volume`; on a uniform mesh that is the volume of every cell.
    """

    lines: tuple[Line, ...]
    periodic: tuple[bool, ...]
    axes: str
    cross_section: Sampler | None = None
    refine: int = 1

    @staticmethod
    def of(model: Model) -> "Mesh":
        grid, lines, faults = model.grid, [], Faults()
        for name, axis in zip(grid.axes, grid.along, strict=True):
            with faults.under(f"grid.{name}"):
                lines.append(lay_out(axis, grid.refine))
        faults.raise_if_any()
        return Mesh(tuple(lines), model.periodic, grid.axes, grid.cross_section, grid.refine)

    @cached_property
    def cells(self) -> tuple[int, ...]:
        return tuple(line.cells for line in self.lines)

    @property
    def size(self) -> tuple[float, ...]:
        return tuple(line.size for line in self.lines)

    @property
    def origin(self) -> tuple[float, ...]:
        return tuple(line.origin for line in self.lines)

    @cached_property
    def is_uniform(self) -> bool:
        """Whether all cells are the same box."""
        return self._curved_axis is None and all(line.width for line in self.lines)

    @property
    def narrowest(self) -> float:
        return min(line.narrowest for line in self.lines)

    def check_shape(self, sampler: Sampler) -> None:
        cells = tuple(count // self.refine for count in self.cells)
        if sampler.shape not in (None, cells):
            raise CaseError(
                [(sampler.key, f"has shape {sampler.shape}, but the grid has {cells}.")]
            )

    # ---- True sizes

    @property
    def _curved_axis(self) -> int | None:
        return 1 if self.axes == "xr" else 0 if self.cross_section else None

    def metric(self, points: Sequence[Any] | HostArray) -> Any:
        """At points given by their coordinates along each axis."""
        return 1.0 if self._curved_axis is None else self._metric(points[self._curved_axis])

    def _metric(self, along: HostArray) -> HostArray:
        if (area := self.cross_section) is None:
            return math.tau * along
        self.check_shape(area)
        at = {"x": np.ravel(along)}
        try:
            with np.errstate(all="ignore"):
                values = area(Points(at, slice(None), host_function, at), 0.0)
            values = np.asarray(values.get() if hasattr(values, "get") else values, float)
            if area.shape is not None:
                faces = self.lines[0].faces[:: self.refine]
                values = values[np.searchsorted(faces[1:-1], at["x"])]
            values = np.broadcast_to(values, at["x"].shape)
        except (ValueError, TypeError, ArithmeticError) as error:
            raise CaseError([(area.key, str(error))]) from error
        if (bad := ~(np.isfinite(values) & (values >= 0))).any():
            raise CaseError([(area.key, f"is negative or not finite at x = {at['x'][bad][0]:g}.")])
        return values.reshape(np.shape(along))

    @cached_property
    def measures(self) -> tuple[HostArray, ...]:
        """Per axis and cell. A cell's volume is the product over the axes."""
        found = [line.widths for line in self.lines]
        if (axis := self._curved_axis) is not None:
            line, (nodes, weights) = self.lines[axis], np.polynomial.legendre.leggauss(3)
            points = line.centres + np.outer(nodes, line.widths) / 2
            found[axis] = line.widths * (weights @ self._metric(points)) / 2
            if self.cross_section and not (found[axis] > 0).all():
                where = line.centres[found[axis].argmin()]
                problem = f"is zero over the cell at x = {where:g}. Close it with a [[solid]]."
                raise CaseError([(self.cross_section.key, problem)])
        return tuple(found)

    @cached_property
    def face_metrics(self) -> tuple[HostArray, ...]:
        """Per axis, on its n + 1 faces. A face's area is this times the other axes' measures."""
        found = [np.ones(line.cells + 1) for line in self.lines]
        if self.cross_section is not None:
            faces, widths = self.lines[0].faces, self.lines[0].widths
            low = self._metric(faces[:-1] + _JUST_INSIDE * widths)
            high = self._metric(faces[1:] - _JUST_INSIDE * widths)
            with np.errstate(divide="ignore"):
                in_series = (widths[:-1] + widths[1:]) / (
                    widths[:-1] / high[:-1] + widths[1:] / low[1:]
                )
            ends = np.array([low[0], high[-1]])
            # A cross-section that closes to a point leaves no wall there.
            ends[ends < 1e-7 * (self.measures[0] / widths)[[0, -1]]] = 0
            found[0] = np.concatenate([ends[:1], in_series, ends[1:]])
        elif self._curved_axis is not None:
            found[1] = self._metric(self.lines[1].faces)
        return tuple(found)

    def conductance(self, axis: int) -> float:
        """Of the empty box along an axis, at unit conductivity."""
        line, metrics = self.lines[axis], self.face_metrics[axis]
        area = math.prod(each.sum() for n, each in enumerate(self.measures) if n != axis)
        with np.errstate(divide="ignore"):
            return float(area / (line.widths / 2 @ (1 / metrics[:-1] + 1 / metrics[1:])))

    # ---- The units that the equations are written in

    @cached_property
    def unit_widths(self) -> tuple[float, ...]:
        """Midway in ratio between the extremes, which leaves float32 the most room."""
        return tuple(line.width or math.sqrt(line.narrowest * line.widest) for line in self.lines)

    @cached_property
    def unit_measures(self) -> tuple[float, ...]:
        found = list(self.unit_widths)
        if (axis := self._curved_axis) is not None:
            found[axis] = math.sqrt(self.measures[axis].min() * self.measures[axis].max())
        return tuple(found)

    @cached_property
    def unit_volume(self) -> float:
        return math.prod(self.unit_measures)

    def integral(self, total: Any) -> Any:
        """The true amount, from a sum of cells' contents."""
        return self.unit_volume * total

    @property
    def couplings(self) -> tuple[float, ...]:
        """Per axis of a box: area / (distance volume) for a face between two unit cells."""
        return padded([h**-2 for h in self.unit_widths], 0.0)

    @property
    def inverse_distances(self) -> tuple[float, ...]:
        return padded([1 / h for h in self.unit_widths], 0.0)

    @property
    def stiffest(self) -> float:
        """The sum of 1 / width^2 in the smallest cell."""
        return sum(line.narrowest**-2 for line in self.lines)
