"""The staircase nanopore's I-V curve, beside the same job in an earlier commit.

python -m bench.release 023ad08 --size 96
"""

import argparse
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_CHECKOUT = Path(__file__).resolve().parent.parent
_CURVE = """
import json, sys, time, warnings
from gpu_pnp.backends.selection import choose_backend
from gpu_pnp.tools.workloads import current_voltage_curve, workload_case
warnings.simplefilter("ignore")
for size in 24, int(sys.argv[1]):  # the first compiles
    started = time.perf_counter()
    currents = current_voltage_curve(workload_case("nanopore", size), choose_backend("cpu"))[0]
print(json.dumps([time.perf_counter() - started, currents]))
"""


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """Gives a folder that holds that commit's files."""
    archive = subprocess.check_output(["git", "archive", "--", commit], cwd=_CHECKOUT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


def _curve(tree: Path, size: int) -> tuple[float, list[float]]:
    command = [sys.executable, "-c", _CURVE, str(size)]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    seconds, currents = json.loads(subprocess.check_output(command, cwd=tree, env=environment))
    return seconds, currents


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--size", type=int, default=96)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with checked_out(options.commit) as earlier:
        trees = _CHECKOUT, earlier
        rounds = [[_curve(tree, options.size) for tree in trees] for _ in range(options.repeats)]
    now, then = (statistics.median(s for s, _ in runs) for runs in zip(*rounds, strict=True))
    (_, ours), (_, theirs) = rounds[0]
    gap = max(abs(a - b) for a, b in zip(ours, theirs, strict=True)) / max(map(abs, ours))
    print(
        f"{now:.1f} s against {then:.1f} s: {then / now:.2f} times as fast. "
        f"The currents differ by {gap:.0e} of the largest."
    )


if __name__ == "__main__":
    main()
