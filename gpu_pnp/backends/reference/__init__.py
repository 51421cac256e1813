"""The kernels as readable NumPy, one module for each file in kernels/.

Each function takes the cells of the launch and the kernel's arguments, and returns its totals.
What the arguments mean is documented with the C++ struct of the same name.
"""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

from gpu_pnp.backends.sources import signatures


def find_kernel(name: str) -> Callable[[Any, Any], Sequence[float] | None]:
    module = import_module(f"{__name__}.{signatures()[name].module}")
    return getattr(module, name)  # type: ignore[no-any-return]
