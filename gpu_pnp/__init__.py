"""Poisson-Nernst-Planck ion transport on GPUs. All that is public is listed here."""

from importlib import import_module
from typing import TYPE_CHECKING

from gpu_pnp.errors import InputError, PnpError, PnpWarning, SolverError
from gpu_pnp.version import __version__

if TYPE_CHECKING:
    from gpu_pnp.case.definition import Case
    from gpu_pnp.case.load import load_case
    from gpu_pnp.case.schema import (
        Boundary,
        Electrode,
        Grid,
        Medium,
        Output,
        Reaction,
        Solid,
        Solver,
        Species,
        Time,
        Units,
    )
    from gpu_pnp.simulation.stepping import Simulation
    from gpu_pnp.studies.converge import converge
    from gpu_pnp.studies.effective import effective
    from gpu_pnp.studies.impedance import impedance
    from gpu_pnp.studies.run import run
    from gpu_pnp.studies.steady import steady
    from gpu_pnp.studies.sweep import sweep

__all__ = [
    "Boundary",
    "Case",
    "Electrode",
    "Grid",
    "InputError",
    "Medium",
    "Output",
    "PnpError",
    "PnpWarning",
    "Reaction",
    "Simulation",
    "Solid",
    "Solver",
    "SolverError",
    "Species",
    "Time",
    "Units",
    "__version__",
    "converge",
    "effective",
    "impedance",
    "load_case",
    "run",
    "steady",
    "sweep",
]

_HOMES = {
    "Case": "case.definition",
    "load_case": "case.load",
    "Simulation": "simulation.stepping",
    **{
        name: f"studies.{name}"
        for name in ("converge", "effective", "impedance", "run", "steady", "sweep")
    },
}

if not TYPE_CHECKING:
    # Loaded on first use, so that `gpu-pnp --help` does not wait for NumPy.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'gpu_pnp' has no attribute {name!r}")
        return getattr(import_module(f"gpu_pnp.{_HOMES.get(name, 'case.schema')}"), name)

    def __dir__() -> list[str]:
        return __all__
