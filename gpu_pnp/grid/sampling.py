"""Evaluates the case's fields on this rank's cells and faces, on the device."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_pnp.backends.base import Array, Box, FieldOrConstant, HostArray
from gpu_pnp.case.conversion import check_bound
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.formula import Library, host_function
from gpu_pnp.case.samplers import Points, Sampler
from gpu_pnp.grid.domain import Call, Domain

_CELLS_AT_ONCE = 2**19  # bounds the temporaries of a formula
_PIECES_ON_A_GPU = 32  # where each costs launches


@contextmanager
def evaluating(sampler: Sampler, when: str = "") -> Iterator[None]:
    """Names the key whose formula, file or callable fails."""
    try:
        with np.errstate(all="ignore"):
            yield
    except CaseError:
        raise
    except (ValueError, TypeError, ArithmeticError) as error:
        raise CaseError([(sampler.key, f"{error}{when}")]) from error


def _on_cells(sampler: Sampler, points: Points, time: float, refine: int) -> Any:
    """An array gives its value to every cell that refining has made of one of its own."""
    if sampler.shape is None or refine == 1:
        return sampler(points, time)
    first, stop = points.slab.start, points.slab.stop
    values = sampler(replace(points, slab=slice(first // refine, -(-stop // refine))), time)
    values = values.get() if hasattr(values, "get") else values
    for axis in range(values.ndim):
        values = values.repeat(refine, axis)
    return values[first % refine :][: stop - first]


def values_at(
    sampler: Sampler, domain: Domain, points: Sequence[Any], time: float = 0.0
) -> HostArray:
    """A formula or a callable on the host, at points given by coordinates that broadcast."""
    backend, at = domain.backend, dict(zip(domain.mesh.axes, points, strict=True))
    with evaluating(sampler):
        if sampler.on_device:
            given = {name: backend.upload(along) for name, along in at.items()}
            values = sampler(Points(given, slice(None), host_function), time)
            values = values.get() if hasattr(values, "get") else values
        else:
            values = sampler(Points(at, slice(None), host_function), time)
        return np.broadcast_to(values, np.broadcast_shapes(*map(np.shape, points)))


class Locations:
    """This rank's cell centres, or with `wall` = (axis, is high), its faces on that wall."""

    def __init__(self, domain: Domain, wall: tuple[int, bool] | None = None) -> None:
        self.domain, mesh = domain, domain.mesh
        places = [line.centres for line in mesh.lines]
        places[0] = places[0][domain.slab]
        if wall is not None:
            axis, high = wall
            edge = domain.slab.stop == mesh.cells[0] if high else domain.slab.start == 0
            count = int(axis > 0 or edge)
            places[axis] = np.full(count, mesh.origin[axis] + high * mesh.size[axis])
        self.shape = tuple(len(along) for along in places)
        self.box = domain.box if wall is None else Box.line(math.prod(self.shape))
        self._on_wall = wall is not None
        self._moved: tuple[Array, list[Array]] | None = None
        self._on_host = dict(zip(mesh.axes, np.ix_(*places), strict=True))
        self._coordinates = {name: domain.backend.upload(at) for name, at in self._on_host.items()}

    def move(self, cells: HostArray, points: HostArray) -> None:
        """From now on, formulas and callables are taken at these points in these cells."""
        upload = self.domain.backend.upload
        self._moved = (upload(cells), [upload(each) for each in points]) if cells.size else None

    def allocate(self) -> Array:
        return self.domain.backend.zeros(self.box.stored, self.domain.real)

    def view(self, array: Array) -> Array:
        return array.reshape(self.shape) if self._on_wall else self.domain.own(array)

    def _pieces(self, whole: bool) -> Iterator[tuple[slice, Points]]:
        cells = max(
            _CELLS_AT_ONCE, self.box.size // _PIECES_ON_A_GPU * (self.domain.backend.lanes > 0)
        )
        planes = self.shape[0] if whole else cells // max(math.prod(self.shape[1:]), 1)
        for start in range(0, self.shape[0] if self.box.size else 0, max(planes, 1)):
            part = slice(start, min(start + max(planes, 1), self.shape[0]))
            slab = slice(self.domain.slab.start + part.start, self.domain.slab.start + part.stop)
            device, host = ({**at, "x": at["x"][part]} for at in (self._coordinates, self._on_host))
            yield part, Points(device, slab, host_function, host)

    def sample(
        self, sampler: Sampler, time: float, out: Array, keep: FieldOrConstant = 1.0
    ) -> None:
        """Fill `out`, with zero wherever `keep` is zero, and check the values."""
        domain, target = self.domain, self.view(out)
        if sampler.uniform and isinstance(keep, float) and self._fill(sampler, time, out):
            return
        when = f" at t = {time:.6g}" if sampler.timed else ""
        domain.mesh.check_shape(sampler)
        with domain.communicator.together(), evaluating(sampler, when):
            is_done = self.box.size and self._fuse(sampler, time, self._coordinates, target)
            for part, points in () if is_done else self._pieces(whole=sampler.gridded):
                values = _on_cells(sampler, points, time, domain.mesh.refine)
                target[part] = self._on_device(values, target[part].shape)
            if self._moved is not None and sampler.variables - {"t"}:
                cells, places = self._moved
                at = dict(zip(domain.mesh.axes, places, strict=True))
                values = domain.backend.empty(cells.shape, domain.real)
                if not self._fuse(sampler, time, at, values):
                    values = sampler(Points(at, slice(None), host_function), time)
                out.reshape(-1)[cells] = self._on_device(values, cells.shape)
        if not isinstance(keep, float):
            domain.launch("keep_where", self.box, x=out, keep=keep)
        ((_, _, size, _, lowest),) = domain.measure_all([Call("statistics", {"x": out}, self.box)])
        try:
            if not math.isfinite(size):
                raise ValueError(f"is NaN or infinite in {domain.real} in some cells.")
            check_bound(min(-lowest, 1.0), sampler.bound)
        except ValueError as error:
            found = (
                f" It reaches {-lowest / sampler.factor:.3g}{when}." if size < math.inf else when
            )
            raise CaseError([(sampler.key, f"{error}{found}")]) from None
        if not self._on_wall:
            domain.exchange(out)

    def _fill(self, sampler: Sampler, time: float, out: Array) -> bool:
        """Takes a short way for one plain number. Returns False to leave any fault to `sample`."""
        if sampler.on_device or not sampler.timed or self.domain.distributed:
            return False
        with suppress(Exception), np.errstate(all="ignore"):
            if abs(value := sampler.uniform_value(time)) < 1e30:
                check_bound(min(value, 1.0), sampler.bound)
                out.fill(value)
                return True
        return False

    def _fuse(self, sampler: Sampler, time: float, at: dict[str, Array], out: Array) -> bool:
        def formula(coordinates: Mapping[str, Any], library: Library) -> Any:
            return sampler(Points(coordinates, slice(None), library), time)

        is_formula = not (sampler.gridded or sampler.on_device or sampler.uniform)
        return is_formula and self.domain.backend.fuse(formula, at, out)

    def _on_device(self, values: Any, shape: tuple[int, ...]) -> Any:
        if not hasattr(type(values), "__cuda_array_interface__"):
            values = np.asarray(values)
        if values.dtype.kind not in "biuf":
            raise ValueError(f"gave {values.dtype} values, not real numbers.")
        if values.ndim == 0:
            return float(values)
        fits = (n in (1, wanted) for n, wanted in zip(values.shape, shape, strict=True))
        if values.ndim != len(shape) or not all(fits):
            raise ValueError(f"gave shape {values.shape}, which does not fit the cells {shape}.")
        return self.domain.backend.upload(values)


class Sampled:
    """A field that is evaluated again only when it depends on a time that has changed."""

    def __init__(
        self,
        sampler: Sampler,
        where: Locations,
        keep: FieldOrConstant = 1.0,
        as_array: bool = False,
    ) -> None:
        self.sampler, self._where, self._keep = sampler, where, keep
        self._value: FieldOrConstant = sampler.constant
        if as_array or sampler.constant is None:
            self._value = where.allocate()
        self._time: float | None = None
        self.at(0.0)

    def at(self, time: float) -> FieldOrConstant:
        fresh = self._time == time or (self._time is not None and not self.sampler.timed)
        if not fresh and not isinstance(self._value, float):
            self._time = None
            self._where.sample(self.sampler, time, self._value, self._keep)
            self._time = time
        return self._value
