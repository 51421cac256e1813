"""`bench`."""

import itertools
import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any

from gpu_pnp.backends.selection import FASTEST_FIRST
from gpu_pnp.cli.cases import announce
from gpu_pnp.cli.console import note, print_table
from gpu_pnp.errors import InputError, PnpWarning, format_bytes
from gpu_pnp.parallel.world import world
from gpu_pnp.tools.bench import BENCH_FORMAT, Setup, measure, triad_bandwidth
from gpu_pnp.version import __version__

_KEYS = [field.name for field in fields(Setup)]
_SMALLEST_SHARE_SHOWN = 0.01


@dataclass(frozen=True)
class Plan:
    setups: list[Setup]
    steps: int
    repeats: int


def _items(given: list[str] | None, default: str, known: Sequence[str] = ()) -> list[str]:
    items = [item.strip().lower() for text in given or [default] for item in text.split(",")]
    for item in items:
        if item not in known if known else not (item.isdecimal() and int(item) > 1):
            raise InputError(f"{item!r} is not {' or '.join(known) or 'a size of 2 or more'}.")
    return list(dict.fromkeys(items))


def plan(
    jobs: list[str] | None,
    sizes: list[str] | None,
    dtypes: list[str] | None,
    backends: list[str] | None,
    preconditioners: list[str] | None,
    steps: int,
    repeats: int,
) -> Plan:
    chosen = _items(jobs, "charges3d", ("charges3d", "nanopore", "electrode"))
    periodic = chosen == ["charges3d"]
    combinations = itertools.product(
        chosen,
        _items(backends, "auto", ("auto", *FASTEST_FIRST)),
        _items(dtypes, "float64,float32" if periodic else "float64", ("float64", "float32")),
        _items(
            preconditioners,
            "auto,jacobi" if periodic else "auto",
            ("auto", "jacobi", "spectral", "multigrid"),
        ),
        _items(sizes, "64,96,128" if periodic else "48"),
    )
    setups = [Setup(job, int(n), real, where, how) for job, where, real, how, n in combinations]
    return Plan(setups, steps, repeats)


def _read_earlier(path: Path) -> dict[tuple[Any, ...], float]:
    try:
        rows = json.loads(path.read_bytes())["rows"]
        return {
            tuple(row[key] for key in _KEYS): float(row["cell_steps_per_second"]) for row in rows
        }
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} was not written by gpu-pnp bench -o.") from None


def bench(
    chosen: Plan, out: Path | None, figure: Path | None, compare: Path | None, as_json: bool
) -> None:
    if world().size > 1:
        raise InputError("bench measures one process. To time MPI, use mpiexec with `run`.")
    if figure is not None and figure.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{figure}: name a figure ending in .png, .pdf or .svg.")
    for path in (out, figure):
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
    earlier = _read_earlier(compare) if compare else None
    choices = {name: announce(name) for name in dict.fromkeys(s.backend for s in chosen.setups)}
    triads = {name: triad_bandwidth(choice.backend) for name, choice in choices.items()}
    rows: list[dict[str, Any]] = []
    report = {"bench_format": BENCH_FORMAT, "package_version": __version__, "rows": rows}
    for setup in chosen.setups:
        note(f"Measuring {', '.join(map(str, astuple(setup)))}")
        choice = choices[setup.backend]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PnpWarning)  # small sizes are unresolved on purpose
            row = measure(setup, choice, chosen.steps, chosen.repeats, triads[setup.backend])
        rows.append(row | {"backend": choice.backend.name})
        if earlier and (rate := earlier.get(tuple(rows[-1][key] for key in _KEYS))):
            rows[-1]["speedup_over_earlier"] = row["cell_steps_per_second"] / rate
        if out is not None:
            out.write_text(json.dumps(report, indent=1))
    if figure is not None:
        from gpu_pnp.tools.bench_plot import plot_bench

        plot_bench(rows, figure)
    if as_json:
        print(json.dumps(report))
        return
    for row in rows:
        _print_details(row)
    _print_overview(rows, compared=earlier is not None)


def _print_details(row: Mapping[str, Any]) -> None:
    phases = row["phase_seconds_per_step"]
    print(", ".join(str(row[key]) for key in _KEYS))
    print(f"  triad {format_bytes(row['triad_bytes_per_second'])}/s on {row['device']}")
    print("  ms per step: " + ", ".join(f"{name} {1e3 * s:.3g}" for name, s in phases.items()))
    table = [["  kernel", "launches/step", "ms/step", "bytes/cell-step", "of triad"]]
    for name, cost in row["kernels"].items():
        if cost["seconds_per_step"] >= _SMALLEST_SHARE_SHOWN * sum(phases.values()):
            launches, size = (
                f"{cost['launches_per_step']:.1f}",
                f"{cost['bytes_per_cell_step']:.0f}",
            )
            time, share = f"{1e3 * cost['seconds_per_step']:.2f}", f"{cost['share_of_triad']:.0%}"
            table.append([f"  {name}", launches, time, size, share])
    print_table(table)
    print()


def _print_overview(rows: Sequence[Mapping[str, Any]], compared: bool) -> None:
    columns: dict[str, tuple[str, Any]] = {
        "cell_steps_per_second": ("M cell-steps/s", lambda rate: f"{rate / 1e6:.3g}"),
        "seconds": ("seconds", "{:.3g}".format),
        "iterations_per_step": ("iterations/step", "{:.1f}".format),
        "bytes_per_cell": ("bytes/cell", "{:.0f}".format),
        "device_bytes": ("device memory", format_bytes),
        "watts": ("W", "{:.0f}".format),
        "joules_per_step": ("J/step", "{:.3g}".format),
    }
    columns = {key: how for key, how in columns.items() if any(key in row for row in rows)}
    if compared:
        columns["speedup_over_earlier"] = ("against earlier", "{:.2f}x".format)
    table = [[*_KEYS, *(heading for heading, _ in columns.values())]]
    for row in rows:
        figures = ["-" if row.get(k) is None else show(row[k]) for k, (_, show) in columns.items()]
        table.append([*(row[key] for key in _KEYS), *figures])
    print_table(table)
