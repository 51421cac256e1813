"""Cases in physical units for the tests of surfaces, and the constants that theory needs."""

import numpy as np

import gpu_pnp as pnp

FARADAY, THERMAL, WATER = 96485.33212, 0.025692579, 78.5 * 8.8541878188e-12
KCL = {"K": (1, 1.96e-9), "Cl": (-1, 2.03e-9)}
SITES = 8e18 / 6.02214076e23  # of silica, in mol/m^2


def electrolyte(ions, levels, grid, low, length="um", closed=False, **tables):
    """`ions` has each valence and D. The high face is a reservoir, unless the cell is `closed`."""
    species = [
        {"name": name, "valence": z, "diffusivity": f"{speed} m^2/s", "initial": levels[name]}
        for name, (z, speed) in ions.items()
    ]
    high = low | {"potential": 0} if closed else {"potential": 0, "concentration": levels}
    return pnp.Case(
        units={"length": length, "time": "s", "concentration": "mM", "potential": "mV"},
        medium={"relative_permittivity": 78.5, "temperature": "298.15 K"},
        grid=grid,
        species=species + tables.pop("sites", []),
        **{"boundary": {"x_low": low, "x_high": high}} | tables,
    )


def debye_length(ions, levels):
    """In metres."""
    return np.sqrt(
        WATER * THERMAL / (FARADAY * sum(z**2 * levels[n] for n, (z, _) in ions.items()))
    )


def silanol(on):
    return [
        {"name": "SiOH", "valence": 0, "initial": "8 /nm^2", "on": on},
        {"name": "SiO", "valence": -1, "initial": 0, "on": on},
    ]


def dissociation(on):
    sides = {"reactants": {"SiOH": 1}, "products": {"SiO": 1, "H": 1}}
    return {"name": "acid", "on": on, **sides, "equilibrium": f"{10**-7.5} M"}


def silica(ph, salt, grid, low=None, **tables):
    """A wall of silica at x = 0, in nm. `salt` is the concentration of all the 1:1 electrolyte."""
    acid = 10.0 ** (3 - ph)
    levels, ions = {"K": salt - acid, "Cl": salt, "H": acid}, KCL | {"H": (1, 9.3e-9)}
    tables = {"sites": silanol("x_low"), "reaction": [dissociation("x_low")]} | tables
    return electrolyte(
        ions, levels, grid, {"stern_length": 0.2397} if low is None else low, "nm", **tables
    )
