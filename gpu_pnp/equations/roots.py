"""Finds the potential at which a current is zero."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

from gpu_pnp.errors import Breakdown


def nearest_root(
    rising: Callable[[float], float], middle: float, reaches: Sequence[float]
) -> float | None:
    """Looks ever further from `middle`. Returns None if no root is in reach."""
    from scipy.optimize import brentq

    @cache  # The function may round differently when it is asked again.
    def function(place: float) -> float:
        if not math.isfinite(value := rising(place)):
            raise Breakdown("a current overflowed.")
        return value

    with suppress(Breakdown):
        sign, start = math.copysign(1, function(middle)), middle
        for end in (middle - sign * reach for reach in reaches if function(middle)):
            if sign * function(end) <= 0:
                return float(brentq(function, start, end, xtol=1e-12, disp=False))
            start = end
        return None if function(middle) else middle
    return None
