"""Launch shapes for kernels/cuda_driver.cuh."""

from functools import lru_cache

from gpu_pnp.backends.base import Shape
from gpu_pnp.backends.launcher import LaunchError

BLOCK_THREADS = 256  # kBlockThreads
MOST_BLOCKS = 4096  # several waves on the largest GPU; threads stride over the rest
_GRID_LIMITS = (2**31 - 1, 65535, 65535)


def _pieces(count: int, size: int) -> int:
    return -(-count // size)


@lru_cache(maxsize=1024)
def launch_shape(cells: Shape) -> tuple[Shape, Shape]:
    """The grid and the block for a box. CUDA's x runs along the last, contiguous axis."""
    planes, rows, columns = cells
    width = 32
    while width < BLOCK_THREADS and BLOCK_THREADS // width >= 2 * rows:
        width *= 2
    height = BLOCK_THREADS // width
    across = min(_pieces(columns, width), MOST_BLOCKS)
    down = min(_pieces(rows, height), MOST_BLOCKS // max(across, 1))
    deep = min(planes, MOST_BLOCKS // max(across * down, 1))
    grid, block = (across, down, deep), (width, height, 1)
    check_shape(grid, block)
    return grid, block


def check_shape(grid: Shape, block: Shape) -> None:
    if not all(1 <= n <= limit for n, limit in zip(grid, _GRID_LIMITS, strict=True)):
        raise LaunchError(f"grid {grid} is outside CUDA's limits {_GRID_LIMITS}")
    if block[0] * block[1] * block[2] != BLOCK_THREADS:
        raise LaunchError(f"block {block} does not have {BLOCK_THREADS} threads")
