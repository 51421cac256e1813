"""`verify` and `doctor`."""

from collections.abc import Sequence

from gpu_pnp.cli.console import print_table
from gpu_pnp.cli.solving import announce
from gpu_pnp.errors import InputError, SolverError
from gpu_pnp.tools import verify as accuracy
from gpu_pnp.tools.comparison import compare_with_numpy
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
    found = [
        each for dtype in ("float64", "float32") for each in compare_with_numpy(backend, dtype)
    ]
    shown = [each for each in found if each.is_run or not each.passed]
    print_table(
        (
            each.name,
            each.dtype,
            f"differs by {each.difference:.1e}",
            "ok" if each.passed else "FAILED",
        )
        for each in shown
    )
    kernels = [each.passed for each in found if not each.is_run]
    print(f"{sum(kernels)} of {len(kernels)} kernel instantiations agree.")
    if not all(each.passed for each in found):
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
