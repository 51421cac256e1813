"""Carries out a study, and prints its summary."""

import json
from pathlib import Path

from gpu_pnp.cli.cases import announce, naming
from gpu_pnp.cli.console import Stopped, is_first_rank, print_table, progress_bar
from gpu_pnp.errors import SolverError
from gpu_pnp.studies.job import Options, Study, destination, execute
from gpu_pnp.studies.summary import Summary


def carry_out(
    study: Study,
    path: Path,
    out: Path | None,
    backend: str,
    resume: bool,
    overwrite: bool,
    as_json: bool,
) -> None:
    choice = announce(backend, study.case, study.refinement)
    try:
        with naming(path), progress_bar() as progress, destination(out, resume, "-o") as folder:
            options = Options(folder, choice, resume, overwrite, progress, temporary=out is None)
            summary = execute(study, options) | ({} if out else {"result": None})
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
    rows = [
        ("result", summary["result"] or "not saved"),
        ("grid", f"{cells}, {summary['backend']} backend"),
    ]
    print_table([*rows, *study.lines(summary), ("time taken", f"{summary['seconds']:.3g} s")])
