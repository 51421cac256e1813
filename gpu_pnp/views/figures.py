"""What all figures share: their style, their labels, and how cells are placed on them."""

import textwrap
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
from gpu_pnp.views.prefixes import with_prefix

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
    "figure.constrained_layout.w_pad": 0.06,
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":", "-."])
    * cycler(color=["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]),
}
_TITLE_WIDTH = 36
_DETAIL_WIDTHS = 12  # a close-up has the cells up to this many times the narrowest
_WORTH_A_DETAIL = 4  # times larger than in the whole view


def save_panels(
    make_rows: Callable[[], list[list[Panel]]],
    path: Path,
    scale: float = 1.0,
    notes: Sequence[str] = (),
) -> None:
    """The `notes` go under the figure. `make_rows` may add to them."""
    with matplotlib.rc_context(_STYLE):
        rows = make_rows()
        width = 3.9 * scale * max(map(len, rows))
        lines = [line for note in notes for line in textwrap.wrap(plain(note), int(14 * width))]
        figure = Figure(
            figsize=(width, 3.1 * scale * len(rows) + 0.15 * len(lines)), layout="constrained"
        )
        if lines:
            figure.supxlabel("\n".join(lines), fontsize=8, style="italic")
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
    value = with_prefix(value)
    return f"{float(value):.4g} {value.attrs.get('units', '')}".rstrip()


def wrapped(text: str) -> str:
    """To the width of a panel."""
    return "\n".join(textwrap.wrap(text, _TITLE_WIDTH))


def in_fluid(frame: xr.Dataset, values: Any) -> Any:
    return np.where(frame["solid"].values, np.nan, values) if "solid" in frame else values


def flat_limits(values: Any) -> tuple[float, float] | None:
    """Limits that show values as level, if they differ by round-off alone."""
    least, most = float(np.nanmin(values)), float(np.nanmax(values))
    size = max(abs(least), abs(most))
    is_level = size and most - least < max(1e-9, 64 * np.finfo(values.dtype).eps) * size
    return (least - 0.05 * size, most + 0.05 * size) if is_level else None


def cut_of(frame: xr.Dataset) -> str:
    axes = [axis for axis in "xyzr" if axis in frame and not frame[axis].ndim]
    return "".join(
        f", {axis}\u00a0=\u00a0{amount(frame[axis]).replace(' ', chr(160))}" for axis in axes
    )


def legend(axes: Axes, names: Sequence[Any], title: str | None = None) -> None:
    """Never over the lines: under the panel's title if it fits there, and else beside the panel."""
    labels = [plain(name if len(str(name)) < 25 else f"{str(name)[:22]}…") for name in names]
    place: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": -(-len(names) // 14)}
    if title is None and sum(len(each) + 5 for each in labels) <= _TITLE_WIDTH:
        place = {"loc": "lower right", "bbox_to_anchor": (1, 0.97), "ncols": len(names)}
        axes.set_title(axes.get_title(), pad=16)
    lines = axes.get_lines()[: len(names)]
    axes.legend(lines, labels, title=title, fontsize=8, handlelength=1.4, columnspacing=1, **place)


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
    title = wrapped(title + cut_of(frame))
    axes.set(xlabel=label(frame[dims[0]]), ylabel=label(frame[dims[1]]), title=title)
    across, up = plane_faces(frame, dims)
    axes.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
    axes.locator_params(nbins=4)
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
