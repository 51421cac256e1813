"""The communicator over mpi4py."""

import ctypes
import os
import time
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from mpi4py import MPI

from gpu_pnp.backends.base import Array, Backend, HostArray
from gpu_pnp.errors import InputError
from gpu_pnp.parallel.communicator import Communicator, T

_PATIENCE_SECONDS = 5.0
_MOST_VALUES = 2**27  # in one message; before version 4, MPI counts in 32 bits


def is_cuda_aware() -> bool:
    """Whether MPI reads device memory itself. In doubt it does not, which is always safe."""
    asked = os.environ.get("GPU_PNP_CUDA_AWARE_MPI")
    if asked is not None:
        if asked not in ("0", "1"):
            raise InputError(f"GPU_PNP_CUDA_AWARE_MPI must be 0 or 1, not {asked!r}.")
        return asked == "1"
    try:
        return bool(ctypes.CDLL(MPI.__file__).MPIX_Query_cuda_support())
    except (OSError, AttributeError):
        return False


def _by_rank(array: Array, counts: Sequence[int]) -> list[tuple[Array, int]]:
    flat, edges = array.reshape(-1), pairwise([0, *accumulate(counts)])
    return [(flat[first:stop], rank) for rank, (first, stop) in enumerate(edges)]


class MpiCommunicator(Communicator):
    """The collective operations over MPI_COMM_WORLD."""

    def __init__(self) -> None:
        self._ranks = MPI.COMM_WORLD.Dup()
        # Its own channel, so that a failing rank cannot match a healthy rank's collective.
        self._failures = MPI.COMM_WORLD.Dup()
        self.rank, self.size = self._ranks.Get_rank(), self._ranks.Get_size()
        host = self._ranks.Split_type(MPI.COMM_TYPE_SHARED)
        self.rank_on_host, self.ranks_on_host = host.Get_rank(), host.Get_size()
        host.Free()
        self.cuda_aware = is_cuda_aware()
        self._staging: dict[int, HostArray | None] = {}
        self._staged_for: Backend | None = None

    def gather(self, item: T) -> list[T]:
        return self._ranks.allgather(item)

    def stack(self, values: HostArray) -> HostArray:
        stacked = np.empty((self.size, *values.shape), values.dtype)
        self._ranks.Allgather(np.ascontiguousarray(values), stacked)
        return stacked

    def add_up(self, values: HostArray) -> HostArray:
        total = np.empty_like(values)
        self._ranks.Allreduce(values, total)
        return total

    def exchange(
        self, backend: Backend, edges: tuple[Array, Array], ghosts: tuple[Array, Array]
    ) -> None:
        below, above = (self.rank - 1) % self.size, (self.rank + 1) % self.size

        def swap(low: Array, high: Array, low_ghost: Array, high_ghost: Array) -> None:
            sent, received = (
                [(low, below), (high, above)],
                [(high_ghost, above), (low_ghost, below)],
            )
            self._trade(*([(a.reshape(-1), rank) for a, rank in each] for each in (sent, received)))

        self._transfer(backend, edges, ghosts, swap)

    def all_to_all(
        self,
        backend: Backend,
        send: Array,
        send_counts: Sequence[int],
        receive: Array,
        receive_counts: Sequence[int],
    ) -> None:
        def trade(outgoing: Array, incoming: Array) -> None:
            self._trade(_by_rank(outgoing, send_counts), _by_rank(incoming, receive_counts))

        self._transfer(backend, [send], [receive], trade)

    def concatenate(
        self, backend: Backend, part: Array, whole: Array, counts: Sequence[int]
    ) -> None:
        def collect(outgoing: Array, incoming: Array) -> None:
            self._ranks.Allgatherv(outgoing, [incoming, list(counts)])

        self._transfer(backend, [part], [whole], collect)

    def _trade(self, sent: list[tuple[Array, int]], received: list[tuple[Array, int]]) -> None:
        """Flat arrays, each with the other rank. Between two ranks they are matched in order."""
        requests = [
            start(array[first : first + _MOST_VALUES], rank)
            for start, messages in ((self._ranks.Irecv, received), (self._ranks.Isend, sent))
            for array, rank in messages
            for first in range(0, array.size, _MOST_VALUES)
        ]
        MPI.Request.Waitall(requests)

    def _transfer(
        self,
        backend: Backend,
        sent: Sequence[Array],
        received: Sequence[Array],
        call: Callable[..., None],
    ) -> None:
        arrays = [*sent, *received]
        staged = [self._stage(backend, slot, array) for slot, array in enumerate(arrays)]
        if staged[0] is None:
            # MPI knows nothing of streams: the kernels that write these must have finished.
            backend.synchronize()
            call(*arrays)
            return
        for array, host in zip(sent, staged, strict=False):
            backend.copy_out(array, host)
        call(*staged)
        for array, host in zip(received, staged[len(sent) :], strict=True):
            backend.copy_in(host, array)

    def _stage(self, backend: Backend, slot: int, array: Array) -> Any:
        if self.cuda_aware:
            return None
        if self._staged_for is not backend:
            self._staged_for, self._staging = backend, {}
        held = self._staging.get(slot)
        if held is None or held.size < array.nbytes:
            held = self._staging[slot] = backend.staging((max(array.nbytes, 8),), np.uint8)
        return None if held is None else held[: array.nbytes].view(array.dtype).reshape(array.shape)

    def fail_together(self) -> bool:
        arrived, deadline = self._failures.Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
        while not arrived.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True

    def abort(self, exit_code: int) -> None:
        MPI.COMM_WORLD.Abort(exit_code)
