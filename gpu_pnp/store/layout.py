"""The variables of a result. docs/results.md describes them."""

from functools import partial
from typing import Any

import numpy as np

from gpu_pnp.case.model import Model
from gpu_pnp.grid.mesh import Mesh
from gpu_pnp.physics.problem import Problem
from gpu_pnp.store.zarr_store import Variable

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


def described(
    model: Model, dims: tuple[str, ...], kind: str, name: str, dtype: str = "<f8"
) -> Variable:
    unit = model.measure(kind).unit
    return Variable(dims, dtype, {"long_name": name} | ({"units": unit} if unit else {}))


def coordinates(problem: Problem, flux: bool) -> dict[str, Any]:
    model, mesh = problem.model, problem.mesh
    found = {"species": [ion.name for ion in model.ions], "terminal": model.terminals}
    centres = {name: mesh.centres(axis) for axis, name in enumerate(mesh.axes)}
    faces = {f"{name}_face": mesh.faces(axis) for axis, name in enumerate(mesh.axes) if flux}
    return {**found, **centres, **faces}


def variables(problem: Problem, flux: bool, series: str | None) -> dict[str, Variable]:
    """Those of every result. Along a `series` dimension, each state is a case of its own."""
    model, variable = problem.model, partial(described, problem.model)
    frame, row = series or "time", series or "step"
    axes, real = tuple(problem.mesh.axes), np.dtype(model.settings.dtype).str
    found = {
        "concentration": variable(
            (frame, "species", *axes), "concentration", "concentration", real
        ),
        "potential": variable((frame, *axes), "potential", "electric potential", real),
        "iterations": variable((row,), "", "CG iterations", "<i8"),
    }
    for name, (dims, what, description) in _HISTORIES.items():
        found[name] = variable((row, *dims), what, description)
    for name, values in coordinates(problem, flux).items():
        if name in ("species", "terminal"):
            found[name] = Variable((name,), f"<U{max(map(len, values), default=1)}")
        else:
            found[name] = variable((name,), "length", name)
    for axis in axes if flux else ():
        dims = (frame, "species", *(f"{a}_face" if a == axis else a for a in axes))
        found[f"flux_{axis}"] = variable(dims, "flux", f"flux along {axis}", real)
    if model.has_solids:
        dims = (frame, *axes) if series else axes
        found["solid"] = variable(dims, "", "cells that ions cannot enter", "|b1")
    if series is None:
        found["time"] = variable(("time",), "time", "time")
        found["step_time"] = variable(("step",), "time", "time at the end of the step")
    else:
        found["cell_size"] = variable((row, "axis"), "length", "cell widths at this point")
        found["origin"] = variable((row, "axis"), "length", "low corner at this point")
    return found


def grid_attributes(mesh: Mesh) -> dict[str, Any]:
    return {"grid_origin": mesh.origin, "grid_spacing": mesh.widths}


def grid_row(mesh: Mesh) -> dict[str, Any]:
    """The grid of one case in a series."""
    return {"cell_size": mesh.widths, "origin": mesh.origin}
