"""Devices with known answers, as a user would state them."""

import math

import gpu_pnp as pnp
from support import salt

NANO = {"length": "nm", "time": "ns", "concentration": "mM", "potential": "mV"}
WATER = {"temperature": "298.15 K", "relative_permittivity": 80}
SPHERE_CHARGE = 21.060955  # per area, on a sphere of one Debye length at 4 kT/e


def potassium_chloride(level, bias, speeds=(2e-9, 2e-9)):
    bath = {"K": level, "Cl": level}
    ions = zip(("K", "Cl"), (1, -1), speeds, strict=True)
    return {
        "units": NANO,
        "medium": WATER,
        "species": [
            {"name": name, "valence": valence, "diffusivity": f"{speed} m^2/s", "initial": level}
            for name, valence, speed in ions
        ],
        "boundary": {
            "x_low": {"potential": bias, "concentration": bath},
            "x_high": {"potential": 0, "concentration": bath},
        },
    }


def cone(bias=250, tip=3, base=10, length=40, bath=40, level=50, charge="-50", finest=0.25):
    return pnp.Case(
        parameters={"tip": tip, "base": base, "wall": f"tip + (base - tip) * x / {length}"},
        grid={
            "axisymmetric": True,
            "size": [length + 2 * bath, 40],
            "origin": [-bath, 0],
            "x": {"finest": finest, "at": [0, length]},
            "r": {"finest": finest, "at": [["tip", "base"]]},
        },
        solid={
            "name": "membrane",
            "region": f"0 < x < {length} & r > wall",
            "relative_permittivity": 2,
            "surface_charge": {"formula": f"where(r < wall + 0.01, {charge}, 0)", "unit": "mC/m^2"},
        },
        **potassium_chloride(level, bias),
    )


def cone_in_3d(bias, finest, growth=1.15):
    """In a square box of the same area."""
    half = 20 * math.sqrt(math.pi)
    across = {"finest": finest, "at": [[-10, 10]], "growth": 1.25}
    grid = {
        "size": [120, 2 * half, 2 * half],
        "origin": [-40, -half, -half],
        "x": {"finest": 0.25, "at": [0, 40], "growth": growth},
        "y": across,
        "z": across,
    }
    return cone(bias).updated({"grid": grid, "parameters.r": "hypot(y, z)"})


def diode(bias):
    case = cone(bias, 4, 4, 32, level=100, charge="50 * sign(x - 16)")
    return case.updated({"grid.x.at": [0, 16, 32]})


def lined_cone(bias, finest=0.2):
    """The first release's nanopore, whose charge lies within the solid, in a round box."""
    return pnp.Case(
        parameters={"wall": "1.5 + 0.2*(x - 6)"},
        grid={
            "axisymmetric": True,
            "size": [32, 24 / math.sqrt(math.pi)],
            "x": {"finest": finest, "at": [6, 26]},
            "r": {"finest": finest, "at": [[1.5, 6.5]]},
        },
        solid={
            "name": "membrane",
            "region": "6 < x < 26 & r > wall",
            "relative_permittivity": 2,
            "fixed_charge": "-500 * (r < wall + 1)",
        },
        **potassium_chloride(50, bias, (1.96e-9, 2.03e-9)),
    )


def sphere(kind, per_length, shift=(0, 0), reach=8, charge=SPHERE_CHARGE, level=4):
    """Of radius 1, in units of the Debye length. Two shifts make it axisymmetric, and three 3D."""
    names = "xr" if len(shift) == 2 else "xyz"
    even = {"finest": 1 / per_length, "at": [[-2, 2]], "growth": 1 + 0.8 / per_length}
    grid = {"size": 2 * reach, "origin": -reach, **dict.fromkeys(names, even)}
    far = {"potential": 0, "concentration": {"plus": 1, "minus": 1}}
    faces = [f"{axis}_{end}" for axis in names for end in ("low", "high") if axis + end != "rlow"]
    if names == "xr":
        grid |= {"axisymmetric": True, "size": [2 * reach, reach], "origin": [-reach, 0]}
        grid["r"] = even | {"at": [[0, 2]]}
    distance = ", ".join(f"{name} - {by}" for name, by in zip(names, shift, strict=True))
    body = {"name": "ball", "region": f"hypot({distance}) < 1", "smooth": True}
    body |= {"surface_charge": charge} if kind == "solid" else {"potential": level}
    boundary = dict.fromkeys(faces, far)
    return pnp.Case(
        grid=grid, medium={"kappa": 2}, species=salt(), boundary=boundary, **{kind: body}
    )


def tracer(grid, **tables):
    """Diffusion from 1 to 0 along x: its inflow is a conductance."""
    ends = {"x_low": {"concentration": {"a": 1}}, "x_high": {"concentration": {"a": 0}}}
    species = [{"name": "a", "valence": 0, "initial": 0.5}]
    return pnp.Case(grid=grid, medium={"kappa": 1}, species=species, boundary=ends, **tables)


def sphere_array(fraction, cells):
    """One period. The planes between spheres are level, so reservoirs can stand there."""
    radius = (3 * fraction / (4 * math.pi)) ** (1 / 3)
    ball = {"name": "ball", "region": f"hypot(x, y, z) < {radius}"}
    return tracer({"cells": cells, "origin": -0.5}, solid=ball)


def open_pore(length, bath=4000):
    """An uncharged pore of radius 1 in a salt of conductivity 2, with a small bias of 0.01."""
    ends = {"plus": 1, "minus": 1}
    return pnp.Case(
        grid={
            "axisymmetric": True,
            "size": [length + 2 * bath, bath],
            "origin": [-bath, 0],
            "x": {"finest": 0.02, "at": [0, length], "growth": 1.25},
            "r": {"finest": 0.02, "at": [1], "growth": 1.25},
        },
        medium={"kappa": 0.5},
        solid={"name": "membrane", "region": f"0 < x < {length} & r > 1", "kappa": 1e-9},
        species=salt(),
        boundary={
            "x_low": {"potential": 0.01, "concentration": ends},
            "x_high": {"potential": 0, "concentration": ends},
        },
    )


def lithium_cell(times):
    """A symmetric cell at that many mA/cm^2. Its limiting current is 9.224."""
    flux = times * 1.036427e-4
    return pnp.Case(
        units={"length": "um", "time": "s", "concentration": "mM", "potential": "mV"},
        grid={"cells": [200], "size": 500},
        medium={"temperature": "298.15 K", "relative_permittivity": 20},
        species=[
            {"name": "Li", "valence": 1, "diffusivity": "1.195e-10 m^2/s", "initial": 1000},
            {"name": "PF6", "valence": -1, "diffusivity": "3.411e-10 m^2/s", "initial": 1000},
        ],
        boundary={
            "x_low": {"flux": {"Li": f"{flux} mol/m^2/s"}},
            "x_high": {"potential": 0, "flux": {"Li": f"{-flux} mol/m^2/s"}},
        },
        time={"end": 3600},
    )


def thin_film(volts, **changes):
    """Bazant, Chu and Bayly's, with Frumkin's correction."""
    plating = {"reactants": {"plus": 1}, "electrons": 1, "forward": 10, "backward": 10}
    case = pnp.Case(
        grid={"size": 1, "x": {"finest": 5e-4, "at": [0, 1], "growth": 1.05, "coarsest": 0.005}},
        medium={"kappa": 0.005},
        species=salt(),
        boundary={
            "x_low": {"potential": volts, "stern_length": 0.05},
            "x_high": {"potential": 0, "stern_length": 0.05},
        },
        reaction=[{"name": "plating", "on": ["x_low", "x_high"], **plating}],
    )
    return case.updated(changes)
