"""Fields as VTK files, for ParaView."""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpu_pnp.store.reading import at_centres, faces_of

_VTK_TYPES = {"float64": "Float64", "float32": "Float32", "uint8": "UInt8"}

# A name, a dtype, a number of components, and a call that reads the values.
_Entry = tuple[str, str, int, Callable[[], NDArray[Any]]]


def write_collection(times: Mapping[str, float], path: Path) -> None:
    """`times` has the name of each frame's file."""
    lines = [f'<DataSet timestep="{time!r}" file="{name}"/>' for name, time in times.items()]
    path.write_text(
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
        + "\n".join(lines)
        + "\n</Collection>\n</VTKFile>\n"
    )


def _entries(frame: xr.Dataset) -> list[_Entry]:
    real = frame["potential"].dtype.name
    entries: list[_Entry] = [("potential", real, 1, frame["potential"].to_numpy)]
    for index, name in enumerate(frame["species"].values):
        entries.append((f"concentration_{name}", real, 1, frame["concentration"][index].to_numpy))
        if "flux_x" in frame:
            entries.append(
                (f"flux_{name}", real, 3, partial(at_centres, frame.isel(species=index), "flux"))
            )
    for index, name in enumerate(
        frame["surface_species"].values if "surface_density" in frame else ()
    ):
        entries.append(
            (f"surface_density_{name}", real, 1, frame["surface_density"][index].to_numpy)
        )
    if "current_density_x" in frame:
        entries.append(("current_density", real, 3, partial(at_centres, frame, "current_density")))
    if "solid" in frame:
        entries.append(("solid", "uint8", 1, frame["solid"].to_numpy))
    for name in ("fluid_fraction", "cell_volume"):
        entries += (
            [(name, frame[name].dtype.name, 1, frame[name].to_numpy)] if name in frame else []
        )
    return entries


def write_frame(frame: xr.Dataset, path: Path) -> None:
    """An image, or with uneven cells a rectilinear grid. An axisymmetric one has r along y."""
    potential, entries = frame["potential"], _entries(frame)
    missing, cell_arrays = 3 - potential.ndim, len(entries)
    extent = " ".join(f"0 {n}" for n in (*potential.shape, *[1] * missing))
    sizes = [potential.size * n * np.dtype(kind).itemsize for _, kind, n, _ in entries]
    if "x_edges" in frame:
        kind, placing = "RectilinearGrid", ""
        faces = [faces_of(frame, str(axis)) for axis in potential.dims]
        faces += [np.array([0, np.diff(faces[0]).mean()])] * missing
        entries += [
            (name, "float64", 1, along.copy) for name, along in zip("xyz", faces, strict=True)
        ]
        sizes += [along.nbytes for along in faces]
    else:
        spacing = np.asarray(frame.get("cell_size", frame.attrs["grid_spacing"])).tolist()
        origin = np.asarray(frame.get("origin", frame.attrs["grid_origin"])).tolist()
        kind, placing = "ImageData", f' Origin="{" ".join(map(repr, origin + [0.0] * missing))}"'
        placing += f' Spacing="{" ".join(map(repr, spacing + spacing[:1] * missing))}"'
    offsets = itertools.accumulate((8 + size for size in sizes), initial=0)
    arrays = [
        f'<DataArray type="{_VTK_TYPES[dtype]}" Name={quoteattr(name)} '
        f'NumberOfComponents="{components}" format="appended" offset="{offset}"/>\n'
        for (name, dtype, components, _), offset in zip(entries, offsets, strict=False)
    ]
    coordinates = "".join(arrays[cell_arrays:])
    header = (
        '<?xml version="1.0"?>\n'
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<{kind} WholeExtent="{extent}"{placing}>\n<Piece Extent="{extent}">\n'
        f"<CellData>\n{''.join(arrays[:cell_arrays])}</CellData>\n"
        + (coordinates and f"<Coordinates>\n{coordinates}</Coordinates>\n")
        + f'</Piece>\n</{kind}>\n<AppendedData encoding="raw">\n_'
    )
    with path.open("wb") as file:
        file.write(header.encode())
        for (_, kind, _, read), size in zip(entries, sizes, strict=True):
            file.write(size.to_bytes(8, "little"))
            # VTK runs fastest along components, then x.
            file.write(np.ascontiguousarray(read().T, np.dtype(kind).newbyteorder("<")).data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")
