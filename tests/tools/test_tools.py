"""`check`, `doctor` and `bench`."""

import json

import numpy as np
import pytest

from support import HAS_GPU, ROOT, cli


def test_check_judges_a_grid_that_does_not_fit(tmp_path):
    done = cli(
        "check",
        ROOT / "gpu_pnp/tools/voxel_nanopore.toml",
        "--set",
        "grid.cells=[3200, 2400, 2400]",
    )
    assert done.returncode == 0
    assert "Warning: This run needs about" in done.stderr
    assert "cells per Debye length  137" in done.stdout


def test_doctor_tests_the_fastest_backend():
    done = cli("doctor")
    assert done.returncode == 0
    assert f"Testing the {'cuda' if HAS_GPU else 'cpu'} backend" in done.stdout
    assert done.stdout.count(" ok") == 20


@pytest.mark.long
def test_bench_writes_a_table_json_a_plot_and_a_comparison(tmp_path, monkeypatch):
    monkeypatch.setattr("gpu_pnp.tools.bench._TRIAD_BYTES", 2**24)
    options = ["--size", "9,12", "--dtype", "float64", "--preconditioner", "jacobi", "--repeats", 2]
    first = cli("bench", *options, "-o", tmp_path / "a.json", "--plot", tmp_path / "a.png")
    assert first.returncode == 0
    assert (tmp_path / "a.png").stat().st_size > 10_000
    row = json.loads((tmp_path / "a.json").read_text())["rows"][1]
    assert row["cell_steps_per_second"] == pytest.approx(
        12**3 * 4 / np.median(row["repeat_seconds"])
    )
    kernels = [row["kernels"][f"jacobi_{name}"] for name in ("apply", "update")]
    assert sum(k["bytes_per_cell_step"] / k["launches_per_step"] for k in kernels) == pytest.approx(
        14 * 8
    )
    assert "against earlier" in cli("bench", *options, "--compare", tmp_path / "a.json").stdout
    assert cli("bench", "--compare", tmp_path / "a.png").returncode == 2
    jobs = cli("bench", "--job", "nanopore,electrode", "--size", 10, "--repeats", 1, "--json")
    assert [row["job"] for row in json.loads(jobs.stdout)["rows"]] == ["nanopore", "electrode"]
