"""One figure that suits a result. Only the lines and slices that are drawn get read."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from gpu_pnp.errors import InputError
from gpu_pnp.store.reading import label

Panel = Callable[[Axes], None]

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "axes.prop_cycle": cycler(
        color=["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
    ),
}
_SOLID = "#b8b8b8"
_MOST_SLICED_SPECIES = 3
_MOST_CURVES = 7
_MOST_STEPS_DRAWN = 20_000


def plot_result(result: xr.Dataset, path: Path) -> None:
    with matplotlib.rc_context(_STYLE):
        rows = _panels(result)
        figure = Figure(figsize=(3.9 * max(map(len, rows)), 3.1 * len(rows)), layout="constrained")
        formats = figure.canvas.get_supported_filetypes()
        if path.suffix[1:].lower() not in formats:
            raise InputError(f"{path}: name a figure ending in .png, .pdf or .svg.")
        for strip, row in zip(figure.subfigures(len(rows), squeeze=False)[:, 0], rows, strict=True):
            for axes, draw in zip(strip.subplots(1, len(row), squeeze=False)[0], row, strict=True):
                draw(axes)
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=140)


def _panels(result: xr.Dataset) -> list[list[Panel]]:
    if "point" in result.dims:
        solved = np.flatnonzero(result["converged"].values)
        if not solved.size:
            raise InputError("No point of this sweep converged, so there is nothing to plot.")
        frame = result.isel(point=solved[-1])
        when = f"at {_amount(frame['point'])}"
        key = label(result["point"], _plain(result.attrs["sweep_key"]))
        curves = _histories(result, result["point"].values, key, "o-")
        return [curves, _fields(frame, when)]
    frame = result.isel(time=-1)
    if result.attrs["kind"] == "steady":
        return [_fields(frame, "at steady state")]
    fields = _fields(frame, f"at t = {_amount(frame['time'])}")
    if result["potential"].ndim == 2:
        fields[-1] = partial(_potential_in_time, result)
    drawn = result.isel(step=slice(None, None, -(-result.sizes["step"] // _MOST_STEPS_DRAWN)))
    times = drawn["step_time"]
    return [fields, _histories(drawn, times.values, label(times, "time"), "-")]


def _plain(name: object) -> str:
    """Keeps Matplotlib from reading a name as a formula, or hiding it for its underscore."""
    return " " + str(name).replace("$", r"\$")


def _amount(value: xr.DataArray) -> str:
    return f"{float(value):.4g} {value.attrs.get('units', '')}".rstrip()


def _legend(axes: Axes, names: Sequence[Any], title: str | None = None) -> None:
    axes.legend(axes.get_lines()[: len(names)], list(map(_plain, names)), title=title, fontsize=8)


def _fields(frame: xr.Dataset, when: str) -> list[Panel]:
    if "z" in frame["potential"].dims:
        across = min("zyx", key=lambda axis: frame.sizes[axis] > 1)
        frame = frame.isel({across: _telling_plane(frame, across)})
    flat = [axis for axis in frame["potential"].dims if frame.sizes[axis] == 1]
    frame = frame.isel(dict.fromkeys(flat[: frame["potential"].ndim - 1], 0))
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
    _legend(axes, frame["species"].values.tolist())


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
    _legend(axes, [_amount(result["time"][index]) for index in picked], "time")


def _slice(frame: xr.Dataset, species: int | None, when: str, axes: Axes) -> None:
    across, up = (frame[axis] for axis in frame["potential"].dims)
    if species is None:
        variable, name = frame["potential"], "Potential"
    else:
        variable, name = frame["concentration"][species], _plain(frame["species"].values[species])
    values = _in_fluid(frame, variable.values)
    if np.isnan(values).all():
        values = variable.values
    colours, norm = "viridis", LogNorm() if _is_wide(values) else Normalize()
    if species is None:
        reach = float(np.nanmax(abs(values))) or 1.0
        colours, norm = "RdBu_r", Normalize(-reach, reach)
    palette = matplotlib.colormaps[colours].with_extremes(bad=_SOLID)
    mesh = axes.pcolormesh(across, up, values.T, cmap=palette, norm=norm, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=label(variable), shrink=0.85)
    cut = "".join(f", {a} = {_amount(frame[a])}" for a in "xyz" if a in frame and not frame[a].ndim)
    axes.set(xlabel=label(across), ylabel=label(up), title=f"{name} {when}{cut}")
    if 1 / 3 < np.ptp(across.values) / np.ptp(up.values) < 3:
        axes.set_aspect("equal")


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
                _legend(axes, list(names))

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
