"""The grid and the geometry of a case, before it is solved."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Patch

from gpu_pnp.store.reading import faces_of, label
from gpu_pnp.views.figures import (
    Panel,
    close_up,
    frame_plane,
    legend,
    plain,
    plane_faces,
    plane_values,
    save_panels,
)

_MOST_LINES = 600


def plot_grid(sections: Sequence[xr.Dataset], path: Path) -> None:
    """Each section has the `share` of each material in its cells, and their edges."""
    whole: list[Panel] = []
    details: list[Panel] = []
    for section in sections:
        dims = section["share"].dims[1:]
        draw = _line if len(dims) == 1 else _plane
        whole.append(partial(draw, section, "Grid"))
        if (detail := close_up(section, dims)) is not None:
            details.append(partial(draw, detail, "Close-up"))
    widths: Panel = partial(_widths, sections)
    rows = [[*whole, *details, widths]] if len(sections) == 1 else [whole, [*details, widths]]
    save_panels(lambda: rows, path, scale=1.4)


def _materials(section: xr.Dataset, axes: Axes) -> list[tuple[xr.DataArray, str]]:
    """The shares of those that show, with their colours. It also draws their legend."""
    colours = matplotlib.rcParams["axes.prop_cycle"].by_key()["color"]
    shown = [
        (share, colours[n % len(colours)])
        for n, share in enumerate(section["share"])
        if share.any()
    ]
    if shown:
        keys = [
            Patch(color=colour, alpha=0.7, label=plain(share["material"].item()))
            for share, colour in shown
        ]
        axes.legend(handles=keys, fontsize=8, frameon=True, loc="upper right")
    return shown


def _plane(section: xr.Dataset, title: str, axes: Axes) -> None:
    dims = section["share"].dims[1:]
    across, up = plane_faces(section, dims)
    for share, colour in _materials(section, axes):
        fading = LinearSegmentedColormap.from_list("", [(colour, 0.0), (colour, 0.7)])
        axes.pcolormesh(
            across,
            up,
            plane_values(share.values, dims),
            cmap=fading,
            vmin=0,
            vmax=1,
            rasterized=True,
        )
    stride = -(-max(len(across), len(up)) // _MOST_LINES)
    style = {"color": "black", "linewidth": 0.15}
    axes.vlines(across[::stride], up[0], up[-1], **style)  # type: ignore[arg-type]
    axes.hlines(up[::stride], across[0], across[-1], **style)  # type: ignore[arg-type]
    frame_plane(axes, section, dims, title + f" (one line in {stride})" * (stride > 1))


def _line(section: xr.Dataset, title: str, axes: Axes) -> None:
    faces = faces_of(section, "x")
    for share, colour in _materials(section, axes):
        axes.stairs(share.values, faces, fill=True, color=colour, alpha=0.7)
    stride = -(-len(faces) // _MOST_LINES)
    axes.vlines(faces[::stride], 0, 1, color="black", linewidth=0.25)
    title += f" (one line in {stride})" * (stride > 1)
    axes.set(xlabel=label(section["x"]), ylabel="share of the cell", title=title, ylim=(0, 1))


def _widths(sections: Sequence[xr.Dataset], axes: Axes) -> None:
    along = {str(axis): each for each in sections for axis in each["share"].dims[1:]}
    for axis, section in along.items():
        axes.plot(np.diff(faces_of(section, axis)), drawstyle="steps-mid")
    axes.set(
        xlabel="cell number",
        ylabel=label(sections[0]["x"], "width"),
        title="Cell widths",
        yscale="log",
    )
    axes.grid(alpha=0.25)
    legend(axes, list(along))
