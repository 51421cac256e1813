"""Cases and helpers that several test files share."""

import io
import re
import subprocess
import sys
import tomllib
import warnings
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

import gpu_pnp as pnp
from gpu_pnp.backends.selection import open_backend
from gpu_pnp.cli.app import main
from gpu_pnp.examples import example_text
from gpu_pnp.simulation.stationary import SteadyState
from gpu_pnp.tools.workloads import workload_case

ROOT = Path(__file__).parent.parent
MEANS = ["harmonic", "geometric", "arithmetic", "entropic"]
# For a test whose grid is coarse on purpose.
coarse = pytest.mark.filterwarnings("ignore:.*Debye length")
PROGRAM = [sys.executable, "-m", "gpu_pnp"]


def _has_gpu():
    try:
        open_backend("cuda")
    except pnp.InputError:
        return False
    return True


HAS_GPU = _has_gpu()
BACKENDS = ["cuda"] * HAS_GPU + ["cpu", "numpy"]


def host(array):
    return array.get() if hasattr(array, "get") else np.asarray(array)


def example(name, changes=None):
    return pnp.Case(**tomllib.loads(example_text(name))).updated(changes or {})


def voxel_pore(changes):
    return workload_case("nanopore", 48).updated(changes)


def write_example(folder, name):
    path = folder / f"{name}.toml"
    path.write_text(example_text(name))
    return path


def solved(case, backend="cpu"):
    """A steady state without a result on disk, and without its warnings."""
    solution = SteadyState(case, backend)
    solution.solve()
    return solution


def finish(case, backend):
    sim = pnp.Simulation(case, backend)
    while not sim.finished:
        sim.step()
    return sim


def salt(initial=1.0, **more):
    return [
        {"name": "plus", "valence": 1, "initial": initial, **more},
        {"name": "minus", "valence": -1, "initial": initial, **more},
    ]


def cell(cells, width, potential, bath=True, volume=0.0, **tables):
    """A 1:1 salt against a blocking plate, in units of the Debye length."""
    far = {"potential": 0, "concentration": {"plus": 1, "minus": 1} if bath else {}}
    return pnp.Case(
        grid={"cells": [cells], "size": [width]},
        medium={"kappa": 2},
        species=salt(volume=volume),
        boundary={"x_low": {"potential": potential}, "x_high": far},
        **tables,
    )


def properties_case(cells=80, **changes):
    """The paper's four charges."""
    pair = "(exp(-100*({0} - 0.75)^2) - exp(-100*({0} - 0.25)^2))"
    case = pnp.Case(
        grid={"cells": [cells, cells]},
        medium={"kappa": 1e-3, "fixed_charge": f"-{pair.format('x')} * {pair.format('y')}"},
        species=salt(0.1),
        time={"dt": 0.1 / cells, "end": 0.1},
    )
    return case.updated({key.replace("__", "."): value for key, value in changes.items()})


@contextmanager
def ignoring(pattern):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*({pattern})", pnp.PnpWarning)
        yield


def cli(*arguments):
    """The command line, in this process."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    argv = mock.patch.object(sys, "argv", ["gpu-pnp", *map(str, arguments)])
    with argv, redirect_stdout(out), redirect_stderr(err):
        try:
            main()
        except SystemExit as stop:
            code = stop.code or 0
    assert "Traceback" not in err.getvalue(), err.getvalue()
    return SimpleNamespace(returncode=code, stdout=out.getvalue(), stderr=err.getvalue())


def process(*command, timeout=200, **options):
    """Whether kernels are compiled depends on the tests before, so that line is left out."""
    command = [str(part) for part in command]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    done.stderr = re.sub(r"Compiling kernels .*\n", "", done.stderr)
    return done


def physical(cells=(4,), size=100, **changes):
    """One neutral species in nm, ms, mM and mV. `__` in a key stands for a dot."""
    case = pnp.Case(
        units={"length": "nm", "time": "ms", "concentration": "mM", "potential": "mV"},
        grid={"cells": cells, "size": size},
        medium={"temperature": "298.15 K", "relative_permittivity": 80},
        species=[{"name": "Na", "valence": 0, "diffusivity": "1e-9 m^2/s", "initial": 1}],
        time={"end": 1},
    )
    return case.updated({key.replace("__", "."): value for key, value in changes.items()})


def initial_field(case):
    return pnp.Simulation(case, "numpy").concentration[0]
