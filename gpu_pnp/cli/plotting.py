"""The options of `plot`, in the units of its result."""

from pathlib import Path

import xarray as xr

from gpu_pnp.case.quantities import convert
from gpu_pnp.case.values import number_and_unit
from gpu_pnp.cli.console import note
from gpu_pnp.errors import InputError
from gpu_pnp.store.reading import reading_result
from gpu_pnp.views.choosing import Choices
from gpu_pnp.views.plot import plot_result


def _number(option: str, text: str, like: xr.DataArray) -> float:
    try:
        number, unit = number_and_unit(text.strip())
        if unit and "units" not in like.attrs:
            raise ValueError("this result has no unit for it, so give a bare number.")
        return convert(number, unit, like.attrs["units"]) if unit else number
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def plot(path: Path, out: Path, species: list[str], slices: list[str], when: str | None) -> None:
    with reading_result(path) as result:
        if (slices or when) and "potential" not in result:
            raise InputError("This result has no fields, so leave out --slice and --time.")
        cuts = {}
        for text in (part for each in slices for part in each.split(",")):
            axis, equals, position = (part.strip() for part in text.partition("="))
            if not equals or axis.lower() in cuts:
                raise InputError(f"--slice takes AXIS=POSITION once for an axis, not {text!r}.")
            cuts[axis.lower()] = _number("--slice", position, result["x"])
        along = "point" if "point" in result.dims else "time"
        at = None if when is None else _number(f"--{along}", when, result[along])
        for text in plot_result(result, out, Choices(species, at, cuts)):
            note(f"Note: {text}")
    print(out)
