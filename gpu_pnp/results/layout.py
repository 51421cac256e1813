"""The variables of a result. docs/results.md describes them."""

from typing import Any

import numpy as np

from gpu_pnp.case.model import Model
from gpu_pnp.results.store import Variable

# Name to further dimensions, kind of quantity and description.
_HISTORIES = {
    "energy": ((), "energy", "free energy"),
    "mass": (("species",), "mass", "amount in the box"),
    "min_concentration": (("species",), "concentration", "smallest concentration outside solids"),
    "current": (("terminal",), "current", "conduction current into the box"),
    "charge": (("terminal",), "charge", "charge on the terminal"),
    "inflow": (("species", "terminal"), "inflow", "amount entering the box per time"),
}
VARIABLE_NAMES = (
    *_HISTORIES,
    *("concentration", "potential", "solid", "time", "step_time", "iterations"),
    *("species", "terminal", "point", "converged", "current_noise", "cell_size", "origin"),
    *(pattern.format(axis) for pattern in ("{}", "{}_face", "flux_{}") for axis in "xyz"),
)


def coordinates(model: Model, flux: bool) -> dict[str, Any]:
    mesh = model.mesh
    found = {"species": [ion.name for ion in model.ions], "terminal": model.terminals}
    centres = {name: mesh.centres(axis) for axis, name in enumerate(mesh.axes)}
    faces = {f"{name}_face": mesh.faces(axis) for axis, name in enumerate(mesh.axes) if flux}
    return {**found, **centres, **faces}


def variables(model: Model, kind: str, flux: bool) -> dict[str, Variable]:
    """`kind` is "run", "steady" or "sweep"."""

    def described(dims: tuple[str, ...], what: str, name: str, dtype: str = "<f8") -> Variable:
        unit = model.measure(what).unit
        return Variable(dims, dtype, {"long_name": name} | ({"units": unit} if unit else {}))

    frame, row = ("point", "point") if kind == "sweep" else ("time", "step")
    axes, real = tuple(model.mesh.axes), np.dtype(model.settings.dtype).str
    found = {
        "concentration": described(
            (frame, "species", *axes), "concentration", "concentration", real
        ),
        "potential": described((frame, *axes), "potential", "electric potential", real),
        "iterations": described((row,), "", "CG iterations", "<i8"),
    }
    for name, (dims, what, description) in _HISTORIES.items():
        found[name] = described((row, *dims), what, description)
    for name, values in coordinates(model, flux).items():
        if name in ("species", "terminal"):
            found[name] = Variable((name,), f"<U{max(map(len, values), default=1)}")
        else:
            found[name] = described((name,), "length", name)
    for axis in axes if flux else ():
        dims = (frame, "species", *(f"{a}_face" if a == axis else a for a in axes))
        found[f"flux_{axis}"] = described(dims, "flux", f"flux along {axis}", real)
    if model.has_solids:
        dims = (frame, *axes) if kind == "sweep" else axes
        found["solid"] = described(dims, "", "cells that ions cannot enter", "|b1")
    if kind != "run":
        found["current_noise"] = described((row,), "current", "round-off floor of the current")
    if kind == "sweep":
        found["converged"] = described((row,), "", "whether the point was solved", "|b1")
        found["cell_size"] = described((row, "axis"), "length", "cell widths at this point")
        found["origin"] = described((row, "axis"), "length", "low corner at this point")
    else:
        found["time"] = described(("time",), "time", "time")
        found["step_time"] = described(("step",), "time", "time at the end of the step")
    return found
