"""The commands that take a case file."""

import json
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
from gpu_pnp.cli.console import Stopped, is_first_rank, note, print_table, progress_bar
from gpu_pnp.errors import InputError, SolverError, format_bytes
from gpu_pnp.parallel.world import world
from gpu_pnp.simulation.solution import select_backend, warn
from gpu_pnp.studies.job import Options, Study, Summary, execute
from gpu_pnp.studies.summary import amount
from gpu_pnp.tools.check import check_case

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
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except CaseError as error:
        raise CaseError(error.faults, str(path)) from None


def carry_out(
    study: Study, path: Path, out: Path, backend: str, resume: bool, overwrite: bool, as_json: bool
) -> None:
    choice = announce(backend)
    try:
        with _naming(path), progress_bar() as progress:
            summary = execute(study, Options(out, choice, resume, overwrite, progress))
    except KeyboardInterrupt as stop:
        # Typer would swallow it, and with it the word on what was saved.
        raise Stopped(stop) from None
    if is_first_rank() and as_json:
        print(json.dumps(summary))
    elif is_first_rank():
        _print_summary(study, summary)
    if failure := study.failure(summary):
        raise SolverError(failure)


def _print_summary(study: Study, summary: Summary) -> None:
    if table := study.table(summary):
        print_table(table)
        print()
    cells = " x ".join(map(str, summary["cells"]))
    rows = [("result", summary["result"]), ("grid", f"{cells}, {summary['backend']} backend")]
    print_table([*rows, *study.lines(summary), ("time taken", f"{summary['seconds']:.3g} s")])


def check(case: Case, path: Path, backend: str, as_json: bool, figure: Path | None) -> None:
    with _naming(path):
        report = check_case(case, announce(backend), figure)
    warn(report["warnings"])
    if not is_first_rank():
        return
    if as_json:
        print(json.dumps(report))
        return
    length, time = report["units"].get("length"), report["units"].get("time")
    sizes = [
        amount(most, length, 4) if least == most else f"({least:.4g} to {amount(most, length, 4)})"
        for least, most in zip(report["spacing"], report["widest"], strict=True)
    ]
    rows = [
        ("case", f"{path} is valid"),
        ("grid", " x ".join(map(str, report["cells"]))),
        ("cell size", " x ".join(sizes)),
    ]
    if "debye_length" in report:
        rows += [
            ("Debye length", amount(report["debye_length"], length, 5)),
            ("cells per Debye length", amount(report["cells_per_debye_length"], None, 3)),
            ("stable dt", f"{amount(report['stable_dt'], time, 3)} (semi-implicit scheme only)"),
        ]
    for name, body in report.get("bodies", {}).items():
        volume, area = (
            amount(body[key], {0: None, 1: length}.get(power, length and f"{length}^{power}"), 5)
            for key, power in (
                ("volume", report["dimensions"]),
                ("wetted_area", report["dimensions"] - 1),
            )
        )
        rows.append((name, f"volume {volume}, wetted area {area}"))
    if (report.get("pores") or 1) > 1:
        rows.append(("separate pores", str(report["pores"])))
    needed, free = format_bytes(report["memory_bytes"]), format_bytes(report["free_bytes"])
    print_table([*rows, ("memory", f"about {needed} of {free} free")])
