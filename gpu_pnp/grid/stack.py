"""Fields that lie one after another, for kernels that take any number of them."""

import math

from gpu_pnp.grid.domain import Domain


class Stack:
    """`whole` holds the `fields`, which are `stride` values apart."""

    def __init__(self, domain: Domain, count: int) -> None:
        self.whole = domain.backend.zeros((count, *domain.box.stored), domain.real)
        self.fields = [self.whole[n] for n in range(count)]
        self.stride = math.prod(domain.box.stored)
