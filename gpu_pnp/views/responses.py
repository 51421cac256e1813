"""Panels for an impedance spectrum, and for effective properties."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from gpu_pnp.store.reading import label
from gpu_pnp.views.figures import Panel, amount, legend, plain
from gpu_pnp.views.prefixes import prefixed

_MOST_ASPECT = 4  # of a Nyquist diagram, whose capacitive tail has no end


def spectrum_panels(result: xr.Dataset, notes: list[str]) -> list[Panel]:
    spectrum = result["impedance"].sortby("frequency")
    if missing := int(spectrum.isnull().sum()):
        notes.append(f"{missing} of {spectrum.size} frequencies are not solved, and are left out.")
    if not (spectrum := spectrum.dropna("frequency")).size:
        return []
    frequencies = spectrum["frequency"]
    is_shown = abs(spectrum.imag) <= _MOST_ASPECT * abs(spectrum.real).max()
    near = spectrum[is_shown.values] if is_shown.sum() > 2 else spectrum
    if hidden := spectrum.size - near.size:
        notes.append(f"The Nyquist diagram leaves out {hidden} points of the capacitive tail.")

    def nyquist(axes: Axes) -> None:
        factor, unit = prefixed(abs(near.values), spectrum.attrs.get("units", ""))
        values, named = factor * near.values, spectrum.assign_attrs(units=unit)
        axes.plot(values.real, -values.imag, "o-", markersize=3.5)
        for end, side in ((0, "top"), (-1, "bottom")):
            place, text = (values[end].real, -values[end].imag), amount(near["frequency"][end])
            axes.annotate(
                text, place, (-6, 0), textcoords="offset points", fontsize=8, ha="right", va=side
            )
        axes.set(xlabel=label(named, "Re Z"), ylabel=label(named, "−Im Z"))
        axes.set_title(f"Impedance of{plain(result.attrs['terminal'])}")
        axes.set_aspect("equal", adjustable="datalim")
        axes.grid(alpha=0.25)

    def bode(title: str, values: xr.DataArray, name: str, scale: str, axes: Axes) -> None:
        axes.plot(frequencies, values, "o-", markersize=3.5)
        axes.set(xlabel=label(frequencies), ylabel=name, title=title, xscale="log", yscale=scale)
        axes.grid(alpha=0.25)

    phase = spectrum.copy(data=-np.degrees(np.angle(spectrum.values)))
    return [
        nyquist,
        partial(bode, "Magnitude", abs(spectrum), label(spectrum, "|Z|"), "log"),
        partial(bode, "Phase", phase, "−arg Z (degrees)", "linear"),
    ]


def effective_panels(result: xr.Dataset) -> list[Panel]:
    blocked = result["blocked"].values
    names = [
        f"{axis} (blocked)" if shut else axis
        for axis, shut in zip(result["axis"].values, blocked, strict=True)
    ]

    def bars(title: str, variable: xr.DataArray, axes: Axes) -> None:
        drawn = axes.bar(names, np.where(blocked, 0, variable.values), 0.6)
        axes.bar_label(
            drawn,
            ["" if shut else f"{v:.4g}" for v, shut in zip(variable.values, blocked, strict=True)],
        )
        axes.set(
            xlabel="axis", ylabel=label(variable, str(variable.name).replace("_", " ")), title=title
        )
        axes.margins(y=0.12)

    def shares(axes: Axes) -> None:
        axes.plot(names, result["transference"].values, "o")
        axes.set(
            xlabel="axis", ylabel="transference number", title="Shares of the current", ylim=(0, 1)
        )
        axes.margins(x=0.25)
        legend(axes, result["species"].values.tolist())

    panels: list[Panel] = [
        partial(bars, f"Porosity {float(result['porosity']):.4g}", result["tortuosity_factor"])
    ]
    if "conductivity" in result:
        panels += [partial(bars, "Conductivity", result["conductivity"]), shares]
    return panels
