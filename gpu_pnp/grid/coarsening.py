"""The next coarser grid of a multigrid hierarchy."""

from dataclasses import replace

from gpu_pnp.backends.base import Shape
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.mesh import padded

_ANISOTROPY = 1.5


def coarsen(fine: Domain) -> tuple[Domain, Shape]:
    """The coarse domain, and how many fine cells each of its cells joins along each box axis.

    Only strongly coupled axes coarsen, so that point smoothing works at any spacing.
    """
    axes = list(zip(fine.mesh.widths, fine.cells, strict=True))
    finest = min(h for h, n in axes if n > 1)
    ratio = [2 if n > 1 and h < _ANISOTROPY * finest else 1 for h, n in axes]
    counts = [-(-count // ratio[0]) for count in fine.counts]
    across = (-(-n // r) for n, r in zip(fine.cells[1:], ratio[1:], strict=True))
    wider = tuple(h * r for h, r in zip(fine.mesh.widths, ratio, strict=True))
    mesh = replace(fine.mesh, cells=(sum(counts), *across), widths=wider)
    return Domain(fine.backend, fine.communicator, fine.real, mesh, counts), padded(ratio, 1)
