"""Choosing a GPU, staying on it, and what is said when it cannot be used."""

import subprocess
from unittest import mock

import numpy as np
import pytest

import gpu_pnp as pnp
from gpu_pnp.backends.cuda import environment, nvml
from gpu_pnp.backends.selection import open_backend
from gpu_pnp.parallel import world
from gpu_pnp.simulation import solution
from support import ROOT, cell, cli, coarse, example, host, write_example


def driver(cuda_major=13, oldest=80):
    return mock.patch.object(nvml, "driver", lambda: nvml.Driver("580", cuda_major, oldest))


@pytest.mark.parametrize(
    ("listed", "extra"),
    [
        ("580.65.06, 8.0", "cuda13"),
        ("580.65.06, 12.0\n580.65.06, 7.5", "cuda13"),
        ("580.65.06, 7.0", "cuda12"),
        ("580.65.06, 9.0\n580.65.06, 7.0", "cuda12"),
        ("570.1, 9.0", "cuda12"),
        ("No devices were found", ""),
    ],
)
def test_make_takes_the_extra_that_suits_the_driver_and_every_gpu(tmp_path, listed, extra):
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{listed}'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    command = ["make", "-s", "--eval", "extra: ; @echo $(CUDA)", "extra"]
    shown = subprocess.check_output(command, cwd=ROOT, env={"PATH": f"{tmp_path}:/usr/bin:/bin"})
    assert shown.decode().strip() == extra


class Status(RuntimeError):
    def __init__(self, status):
        self.status = status


@pytest.mark.parametrize(
    ("error", "capability", "said", "unsaid"),
    [
        (
            Exception("invalid value for --gpu-architecture"),
            "70",
            r"sm_70.*uninstall.*cuda12",
            "[cuda13]",
        ),
        (Status(46), "80", "busy.*nvidia-smi", "pip"),
        (Status(2), "80", "memory is full.*nvidia-smi", "pip"),
        (RuntimeError("libnvrtc.so.13: cannot open"), "80", r"missing.*\[cuda13\]", "uninstall"),
        (Status(999), "80", "report `gpu-pnp doctor`", "pip"),
    ],
)
def test_a_failed_start_gets_a_remedy_that_fits(gpu, error, capability, said, unsaid):
    gpu.capability = capability
    with (
        driver(oldest=int(capability)),
        mock.patch.object(environment, "_installed_major", lambda: 13),
        mock.patch("cupy.RawModule", side_effect=error),
        pytest.raises(pnp.InputError, match=said) as caught,
    ):
        open_backend("cuda")
    assert unsaid not in str(caught.value)


@pytest.mark.parametrize(("oldest", "extra"), [(70, "cuda12"), (75, "cuda13")])
def test_without_cupy_the_extra_suits_the_oldest_gpu(oldest, extra):
    with driver(oldest=oldest), mock.patch.object(environment, "_installed_major", lambda: None):
        assert f"[{extra}]" in environment.install_command()


def test_a_simulation_stays_on_the_device_that_it_was_built_on(gpu):
    import cupy

    case = cell(23, 5, 2.0, time={"end": 0.1, "dt": 0.1}, solver={"dtype": "float32"})
    with cupy.cuda.Device(1):
        sim = pnp.Simulation(case, "cuda")
    expected = pnp.Simulation(case, "numpy")
    for each in (sim, expected):
        each.step()
    assert sim.dissipation() == pytest.approx(expected.dissipation(), rel=1e-4)
    for read in (lambda s: s.concentration, lambda s: s.potential, lambda s: s.flux()[0]):
        assert read(sim)._home == 1
        np.testing.assert_allclose(host(read(sim)), read(expected), atol=1e-4)
    assert gpu.selected == 0


@pytest.mark.parametrize(("others", "share"), [([True, True], 3), ([False, True], 2), ([False], 1)])
def test_ranks_on_one_gpu_share_its_free_memory(gpu, others, share):
    def gather(item):
        return [item, *(item if is_same or item == "cuda" else "another" for is_same in others)]

    with mock.patch.object(solution.world(), "gather", gather):
        assert solution.select_backend("cuda", None).backend.free_memory() == gpu.memory // share


def test_the_gpu_is_chosen_before_mpi_starts(gpu, monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_RANK", "3")
    started = mock.Mock(MpiCommunicator=lambda: mock.Mock(size=4, device=gpu.selected))
    with driver(), mock.patch.dict("sys.modules", {"gpu_pnp.parallel.mpi": started}):
        assert world.world.__wrapped__().device == 1


@coarse
def test_auto_leaves_a_small_case_to_the_cpu_and_says_so(gpu, tmp_path):
    small, case = write_example(tmp_path, "double_layer"), example("double_layer")
    with driver():
        said = cli("check", small).stderr
        assert "backend cpu" in said
        assert "400 cells are too few to gain from a GPU" in said
        assert "backend cuda on emulated GPU" in cli("check", small, "--backend", "cuda").stderr
        assert pnp.Simulation(case).backend == "cpu"
        for change in ({"grid.cells": [20011]}, {"medium.fixed_charge": lambda x: 0 * x}):
            assert pnp.Simulation(case.updated(change)).backend == "cuda"
