"""`verify` and `doctor`."""

from collections.abc import Sequence

from gpu_pnp.cli.cases import announce
from gpu_pnp.cli.console import print_table
from gpu_pnp.errors import InputError, SolverError
from gpu_pnp.tools import verify as accuracy
from gpu_pnp.tools.comparison import compare_kernels, compare_runs
from gpu_pnp.tools.doctor import compile_everything, examine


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
    if spilling := sorted({name for (name, _), spilled in spills.items() if spilled}):
        raise InputError(f"These kernels spill registers: {', '.join(spilling)}.")
    print(f"{len(rows)} instantiations compiled for {len(targets)} architectures, with no spills.")
