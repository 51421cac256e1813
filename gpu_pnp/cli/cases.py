"""What the commands that take a case file share."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.case import limits
from gpu_pnp.case.definition import Case
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.load import load_case
from gpu_pnp.case.overrides import parse_value
from gpu_pnp.cli.console import note
from gpu_pnp.errors import InputError
from gpu_pnp.parallel.world import world
from gpu_pnp.simulation.solution import select_backend

_NUMBER = r" *[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)? *"


def read_case(path: Path, settings: list[str] | None) -> Case:
    overrides = {}
    with world().together():
        for setting in settings or []:
            key, equals, text = setting.partition("=")
            if not (equals and key.strip()):
                raise InputError(f"--set takes KEY=VALUE, as in time.dt=1e-3, not {setting!r}.")
            overrides[key] = parse_value(text)
        return load_case(path, overrides)


def parse_vary(text: str) -> tuple[str, list[float], str | None]:
    key, _, rest = text.partition("=")
    if spaced := re.fullmatch(rf"({_NUMBER}):({_NUMBER}): *(\d{{1,9}})(?: +(\D.*))?", rest):
        if not 1 + (float(spaced[1]) != float(spaced[2])) <= int(spaced[3]) <= limits.SWEEP_POINTS:
            raise InputError(f"--vary takes 2 to {limits.SWEEP_POINTS} points, not {spaced[3]}.")
        ends = float(spaced[1]), float(spaced[2])
        # Rounded, so that -1:1:21 passes through 0.1 and 0 exactly.
        digits = 14 - int(np.floor(np.log10(min(max(*map(abs, ends), 1e-280), 1e300))))
        values = [round(float(v), digits) + 0.0 for v in np.linspace(*ends, int(spaced[3]))]
        return key, values, spaced[4]
    if listed := re.fullmatch(rf"({_NUMBER}(?:,{_NUMBER})*)(?:(?<= )([^\d ].*))?", rest):
        return key, [float(number) for number in listed[1].split(",")], listed[2]
    raise InputError(f"--vary takes KEY=FROM:TO:COUNT or KEY=A,B,C, not {text!r}.")


def announce(backend: str) -> BackendChoice:
    choice, ranks = select_backend(backend, quiet=True), world().size
    note(f"Using {f'{ranks} ranks, each with ' * (ranks > 1)}{choice}")
    return choice


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except CaseError as error:
        raise CaseError(error.faults, str(path)) from None
