"""Histories and profiles as CSV.

A heading starts with our own word, so a spreadsheet never reads a name as a formula.
"""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpu_pnp.store.reading import at_centres, label

_ROWS_AT_ONCE = 65536


def _write(columns: Mapping[str, xr.DataArray], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerow(columns)
        for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            block = [
                each[start : start + _ROWS_AT_ONCE].values.tolist() for each in columns.values()
            ]
            csv.writer(file).writerows(zip(*block, strict=True))


def write_history(result: xr.Dataset, along: str, path: Path) -> None:
    columns = {label(result[along]): result[along]}
    names = [str(name) for name, variable in result.data_vars.items() if "x" not in variable.dims]
    for name in sorted(names, key=lambda name: name != "step_time"):
        variable = result[name]
        if (
            name == "valence"
            or variable.dims[0] != along
            or not set(variable.dims[1:]) <= {"species", "terminal", "reaction", "surface_species"}
        ):
            continue
        for index in np.ndindex(variable.shape[1:]):
            parts = [
                str(result[dim].values[n]) for dim, n in zip(variable.dims[1:], index, strict=True)
            ]
            heading = label(variable, "_".join([name, *parts]))
            while heading in columns:
                heading += "'"
            columns[heading] = variable[(slice(None), *index)]
    _write(columns, path)


def write_spectrum(impedance: xr.DataArray, path: Path) -> None:
    """As impedance.py reads it: three columns, and the heading as a comment."""
    solved = impedance.dropna("frequency")
    names = label(solved["frequency"]), label(impedance, "Re Z"), label(impedance, "Im Z")
    columns = [solved["frequency"].values, solved.values.real, solved.values.imag]
    np.savetxt(path, np.transpose(columns), "%.15g", ",", header=",".join(names))


def write_profiles(frame: xr.Dataset, paths: Mapping[str, Path]) -> None:
    """Along each axis. Across it, the potential and concentrations are means over the fluid."""
    dims = frame["potential"].dims
    volumes = (
        frame["cell_volume"].values if "cell_volume" in frame else np.ones(frame["potential"].shape)
    )
    shares: Any = frame["fluid_fraction"].values if "fluid_fraction" in frame else 1.0
    fluid = volumes * shares * (~frame["solid"].values if "solid" in frame else 1.0)
    columns = {axis: {label(frame[axis]): frame[axis]} for axis in paths}

    def add(heading: str, values: Any, weights: Any, axes: Any = paths) -> None:
        weighted = values * weights
        for axis in axes:
            across = tuple(n for n, other in enumerate(dims) if other != axis)
            total = weights.sum(axis=across)
            plain = (values * volumes).sum(axis=across) / volumes.sum(axis=across)
            means = np.divide(weighted.sum(axis=across), total, out=plain, where=total > 0)
            columns[axis][heading] = xr.DataArray(means if across else values)

    add(label(frame["potential"]), frame["potential"].values, fluid)
    for index, name in enumerate(frame["species"].values):
        values = frame["concentration"][index]
        add(label(values, f"concentration_{name}"), values.values, fluid)
    if "solid" in frame:
        add("fluid_fraction", fluid / volumes, volumes)
    if "current_density_x" in frame:
        for axis, values in zip(dims, at_centres(frame, "current_density"), strict=False):
            add(label(frame[f"current_density_{axis}"]), values, volumes, [axis])
    for axis, path in paths.items():
        _write(columns[axis], path)
