"""The one seam between a serial run and an MPI run. This class is the serial side."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from gpu_pnp.backends.base import Array, Backend, HostArray
from gpu_pnp.errors import InputError, PnpError

T = TypeVar("T")

# Set by Open MPI, by MPICH and its relatives, and by srun (but not by sbatch alone).
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


class Communicator:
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


def launched_ranks() -> int:
    counts = (os.environ.get(name, "") for name in _SIZE_VARIABLES)
    return next((int(count) for count in counts if count.isdecimal()), 1)


@cache
def world() -> Communicator:
    """MPI is imported only under a launcher that started several ranks."""
    if launched_ranks() == 1:
        return Communicator()
    try:
        from gpu_pnp.parallel.mpi import MpiCommunicator
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"Started on {launched_ranks()} ranks, but mpi4py does not load ({error}). "
            "Run pip install '.[mpi]' in the gpu-pnp checkout."
        ) from None
    communicator = MpiCommunicator()
    if communicator.size != launched_ranks():
        raise InputError(
            f"The launcher started {launched_ranks()} ranks, but MPI sees {communicator.size}. "
            "Use the mpiexec of the MPI library that mpi4py loads."
        )
    return communicator
