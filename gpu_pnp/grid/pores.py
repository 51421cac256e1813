"""Connected regions of fluid. Each keeps its own mass."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gpu_pnp.backends.base import Array, Box, FieldOrConstant, HostArray
from gpu_pnp.grid.clipping import side_of
from gpu_pnp.grid.domain import Call
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.replays import Replays

_RUN_CELLS = 512


def _split_labels(wet: HostArray, shut: list[HostArray]) -> tuple[HostArray, int, list[HostArray]]:
    """Labels, their number, and pairs of them that are joined. `shut` masks upper faces.

    Each cell beside a shut face has a label of its own, joined through its open faces only.
    """
    from scipy import ndimage

    alone = np.zeros(wet.shape, bool)
    for axis, faces in enumerate(shut):
        alone |= wet & (faces | np.roll(faces, 1, axis))
    labels, found = ndimage.label(wet & ~alone, output=np.int64)
    labels[alone] = found + 1 + np.arange(alone.sum())
    pairs = []
    for axis, faces in enumerate(shut):
        low, high = (partial(side_of, axis=axis, high=side) for side in (False, True))
        joined = (low(alone) | high(alone)) & low(wet) & high(wet) & ~low(faces)
        pairs.append(np.stack([low(labels)[joined], high(labels)[joined]]))
    return labels, int(found + alone.sum()), pairs


def _label(geometry: Geometry) -> tuple[HostArray, int]:
    """Labels from 1 for this rank's cells (0 in solids), the same on every rank."""
    from scipy import sparse

    domain, shut = geometry.domain, []
    backend, ranks = domain.backend, domain.communicator
    for cells in geometry.shut:
        faces = np.zeros(domain.box.stored, bool)
        faces.reshape(-1)[cells] = True
        shut.append(domain.own(faces))
    labels, found, pairs = _split_labels(backend.download(domain.own(geometry.fluid) > 0), shut)
    counts = ranks.gather(int(found))
    labels[labels > 0] += sum(counts[: ranks.rank])

    seams = [each + sum(counts[: ranks.rank]) for each in pairs]
    for axis, periodic in enumerate(domain.periodic):
        last, beyond = labels.take([-1], axis), labels.take([0], axis)
        if axis == 0 and domain.distributed:
            planes = [backend.upload(plane) for plane in (beyond, last, 0 * last, 0 * last)]
            ranks.exchange(backend, (planes[0], planes[1]), (planes[2], planes[3]))
            beyond, periodic = backend.download(planes[3]), periodic or ranks.rank < ranks.size - 1
        joined = (last > 0) & (beyond > 0) & periodic
        joined &= ~shut[axis].take([-1], axis) if shut else True
        seams.append(np.unique(np.stack([last[joined], beyond[joined]]), axis=1))
    ends = np.concatenate(ranks.gather(np.concatenate(seams, axis=1)), axis=1)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(sum(counts) + 1,) * 2)
    count, merged = sparse.csgraph.connected_components(graph, directed=False)
    return merged.astype(np.int64)[labels], count - 1


class Pores:
    """Sums over each connected region of fluid, and changes to a field region by region."""

    def __init__(self, geometry: Geometry) -> None:
        self._domain = domain = geometry.domain
        self.count = 1
        self.replays = Replays(domain, False)  # A problem lends its own, which ends with it.
        if geometry.has_solids:
            labels, self.count = _label(geometry)
        if self.count == 1:
            return
        upload = domain.backend.upload
        self.labels = domain.field(np.int64)
        domain.own(self.labels)[...] = upload(labels)

        # Cells sorted by pore and cut into short runs: sums over them need no atomics.
        flat = labels.ravel()
        order = np.argsort(flat, kind="stable")[np.count_nonzero(flat == 0) :]
        cuts = np.flatnonzero(np.diff(flat[order])) + 1
        starts = np.union1d(cuts, np.arange(0, order.size, _RUN_CELLS))
        self._pore_of_run = flat[order[starts]]
        self._order = upload(order + domain.distributed * (flat.size // domain.shape[0]))
        self._pairs = domain.backend.zeros((starts.size, 2), np.float64)
        self._table = domain.backend.zeros((self.count + 1, 2), np.float64)
        self._first_runs = np.flatnonzero(np.diff(self._pore_of_run, prepend=-1))
        self._largest = int(np.bincount(self._pore_of_run, minlength=1).argmax())
        first, stop = np.searchsorted(
            self._pore_of_run, [self._largest, self._largest + 1]
        ).tolist()
        ends = upload(np.append(starts, order.size))
        self._all_runs, *self._other_runs = (
            (Box.line(high - low), {"starts": ends[low:], "pairs": self._pairs[low:]})
            for low, high in ((0, starts.size), (0, first), (stop, starts.size))
        )

    def sums(self, plain: Array, x: Array, y: Array, among: HostArray | None = None) -> HostArray:
        """Per pore (after an empty entry for the solid): the sums of `plain` and of x y.

        With the mask `among`, those of the other pores are 0. Often that spares most of the cells.
        """
        domain = self._domain
        if self.count == 1:
            return np.array([self.totals(plain), self.products(x, y)])
        whole = among is None or among[self._largest]
        for box, runs in [self._all_runs] if whole else self._other_runs:
            domain.launch("run_sums", box, order=self._order, **runs, plain=plain, x=x, y=y)
        totals, first = np.zeros((2, self.count + 1)), self._first_runs
        if first.size:
            pairs = np.ascontiguousarray(domain.backend.download(self._pairs).T)
            totals[:, self._pore_of_run[first]] = np.add.reduceat(pairs, first, axis=1)
        return domain.communicator.add_up(totals if among is None else np.where(among, totals, 0))

    def totals(self, field: Array, among: HostArray | None = None) -> HostArray:
        """The sum over each pore; a single pore has no entry for the solid."""
        if self.count == 1:
            return np.array([self._domain.statistics(field).total])
        return self.sums(field, field, field, among)[0]  # type: ignore[no-any-return]

    def products(self, x: Array, y: Array, among: HostArray | None = None) -> HostArray:
        """The sum of x y over each pore."""
        if self.count == 1:
            return np.array(self._domain.measure("dot", x=x, y=y))
        return self.sums(x, x, y, among)[1]  # type: ignore[no-any-return]

    def all_products(self, pairs: Sequence[tuple[Array, FieldOrConstant]]) -> HostArray:
        """The sum of x y over each pore, for each pair. A single pore takes one synchronisation."""
        if self.count == 1:
            found = self.replays.measure(
                (self, *pairs),
                lambda: [
                    Call("statistics", {"x": x})
                    if isinstance(y, float)
                    else Call("dot", {"x": x, "y": y})
                    for x, y in pairs
                ],
            )
            sums = np.array([each[:1] for each in found])
        else:
            sums = np.array(
                [self.totals(x) if isinstance(y, float) else self.products(x, y) for x, y in pairs]
            )
        return np.asarray(sums * [[y if isinstance(y, float) else 1.0] for _, y in pairs])

    def adjust(self, field: Array, scale: HostArray | float, shift: HostArray | float) -> None:
        """field = scale field + shift. A single pore stands for the whole box."""
        if self.count == 1:
            factor, offset = (float(np.ravel(each)[0]) for each in (scale, shift))
            if self._domain.is_small and not offset:  # This spares binding a kernel to the factor.
                field *= factor
            else:
                self._domain.combine(field, (factor, field), (offset, 1.0))
            return
        table = np.empty((self.count + 1, 2))
        table[:, 0], table[:, 1] = scale, shift
        self._domain.backend.copy_in(table, self._table)
        self._domain.launch("adjust_pores", labels=self.labels, table=self._table, x=field)
