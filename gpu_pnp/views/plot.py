"""One figure that suits a result. Only the lines and slices that are drawn get read."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from gpu_pnp.store.reading import label
from gpu_pnp.views.choosing import Choices, chosen_cells, chosen_frame, chosen_species
from gpu_pnp.views.field_panels import field_rows
from gpu_pnp.views.figures import Panel, amount, flat_limits, legend, plain, save_panels, wrapped
from gpu_pnp.views.prefixes import prefixed, with_length_prefix, with_prefix
from gpu_pnp.views.responses import effective_panels, spectrum_panels
from gpu_pnp.views.voltammogram import voltammograms

_MOST_STEPS_DRAWN = 20_000
_STATES = {
    "steady": "at steady state",
    "converge": "on the finest grid",
    "impedance": "at steady state",
}


def plot_result(result: xr.Dataset, path: Path, choices: Choices) -> list[str]:
    """Returns what the figure says of all that it leaves out."""
    notes: list[str] = []
    save_panels(lambda: _panels(result, choices, notes), path, notes=notes)
    return notes


def _panels(result: xr.Dataset, choices: Choices, notes: list[str]) -> list[list[Panel]]:
    kind, result = result.attrs["kind"], chosen_species(result, choices.species)
    if kind == "effective":
        return [effective_panels(result)]
    along = "point" if "point" in result.dims else "time"
    index = chosen_frame(result, choices.when, notes)
    cells = chosen_cells(result.isel({along: index}), choices.cuts)
    cut = {f"{axis}_face": slice(cell, cell + 2) for axis, cell in cells.items()} | cells
    series = with_length_prefix(result).isel(cut, missing_dims="ignore")
    frame = series.isel({along: index})
    if result.attrs["status"] != "complete":
        notes.append(f"This result is not complete: its status is {result.attrs['status']}.")
    if kind in _STATES:
        fields = field_rows(frame, _STATES[kind], notes)
        if kind == "impedance":
            return list(filter(None, [spectrum_panels(result, notes), *fields]))
        return [_convergence(result), *fields] if kind == "converge" else fields
    if kind == "sweep":
        if failed := int((~result["converged"]).sum()):
            notes.append(f"{failed} of {result.sizes['point']} points failed, and are left out.")
        points = with_prefix(result["point"])
        name = label(points, plain(points.attrs["long_name"]))
        curves = _histories(result, points.values, name, "o-", notes)
        return [curves, *field_rows(frame, f"at {amount(frame['point'])}", notes)]
    when = f"at t = {amount(frame['time'])}"
    fields = field_rows(frame, when, notes, series if choices.when is None else None)
    stride = -(-result.sizes["step"] // _MOST_STEPS_DRAWN)
    notes += [f"The histories show one step in {stride}."] * (stride > 1)
    drawn = result.isel(step=slice(None, None, stride))
    times = with_prefix(drawn["step_time"])
    histories = _histories(drawn, times.values, label(times, "time"), "-", notes)
    return list(filter(None, [voltammograms(drawn, notes), *fields, histories]))


def _convergence(result: xr.Dataset) -> list[Panel]:
    """Each kind's largest value on every grid, with its estimate and error bar at zero width."""
    widths = result["grid"].values[0] / result["grid"].values

    def draw(kind: str, axes: Axes) -> None:
        sizes = abs(result[f"{kind}_estimate"].values)
        found = result.isel(terminal=int((sizes > 0.999 * sizes.max()).argmax()))
        values = found[f"grid_{kind}"].values
        factor, unit = prefixed(values, result[kind].attrs.get("units", ""))
        axes.plot(widths, factor * values, "o-", label="each grid")
        if np.isfinite(error := factor * float(found[f"{kind}_error"])):
            estimate = factor * float(found[f"{kind}_estimate"])
            axes.errorbar(0, estimate, error, fmt="s", capsize=4, label="estimate")
        axes.set(
            xlabel="cell width, over the first grid's",
            ylabel=label(result[kind].assign_attrs(units=unit)),
            title=wrapped(f"{kind.title()} at{plain(found['terminal'].item())}"),
        )
        axes.grid(alpha=0.25)
        axes.legend(fontsize=8)

    kinds = [kind for kind in ("current", "charge") if result[f"grid_{kind}"].values.any()]
    if (abs(result["current"]) <= result["current_noise"]).all():
        kinds = ["charge"]
    return [partial(draw, kind) for kind in kinds or ["charge"]]


def _shown_terminals(result: xr.Dataset, kind: str, notes: list[str]) -> Any:
    values = np.nan_to_num(result[kind].values)
    shown = values.any(axis=0)
    if kind == "current" and shown.any():
        floor = np.nan_to_num(result.get("current_noise", result.attrs.get("current_noise", 0.0)))
        is_real = (abs(values.T) > floor).any(axis=1)
        if (shown & ~is_real).any():
            names = ", ".join(result["terminal"].values[shown & ~is_real])
            most = amount(xr.DataArray(np.max(floor), attrs=result[kind].attrs))
            notes.append(f"The current at {names} is round-off, below {most}, and is not drawn.")
        shown &= is_real
    pair = values[:, shown]
    if pair.shape[1] == 2 and abs(pair.sum(axis=1)).max() < 1e-3 * abs(pair).max():
        shown[np.flatnonzero(shown)[1]] = False  # a mirror image adds nothing
    return shown


def _terminal_histories(result: xr.Dataset, in_time: bool) -> dict[str, str]:
    """With their titles. The displacement current counts once a charge changes beyond its noise."""
    charge = result["charge"].values
    is_charging = charge.size and np.ptp(charge, axis=0).max() > 1e-5 * abs(charge).max()
    if in_time and is_charging and "total_current" in result:
        found = {"total_current": "Total current into the box"}
    else:
        found = {"current": "Current into the box"}
    case = json.loads(result.attrs["case"])
    if any("current" in each for each in (*case["boundary"].values(), *case["electrode"])):
        found["terminal_potential"] = "Potential"
    return found | {"charge": "Charge"}


def _histories(
    result: xr.Dataset, along: Any, name: str, style: str, notes: list[str]
) -> list[Panel]:
    # Steps or values that span decades are only legible on a logarithmic axis.
    steps, in_time = np.diff(along), style == "-"
    decades = steps.size > 2 and along[-1] > 300 * along[int(in_time)] > 0
    decades = decades and (steps > 0).all() and steps.max() > (100 if in_time else 10) * steps[0]
    # A driven run has something to show at all times.
    decades = decades and not (in_time and steps[len(steps) // 2 :].min() < 0.01 * steps.max())
    decades = decades and not (in_time and voltammograms(result, []))
    shown = along >= along[-1] * 1e-5 if decades and in_time else slice(None)

    def panel(title: str, variable: xr.DataArray, heading: str | None = None) -> Panel:
        def draw(axes: Axes) -> None:
            values = with_prefix(variable[shown])
            axes.plot(along[shown], values, marker="" if in_time else "o", markersize=3.5)
            axes.set(xlabel=wrapped(name), ylabel=label(values, heading))
            axes.set_title(title, pad=12)  # clear of a factor above the axis
            if decades:
                axes.set_xscale("log")
            else:
                axes.locator_params("x", nbins=5)
            if limits := flat_limits(values.values):
                axes.set_ylim(limits)
            axes.grid(alpha=0.25)
            if variable.ndim > 1:
                legend(axes, variable[variable.dims[1]].values.tolist())

        return draw

    panels = []
    for kind, title in _terminal_histories(result, in_time).items():
        if (terminals := _shown_terminals(result, kind, notes)).any():
            values = result[kind][:, terminals]
            if kind == "total_current":  # no step led to the first state
                values = values.where(np.arange(len(values))[:, None] > 0)
            panels.append(panel(title, values, kind.replace("_", " ")))
    if in_time or len(panels) < 2:
        panels.append(panel("Free energy", result["energy"]))
        mass = result["mass"]
        if in_time and (mass[0] > 0).all():
            change = (mass / mass[0] - 1).drop_attrs()
            is_kept = abs(change).max() < 64 * np.finfo(result["potential"].dtype).eps
            panels.append(
                panel("Mass" + ", kept to round-off" * bool(is_kept), change, "relative change")
            )
        else:
            panels.append(panel("Mass", mass, "amount"))
    return panels
