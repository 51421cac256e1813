"""A model of what a stencil's launch moves between the L2 cache and memory. It times nothing.

Blocks start in order, a wave at a time, and walk their planes in step. A neighbour within a plane
is in cache if its own block is in the same wave. A neighbouring plane is if the same thread walks
it, and one plane's worth of the wave fits in cache. Nothing is taken to outlast a wave.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.cuda.shapes import BLOCK_THREADS, TILE_ROWS, WARP_THREADS, Walk

_FETCH_BYTES = 64  # the least that a miss brings in
_REGISTERS = 2**16  # of a multiprocessor; a thread's are counted in eights

Reach = frozenset[tuple[int, int]]  # the neighbours at which an array is read: axis, and -1 or 1


class Gpu(NamedTuple):
    name: str
    multiprocessors: int
    threads: int  # the most on each
    l1_bytes: int  # on each
    l2_bytes: int


# From NVIDIA's architecture papers.
GPUS = {
    80: Gpu("A100", 108, 2048, 192 << 10, 40 << 20),
    86: Gpu("RTX 3090", 82, 1536, 128 << 10, 6 << 20),
    89: Gpu("RTX 4090", 128, 1536, 128 << 10, 72 << 20),
    90: Gpu("H100", 132, 2048, 256 << 10, 50 << 20),
    100: Gpu("B200", 148, 2048, 256 << 10, 126 << 20),
    120: Gpu("RTX 5090", 170, 1536, 128 << 10, 96 << 20),
}


def resident_blocks(gpu: Gpu, registers: int) -> int:
    """On one multiprocessor."""
    return min(gpu.threads, _REGISTERS // (-(-registers // 8) * 8)) // BLOCK_THREADS


def traffic_ratio(
    walk: Walk, arrays: Sequence[Reach], word: int, gpu: Gpu, registers: int
) -> float:
    """Over the least, which moves each array once. The walk must be by tiles."""
    tiles_down = walk.threads_a_plane // BLOCK_THREADS // walk.across
    blocks = resident_blocks(gpu, registers)
    order = np.arange(walk.blocks).reshape(-1, tiles_down, walk.across)
    waves = order // (blocks * gpu.multiprocessors)
    edge = _FETCH_BYTES / (word * WARP_THREADS)

    def count(axis: int) -> int:
        return sum(at == axis for reach in arrays for at, _ in reach)

    held = (len(arrays) + count(0) + count(1) / TILE_ROWS + count(2) * edge) * word
    fits = held * blocks * BLOCK_THREADS <= max(gpu.l1_bytes, gpu.l2_bytes / gpu.multiprocessors)
    across_planes = 1 / walk.planes if fits else 1.0
    down, across = ((waves != np.roll(waves, 1, axis)).mean() for axis in (1, 2))
    extra = count(0) * across_planes + count(1) * down / TILE_ROWS + count(2) * across * edge
    return float(1 + extra / len(arrays))
