"""One figure that suits a result. Only the lines and slices that are drawn get read."""

from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.ticker import LogLocator

from gpu_pnp.errors import InputError
from gpu_pnp.store.reading import label
from gpu_pnp.views.figures import (
    Panel,
    amount,
    close_up,
    frame_plane,
    legend,
    plain,
    plane_faces,
    plane_values,
    save_panels,
)

_SOLID = "#b8b8b8"
_MOST_SLICED_SPECIES = 3
_MOST_CURVES = 7
_MOST_STEPS_DRAWN = 20_000


def plot_result(result: xr.Dataset, path: Path) -> None:
    save_panels(lambda: _panels(result), path)


def _panels(result: xr.Dataset) -> list[list[Panel]]:
    if "point" in result.dims:
        solved = np.flatnonzero(result["converged"].values)
        if not solved.size:
            raise InputError("No point of this sweep converged, so there is nothing to plot.")
        frame = result.isel(point=solved[-1])
        when = f"at {amount(frame['point'])}"
        key = label(result["point"], plain(result.attrs["sweep_key"]))
        curves = _histories(result, result["point"].values, key, "o-")
        return [curves, *_fields(frame, when)]
    frame = result.isel(time=-1)
    if result.attrs["kind"] == "steady":
        return _fields(frame, "at steady state")
    if result.attrs["kind"] == "converge":
        return [_convergence(result), *_fields(frame, "on the finest grid")]
    fields = _fields(frame, f"at t = {amount(frame['time'])}")
    if result["potential"].ndim == 2:
        fields[0][-1] = partial(_potential_in_time, result)
        if (detail := close_up(result, "x")) is not None:
            fields[1][-1] = partial(_potential_in_time, detail)
    drawn = result.isel(step=slice(None, None, -(-result.sizes["step"] // _MOST_STEPS_DRAWN)))
    times = drawn["step_time"]
    return [*fields, _histories(drawn, times.values, label(times, "time"), "-")]


def _fields(frame: xr.Dataset, when: str) -> list[list[Panel]]:
    """A row of the whole box, and on a strongly graded grid, one of its fine cells."""
    if "z" in frame["potential"].dims:
        across = min("zyx", key=lambda axis: frame.sizes[axis] > 1)
        frame = frame.isel({across: _telling_plane(frame, across)})
    flat = [axis for axis in frame["potential"].dims if frame.sizes[axis] == 1]
    frame = frame.isel(dict.fromkeys(flat[: frame["potential"].ndim - 1], 0))
    detail = close_up(frame, frame["potential"].dims)
    return [
        _field_row(frame, when),
        *([] if detail is None else [_field_row(detail, "in close-up")]),
    ]


def _field_row(frame: xr.Dataset, when: str) -> list[Panel]:
    if frame["potential"].ndim == 1:
        return [partial(_profiles, frame, when), partial(_potential_profile, frame, when)]
    shown = range(min(frame.sizes["species"], _MOST_SLICED_SPECIES))
    return [partial(_slice, frame, species, when) for species in (*shown, None)]


def _telling_plane(frame: xr.Dataset, axis: str) -> int:
    """The middle one, unless little happens there."""
    middle, stride = frame.sizes[axis] // 2, max(frame.sizes[axis] // 8, 1)
    planes = range(middle % stride, frame.sizes[axis], stride)
    sample = frame.isel({axis: slice(planes.start, None, stride), "species": 0})
    values = np.ma.masked_invalid(_in_fluid(sample, sample["concentration"].values))
    across = tuple(n for n in range(3) if n != "xyz".index(axis))
    ranges = np.ma.filled(values.max(axis=across) - values.min(axis=across), 0)
    return middle if 3 * ranges[planes.index(middle)] >= ranges.max() else planes[ranges.argmax()]


def _in_fluid(frame: xr.Dataset, values: Any) -> Any:
    return np.where(frame["solid"].values, np.nan, values) if "solid" in frame else values


def _is_wide(values: Any) -> bool:
    return bool(np.nanmin(values) > 0 and np.nanmax(values) > 15 * np.nanmin(values))


def _profiles(frame: xr.Dataset, when: str, axes: Axes) -> None:
    position = frame[frame["potential"].dims[0]]
    values = _in_fluid(frame, frame["concentration"].values)
    axes.plot(position, values.T)
    axes.set(xlabel=label(position), ylabel=label(frame["concentration"]), title=f"Ions {when}")
    axes.set_yscale("log" if _is_wide(values) else "linear")
    legend(axes, frame["species"].values.tolist())


def _potential_profile(frame: xr.Dataset, when: str, axes: Axes) -> None:
    position = frame[frame["potential"].dims[0]]
    axes.plot(position, frame["potential"], color="black")
    axes.set(xlabel=label(position), ylabel=label(frame["potential"]), title=f"Potential {when}")


def _potential_in_time(result: xr.Dataset, axes: Axes) -> None:
    picked = np.unique(np.geomspace(1, result.sizes["time"], _MOST_CURVES).round().astype(int) - 1)
    colours = matplotlib.colormaps["viridis"](np.linspace(0.85, 0, len(picked)))
    for index, colour in zip(picked, colours, strict=True):
        axes.plot(result["x"], result["potential"][index], color=colour)
    axes.set(xlabel=label(result["x"]), ylabel=label(result["potential"]), title="Potential")
    legend(axes, [amount(result["time"][index]) for index in picked], "time")


def _slice(frame: xr.Dataset, species: int | None, when: str, axes: Axes) -> None:
    dims = frame["potential"].dims
    if species is None:
        variable, name = frame["potential"], "Potential"
    else:
        variable, name = frame["concentration"][species], plain(frame["species"].values[species])
    values = _in_fluid(frame, variable.values)
    if np.isnan(values).all():
        values = variable.values
    colours, norm = "viridis", LogNorm() if _is_wide(values) else Normalize()
    if species is None:
        reach = float(np.nanmax(abs(values))) or 1.0
        colours, norm = "RdBu_r", Normalize(-reach, reach)
    faces = plane_faces(frame, dims)
    mesh = axes.pcolormesh(
        *faces, plane_values(values, dims), cmap=colours, norm=norm, rasterized=True
    )
    bar = axes.figure.colorbar(mesh, ax=axes, label=label(variable), shrink=0.85)
    if isinstance(norm, LogNorm):
        steps = (1, 2, 5) if np.nanmax(values) < 300 * np.nanmin(values) else (1,)
        bar.ax.yaxis.set(
            major_locator=LogLocator(subs=steps), major_formatter="{x:g}", minor_formatter=""
        )
    if "solid" in frame and not frame["solid"].values.all():
        # A cut cell is greyed by its share of solid, so the wall shows where it lies.
        fluid = frame.get("fluid_fraction", ~frame["solid"]).values.astype(float)
        veil = LinearSegmentedColormap.from_list("", [(_SOLID, 1.0), (_SOLID, 0.0)])
        axes.pcolormesh(
            *faces, plane_values(fluid, dims), cmap=veil, vmin=0, vmax=1, rasterized=True
        )
    frame_plane(axes, frame, dims, f"{name} {when}")


def _convergence(result: xr.Dataset) -> list[Panel]:
    """Each kind's largest value on every grid, with its estimate and error bar at zero width."""
    widths = result["grid"].values[0] / result["grid"].values

    def draw(kind: str, axes: Axes) -> None:
        sizes = abs(result[f"{kind}_estimate"].values)
        found = result.isel(terminal=int((sizes > 0.999 * sizes.max()).argmax()))
        axes.plot(widths, found[f"grid_{kind}"], "o-", label="each grid")
        if np.isfinite(error := float(found[f"{kind}_error"])):
            axes.errorbar(0, found[f"{kind}_estimate"], error, fmt="s", capsize=4, label="estimate")
        title = f"{kind.title()} at{plain(found['terminal'].item())}"
        axes.set(
            xlabel="cell width, over the first grid's", ylabel=label(result[kind]), title=title
        )
        axes.grid(alpha=0.25)
        axes.legend(fontsize=8)

    kinds = [kind for kind in ("current", "charge") if result[f"grid_{kind}"].values.any()]
    if (abs(result["current"]) <= result["current_noise"]).all():
        kinds = ["charge"]
    return [partial(draw, kind) for kind in kinds or ["charge"]]


def _histories(result: xr.Dataset, along: Any, name: str, style: str) -> list[Panel]:
    # Automatic steps that span decades are only legible on a logarithmic axis.
    steps = np.diff(along) if style == "-" else np.ones(1)
    decades = steps.size > 2 and along[-1] > 300 * along[1] and steps.max() > 100 * steps[0]

    shown = along >= along[-1] * 1e-5 if decades else slice(None)

    def panel(title: str, heading: str, values: Any, names: Any = ()) -> Panel:
        def draw(axes: Axes) -> None:
            axes.plot(along[shown], values[shown], style, markersize=3.5)
            axes.set(
                xlabel=name, ylabel=heading, title=title, xscale="log" if decades else "linear"
            )
            axes.grid(alpha=0.25)
            if len(names):
                legend(axes, list(names))

        return draw

    panels = []
    for kind, title in (("current", "Current into the box"), ("charge", "Charge")):
        values = result[kind].values
        active = np.nan_to_num(values).any(axis=0)
        pair = values[:, active]
        if pair.shape[1] == 2 and np.nanmax(abs(pair.sum(axis=1))) < 1e-3 * np.nanmax(abs(pair)):
            active[np.flatnonzero(active)[1]] = False  # a mirror image adds nothing
        if active.any():
            names = result["terminal"].values[active]
            panels.append(panel(title, label(result[kind]), values[:, active], names))
    if style == "-" or len(panels) < 2:
        panels.append(panel("Free energy", label(result["energy"]), result["energy"].values))
        mass, heading = result["mass"].values, label(result["mass"], "amount")
        if style == "-" and (mass[0] > 0).all():
            mass, heading = mass / mass[0] - 1, "relative change"
        panels.append(panel("Mass", heading, mass, result["species"].values))
    return panels
