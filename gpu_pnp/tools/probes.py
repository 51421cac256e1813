"""Small cases that between them launch every kernel."""

from collections.abc import Iterator
from typing import Any

from gpu_pnp.case.definition import Case

LONG = "long, with like walls"  # on a GPU this one takes kernels of its own
MILD = "periodic, spectral"  # and so does this in float64


def probe_cases(dtype: str) -> Iterator[tuple[str, Case]]:
    salt = [
        {"name": "plus", "valence": 1, "initial": "1 + 0.3*sin(2*pi*x)*cos(2*pi*y)"},
        {"name": "minus", "valence": -2, "initial": 0.5, "diffusivity": 0.7},
    ]
    base = Case(
        grid={"cells": [7, 5, 11], "size": [1, 1, 1.5]},
        medium={"kappa": 0.5, "fixed_charge": "cos(2*pi*x)*sin(4*pi*z/3)"},
        species=salt,
        time={"dt": 0.02, "end": 0.04},
        solver={"dtype": dtype},
    )
    for name in ("jacobi", "spectral"):
        yield f"periodic, {name}", base.updated({"solver.preconditioner": name})
    walls = {
        "x_low": {"potential": "1 + t + 0.2*y", "concentration": {"plus": 1, "minus": 0.5}},
        "x_high": {"potential": 0, "stern_length": 0.1, "flux": {"plus": 0.1}},
        "y_low": {"potential": -0.5},
        "y_high": {"surface_charge": 0.2},
    }
    yield "walls", base.updated({"boundary": walls})
    device = {
        "boundary": walls,
        "boundary.x_low.potential": "1 + 0.2*y",  # with t in it, there would be a hundred steps
        "medium.solid": "abs(z - 0.48) < 0.07 | abs(z - 1.02) < 0.07",
        "medium.kappa": "where(x < 0.5, 0.5, 2)",
        "electrode": [{"name": "gate", "region": "abs(x - 0.5) < 0.1 & z < 0.2", "potential": 0.5}],
        "species.*.volume": 0.1,
        "solver.preconditioner": "multigrid",
        "time": {"end": 2e-3, "tolerance": 0.5},
        "solver.rtol": 1e-8 if dtype == "float64" else 1e-6,
    }
    yield "solids, electrode, ion size, automatic steps", base.updated(device)
    shaped = {
        "grid.cells": None,
        "grid.x": {"finest": 0.1, "at": [0.3], "growth": 1.5},
        "grid.y": {"cells": 5},
        "grid.z": {"edges": [0, 0.2, 0.3, 0.5, 0.9, 1.1, 1.5]},
        "boundary": walls,
        "medium.kappa": 0.4,
        "solid": [{"name": "grain", "region": "hypot(x - 0.4, z - 0.4) < 0.27", "kappa": 0.05}],
        "solid.grain.surface_charge": 0.1,
        "time.end": 0.02,
    }
    yield "graded, with a smooth solid", base.updated(shaped)
    unscreened = {
        "medium.kappa": 1e-5,
        "time": {"dt": 1e-7, "end": 1e-7, "scheme": "implicit"},
    }
    yield "far from neutral", base.updated(unscreened)
    couple = {"reactants": {"plus": 1}, "products": {"atom": 1}, "electrons": 1, "on": "x_high"}
    reacting: dict[str, Any] = {
        "grid": {"cells": [5, 3]},
        "medium.fixed_charge": None,
        "species": [*salt, {"name": "atom", "valence": 0, "initial": 0}],
        "boundary": {"x_low": walls["x_low"], "x_high": {"potential": 0, "stern_length": 0.1}},
        "reaction": [
            {"reactants": {"atom": 2}, "products": {"atom": 1}, "forward": 3, "backward": 1},
            couple | {"rate_constant": 2},
        ],
        "time": {"dt": 0.02, "end": 0.02, "scheme": "implicit"},
        "solver.preconditioner": "multigrid",
    }
    yield "reactions", base.updated(reacting)
    driven = {"boundary.x_high.potential": None, "boundary.x_high.current": -0.2}
    yield (
        "a given current",
        base.updated(reacting).updated(driven | {"solver.preconditioner": "direct"}),
    )
    sites = [
        {"name": "site", "valence": 0, "initial": 0.2, "on": ["grain", "y_low"]},
        {"name": "bound", "valence": 1, "initial": 0, "on": ["grain", "y_low"]},
    ]
    binding = {"reactants": {"plus": 1, "site": 1}, "products": {"bound": 1}, "on": sites[0]["on"]}
    surfaces: dict[str, Any] = {
        "medium.kappa": 5e-3,
        "species": [*reacting["species"], *sites],
        "species.plus.initial": 1,
        "solid": [{"name": "grain", "region": "hypot(x - 0.5, y - 0.6) < 0.2"}],
        "boundary.x_low.potential": 0.5,
        "boundary.x_high": {"potential": 0, "capacitance": 0.05},
        "boundary.y_low": {"potential": 0.2, "thin_layer": True, "stern_length": 0.1},
        "species.site.initial": 0.002,
        "reaction": [
            {"reactants": {"atom": 1}, "products": {"plus": 2, "minus": 1}, "equilibrium": 3},
            couple | {"rate_constant": 2},
            binding | {"forward": 9, "backward": 1},
        ],
        "time": {"end": 0.01, "tolerance": 0.5, "scheme": "second-order"},
    }
    yield "surfaces", base.updated(reacting).updated(surfaces)
    like = {
        "x_low": walls["x_low"],
        "y_low": {},
        "z_low": {"potential": 0},
        "z_high": {"potential": 1},
    }
    yield LONG, base.updated({"grid.cells": [37, 4, 3], "boundary": like, "time.end": 0.02})
