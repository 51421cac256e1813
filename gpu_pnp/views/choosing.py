"""The species, the time and the cut that a figure shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from gpu_pnp.errors import InputError
from gpu_pnp.store.reading import faces_of
from gpu_pnp.views.figures import amount, in_fluid


@dataclass(frozen=True)
class Choices:
    """In the result's own units. What is left open is chosen to suit the result."""

    species: Sequence[str] = ()
    when: float | None = None  # a time, or a sweep's value
    cuts: Mapping[str, float] = field(default_factory=dict)  # a position on each axis to drop


def chosen_species(result: xr.Dataset, wanted: Sequence[str]) -> xr.Dataset:
    names, found = [str(name) for name in result["species"].values], []
    for given in wanted:
        for name in [given] if given in names else map(str.strip, given.split(",")):
            alike = [each for each in names if each.lower() == name.lower()]
            if name not in names and len(alike) != 1:
                raise InputError(f"--species: there is no {name!r}. It has {', '.join(names)}.")
            found.append(names.index(name if name in names else alike[0]))
    return result.isel(species=list(dict.fromkeys(found))) if found else result


def chosen_frame(result: xr.Dataset, when: float | None, notes: list[str]) -> int:
    """The nearest that was saved, or else the last."""
    along = result["point" if "point" in result.dims else "time"]
    usable = np.flatnonzero(result["converged"]) if "converged" in result else np.arange(along.size)
    if not usable.size:
        raise InputError("No point of this sweep converged, so there is nothing to plot.")
    if when is None:
        return int(usable[-1])
    if result.attrs["kind"] in ("steady", "converge", "impedance"):
        raise InputError("--time: this result is one steady state, so leave it out.")
    values = along.values[usable]
    slack = 1e-6 * abs(values).max()
    if not values.min() - slack <= when <= values.max() + slack:
        first, last = (amount(along[usable[n]]) for n in (values.argmin(), values.argmax()))
        raise InputError(f"--{along.name}: the saved fields run from {first} to {last}.")
    index = int(usable[abs(values - when).argmin()])
    if abs(along.values[index] - when) > slack:
        asked, shown = amount(along[index].copy(data=when)), amount(along[index])
        notes.append(f"No fields are saved at {asked}, so those at {shown} are shown.")
    return index


def chosen_cells(frame: xr.Dataset, cuts: Mapping[str, float]) -> dict[str, int]:
    """A cell on each axis that must go for a plane or a line to be left."""
    dims, cells = [str(axis) for axis in frame["potential"].dims], {}
    for axis, position in cuts.items():
        if axis not in dims or len(cuts) >= len(dims):
            raise InputError(f"--slice: this result has the axes {', '.join(dims)}; one must stay.")
        faces = faces_of(frame, axis)
        if not faces[0] - 1e-9 * np.ptp(faces) <= position <= faces[-1] + 1e-9 * np.ptp(faces):
            span = f"{faces[0]:g} to {faces[-1]:g} {frame[axis].attrs.get('units', '')}".rstrip()
            raise InputError(f"--slice: {axis} runs from {span}, so it has no {position:g}.")
        cells[axis] = int(np.searchsorted(faces[1:-1], position, "right"))
    if len(dims) - len(cells) == 3:
        across = min("zyx", key=lambda axis: frame.sizes[axis] > 1)
        cells[across] = _telling_plane(frame, across)
    flat = [axis for axis in dims if axis not in cells and frame.sizes[axis] == 1]
    return cells | dict.fromkeys(flat[: len(dims) - len(cells) - 1], 0)


def _telling_plane(frame: xr.Dataset, axis: str) -> int:
    """The middle one, unless little happens there."""
    middle, stride = frame.sizes[axis] // 2, max(frame.sizes[axis] // 8, 1)
    planes = range(middle % stride, frame.sizes[axis], stride)
    sample = frame.isel({axis: slice(planes.start, None, stride), "species": 0})
    values = np.ma.masked_invalid(in_fluid(sample, sample["concentration"].values))
    across = tuple(n for n in range(3) if n != "xyz".index(axis))
    ranges = np.ma.filled(values.max(axis=across) - values.min(axis=across), 0)
    return middle if 3 * ranges[planes.index(middle)] >= ranges.max() else planes[ranges.argmax()]
