"""How threads are laid over a box, for kernels/cuda_driver.cuh."""

import math
from dataclasses import dataclass
from functools import lru_cache

from gpu_pnp.backends.base import Box, Shape

BLOCK_THREADS = 256  # kBlockThreads
STAGE_THREADS = 512  # kStageThreads
WARP_THREADS = 32
TILE_ROWS = BLOCK_THREADS // WARP_THREADS
_FEWEST_BLOCKS = 1024  # one wave on a large GPU
_ENOUGH_BLOCKS = 2048  # a few waves, so that the last one's idle time hardly counts
_USEFUL_PLANES = 8  # a shorter walk reads the planes at its ends too often
_MOST_PLANES = 32  # over a longer one, neighbouring blocks drift apart and share no cache
_MOST_PADDING = 1.1
_MOST_OFFSET = 2**31 - 2 * BLOCK_THREADS


def _pieces(count: int, size: int) -> int:
    return -(-count // size)


def _divisor(value: int) -> Shape:
    """n // value = n * factor >> shift, for any n below 2^31."""
    shift = 31 + (value - 1).bit_length()
    return value, _pieces(2**shift, value), shift


@dataclass(frozen=True)
class Walk:
    """Threads fill a plane row by row, or a block to a tile. Each walks through `planes` planes."""

    threads_a_plane: int
    across: int  # the tiles or the cells in a row
    is_tiled: bool
    planes: int
    blocks: int
    is_wide: bool  # whether offsets need 64 bits

    @property
    def words(self) -> Shape:
        return *_divisor(self.threads_a_plane), *_divisor(self.across), self.is_tiled, self.planes

    def busy_share(self, box: Box) -> float:
        """Of the lanes, over the whole launch."""
        return box.size / (self.blocks * BLOCK_THREADS * self.planes)


def launch_axes(box: Box, others: list[Box]) -> Shape:
    """A 2D box is walked row by row, as if its rows were planes. Its memory is the same."""
    is_flat = box.cells[1] > 1 and all(each.stored[0] == 1 for each in (box, *others))
    return (1, 0, 2) if is_flat else (0, 1, 2)


@lru_cache(maxsize=1024)
def plan_walk(box: Box, has_neighbours: bool) -> Walk:
    """It depends on the box alone, so totals are added in the same order on every GPU."""
    planes, rows, columns = box.cells
    # In a tile, a block holds most of its cells' neighbours itself.
    across = _pieces(columns, WARP_THREADS)
    threads = across * _pieces(rows, TILE_ROWS) * BLOCK_THREADS
    is_tiled = has_neighbours and threads <= _MOST_PADDING * rows * columns
    if not is_tiled:
        across, threads = columns, rows * columns
    tiles = threads * planes // BLOCK_THREADS
    depth = max(tiles // _ENOUGH_BLOCKS, min(tiles // _FEWEST_BLOCKS, _USEFUL_PLANES), 1)
    slabs = _pieces(planes, min(depth, _MOST_PLANES))
    is_wide = max(threads * slabs, math.prod(box.stored)) > _MOST_OFFSET
    blocks = _pieces(threads * slabs, BLOCK_THREADS)
    return Walk(threads, across, is_tiled, _pieces(planes, slabs), blocks, is_wide)
