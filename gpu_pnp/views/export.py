"""A result as VTK files for ParaView, and its histories and profiles as CSV."""

from pathlib import Path

import numpy as np
import xarray as xr

from gpu_pnp.errors import InputError
from gpu_pnp.views.tables import write_history, write_profiles, write_spectrum
from gpu_pnp.views.vtk import write_collection, write_frame

_NUMBER = "[0-9]" * 6
_OURS = (
    "fields_*.vt[ir]",
    "grids.csv",
    "impedance.csv",
    "effective.csv",
    "fields.pvd",
    "history.csv",
    f"profile_[xyzr]_{_NUMBER}.csv",
)


def export_result(result: xr.Dataset, folder: Path, overwrite: bool) -> list[Path]:
    """Returns the files to open."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder.")
    earlier = [path for pattern in _OURS for path in folder.glob(pattern)]
    if earlier and not overwrite:
        raise InputError(f"{earlier[0]} exists. Use --overwrite to replace the earlier export.")
    folder.mkdir(parents=True, exist_ok=True)
    for path in earlier:
        path.unlink()
    if result.attrs["kind"] == "effective":
        by_axis = result.assign(porosity=result["porosity"].broadcast_like(result["axis"]))
        write_history(by_axis, "axis", folder / "effective.csv")
        return [folder / "effective.csv"]

    along = "point" if "point" in result.dims else "time"
    values = result[along].values
    if len(set(values)) < len(values):  # ParaView would merge equal times
        values = np.arange(len(values))
    times, profiles = {}, {}
    for index, value in enumerate(values):
        frame = result.isel({along: index})
        if bool(frame.get("converged", True)):
            name = f"fields_{index:06d}.{'vtr' if 'x_edges' in frame else 'vti'}"
            write_frame(frame, folder / name)
            times[name] = float(value)
            axes = map(str, frame["potential"].dims)
            profiles = {axis: folder / f"profile_{axis}_{index:06d}.csv" for axis in axes}
            write_profiles(frame, profiles)
    write_collection(times, folder / "fields.pvd")
    tables = {"history.csv": "point" if "point" in result.dims else "step"}
    tables |= {"grids.csv": "grid"} if "grid" in result.dims else {}
    for name, rows in tables.items():
        write_history(result, rows, folder / name)
    written = [*(folder / name for name in ("fields.pvd", *tables)), *profiles.values()]
    if "impedance" in result:
        written.append(folder / "impedance.csv")
        write_spectrum(result["impedance"], written[-1])
    return written
