"""What all figures share: their style, their labels, and how cells are placed on them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gpu_pnp.errors import InputError
from gpu_pnp.store.reading import faces_of, label

Panel = Callable[[Axes], None]
Floats = NDArray[np.float64]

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
_DETAIL_WIDTHS = 12  # a close-up has the cells up to this many times the narrowest
_WORTH_A_DETAIL = 4  # times larger than in the whole view


def save_panels(make_rows: Callable[[], list[list[Panel]]], path: Path, scale: float = 1.0) -> None:
    with matplotlib.rc_context(_STYLE):
        rows = make_rows()
        size = 3.9 * scale * max(map(len, rows)), 3.1 * scale * len(rows)
        figure = Figure(figsize=size, layout="constrained")
        if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            raise InputError(f"{path}: name a figure ending in .png, .pdf or .svg.")
        for strip, row in zip(figure.subfigures(len(rows), squeeze=False)[:, 0], rows, strict=True):
            for axes, draw in zip(strip.subplots(1, len(row), squeeze=False)[0], row, strict=True):
                draw(axes)
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=140)


def plain(name: object) -> str:
    """Keeps Matplotlib from reading a name as a formula, or hiding it for its underscore."""
    return " " + str(name).replace("$", r"\$")


def amount(value: xr.DataArray) -> str:
    return f"{float(value):.4g} {value.attrs.get('units', '')}".rstrip()


def legend(axes: Axes, names: Sequence[Any], title: str | None = None) -> None:
    axes.legend(axes.get_lines()[: len(names)], list(map(plain, names)), title=title, fontsize=8)


def plane_faces(frame: xr.Dataset, dims: Sequence[Any]) -> list[Floats]:
    """Along the two axes of a plane. An axisymmetric one is mirrored about its axis."""
    across, up = (faces_of(frame, axis) for axis in dims)
    return [across, np.concatenate([-up[::-1], up]) if dims[1] == "r" else up]


def plane_values(values: Any, dims: Sequence[Any]) -> Any:
    """For `plane_faces`, with the vertical axis first. Between the two halves lies a blank cell."""
    if dims[1] != "r":
        return values.T
    return np.concatenate([values[:, ::-1], np.full((len(values), 1), np.nan), values], axis=1).T


def frame_plane(axes: Axes, frame: xr.Dataset, dims: Sequence[Any], title: str) -> None:
    cut = "".join(f", {a} = {amount(frame[a])}" for a in "xyz" if a in frame and not frame[a].ndim)
    axes.set(xlabel=label(frame[dims[0]]), ylabel=label(frame[dims[1]]), title=title + cut)
    across, up = plane_faces(frame, dims)
    axes.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
    axes.locator_params(nbins=5)
    if 1 / 3 < np.ptp(across) / np.ptp(up) < 3:
        axes.set_aspect("equal")


def close_up(frame: xr.Dataset, dims: Sequence[Any]) -> xr.Dataset | None:
    """The fine cells of a graded grid, if the whole view leaves them too small to see."""
    chosen: dict[str, slice] = {}
    gain = 1.0
    for axis in dims:
        if f"{axis}_edges" not in frame:
            return None
        faces = faces_of(frame, axis)
        fine = np.flatnonzero(np.diff(faces) <= _DETAIL_WIDTHS * np.diff(faces).min())
        # Of fine cells in several places, the stretch round the first.
        stop = fine[np.append(np.diff(fine) > 4 * _DETAIL_WIDTHS, True).argmax()] + 1
        first = 0 if axis == "r" and faces[fine[0]] < faces[stop] / 2 else fine[0]
        chosen |= {axis: slice(first, stop), f"{axis}_face": slice(first, stop + 1)}
        gain = max(gain, np.ptp(faces) / (faces[stop] - faces[first]))
    return frame.isel(chosen) if gain > _WORTH_A_DETAIL else None
