"""The commands that take a case file."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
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
from gpu_pnp.cli.console import Stopped, is_first_rank, note, print_table, progress_bar
from gpu_pnp.errors import InputError, SolverError, format_bytes
from gpu_pnp.parallel.world import world
from gpu_pnp.results.job import CHECKPOINT_SECONDS, Job
from gpu_pnp.simulation.solution import select_backend, warn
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


def execute(
    write: Callable[[Job], dict[str, Any]],
    case: Case,
    path: Path,
    out: Path,
    backend: str,
    resume: bool,
    overwrite: bool,
    as_json: bool,
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
) -> None:
    choice = announce(backend)
    try:
        with _naming(path), progress_bar() as progress:
            summary = write(Job(case, out, choice, resume, overwrite, checkpoint_seconds, progress))
    except KeyboardInterrupt as stop:
        # Typer would swallow it, and with it the word on what was saved.
        raise Stopped(stop) from None
    if is_first_rank() and as_json:
        print(json.dumps(summary))
    elif is_first_rank():
        _print_summary(summary)
    if summary.get("failed"):
        failed, count = summary["failed"], len(summary["points"])
        raise SolverError(f"{failed} of {count} points failed; the others are saved in {out}.")


def _amount(value: float | None, unit: str | None = None, digits: int = 6) -> str:
    return "none" if value is None else f"{value:.{digits}g} {unit or ''}".rstrip()


def _amounts(values: Mapping[str, float], unit: str | None) -> str:
    return ", ".join(f"{name} {_amount(value, unit)}" for name, value in values.items())


def _print_summary(summary: Mapping[str, Any]) -> None:
    units = summary["units"]
    cells = " x ".join(map(str, summary["cells"]))
    rows = [("result", summary["result"]), ("grid", f"{cells}, {summary['backend']} backend")]
    if summary["kind"] == "sweep":
        _print_points(summary)
    elif summary["kind"] == "run":
        rate = summary["cell_steps_per_second"] / 1e6
        start, end = (
            _amount(summary[k], units.get("energy"), 9) for k in ("initial_energy", "energy")
        )
        rows += [
            ("steps", f"{summary['steps']} to t = {_amount(summary['time'], units.get('time'))}"),
            ("speed", f"{rate:.3g} million cell-steps/s, {summary['iterations']} CG iterations"),
            ("energy", f"{start} -> {end}"),
        ]
        if summary["mass_drift"] is not None:
            rows.append(("mass drift", f"{summary['mass_drift']:.1e}"))
    else:
        rows.append(("solve", f"{summary['rounds']} rounds, {summary['iterations']} CG iterations"))
        rows.append(("energy", _amount(summary["energy"], units.get("energy"), 9)))
    for name, kind in (("min_concentration", "concentration"), ("current",) * 2, ("charge",) * 2):
        if summary.get(name):
            rows.append((name.replace("_", " "), _amounts(summary[name], units.get(kind))))
    if summary.get("current_noise"):
        rows.append(("current noise", _amount(summary["current_noise"], units.get("current"), 2)))
    print_table([*rows, ("time taken", f"{summary['seconds']:.3g} s")])


def _print_points(summary: Mapping[str, Any]) -> None:
    solved = [point for point in summary["points"] if not point["failure"]]
    columns = [
        (kind, name)
        for kind in ("current", "charge")
        for name in (solved[0][kind] if solved else ())
        if any(point[kind][name] for point in solved)
    ]
    rows = [
        [summary["key"], *(f"{kind} {name}" for kind, name in columns), "" if columns else "energy"]
    ]
    for point in summary["points"]:
        found = [
            "" if point["failure"] else _amount(point[kind][name], summary["units"].get(kind))
            for kind, name in columns
        ]
        remark = "current below noise" * bool(point.get("current_below_noise"))
        if not columns and not point["failure"]:
            remark = _amount(point["energy"], summary["units"].get("energy"), 9)
        value = _amount(point["value"], summary["unit"])
        rows.append([value, *found, "failed" if point["failure"] else remark])
    print_table(rows)
    print()


def check(case: Case, path: Path, backend: str, as_json: bool) -> None:
    with _naming(path):
        report = check_case(case, announce(backend))
    warn(report["warnings"])
    if not is_first_rank():
        return
    if as_json:
        print(json.dumps(report))
        return
    length, time = report["units"].get("length"), report["units"].get("time")
    rows = [
        ("case", f"{path} is valid"),
        ("grid", " x ".join(map(str, report["cells"]))),
        ("cell size", " x ".join(_amount(h, length, 4) for h in report["spacing"])),
    ]
    if "debye_length" in report:
        rows += [
            ("Debye length", _amount(report["debye_length"], length, 5)),
            ("cells per Debye length", _amount(report["cells_per_debye_length"], None, 3)),
            ("stable dt", f"{_amount(report['stable_dt'], time, 3)} (semi-implicit scheme only)"),
        ]
    if (report.get("pores") or 1) > 1:
        rows.append(("separate pores", str(report["pores"])))
    needed, free = format_bytes(report["memory_bytes"]), format_bytes(report["free_bytes"])
    print_table([*rows, ("memory", f"about {needed} of {free} free")])
