"""Panels of one saved state: profiles along a line, or maps of a plane."""

from functools import partial
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize, PowerNorm
from matplotlib.ticker import LogLocator, MaxNLocator

from gpu_pnp.store.reading import label
from gpu_pnp.views.figures import (
    Panel,
    amount,
    close_up,
    cut_of,
    flat_limits,
    frame_plane,
    in_fluid,
    legend,
    plain,
    plane_faces,
    plane_values,
    wrapped,
)
from gpu_pnp.views.prefixes import with_prefix

SOLID = "#b8b8b8"
_MOST_MAPPED_SPECIES = 11
_MOST_IN_A_ROW = 4
_MOST_CURVES = 7
_LEAST_POTENTIAL = 1e-9  # below it, all that a field shows is the solver's tolerance


def field_rows(
    frame: xr.Dataset, when: str, notes: list[str], series: xr.Dataset | None = None
) -> list[list[Panel]]:
    """The whole box, and on a strongly graded grid, its fine cells. `series` has all the times."""
    dims, count = frame["potential"].dims, frame.sizes["species"]
    if len(dims) == 2 and count > _MOST_MAPPED_SPECIES:
        notes.append(
            f"{_MOST_MAPPED_SPECIES} of {count} species are mapped. Choose with --species."
        )
        frame = frame.isel(species=slice(_MOST_MAPPED_SPECIES))
    rows = _rows(frame, when, series)
    if (detail := close_up(frame, dims)) is not None:
        rows += _rows(detail, "in close-up", None if series is None else close_up(series, dims))
    return rows


def _rows(frame: xr.Dataset, when: str, series: xr.Dataset | None) -> list[list[Panel]]:
    if frame["potential"].ndim == 1:
        alone = partial(_potential_profile, frame, when)
        potential = alone if series is None else partial(_potential_in_time, series)
        return [[partial(_profiles, frame, when), potential]]
    maps = [
        (frame["concentration"][n], plain(name)) for n, name in enumerate(frame["species"].values)
    ]
    maps += [(frame["potential"], "Potential")]
    maps += [(_current_density(frame), "Current")] if "current_density_x" in frame else []
    panels: list[Panel] = [partial(_map, frame, values, f"{name} {when}") for values, name in maps]
    width = -(-len(panels) // -(-len(panels) // _MOST_IN_A_ROW))
    panels += [lambda axes: axes.set_axis_off()] * (-len(panels) % width)
    return [panels[first : first + width] for first in range(0, len(panels), width)]


def _current_density(frame: xr.Dataset) -> xr.DataArray:
    """Its size. Along an axis that was cut, the frame holds the two faces of its cell."""
    squares = 0.0
    for axis in (axis for axis in "xyzr" if f"current_density_{axis}" in frame):
        faces = frame[f"current_density_{axis}"]
        values = np.moveaxis(faces.values.astype(float), faces.dims.index(f"{axis}_face"), 0)
        centred = np.moveaxis(values[1:] + values[:-1], 0, faces.dims.index(f"{axis}_face")) / 2
        squares = squares + centred.reshape(frame["potential"].shape) ** 2
    return with_prefix(xr.DataArray(np.sqrt(squares), name="current density", attrs=faces.attrs))


def _is_wide(values: Any) -> bool:
    return bool(np.nanmin(values) > 0 and np.nanmax(values) > 15 * np.nanmin(values))


def _log_ticks(axis: Axis, values: Any) -> None:
    steps = (1, 2, 5) if np.nanmax(values) < 300 * np.nanmin(values) else (1,)
    axis.set(major_locator=LogLocator(subs=steps), major_formatter="{x:g}", minor_formatter="")


def _visible(frame: xr.Dataset, variable: xr.DataArray) -> Any:
    values = in_fluid(frame, variable.values)
    return variable.values if np.isnan(values).all() else values


def _line_axes(axes: Axes, frame: xr.Dataset, name: str, values: Any, title: str) -> None:
    position = frame[frame["potential"].dims[-1]]
    axes.set(
        xlabel=label(position), ylabel=label(frame[name]), title=wrapped(title + cut_of(frame))
    )
    axes.locator_params("x", nbins=5)
    axes.ticklabel_format(axis="x", scilimits=(-4, 6))  # a close-up may lie far from 0
    if name == "potential" and abs(values).max() < _LEAST_POTENTIAL:
        axes.set_ylim(-1, 1)
    elif limits := flat_limits(values):
        axes.set_ylim(limits)


def _profiles(frame: xr.Dataset, when: str, axes: Axes) -> None:
    values = _visible(frame, frame["concentration"])
    axes.plot(frame[frame["potential"].dims[0]], values.T)
    _line_axes(axes, frame, "concentration", values, f"Ions {when}")
    if _is_wide(values):
        axes.set_yscale("log")
        _log_ticks(axes.yaxis, values)
    legend(axes, frame["species"].values.tolist())


def _potential_profile(frame: xr.Dataset, when: str, axes: Axes) -> None:
    values = frame["potential"].values
    axes.plot(frame[frame["potential"].dims[0]], values, color="black")
    _line_axes(axes, frame, "potential", values, f"Potential {when}")


def _potential_in_time(series: xr.Dataset, axes: Axes) -> None:
    picked = np.unique(np.geomspace(1, series.sizes["time"], _MOST_CURVES).round().astype(int) - 1)
    colours = matplotlib.colormaps["viridis"](np.linspace(0.85, 0, len(picked)))
    values = series["potential"][picked].values
    for profile, colour in zip(values, colours, strict=True):
        axes.plot(series[series["potential"].dims[1]], profile, "-", color=colour)
    _line_axes(axes, series, "potential", values, "Potential")
    legend(axes, [amount(series["time"][index]) for index in picked], "time")


def _map(frame: xr.Dataset, variable: xr.DataArray, title: str, axes: Axes) -> None:
    dims, values = frame["potential"].dims, _visible(frame, variable)
    colours, norm = "viridis", Normalize(*(flat_limits(values) or ()))
    if variable.name == "potential":
        reach = float(np.nanmax(abs(values)))
        reach = reach if reach > _LEAST_POTENTIAL else 1.0
        colours, norm = "RdBu_r", Normalize(-reach, reach)
    elif variable.name != "concentration":
        colours, norm = "magma", PowerNorm(0.5, 0)
    elif _is_wide(values):
        norm = LogNorm()
    faces = plane_faces(frame, dims)
    mesh = axes.pcolormesh(
        *faces, plane_values(values, dims), cmap=colours, norm=norm, rasterized=True
    )
    bar = axes.figure.colorbar(mesh, ax=axes, label=label(variable), shrink=0.85)
    if isinstance(norm, LogNorm):
        _log_ticks(bar.ax.yaxis, values)
    else:
        bar.ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5]))
    bar.ax.yaxis.set_major_formatter("{x:.9g}")  # a factor above the bar would meet the title
    if "solid" in frame and not frame["solid"].values.all():
        # A cut cell is greyed by its share of solid, so the wall shows where it lies.
        fluid = frame.get("fluid_fraction", ~frame["solid"]).values.astype(float)
        veil = LinearSegmentedColormap.from_list("", [(SOLID, 1.0), (SOLID, 0.0)])
        axes.pcolormesh(
            *faces, plane_values(fluid, dims), cmap=veil, vmin=0, vmax=1, rasterized=True
        )
    frame_plane(axes, frame, dims, title)
