"""The variables of a result. docs/results.md describes them."""

from functools import partial
from typing import Any

import numpy as np

from gpu_pnp.case import limits
from gpu_pnp.case.model import Model
from gpu_pnp.case.schema import Output
from gpu_pnp.equations.problem import Problem
from gpu_pnp.store.zarr_store import Variable

# Name to further dimensions, kind of quantity and description.
_HISTORIES = {
    "energy": ((), "energy", "free energy"),
    "mass": (("species",), "mass", "amount in the box"),
    "min_concentration": (("species",), "concentration", "smallest concentration outside solids"),
    "current": (("terminal",), "current", "conduction current into the box"),
    "charge": (("terminal",), "charge", "charge on the terminal"),
    "inflow": (("species", "terminal"), "inflow", "amount entering the box per time"),
    "total_current": (("terminal",), "current", "current into the box, with displacement"),
    "terminal_potential": (("terminal",), "potential", "mean potential of the terminal"),
}
VARIABLE_NAMES = (
    *_HISTORIES,
    *("concentration", "potential", "solid", "time", "step_time", "iterations"),
    *(f"point_{number}" for number in range(2, limits.SWEEP_KEYS + 1)),
    *(
        "species",
        "valence",
        "terminal",
        "point",
        "converged",
        "current_noise",
        "cell_size",
        "origin",
    ),
    *(
        pattern.format(axis)
        for pattern in ("{}", "{}_face", "{}_edges", "flux_{}", "current_density_{}")
        for axis in "xyzr"
    ),
    *("frequency", "impedance", "frequency_iterations", "axis", "porosity", "tortuosity_factor"),
    *("reaction", "reaction_rate", "fluid_reaction_rate"),
    *("surface_species", "surface_amount", "surface_density"),
    *("blocked", "conductivity", "transference"),
    *("fluid_fraction", "cell_volume", "grid", "grid_cells", "grid_current", "grid_charge"),
    *(
        f"{kind}_{part}"
        for kind in ("current", "charge")
        for part in ("estimate", "error", "order")
    ),
)


def described(
    model: Model, dims: tuple[str, ...], kind: str, name: str, dtype: str = "<f8"
) -> Variable:
    unit = model.measure(kind).unit
    return Variable(dims, dtype, {"long_name": name} | ({"units": unit} if unit else {}))


def coordinates(problem: Problem, output: Output) -> dict[str, Any]:
    model, mesh = problem.model, problem.mesh
    found = {"species": [ion.name for ion in model.ions], "terminal": model.terminals}
    found |= {"reaction": [law.name for law in model.reactions]} if model.reactions else {}
    if model.surface_species:
        found["surface_species"] = [each.name for each in model.surface_species]
    lines = dict(zip(mesh.axes, mesh.lines, strict=True))
    centres = {name: line.centres for name, line in lines.items()}
    has_faces = output.flux or output.current_density or not mesh.is_uniform
    faces = {f"{name}_face": line.faces for name, line in lines.items() if has_faces}
    return {**found, **centres, **faces}


def variables(problem: Problem, output: Output, series: str | None) -> dict[str, Variable]:
    """Those of every result. Along a `series` dimension, each state is a case of its own."""
    model, variable = problem.model, partial(described, problem.model)
    frame, row = series or "time", series or "step"
    axes, real = tuple(problem.mesh.axes), np.dtype(model.settings.dtype).str
    found = {
        "concentration": variable(
            (frame, "species", *axes), "concentration", "concentration", real
        ),
        "potential": variable((frame, *axes), "potential", "electric potential", real),
        "iterations": variable((row,), "", "CG iterations and multigrid cycles", "<i8"),
    }
    for name, (dims, what, description) in _HISTORIES.items():
        found[name] = variable((row, *dims), what, description)
    if model.reactions:
        dims = row, "reaction", "terminal"
        found["reaction_rate"] = variable(dims, "inflow", "net rate on the terminal")
        found["fluid_reaction_rate"] = variable(
            dims[:2], "inflow", "net rate in the fluid and on solids"
        )
    if model.surface_species:
        found["surface_amount"] = variable((row, "surface_species"), "mass", "amount on surfaces")
        found["surface_density"] = variable(
            (frame, "surface_species", *axes), "surface density", "amount per wetted area", real
        )
    for name, values in coordinates(problem, output).items():
        if name in ("species", "terminal", "reaction", "surface_species"):
            found[name] = Variable((name,), f"<U{max(map(len, values), default=1)}")
        else:
            found[name] = variable((name,), "length", name)
    for axis in axes if output.flux or output.current_density else ():
        faces = tuple(f"{a}_face" if a == axis else a for a in axes)
        if output.flux:
            found[f"flux_{axis}"] = variable(
                (frame, "species", *faces), "flux", f"flux along {axis}", real
            )
        found[f"current_density_{axis}"] = variable(
            (frame, *faces), "current density", f"conduction current density along {axis}", real
        )
    still = (frame,) if series else ()  # the dimensions of what a case holds fixed
    found["valence"] = variable((*still, "species"), "", "valence")
    if model.has_solids:
        found["solid"] = variable((*still, *axes), "", "cells that ions cannot enter", "|b1")
    if model.has_cut_cells:
        found["fluid_fraction"] = variable(
            (*still, *axes), "", "the fluid's share of the cell", real
        )
    if series is None:
        found["time"] = variable(("time",), "time", "time")
        found["step_time"] = variable(("step",), "time", "time at the end of the step")
    if not problem.mesh.is_uniform:
        found["cell_volume"] = variable((*still, *axes), "volume", "volume of the whole cell")
        for axis in axes:
            found[f"{axis}_edges"] = variable(
                (*still, f"{axis}_face"), "length", f"faces along {axis}"
            )
    elif series:
        found["cell_size"] = variable((row, "axis"), "length", "cell widths at this point")
        found["origin"] = variable((row, "axis"), "length", "low corner at this point")
    return found


def grid_attributes(problem: Problem) -> dict[str, Any]:
    """A result takes the oldest format that holds it, so that older releases read what they can."""
    mesh = problem.mesh
    found = {"format_version": 1 if problem.geometry.is_whole else 2, "grid_origin": mesh.origin}
    return found | ({"grid_spacing": mesh.unit_widths} if mesh.is_uniform else {})


def fixed_values(problem: Problem, series: bool) -> dict[str, Any]:
    """The valences and the cells' places: once for a result, or for each case of a series."""
    mesh, found = problem.mesh, {"valence": problem.valences}
    if not mesh.is_uniform:
        lines = zip(mesh.axes, mesh.lines, strict=True)
        return found | {f"{name}_edges": line.faces for name, line in lines}
    return found | ({"cell_size": mesh.unit_widths, "origin": mesh.origin} if series else {})
