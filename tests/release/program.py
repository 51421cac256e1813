"""A program written against release 0.1.0 (commit 023ad08), using all that was public in it.

answers.json and stores.zip are what that commit made of it, with `python program.py`. None of the
three may change: they stand for programs and results that users already have.
"""

import contextlib
import io
import json
import runpy
import shutil
import signal
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pint
import tifffile
import xarray as xr

import gpu_pnp as pnp

HERE = Path(__file__).parent
DEVICE = HERE / "device.toml"
VOLTAGE = "electrode.gate.potential"
# These depend on the machine or on how hard a solver worked, so only their presence is pinned.
UNPINNED = {
    *("seconds", "cell_steps_per_second", "iterations", "rounds", "device", "result", "case"),
    *("memory_bytes", "free_bytes", "current_noise", "mass_drift", "package_version"),
    *("checkpoint", "warnings"),
}


def plain(value):
    if isinstance(value, xr.Dataset):
        variables = {
            name: None
            if name in UNPINNED
            else {"dims": each.dims, "units": each.attrs.get("units"), "values": each.values}
            for name, each in value.variables.items()
        }
        return plain({"variables": variables, "attrs": value.attrs})
    if isinstance(value, dict):
        return {key: None if key in UNPINNED else plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def command(*arguments):
    out = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["gpu-pnp", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        try:
            runpy.run_module("gpu_pnp", run_name="__main__")
        except SystemExit as stop:
            return stop.code or 0, out.getvalue()
    return 0, out.getvalue()


def report(*arguments):
    code, text = command(*arguments, "--json")
    assert code == 0, arguments
    return json.loads(text)


def tables(folder):
    """Every class and every case key of a dimensionless case, stepped by hand."""
    case = pnp.Case(
        grid=pnp.Grid(cells=(5, 3, 4), size=(2, 1, 1.5), origin=-0.5),
        medium=pnp.Medium(
            kappa=lambda x, y, z: 1 + 0.1 * x + 0 * y * z,
            fixed_charge=np.linspace(-1, 1, 60).reshape(5, 3, 4),
            solid="x > 1.1 & y > 0.2",
            neutralize=False,
        ),
        species=[
            pnp.Species(name="a", valence=2, initial=0.5, source="0.1*t", excess_potential="x/4"),
            pnp.Species(name="b", valence=-1, initial="1 + 0.1*z", diffusivity=0.6, volume=0.02),
        ],
        boundary={
            "x_low": pnp.Boundary(potential="0.5 + t", stern_length=0.1, flux={"a": 0.05}),
            "x_high": pnp.Boundary(potential=0, concentration={"a": 0.5, "b": lambda t: 1 + t}),
            "y_low": pnp.Boundary(surface_charge=0.2),
            "y_high": {},
            "z_low": {"surface_charge": "0.1*x"},
            "z_high": {},
        },
        electrode=[pnp.Electrode(name="tip", region="abs(x - 0.5) < 0.1 & z < 0", potential="t")],
        time=pnp.Time(end=0.1, dt=0.05, scheme="implicit", tolerance=0.01),
        solver=pnp.Solver(
            mean="geometric",
            preconditioner="multigrid",
            rtol=1e-11,
            max_iterations=500,
            dtype="float64",
        ),
        output=pnp.Output(every=0.05, flux=True),
    )
    sim = pnp.Simulation(case, backend="cpu")
    while not sim.finished:
        sim.step()
    members = ("time", "steps", "backend", "concentration", "potential", "mass", "energy")
    members += ("min_concentration", "iterations", "current", "charge")
    return {
        **{name: getattr(sim, name) for name in members},
        "flux": sim.flux(),
        "dissipation": sim.dissipation(),
        "tau_star": sim.tau_star(),
        "repr": repr(sim),
        "cells": sim.case.grid.cells,
    }


def schemes(folder):
    base = pnp.Case(
        grid={"cells": [7, 6]},
        medium={"kappa": 0.5, "fixed_charge": "0.1 + cos(2*pi*x)", "neutralize": True},
        species=[
            {"name": "p", "valence": 1, "initial": "1 + 0.5*sin(2*pi*y)"},
            {"name": "n", "valence": -1, "initial": 1},
        ],
        time={"end": 0.02, "dt": 0.01},
    )
    choices = {
        "time.scheme": ["semi-implicit", "implicit", "second-order"],
        "solver.mean": ["harmonic", "geometric", "arithmetic", "entropic"],
        "solver.preconditioner": ["auto", "jacobi", "spectral", "multigrid"],
    }
    found = {
        f"{key}={value}": pnp.run(base.updated({key: value}), backend="numpy").energy.values
        for key, values in choices.items()
        for value in values
    }
    single = pnp.run(base.updated({"solver.dtype": "float32"}), None, backend="cpu")
    return found | {"float32": str(single.concentration.dtype)}


def files(folder):
    labels = np.arange(15).reshape(5, 3) % 3
    np.save(folder / "a.npy", labels.T)
    np.savez(folder / "a.npz", first=labels, second=2 * labels)
    tifffile.imwrite(folder / "a.tif", labels.T.astype("u1"))
    (folder / "a.csv").write_text("at;c;d\n0;1,5;9\n10;2,5;9\n")
    base = pnp.Case(
        units=pnp.Units(length="nm", time="ns", concentration="mM", potential="mV"),
        grid={"cells": [5, 3], "size": pint.Quantity(0.01, "um")},
        medium={"relative_permittivity": 80, "temperature": "300 K"},
        species=[{"name": "a", "valence": 0, "initial": "1 + x", "diffusivity": "1 nm^2/ns"}],
        time={"end": 0},
    )
    pnp.run(base, folder / "a.zarr")
    forms = {
        "npy": {"file": folder / "a.npy", "axes": "yx", "labels": [1, 2]},
        "npz": {"file": folder / "a.npz", "key": "second", "unit": "M"},
        "tiff": {"file": folder / "a.tif", "axes": "yx", "values": {0: 3, 1: 4, 2: 5}},
        "csv": {"file": folder / "a.csv", "axes": "y", "column": "c", "decimal": ","},
        "zarr": {
            "file": folder / "a.zarr",
            "variable": "concentration",
            "species": "a",
            "index": 0,
        },
    }
    return {
        name: pnp.Simulation(base.updated({"species.a.initial": form}), "numpy").concentration
        for name, form in forms.items()
    }


def functions(folder):
    case = pnp.load_case(path=DEVICE, overrides={"time.dt": 0.25, "time.scheme": "implicit"})
    options = {"backend": "cpu", "resume": False, "overwrite": True}
    brief = case.updated(values={"time.end": 0.25})
    pnp.run(case=brief, out=folder / "r.zarr", checkpoint_seconds=1, **options)
    longer = case.updated({"time.end": 0.5})
    return {
        "run": pnp.run(longer, folder / "r.zarr", backend="cpu", resume=True),
        "steady": pnp.steady(case=case, out=folder / "s.zarr", **options),
        "sweep": pnp.sweep(
            case=case.updated({"output.flux": None}),
            key=VOLTAGE,
            values=[0.01, 0.02],
            out=folder / "w.zarr",
            unit="V",
            **options,
        ),
    }


def failures(folder):
    case, found = pnp.load_case(DEVICE), {}
    for name, change in {
        "input": {"grid.cels": 3},
        "solver": {"species.Na.source": "-1e6 mM/ns", "time.dt": 1},
    }.items():
        try:
            pnp.run(case.updated(change), backend="cpu")
        except pnp.PnpError as error:
            kinds = (pnp.InputError, ValueError, pnp.SolverError, RuntimeError)
            found[name] = [isinstance(error, kind) for kind in kinds]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pnp.Simulation(case.updated({"grid.cells": [3, 5], "electrode": None}), "cpu")
    found["warning"] = any(issubclass(each.category, pnp.PnpWarning) for each in caught)
    options = ["-o", folder / "bad.zarr", "--set"]
    found["exit codes"] = [
        command("run", DEVICE, *options, "grid.cels=3")[0],
        command("run", DEVICE, *options, "species.Na.source=-1e6 mM/ns", "--set", "time.dt=1")[0],
    ]
    return found | {"version": isinstance(pnp.__version__, str)}


def solving_commands(folder):
    out, timed = folder / "c.zarr", ["--set", "time.dt=0.25", "--set", "time.scheme=implicit"]
    shared = [DEVICE, "--backend", "cpu", "--set", "time.end=0.5"]
    found = {
        "check": report("check", *shared),
        "run": report("run", *shared, *timed, "-o", out, "--resume", "--checkpoint-seconds", 9),
        "steady": report("steady", *shared, "--out", out, "--overwrite"),
        "steady again": report("steady", *shared, "--out", out, "--resume"),
        "range": report("sweep", *shared, "--vary", f"{VOLTAGE}=5:10:2", "-o", out, "--overwrite"),
        "list": report("sweep", *shared, "--vary", f"{VOLTAGE}=5,10,20 mV", "-o", out, "--resume"),
    }
    found["plot"] = [command("plot", out, flag, folder / "a.png")[0] for flag in ("-o", "--out")]
    found["export"] = [
        command("export", out, flag, folder / "e", "--overwrite")[0] for flag in ("-o", "--out")
    ]
    found["exported"] = sorted(each.name for each in (folder / "e").glob("fields*"))
    headings = (folder / "e" / "history.csv").read_text().splitlines()[0].split(",")
    return found | {"headings": dict.fromkeys(headings)}


def other_commands(folder):
    names = ("bipolar_membrane", "charges3d", "double_layer", "nanopore", "porous_electrode")
    options = ["--size", 6, "--dtype", "float64", "--backend", "cpu", "--preconditioner", "jacobi"]
    options += ["--job", "charges3d", "--steps", 1, "--repeats", 1]
    command("bench", *options, "-o", folder / "b.json", "--plot", folder / "b.png")
    bench = report("bench", *options, "--compare", folder / "b.json", "--out", folder / "c.json")
    (row,) = bench.pop("rows")
    return {
        "examples": {name: name in command("example")[1] for name in names},
        "example": "[[species]]" in command("example", "double_layer")[1],
        "version": command("--version")[1].split()[0],
        "help": [command(flag)[0] for flag in ("-h", "--help")],
        "doctor": "--compile" in command("doctor", "--help")[1],
        "verify": command("verify", "--backend", "cpu", "--mean", "entropic", "--cells", 50)[0],
        "bench": bench,
        "bench row": dict.fromkeys(row),
        "bench kernel": dict.fromkeys(row["kernels"]["jacobi_apply"]),
    }


PARTS = [tables, schemes, files, functions, failures, solving_commands, other_commands]


def answer(part, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pnp.PnpWarning)
        return plain(part(folder))


def write_stores(folder):
    case = pnp.load_case(DEVICE)
    pnp.steady(case, folder / "steady.zarr", backend="cpu")
    pnp.sweep(case, VOLTAGE, [5, 10], folder / "sweep.zarr", backend="cpu")
    pnp.run(case, folder / "unbroken.zarr", backend="cpu")
    step = pnp.Simulation.step

    def step_until_stopped(sim):
        step(sim)
        if sim.time > 1:
            signal.raise_signal(signal.SIGTERM)

    with (
        mock.patch.object(pnp.Simulation, "step", step_until_stopped),
        contextlib.suppress(KeyboardInterrupt),
    ):
        pnp.run(case, folder / "interrupted.zarr", backend="cpu")


if __name__ == "__main__":
    found = {}
    for part in PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            found[part.__name__] = answer(part, Path(scratch))
    (HERE / "answers.json").write_text(json.dumps(found) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        write_stores(Path(scratch))
        shutil.make_archive(HERE / "stores", "zip", scratch)
