"""A program written against the second release (commit 02c6186), using what was new in it.

answers.json and stores.zip are what that commit made of it, with `python -m` in the tests folder.
None of the three may change: they stand for programs and results that users already have.
"""

import contextlib
import json
import shutil
import signal
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile
import xarray as xr

import gpu_pnp as pnp
from gpu_pnp.simulation.transient import Transient
from release import program as first
from release.program import command, report

HERE = Path(__file__).parent
CELL, PORE = HERE / "cell.toml", HERE / "pore.toml"
CURRENT, CURRENTS = "boundary.x_low.current", ["-0.5 A/m^2", "-1 A/m^2", "-1.5 A/m^2"]
FREQUENCIES = [1.0, 30.0, 1000.0]
UNPINNED = {"frequency_iterations", "first_step_seconds"}


def without_effort(value):
    if isinstance(value, dict):
        return {k: None if k in UNPINNED else without_effort(v) for k, v in value.items()}
    return [without_effort(each) for each in value] if isinstance(value, list) else value


def salt(initial=1):
    return [
        pnp.Species(name="p", valence=1, initial=initial),
        pnp.Species(name="n", valence=-1, initial=initial, diffusivity=2),
    ]


def members(sim):
    names = ("concentration", "potential", "current", "total_current", "terminal_potential")
    while not sim.finished:
        sim.step()
    return {name: getattr(sim, name) for name in names}


def grids_and_bodies(folder):
    bath = {"p": 1, "n": 1}
    bodies = pnp.Case(
        parameters={"size": 0.4, "edge": "size + 0.1*y"},
        grid=pnp.Grid(
            size=[3, 2],
            x={"finest": 0.2, "at": [[0.5, 1], 2], "growth": 1.3, "coarsest": 0.5},
            y={"edges": [0, 0.3, 0.7, 1, 1.2, 1.6, 2]},
        ),
        medium={"kappa": 2},
        species=salt(),
        solid=[
            pnp.Solid(
                name="grain",
                region="hypot(x - 1, y - 1) < edge",
                kappa=0.3,
                fixed_charge=0.2,
                surface_charge=-0.3,
                smooth=True,
            )
        ],
        electrode=[
            pnp.Electrode(
                name="wire",
                region="hypot(x - 2.2, y - 0.6) < 0.35",
                potential=0.5,
                smooth=True,
                stern_length=0.2,
            )
        ],
        boundary={
            "x_low": {"potential": 1, "concentration": bath},
            "x_high": {"potential": 0, "concentration": bath},
        },
        output=pnp.Output(current_density=True),
    )
    funnel = {"grid": {"cells": [9], "size": 3, "cross_section": "1 + x^2", "refine": 2}}
    funnel |= {"solid": [], "electrode": [], "parameters": {}}
    return {
        "bodies": pnp.steady(bodies, backend="cpu"),
        "funnel": pnp.steady(bodies.updated(funnel), backend="cpu"),
        "pore": pnp.steady(pnp.load_case(PORE, {"radius": "1.8 nm"}), backend="cpu"),
    }


def given_currents(folder):
    bath = {"p": 1, "n": 1}
    pulse = {"points": [[0, 0.2], [0.2, 0.2], [0.2, -0.1], [0.4, -0.1]], "repeat": True}
    case = pnp.Case(
        grid={"cells": [7, 5], "size": [3, 1]},
        medium={"kappa": 2},
        species=salt(),
        electrode=[{"name": "gate", "region": "abs(x - 1.5) < 0.3 & y < 0.4", "current": 0}],
        boundary={
            "x_low": pnp.Boundary(current=0.3, concentration={"p": 2, "n": 2}),
            "x_high": {"potential": 0, "concentration": bath},
            "y_low": {},
        },
    )
    found = {"steady": pnp.steady(case, backend="cpu")}
    for scheme in ("semi-implicit", "implicit", "second-order"):
        time = {"end": 0.5, "dt": 0.05, "scheme": scheme}
        timed = case.updated({"boundary.x_low.current": pulse, "time": time})
        found[scheme] = members(pnp.Simulation(timed, "cpu"))
    return found


def reactions(folder):
    acid = pnp.Case(
        grid={"cells": [11], "size": 2},
        medium={"kappa": 2},
        species=[*salt("1 + 0.1*x"), {"name": "pair", "valence": 0, "initial": 0}],
        reaction=[
            pnp.Reaction(
                name="pairing",
                reactants={"p": 1, "n": 1},
                products={"pair": 1},
                forward="2 + x",
                equilibrium=3,
            ),
            pnp.Reaction(on="x_low", reactants={"pair": 1}, forward=0.2, backward=0.1),
        ],
        boundary={"x_low": {"potential": 0.5}, "x_high": {"potential": 0}},
        time={"end": 0.3, "dt": 0.1},
    )
    metal = {"on": "x_low", "reactants": {"p": 1}, "electrons": 1, "formal_potential": 0.2}
    plating = {
        "species": salt(),
        "reaction": [metal | {"exchange_current_density": 0.4}],
        "boundary.x_low": {"potential": -1, "stern_length": 0.3},
        "boundary.x_high.concentration": {"p": 1, "n": 1},
    }
    return {
        "run": pnp.run(acid, backend="cpu"),
        "plating": pnp.steady(acid.updated(plating), backend="cpu"),
    }


def capacitances(folder):
    case = pnp.load_case(CELL)
    spectrum = pnp.impedance(case=case, terminal="x_low", frequencies=FREQUENCIES, backend="cpu")
    stepped = case.updated({"time.dt": 0.05, "time.end": 0.2})
    found = members(pnp.Simulation(stepped, "cpu"))
    return {
        "terminal_potential": found["terminal_potential"],
        "total_current": found["total_current"],
        "curve": pnp.sweep(case, CURRENT, CURRENTS, backend="cpu").terminal_potential.values,
        "impedance": [spectrum.impedance.values.real, spectrum.impedance.values.imag],
    }


def write_scan(path):
    grey = np.random.default_rng(0).integers(0, 255, (6, 7, 9), dtype="u1")
    tifffile.imwrite(path, grey)


def studies(folder):
    case, options = pnp.load_case(PORE), {"backend": "cpu", "resume": False, "overwrite": True}
    write_scan(folder / "scan.tif")
    scan = {"file": folder / "scan.tif", "axes": "zyx", "threshold": 200, "crop": {"x": [1, 8]}}
    voxels = {"grid": {"voxel_size": "0.5 nm"}, "medium.solid": scan, "solid": []}
    voxels |= {"parameters": {}, "boundary.x_low.potential": 0}
    together = {"radius": [1.8, 2.2], "boundary.x_low.potential": ["10 mV", "0.02 V"]}
    spectrum = pnp.impedance(case, "x_low", "1 MHz:1 GHz:2", folder / "z.zarr", **options)
    return {
        "converge": pnp.converge(case=case, out=folder / "c.zarr", accuracy="20%", **options),
        "effective": pnp.effective(case.updated(voxels), folder / "e.zarr", axis="x", **options),
        "sweep": pnp.sweep(case, together, backend="cpu"),
        "impedance": [spectrum.impedance.values.real, spectrum.impedance.values.imag],
    }


def commands(folder):
    out, figure = folder / "c.zarr", folder / "a.png"
    shared = [PORE, "--backend", "cpu", "-o", out, "--overwrite"]
    write_scan(folder / "scan.tif")
    scan = [folder / "scan.tif", "--threshold", 60, "--axes", "zyx", "--axis", "x"]
    found = {
        "effective": report("effective", *scan, "--set", "solver.dtype=float64"),
        "converge": report("converge", *shared, "--accuracy", "20%"),
        "impedance": report("impedance", *shared, "--terminal", "x_low", "--frequencies", "1e8"),
        "sweep": report(
            "sweep", *shared, "--vary", "radius=1.8,2", "--vary", "species.K.initial=50,40"
        ),
        "check": report("check", PORE, "--plot", figure),
    }
    choices = ["--species", "K", "--slice", "r=1", "--point", 1.8]
    found["plot"] = command("plot", out, "-o", figure, *choices)[0]
    names = ("nanopipette", "scanned_electrode", "voltammetry", "water_splitting")
    return found | {"examples": {name: name in command("example")[1] for name in names}}


PARTS = [grids_and_bodies, given_currents, reactions, capacitances, studies, commands]


def answer(part, folder):
    return without_effort(first.answer(part, folder))


def write_stores(folder):
    cell, pore, options = pnp.load_case(CELL), pnp.load_case(PORE), {"backend": "cpu"}
    pnp.steady(pore, folder / "steady.zarr", **options)
    pnp.sweep(cell, CURRENT, CURRENTS[:2], folder / "sweep.zarr", **options)
    pnp.converge(pore, folder / "converge.zarr", accuracy="20%", **options)
    pnp.impedance(cell, "x_low", FREQUENCIES[:2], folder / "impedance.zarr", **options)
    pnp.effective(pore.updated({"boundary.x_low.potential": 0}), folder / "effective.zarr")
    pnp.run(cell, folder / "unbroken.zarr", **options)
    step = Transient.step

    def step_until_stopped(sim):
        step(sim)
        if sim.time > 0.25:
            signal.raise_signal(signal.SIGTERM)

    with (
        mock.patch.object(Transient, "step", step_until_stopped),
        contextlib.suppress(KeyboardInterrupt),
    ):
        pnp.run(cell, folder / "interrupted.zarr", **options)
    assert xr.open_zarr(folder / "interrupted.zarr").attrs["status"] == "interrupted"


if __name__ == "__main__":
    found = {}
    for part in PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            found[part.__name__] = answer(part, Path(scratch))
    (HERE / "answers.json").write_text(json.dumps(found) + "\n")
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", pnp.PnpWarning)
        write_stores(Path(scratch))
        shutil.make_archive(HERE / "stores", "zip", scratch)
