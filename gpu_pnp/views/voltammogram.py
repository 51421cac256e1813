"""Current against potential, for the terminals whose potential is cycled."""

import json
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from gpu_pnp.store.reading import label
from gpu_pnp.views.figures import Floats, Panel, plain, wrapped
from gpu_pnp.views.prefixes import with_prefix

_MOST_PANELS = 3
_LEAST_TURN = 0.2  # of the potential's range
_FINEST_STEPS = 0.1  # of that range; a potential that only jumps is not swept
_START = 1e-3  # of the run, in which a double layer's first charging would dwarf all else


def _is_cycled(potential: Floats) -> bool:
    moves, span = np.diff(potential), np.ptp(potential)
    swept = moves[abs(moves) < _FINEST_STEPS * span]
    return bool(min(swept[swept > 0].sum(), -swept[swept < 0].sum()) > _LEAST_TURN * span)


def voltammograms(result: xr.Dataset, notes: list[str]) -> list[Panel]:
    if "terminal_potential" not in result:
        return []
    case, times = json.loads(result.attrs["case"]), result["step_time"].values
    tables = case["boundary"] | {each["name"]: each for each in case["electrode"]}
    cycled = [
        name
        for name, table in tables.items()
        if "potential" in table
        and _is_cycled(result["terminal_potential"].sel(terminal=name).values)
    ][:_MOST_PANELS]
    shown = times[1:] > _START * times[-1]
    if cycled and not shown.all():
        notes.append("The voltammogram leaves out the first thousandth of the run.")

    def draw(terminal: xr.Dataset, axes: Axes) -> None:
        potential = with_prefix(terminal["terminal_potential"])
        current = with_prefix(terminal["total_current"][1:][shown])
        middles = (potential.values[1:] + potential.values[:-1]) / 2  # a current is its step's mean
        axes.plot(middles[shown], current)
        axes.set(xlabel=label(potential, "potential"), ylabel=label(current, "total current"))
        axes.set_title(wrapped(f"Voltammogram of{plain(terminal['terminal'].item())}"))
        axes.grid(alpha=0.25)

    return [partial(draw, result.sel(terminal=name)) for name in cycled]
