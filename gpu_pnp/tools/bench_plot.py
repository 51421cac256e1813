"""A figure of benchmark rows: throughput against size, and the time of each phase."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def plot_bench(rows: Sequence[Mapping[str, Any]], path: Path) -> None:
    figure = Figure(figsize=(11, max(4, 1.5 + 0.25 * len(rows))), layout="constrained")
    speed, split = figure.subplots(1, 2)
    keys = ("job", "backend", "dtype", "preconditioner")
    varying = [key for key in keys if len({row[key] for row in rows}) > 1] or ["backend"]
    series = defaultdict(list)
    for row in rows:
        series[", ".join(row[key] for key in varying)].append(row)
    for name, members in series.items():
        rates = [row["cell_steps_per_second"] / 1e6 for row in members]
        speed.plot([row["size"] for row in members], rates, "o-", label=name)
    speed.set(xlabel="cells along x", ylabel="million cell-steps per second", ylim=(0, None))
    speed.set_xticks(sorted({row["size"] for row in rows}))
    speed.legend(frameon=False)

    names = [f"{row['size']}, " + ", ".join(row[key] for key in varying) for row in rows]
    left = np.zeros(len(rows))
    for phase in sorted({phase for row in rows for phase in row["phase_seconds_per_step"]}):
        widths = [1e9 * r["phase_seconds_per_step"].get(phase, 0) / r["cells"] for r in rows]
        split.barh(names, widths, left=left, label=phase)
        left = left + widths
    split.set(xlabel="nanoseconds per cell-step")
    split.invert_yaxis()
    split.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    figure.suptitle("; ".join(sorted({row["device"] for row in rows})), parse_math=False)
    figure.savefig(path, dpi=140)
