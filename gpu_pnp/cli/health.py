"""`verify` and `doctor`."""

from collections.abc import Sequence

from gpu_pnp.backends.base import Backend
from gpu_pnp.backends.cuda.disassembly import disassembler
from gpu_pnp.backends.sources import C_TYPES
from gpu_pnp.cli.cases import announce
from gpu_pnp.cli.console import print_table
from gpu_pnp.errors import InputError, SolverError
from gpu_pnp.tools import verify as accuracy
from gpu_pnp.tools.budgets import (
    MOST_INSTRUCTIONS_A_BYTE,
    MOST_REGISTERS,
    MOST_TRAFFIC,
    Budget,
    budgets,
)
from gpu_pnp.tools.comparison import compare_kernels, compare_runs
from gpu_pnp.tools.doctor import compile_everything, examine, shares_of_triad

_UNCOUNTED = "(to count instructions, pip install nvidia-cuda-nvdisasm)"


def verify(backend: str, means: Sequence[str], sizes: Sequence[int]) -> None:
    rows, worst = accuracy.verify(announce(backend), means, sizes), 0.0
    columns = "".join(f"{name:>12} order" for name in ("c1", "c2", "potential"))
    print(f"{'mean':11}{'h':5}{columns}  off by")
    for row in rows:
        orders = [f"{order:5.2f}" for order in row.orders] if row.orders else ["    -"] * 3
        figures = "".join(f"{e:12.4e} {order}" for e, order in zip(row.errors, orders, strict=True))
        print(f"{row.mean:11}1/{row.cells:<3}{figures}  {row.deviation:.3%}", flush=True)
        worst = max(worst, row.deviation)
    if not worst <= accuracy.TOLERANCE:
        raise SolverError(f"The table is off by {worst:.2%}. Please report `gpu-pnp doctor`.")
    print(f"Every error is within {accuracy.TOLERANCE:.1%} of the reference table.")


def doctor() -> None:
    facts, working = examine()
    print_table(facts.items())
    backend = working[0]
    if backend.name == "numpy":
        print("\nOnly the numpy backend works here, so there are no kernels to test.")
        return
    print(f"\nTesting the {backend.name} backend against numpy:", flush=True)
    dtypes = ("float64", "float32")
    found = [each for dtype in dtypes for each in compare_kernels(backend, dtype)]
    print(f"{sum(each.passed for each in found)} of {len(found)} kernel instantiations agree.")
    # Runs on wrong kernels would only fail less clearly.
    shown = [each for each in found if not each.passed]
    shown = shown or [each for dtype in dtypes for each in compare_runs(backend, dtype)]
    verdicts = {True: "ok", False: "FAILED"}
    print_table(
        (e.name, e.dtype, f"differs by {e.difference:.1e}", verdicts[e.passed]) for e in shown
    )
    if not all(each.passed for each in shown):
        raise SolverError(
            f"The {backend.name} backend gives wrong answers here. Please report this."
        )
    if backend.lanes:
        _report_speed(backend)


def _report_speed(backend: Backend) -> None:
    print(f"\nTiming the busiest kernels on {backend.device}:", flush=True)
    size, triad, shares = shares_of_triad(backend)
    print(
        f"The triad moves {triad / 1e9:.4g} GB/s. Shares of that, for charges3d on {size}^3 cells:"
    )
    rows = [
        [kernel, *(f"{found[dtype]:.0%}" if dtype in found else "" for dtype in C_TYPES)]
        for kernel, found in shares.items()
    ]
    print_table([["kernel", *C_TYPES], *rows])


def _report_budgets(found: list[Budget]) -> None:
    targets = sorted({each.usage.architecture for each in found})
    print(
        f"\nThe kernels that move nine tenths of a step's bytes, at their worst from "
        f"sm_{targets[0]} to sm_{targets[-1]}. These are counts and a model, not timings:"
    )
    rows: list[list[object]] = [
        ["kernel", "real", "registers", "bytes", "instructions", "a byte", "modelled traffic"],
        ["budget", "", MOST_REGISTERS, "", "", MOST_INSTRUCTIONS_A_BYTE, MOST_TRAFFIC],
    ]
    for key in sorted({(each.kernel, each.usage.real) for each in found}):
        mine = [each for each in found if (each.kernel, each.usage.real) == key]
        count, size = max(each.instructions or 0 for each in mine), mine[0].bytes_a_cell
        counted = [f"{count:.0f}", f"{count / size:.2f}"] if count else ["?", "?"]
        registers = max(each.usage.registers for each in mine)
        rows.append([*key, registers, size, *counted, f"{max(e.traffic for e in mine):.3f}"])
    print_table(rows)


def compile_report() -> None:
    usages = compile_everything()
    targets = sorted({each.architecture for each in usages})
    registers: dict[tuple[str, str], dict[int, int]] = {}
    spills: dict[tuple[str, str], int] = {}
    for each in usages:
        key = each.entry.removeprefix("run_"), each.real
        registers.setdefault(key, {})[each.architecture] = each.registers
        spills[key] = spills.get(key, 0) + each.spill_bytes
    print("Registers per thread, compiled with NVRTC:")
    heading = ["kernel", "real", *(f"sm_{target}" for target in targets), "spilled bytes"]
    rows = [[*key, *(registers[key][t] for t in targets), spills[key]] for key in sorted(registers)]
    print_table([heading, *rows])
    _report_budgets(found := budgets(usages))
    if overruns := [text for each in found for text in each.overruns()]:
        raise InputError(f"Past their budgets: {'; '.join(overruns)}.")
    if spilling := sorted({name for (name, _), spilled in spills.items() if spilled}):
        raise InputError(f"These kernels spill registers: {', '.join(spilling)}.")
    verdict = "and within budget" if disassembler() else _UNCOUNTED
    compiled = f"{len(rows)} instantiations compiled for {len(targets)} architectures"
    print(f"{compiled}, with no spills {verdict}.")
