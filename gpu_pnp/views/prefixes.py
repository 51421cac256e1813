"""Units that suit the numbers: nA, and not 1e-9 A."""

import math
import re
from typing import Any

import numpy as np
import xarray as xr

_PREFIXES = dict(zip(range(-24, 13, 3), [*"yzafpnµm", "", *"kMGT"], strict=True))
_DERIVED = re.compile(r"(?:A|C|J|mol)(?:/.*)?|Hz|ohm.*")
_LENGTHS = [f"{axis}{end}" for axis in "xyzr" for end in ("", "_face", "_edges")]
_LEAST = 0.3  # of the largest number shown


def prefixed(values: Any, unit: str) -> tuple[float, str]:
    """A factor for the values, and their new unit. The user's own stays, if it is legible."""
    size = float(np.max(abs(np.asarray(values)), initial=0, where=np.isfinite(values)))
    if not size or not (_DERIVED.fullmatch(unit) or unit in tuple("msVM")):
        return 1.0, unit
    power = 3 * math.floor(math.log10(size / _LEAST) / 3)
    if power not in _PREFIXES or (not _DERIVED.fullmatch(unit) and size > 0.01):
        return 1.0, unit
    return 10.0**-power, _PREFIXES[power] + unit.replace("ohm", "Ω")


def with_prefix(variable: xr.DataArray) -> xr.DataArray:
    factor, unit = prefixed(variable.values, variable.attrs.get("units", ""))
    return _times(variable, factor, unit)


def _times(variable: xr.DataArray, factor: float, unit: str) -> xr.DataArray:
    if factor == 1:
        return variable
    return variable.copy(data=variable.values * factor).assign_attrs(units=unit)


def with_length_prefix(result: xr.Dataset) -> xr.Dataset:
    places = np.concatenate([result[axis].values for axis in "xyzr" if axis in result])
    factor, unit = prefixed(places, result["x"].attrs.get("units", ""))
    names = [name for name in (*_LENGTHS, "cell_size", "origin") if name in result and factor != 1]
    scaled = result.assign({name: _times(result[name], factor, unit).variable for name in names})
    placing = {key for key in ("grid_origin", "grid_spacing") if key in result.attrs}
    return scaled.assign_attrs({key: np.multiply(result.attrs[key], factor) for key in placing})
