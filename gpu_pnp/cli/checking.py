"""Prints the report of `check`."""

import json
from pathlib import Path

from gpu_pnp.case.definition import Case
from gpu_pnp.cli.cases import announce, naming
from gpu_pnp.cli.console import is_first_rank, print_table
from gpu_pnp.errors import format_bytes
from gpu_pnp.simulation.solution import warn
from gpu_pnp.studies.summary import amount
from gpu_pnp.tools.check import check_case


def check(case: Case, path: Path, backend: str, as_json: bool, figure: Path | None) -> None:
    with naming(path):
        report = check_case(case, announce(backend, case), figure)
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
        rows.append(("Debye length", amount(report["debye_length"], length, 5)))
        if (resolution := report["cells_per_debye_length"]) is not None:
            rows.append(("cells per Debye length", amount(resolution, None, 3)))
        stable = amount(report["stable_dt"], time, 3)
        rows.append(("stable dt", f"{stable} (semi-implicit scheme only)"))
    for name, body in report.get("bodies", {}).items():
        volume, area = (
            amount(body[key], {0: None, 1: length}.get(power, length and f"{length}^{power}"), 5)
            for key, power in (
                ("volume", report["dimensions"]),
                ("wetted_area", report["dimensions"] - 1),
            )
        )
        rows.append((name, f"volume {volume}, wetted area {area}"))
    if "porosity" in report:
        reached = report["open_porosity"]
        is_sealed = reached is not None and reached < (1 - 1e-9) * report["porosity"]
        share = f" ({reached:.4g} open to a reservoir)" if is_sealed else ""
        rows.append(("porosity", f"{report['porosity']:.4g}{share}"))
    if report.get("pores"):
        rows.append(("separate pores", str(report["pores"])))
    if (connected := report.get("reservoirs_connected")) is not None:
        rows.append(
            ("reservoirs", "connected" if connected else "NOT connected: no pore joins them")
        )
    needed, free = format_bytes(report["memory_bytes"]), format_bytes(report["free_bytes"])
    print_table([*rows, ("memory", f"about {needed} of {free} free")])
