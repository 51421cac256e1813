"""A result as VTK files for ParaView, and its histories as CSV."""

import csv
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpu_pnp.errors import InputError
from gpu_pnp.store.reading import faces_of, label

_VTK_TYPES = {"float64": "Float64", "float32": "Float32", "uint8": "UInt8"}
_ROWS_AT_ONCE = 65536

# A name, a dtype, a number of components, and a call that reads the values.
_Entry = tuple[str, str, int, Callable[[], NDArray[Any]]]


def export_result(result: xr.Dataset, folder: Path, overwrite: bool) -> list[Path]:
    """Returns the files to open."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder.")
    earlier = [
        *folder.glob("fields_*.vt[ir]"),
        *folder.glob("grids.csv"),
        *folder.glob("fields.pvd"),
        *folder.glob("history.csv"),
    ]
    if earlier and not overwrite:
        raise InputError(f"{earlier[0]} exists. Use --overwrite to replace the earlier export.")
    folder.mkdir(parents=True, exist_ok=True)
    for path in earlier:
        path.unlink()

    along = "point" if "point" in result.dims else "time"
    values = result[along].values
    if len(set(values)) < len(values):  # ParaView would merge equal times
        values = np.arange(len(values))
    lines = []
    for index, value in enumerate(values):
        frame = result.isel({along: index})
        if bool(frame.get("converged", True)):
            name = f"fields_{index:06d}.{'vtr' if 'x_edges' in frame else 'vti'}"
            _write_frame(frame, folder / name)
            lines.append(f'<DataSet timestep="{float(value)!r}" file="{name}"/>')
    (folder / "fields.pvd").write_text(
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
        + "\n".join(lines)
        + "\n</Collection>\n</VTKFile>\n"
    )
    tables = {"history.csv": "point" if "point" in result.dims else "step"}
    tables |= {"grids.csv": "grid"} if "grid" in result.dims else {}
    for name, rows in tables.items():
        _write_table(result, rows, folder / name)
    return [folder / name for name in ("fields.pvd", *tables)]


def _centred_flux(frame: xr.Dataset, species: int) -> NDArray[Any]:
    flux = np.zeros((3, *frame["potential"].shape), frame["potential"].dtype)
    for axis, name in enumerate(frame["potential"].dims):
        faces = np.moveaxis(frame[f"flux_{name}"][species].values, axis, 0)
        flux[axis] = np.moveaxis(faces[1:] + faces[:-1], 0, axis) / 2
    return flux


def _entries(frame: xr.Dataset) -> list[_Entry]:
    real = frame["potential"].dtype.name
    entries: list[_Entry] = [("potential", real, 1, frame["potential"].to_numpy)]
    for index, name in enumerate(frame["species"].values):
        entries.append((f"concentration_{name}", real, 1, frame["concentration"][index].to_numpy))
        if "flux_x" in frame:
            entries.append((f"flux_{name}", real, 3, partial(_centred_flux, frame, index)))
    if "solid" in frame:
        entries.append(("solid", "uint8", 1, frame["solid"].to_numpy))
    for name in ("fluid_fraction", "cell_volume"):
        entries += (
            [(name, frame[name].dtype.name, 1, frame[name].to_numpy)] if name in frame else []
        )
    return entries


def _write_frame(frame: xr.Dataset, path: Path) -> None:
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


def _write_table(result: xr.Dataset, along: str, path: Path) -> None:
    columns = {label(result[along]): result[along]}
    names = [str(name) for name, variable in result.data_vars.items() if "x" not in variable.dims]
    for name in sorted(names, key=lambda name: name != "step_time"):
        variable = result[name]
        if variable.dims[0] != along or not set(variable.dims[1:]) <= {"species", "terminal"}:
            continue
        # A heading starts with our own word, so a spreadsheet never reads a name as a formula.
        for index in np.ndindex(variable.shape[1:]):
            parts = [
                str(result[dim].values[n]) for dim, n in zip(variable.dims[1:], index, strict=True)
            ]
            heading = label(variable, "_".join([name, *parts]))
            while heading in columns:
                heading += "'"
            columns[heading] = variable[(slice(None), *index)]
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerow(columns)
        for start in range(0, result.sizes[along], _ROWS_AT_ONCE):
            block = [
                each[start : start + _ROWS_AT_ONCE].values.tolist() for each in columns.values()
            ]
            csv.writer(file).writerows(zip(*block, strict=True))
