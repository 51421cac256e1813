"""The one seam between a serial run and an MPI run. This class is the serial side."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from gpu_pnp.backends.base import Array, Backend, HostArray
from gpu_pnp.errors import PnpError

T = TypeVar("T")


class Communicator:
    """The collective operations that the solver needs, as one rank performs them."""

    rank = 0
    size = 1
    rank_on_host = 0
    ranks_on_host = 1

    def gather(self, item: T) -> list[T]:
        """Every rank's small item, in rank order, on every rank."""
        return [item]

    def stack(self, values: HostArray) -> HostArray:
        """Every rank's array of numbers, along a new first axis."""
        return values[None]

    def add_up(self, values: HostArray) -> HostArray:
        return values

    def exchange(
        self, backend: Backend, edges: tuple[Array, Array], ghosts: tuple[Array, Array]
    ) -> None:
        """Send the low and high edge planes round the ring, and receive the two ghost planes."""
        ghosts[0][...], ghosts[1][...] = edges[1], edges[0]

    def all_to_all(
        self,
        backend: Backend,
        send: Array,
        send_counts: Sequence[int],
        receive: Array,
        receive_counts: Sequence[int],
    ) -> None:
        receive[...] = send

    def concatenate(
        self, backend: Backend, part: Array, whole: Array, counts: Sequence[int]
    ) -> None:
        whole[...] = part

    def fail_together(self) -> bool:
        """After an error: whether every other rank is stopping too."""
        return True

    def abort(self, exit_code: int) -> None:
        raise SystemExit(exit_code)

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block without communication; if it fails on any rank, it fails on all."""
        if self.size == 1:
            yield
            return
        failure: Exception | None = None
        try:
            yield
        except (PnpError, OSError, MemoryError) as error:
            failure = error
        for rank, first in enumerate(self.gather(failure)):
            if first is not None:
                raise failure if failure is not None and rank == self.rank else first
