"""Solves the cases of test_mpi.py on however many ranks it is started with.

python mpi_worker.py FOLDER BACKEND [NAME ...]
"""

import sys
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np

import gpu_pnp as pnp
from devices import cone, lithium_cell, sphere
from electrolytes import KCL, dissociation, electrolyte, silanol, silica
from emulation.standin import emulated_gpu
from gpu_pnp.grid.work import WorkArrays
from gpu_pnp.parallel.world import world
from gpu_pnp.tools.probes import probe_cases
from support import cell, example, voxel_pore

VOLTAGE = "boundary.x_low.potential"


def jobs():
    jacobi, spectral, walls, device, shaped, unscreened, reacting, galvanic, surfaces, long = (
        case.updated({"output.flux": True}) for _, case in probe_cases("float64")
    )
    solid = np.random.default_rng(0).random((7, 5, 11)) < 0.6
    pore = voxel_pore({"grid.cells": [43, 29, 31], "time": {"end": 0.2, "dt": 0.2}})
    grains = [{"name": "grains", "region": solid & np.roll(solid, 1, 0), "smooth": True}]
    grains[0] |= {"kappa": 0.1, "surface_charge": 0.01}
    charged = lithium_cell(1).updated({"boundary.x_low.surface_charge": "1e-6 C/m^2"})
    plane = {"grid": {"cells": [13, 2]}, "medium.fixed_charge": "cos(2*pi*x)"}
    still = {"boundary.x_low.potential": 1, "boundary.x_low.stern_length": 0.1}
    still["reaction.1.on"] = ["x_low", "x_high"]
    driven = {"boundary.y_low": {"current": 0.1, "capacitance": 3}}
    tight = {"solver.rtol": 1e-13, "medium.neutralize": True}
    gate = {"name": "gate", "region": "abs(x - 0.5) < 0.2 & z < 0.3", "potential": 0.5}
    gated = {"electrode": [gate], "solver.rtol": 1e-13, "boundary.x_low.potential": 0}
    bath = {"plus": 1, "minus": 0.5}
    probed = {"boundary.x_low": {"current": 0.3, "concentration": bath}}
    probed |= {"boundary.x_high": {"potential": 0, "concentration": bath}}
    probed |= {"electrode": [gate | {"potential": None, "current": 0}]}
    ball = {"name": "ball", "region": "hypot(x - 21, y - 14) < 9", "potential": -150}
    salt, sheet = {"K": 100, "Cl": 100}, {"cells": [13, 7], "size": [50, 30]}
    layered = [ball | {"thin_layer": True, "stern_length": 0.0005}]
    thin = electrolyte(KCL, salt, sheet, {}, electrode=layered, time={"end": 1e-3, "dt": 5e-4})
    grain = {"name": "grain", "region": "hypot(x - 3.3, y - 2.4) < 1.7", "stern_length": 0.2}
    sites = {"solid": [grain], "sites": silanol("grain"), "reaction": [dissociation("grain")]}
    driving = {"potential": 40, "concentration": {"K": 100, "Cl": 100, "H": 1e-3}}
    glass = silica(8, 100, {"cells": [19, 11], "size": [7, 5]}, driving, **sites)
    return {
        "surfaces": (pnp.run, surfaces.updated({"time.dt": 0.005})),
        "direct": (pnp.steady, cell(43, 9, 3).updated({"medium.solid": "abs(x - 4) < 0.3"})),
        "thin layer": (pnp.run, thin),
        "its impedance": (
            lambda case, *out, **more: pnp.impedance(case, "ball", [300], *out, **more),
            thin,
        ),
        "sites": (pnp.steady, glass.updated({"boundary.x_low.concentration.K": 100 - 1e-3})),
        "jacobi": (pnp.run, jacobi),
        "spectral": (pnp.run, spectral),
        "float32": (pnp.run, spectral.updated({"solver.dtype": "float32"})),
        "walls": (pnp.run, walls.updated({"solver.preconditioner": "spectral"})),
        "device": (pnp.run, device.updated({"solver.rtol": 1e-13})),
        "pores": (pnp.run, jacobi.updated({"medium.solid": solid, "medium.neutralize": True})),
        "shaped": (pnp.run, shaped),
        "cone": (pnp.steady, cone(finest=0.7).updated({"output.flux": True})),
        "scan": (pnp.run, jacobi.updated({"solid": grains, "medium.neutralize": True})),
        "ball": (pnp.steady, sphere("electrode", 2, (0.1, 0.2, 0.3), level=0.5)),
        "converge": (pnp.converge, cell(23, 6, 1.0)),
        "levels": (pnp.steady, jacobi.updated({"medium.solid": solid, "medium.neutralize": True})),
        "lithium": (pnp.steady, charged),
        "long": (pnp.run, long.updated({"solver.preconditioner": "spectral"})),
        "plane": (pnp.run, spectral.updated(plane)),
        "implicit": (pnp.run, walls.updated({"time.scheme": "implicit"})),
        "unscreened": (pnp.run, unscreened),
        "charging": (pnp.run, charged.updated({"time": {"end": 9, "dt": 3, "scheme": "implicit"}})),
        "deep multigrid": (pnp.run, pore.updated({"solver.preconditioner": "multigrid"})),
        "given current": (pnp.run, walls.updated(driven)),
        "currents in Newton's method": (pnp.run, galvanic.updated({"time.end": 0.06})),
        "steady currents": (pnp.steady, jacobi.updated(gated | probed)),
        "impedance": (
            lambda case, *out, **more: pnp.impedance(case, "gate", [0.3], *out, **more),
            jacobi.updated(gated),
        ),
        "effective": (pnp.effective, jacobi.updated({"medium.solid": solid, **tight})),
        "reactions": (pnp.run, reacting),
        "closed reactions": (
            pnp.steady,
            reacting.updated({"boundary.x_low.concentration": {}} | still),
        ),
        "long line": (pnp.steady, cell(4999, 30, 3.0)),
        "sweep": (
            lambda case, *out, **more: pnp.sweep(case, VOLTAGE, [-0.2, 0.2], *out, **more),
            example("bipolar_membrane", {"grid.cells": [203]}),
        ),
    }


def solve_all(folder, backend, names=()):
    with (
        warnings.catch_warnings(),
        emulated_gpu() if backend == "emulated" else nullcontext() as gpu,
    ):
        warnings.simplefilter("ignore", pnp.PnpWarning)
        for name, (solve, case) in jobs().items():
            if name in names or not names:
                solve(case, folder / f"{name}.zarr", backend="cuda" if gpu else backend)
        if gpu and world().rank == 1:
            print(
                gpu.selected,
                bool(world()._staging),
                bool(gpu.counts["shared with MPI"]),
            )


if __name__ == "__main__":
    WorkArrays.spoils = True
    from gpu_pnp.parallel import mpi

    mpi._MOST_VALUES = 101  # so that messages go in pieces, as those past 32 bits must
    solve_all(Path(sys.argv[1]), sys.argv[2], sys.argv[3:])
