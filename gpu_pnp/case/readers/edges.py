"""The edges of an axis, from a file of one number a line or from a .npy file."""

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case import limits
from gpu_pnp.case.readers.context import Context
from gpu_pnp.case.readers.delimited import read_single_column
from gpu_pnp.case.readers.fields import TABLES, file_type
from gpu_pnp.case.readers.npy import open_numpy
from gpu_pnp.case.readers.profiles import column_values
from gpu_pnp.case.values import File

_OPTIONS = {
    ".npy": set(),
    ".npz": {"key"},
    **{kind: {"decimal"} for kind in TABLES},
}


def read_edges(spec: File, context: Context) -> tuple[NDArray[np.float64], str | None]:
    """The values, and their unit."""
    if file_type(spec, _OPTIONS) not in (".npy", ".npz"):
        sheet = read_single_column(spec.file, spec.decimal)
        return column_values(sheet, sheet.columns[0], "length", spec.unit, "unit", context)
    stored = open_numpy(spec.file, spec.key, "x")
    if len(stored.shape) != 1 or stored.shape[0] > limits.GRADED_CELLS + 1:
        raise ValueError(f"has shape {stored.shape}, not one row of at most {limits.GRADED_CELLS}.")
    return stored.read(slice(None)), spec.unit
