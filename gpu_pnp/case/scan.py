"""A case made of a scan alone: a neutral tracer in its pores, between walls."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from gpu_pnp.case.definition import Case
from gpu_pnp.case.readers.context import Context
from gpu_pnp.case.readers.fields import open_scan
from gpu_pnp.case.readers.segmenting import check_selection, segment
from gpu_pnp.case.values import File
from gpu_pnp.errors import InputError


def scan_case(path: Path, options: Mapping[str, Any]) -> tuple[Case, list[str]]:
    """And warnings. The `options` are a file's, and choose the pores. Voxels are of size 1."""
    context = Context("mask", lambda unit, kind: 1.0, False, None, [], "never", 0.0)
    try:
        spec = File.model_validate({"file": path, "axes": "xyz", **options})
        stored = open_scan(spec, context.notes)
        check_selection(stored, spec, context)
        planes = stored.planes(range(stored.shape[0]))
        solid = np.array([segment(plane, spec, True) == 0 for plane in planes])
    except ValidationError as error:
        fault = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(re.sub(r"^(labels|threshold|axes)[.\d]*", _as_flag, fault)) from None
    except ValueError as error:
        raise InputError(
            f"{path} {re.sub(r'`(labels|threshold|axes)[^`]*`', _as_flag, str(error))}"
        ) from None
    solid = np.atleast_1d(solid.transpose(np.argsort(list(stored.axes))).squeeze())
    case = Case(
        grid={"cells": solid.shape, "size": solid.shape},
        medium={"kappa": 1, "solid": solid},
        species=[{"name": "tracer", "valence": 0, "initial": 1}],
        boundary={f"{axis}_low": {} for axis in "xyz"[: solid.ndim]},
        solver={"dtype": "float32"},
    )
    return case, [f"{path} {note}" for note in context.notes]


def _as_flag(key: re.Match[str]) -> str:
    return f"--{key[1]}"
