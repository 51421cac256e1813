"""Finds out whether this process is one of several ranks."""

import os
from functools import cache

from gpu_pnp.backends.cuda.environment import choose_device_early
from gpu_pnp.errors import InputError
from gpu_pnp.parallel.communicator import Communicator

# Set by Open MPI, by MPICH and its relatives, and by srun (but not by sbatch alone).
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_PLACE_VARIABLES = (
    "OMPI_COMM_WORLD_LOCAL_RANK",
    "MPI_LOCALRANKID",
    "MV2_COMM_WORLD_LOCAL_RANK",
    "SLURM_LOCALID",
)


def _first_set(names: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), default)


def launched_ranks() -> int:
    return _first_set(_SIZE_VARIABLES, 1)


@cache
def world() -> Communicator:
    """MPI is imported only under a launcher that started several ranks."""
    if launched_ranks() == 1:
        return Communicator()
    choose_device_early(_first_set(_PLACE_VARIABLES, 0))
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
