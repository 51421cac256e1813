"""What the commands that take a case file share."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.case import limits
from gpu_pnp.case.definition import Case
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.load import load_case
from gpu_pnp.case.overrides import parse_value
from gpu_pnp.case.readers.pictures import PICTURES, TIFFS
from gpu_pnp.case.readers.voxels import NUMPY, RAW
from gpu_pnp.case.scan import scan_case
from gpu_pnp.case.schema import Tables
from gpu_pnp.case.values import number_and_unit
from gpu_pnp.cli.console import note
from gpu_pnp.errors import InputError
from gpu_pnp.parallel.world import world
from gpu_pnp.simulation.solution import select_backend, warn
from gpu_pnp.studies.series import in_one_unit


def _overrides(settings: list[str] | None) -> dict[str, Any]:
    overrides = {}
    for setting in settings or []:
        key, equals, text = setting.partition("=")
        if not (equals and key.strip()):
            raise InputError(f"--set takes KEY=VALUE, as in time.dt=1e-3, not {setting!r}.")
        overrides[key] = parse_value(text)
    return overrides


def read_case(path: Path, settings: list[str] | None) -> Case:
    with world().together():
        return load_case(path, _overrides(settings))


def read_case_or_scan(
    path: Path, settings: list[str] | None, options: dict[str, str | None]
) -> Case:
    given = {
        key: text if key == "axes" else text.split(",") for key, text in options.items() if text
    }
    if not (path.is_dir() or path.suffix.lower() in (*NUMPY, *TIFFS, *PICTURES, *RAW)):
        if given:
            raise InputError(f"--{next(iter(given))} is for a scan. A case file has its own keys.")
        return read_case(path, settings)
    if not given.keys() & {"labels", "threshold"}:
        raise InputError(f"Say which values of {path} are the pores, as in --labels 0.")
    with world().together():
        case, notes = scan_case(path, given)
    warn(notes)
    return case.updated(_overrides(settings)) if settings else case


def parse_vary(texts: list[str]) -> tuple[dict[str, list[float]], None, list[str | None]]:
    """The arguments of a sweep."""
    columns, units = {}, []
    for text in texts:
        keys, _, rest = text.partition("=")
        try:
            values, unit = _parse_values(rest)
        except ValueError as error:
            raise InputError(
                f"--vary takes KEY=FROM:TO:COUNT or KEY=A,B,C, not {text!r}: {error}"
            ) from None
        # A species' name may hold a comma too, but no table's name follows that one.
        for key in re.split(rf",(?= *(?:{'|'.join(Tables.model_fields)})\.|[^.]*$)", keys):
            if key in columns:
                raise InputError(f"--vary names {key} twice.")
            columns[key] = values
            units.append(unit)
    return columns, None, units


def _parse_values(text: str) -> tuple[list[float], str | None]:
    """One unit at the end serves all the values."""
    if spaced := re.fullmatch(r"([^:]*):([^:]*): *(\d{1,9})(?: +(\D.*))?", text):
        ends, unit = _with_last_unit([spaced[1], spaced[2]], spaced[4])
        if not 1 + (ends[0] != ends[1]) <= int(spaced[3]) <= limits.SWEEP_POINTS:
            raise ValueError(f"it takes 2 to {limits.SWEEP_POINTS} points, not {spaced[3]}.")
        # Rounded, so that -1:1:21 passes through 0.1 and 0 exactly.
        digits = 14 - int(np.floor(np.log10(min(max(*map(abs, ends), 1e-280), 1e300))))
        values = np.linspace(ends[0], ends[1], int(spaced[3]))
        return [round(float(value), digits) + 0.0 for value in values], unit
    return _with_last_unit(text.split(","), None)


def _with_last_unit(items: list[str], unit: str | None) -> tuple[list[float], str | None]:
    *others, last = (number_and_unit(item.strip())[1] for item in items)
    return in_one_unit([item.strip() for item in items], unit or (None if any(others) else last))


def announce(backend: str, case: Case | None = None, refinement: int = 1) -> BackendChoice:
    choice, ranks = select_backend(backend, case, refinement, quiet=True), world().size
    note(f"Using {f'{ranks} ranks, each with ' * (ranks > 1)}{choice}")
    return choice


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except CaseError as error:
        raise CaseError(error.faults, str(path)) from None
