"""Counts and models of a GPU's work, and that a regression in them is caught."""

import json
import sys
from collections import OrderedDict
from unittest import mock

import numpy as np
import pytest

from gpu_pnp.backends.base import Box
from gpu_pnp.backends.cuda import compilation, shapes
from gpu_pnp.backends.cuda.cache_model import Gpu, resident_blocks, traffic_ratio
from gpu_pnp.backends.cuda.disassembly import Instructions, count_in
from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.backends.sources import module_source
from gpu_pnp.equations.state import Conditions
from gpu_pnp.simulation.transient import Transient
from gpu_pnp.tools.budgets import hot_kernels
from gpu_pnp.tools.profiling import bytes_moved
from gpu_pnp.tools.recording import Recorder
from gpu_pnp.tools.workloads import workload_case
from support import ROOT, cli, process

pytest.importorskip("cupy", reason="needs the cuda12 or cuda13 extra")


@pytest.mark.long
def test_what_the_real_cupy_asks_of_a_gpu():
    done = process(sys.executable, ROOT / "tests/count_cuda_work.py", "--json")
    assert done.returncode == 0, done.stderr[-3000:]
    found = json.loads(done.stdout)
    spectral, multigrid = found["spectral"], found["multigrid"]
    for row in (spectral, found["spectral, smooth"]):
        assert row["iterations"] >= 14
        assert row["launch"] <= 80
    assert spectral["synchronisation"] <= 14
    # 8 outside the solves, one for each of six passes, and one for a pass that outlasts its last.
    assert found["spectral, smooth"]["synchronisation"] <= 8 + 6 + 1
    assert multigrid["largest graph"] <= 30
    assert multigrid["synchronisation"] <= 10 + multigrid["iterations"] / 3
    assert found["formula in t"]["launch"] <= spectral["launch"] + 10
    for name, row in found.items():
        assert row["fields"] <= row["estimated"], name
        # A Newton step may fill GMRES's whole basis, though it seldom does.
        assert row["estimated"] <= 1.6 * row["fields"] or name == "steady pore", name
        assert row["allocation"] == 0 or name in ("formula in t", "steady pore"), name
        assert row["fields"] <= 22 or "walls" not in name, name


@pytest.mark.parametrize("along_x", [{}, {"x_low": {"potential": 0}}])
def test_a_poisson_solve_between_walls_on_y_and_z_moves_at_most_24_words(along_x):
    walls = {"y_low": {}, "z_low": {"potential": 0}, "z_high": {"potential": 0}, **along_x}
    recorder, case = Recorder(as_gpu=True), workload_case("charges3d", 32)
    sim = Transient(case.updated({"boundary": walls}), BackendChoice(recorder, {}))
    for each in recorder.bindings:
        each.launches = 0
    sim.problem.electrostatics.solve(sim.state, Conditions(0.0), sim.state.potential)
    ours = sum(
        each.launches * bytes_moved(each.kernel, each.box, each.arguments)
        for each in recorder.bindings
        if each.kernel != "charge_density"
    )
    two_ffts = 4.2
    assert 12 < ours / 8 / 32**3 + two_ffts <= 24


def compile_report(old="", new=""):
    """Of one module and one architecture."""
    with mock.patch.object(
        compilation, "module_source", lambda m: module_source(m).replace(old, new)
    ):
        usages = compilation.compile_module("krylov", "float", 80, counted=True)
    with mock.patch("gpu_pnp.cli.health.compile_everything", lambda: usages):
        return cli("doctor", "--compile")


def test_doctor_fails_on_more_instructions():
    assert {("cg_apply", "float"), ("jacobi_apply", "double")} <= hot_kernels().keys()
    done = compile_report("using Offset = PNP_OFFSET;", "using Offset = Index;")
    assert done.returncode == 2
    assert "jacobi_apply (float, sm_80) takes" in done.stderr
    assert "instructions a byte" in done.stderr


def test_doctor_fails_on_more_registers_or_traffic(monkeypatch):
    usages = [compilation.Usage("run_cg_apply", "double", 90, 56, 0, 0, Instructions(60, 100))]
    with mock.patch("gpu_pnp.cli.health.compile_everything", lambda: usages):
        assert "within budget" in cli("doctor", "--compile").stdout
        usages[0] = compilation.Usage("run_cg_apply", "double", 90, 72, 0, 0, Instructions(60, 100))
        monkeypatch.setattr(shapes, "_MOST_PLANES", 1)
        monkeypatch.setattr("gpu_pnp.tools.budgets.plan_walk", shapes.plan_walk.__wrapped__)
        done = cli("doctor", "--compile")
    assert done.returncode == 2
    assert "takes 72 registers" in done.stderr
    assert "moves 1.50 times the least" in done.stderr  # 9 words for 6


def test_instructions_are_counted_in_and_around_the_loop():
    listing = """
        /*0000*/ MOV R1, R2 ;
.L_x_1:
        /*0010*/ LDG.E R2, [R2.64] ;
        /*0020*/ NOP ;
        /*0030*/ @P1 FADD R2, R2, R3 ;
        /*0040*/ @!P0 BRA `(.L_x_1) ;
        /*0050*/ EXIT ;
.L_x_2:
        /*0060*/ BRA `(.L_x_2);
"""
    assert count_in(listing) == Instructions(each_plane=3, once=2)


@pytest.mark.parametrize("cache", [2**21, 2**17])
def test_the_traffic_model_bounds_a_simulated_cache(cache):
    """Least recently used, in pieces of 64 bytes, under the operator's seven points."""
    size, gpu, walk = 64, Gpu("", 3, 512, 0, cache), shapes.Walk(64 * 64, 2, True, 8, 128, False)
    every = frozenset((axis, side) for axis in range(3) for side in (-1, 1))
    arrays = [every, *(frozenset([(axis, -1)]) for axis in range(3)), frozenset(), frozenset()]
    held, misses, wave = OrderedDict(), 0, gpu.multiprocessors * resident_blocks(gpu, 64)
    for first, step in np.ndindex(-(-walk.blocks // wave), walk.planes):
        for block in range(first * wave, min((first + 1) * wave, walk.blocks)):
            i, top, left = block // 16 * 8 + step, block // 2 % 8 * 8, block % 2 * 4
            for number, reach in enumerate(arrays):
                moves = [(0, 0, 0), *(np.eye(3, dtype=int)[a] * side for a, side in reach)]
                for piece in dict.fromkeys(
                    (number, (i + di) % size, (top + j + dj) % size, (left + k + dk) % 8)
                    for di, dj, dk in np.array(moves).tolist()
                    for j in range(8)
                    for k in range(4)
                ):
                    misses += held.pop(piece, True)
                    held[piece] = False
                    if len(held) > cache // 64:
                        held.popitem(last=False)
    simulated = misses / (len(arrays) * Box((size,) * 3).size / 8)
    assert simulated <= traffic_ratio(walk, arrays, 8, gpu, 64) <= 1.1 * simulated
