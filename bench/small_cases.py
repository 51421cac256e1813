"""Small jobs, each with an answer that is known. It runs under any commit from 02c6186 on.

python -m bench.small_cases JOB [TOLERANCE]      prints its seconds, steps and error as JSON
"""

import json
import sys
import time
import tomllib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

import gpu_pnp as pnp
from gpu_pnp.examples import example_text

Floats = NDArray[np.float64]
FARADAY, THERMAL = 96485.33212, 0.025692579
_UNITS = {"length": "um", "time": "s", "concentration": "mM", "potential": "V"}
_WATER = {"relative_permittivity": 78.5, "temperature": "25 degC"}
_LAYER = {"capacitance": "20 uF/cm^2"}
_PULSES = -0.2 + 0.004 * (np.arange(200) // 2) + 0.025 * (-1.0) ** np.arange(200)


def _example(name: str) -> pnp.Case:
    return pnp.Case(**tomllib.loads(example_text(name)))


def _species(**ions: tuple[int, float, float]) -> list[dict[str, Any]]:
    """Takes each one's valence, concentration and diffusivity."""
    return [
        {"name": name, "valence": valence, "initial": level, "diffusivity": f"{speed} m^2/s"}
        for name, (valence, level, speed) in ions.items()
    ]


def _couple(salt: float, on: str, speed: str) -> dict[str, Any]:
    """The tables of 1 mM of a reduced species in potassium chloride."""
    ions = _species(R=(0, 1, 1e-9), O=(1, 0, 1e-9), K=(1, salt, 1.96e-9), Cl=(-1, salt, 2.03e-9))
    reaction = {"on": on, "reactants": {"O": 1}, "products": {"R": 1}, "electrons": 1}
    reaction["rate_constant"] = speed
    return {"units": _UNITS, "medium": _WATER, "species": ions, "reaction": [reaction]}


def _bath(salt: float) -> dict[str, Any]:
    return {"potential": 0, "concentration": {"R": 1, "O": 0, "K": salt, "Cl": salt}}


def exact_voltammogram() -> CubicSpline:
    """The example's current in time, from its integral equation in a half space."""
    times, count = np.linspace(0, 12, 6001), 6000
    driving = (0.3 - 0.1 * np.minimum(times, 12 - times)) / THERMAL
    forward, backward = 1e-4 * np.exp(-driving / 2), 1e-4 * np.exp(driving / 2)
    # The flux is linear between two times, and these weigh it by 1 / sqrt(pi D t).
    weights = np.append(1, np.diff(np.arange(count + 2) ** 1.5, 2))
    weights *= 4 / 3 * np.sqrt(times[1] / (np.pi * 1e-9))
    flux = np.zeros(count + 1)
    for n in range(1, count + 1):
        made, both = weights[1 : n + 1] @ flux[n - 1 :: -1], forward[n] + backward[n]
        flux[n] = (forward[n] - both * made) / (1 + both * weights[0])
    return CubicSpline(times, -FARADAY * flux)


def _voltammetry_error(result: xr.Dataset) -> float:
    """The largest in any step's mean current, over the peak."""
    times, exact = result["step_time"].values, exact_voltammogram()
    means = np.diff(exact.antiderivative()(times)) / np.diff(times)
    return float(abs(result["current"].values[1:, 0] - means).max() / abs(means).max())


def _current_pulse() -> pnp.Case:
    pulse = {"points": [[0, 5], [20, 5], [20, 0], [60, 0]], "unit": "mA/cm^2"}
    plating = {"on": ["x_low", "x_high"], "reactants": {"Li": 1}, "electrons": 1}
    return pnp.Case(
        units=_UNITS,
        medium=_WATER | {"relative_permittivity": 20},
        grid={"size": 100, "cells": [20]},
        species=_species(Li=(1, 1000, 1e-10), PF6=(-1, 1000, 2e-10)),
        boundary={"x_low": _LAYER | {"current": pulse}, "x_high": _LAYER | {"potential": 0}},
        reaction=[plating | {"exchange_current_density": "1 mA/cm^2"}],
        time={"end": 60, "tolerance": 0.01},
        output={"every": 10},
    )


def _current_pulse_error(result: xr.Dataset) -> float:
    """The largest in the salt at any save, over its range, against its Fourier series."""
    length, speed, waves = 1e-4, 4e-10 / 3, np.pi * np.arange(1, 2000, 2)[:, None]
    rates, times = speed * (waves / length) ** 2, result["time"].values
    settled = 4 * (2 / 3 * 50 / FARADAY) / (length * rates)
    amounts = settled * (np.exp(-rates * np.maximum(times - 20, 0)) - np.exp(-rates * times))
    exact = 1000 + amounts.T @ np.cos(waves * result["x"].values / 100)
    return float(abs(result["concentration"].values[:, 0] - exact).max() / np.ptp(exact))


def _square_wave() -> pnp.Case:
    points = [[(n + end) / 50, level] for n, level in enumerate(_PULSES.tolist()) for end in (0, 1)]
    return pnp.Case(
        **_couple(1000, "x_low", "1e3 cm/s"),
        grid={"size": 400, "x": {"finest": 0.2, "at": [0], "growth": 1.1}},
        boundary={"x_low": _LAYER | {"potential": {"points": points}}, "x_high": _bath(1000)},
        time={"end": 4},
    )


def _square_wave_error(result: xr.Dataset) -> float:
    """That of the peak of the forward less the reverse current, against a sum of Cottrell steps."""
    ends = np.arange(1, _PULSES.size + 1) / 50
    found = result["current"].values[np.searchsorted(result["step_time"], ends - 1e-9), 0]
    jumps = np.diff(1 / (1 + np.exp(-_PULSES / THERMAL)), prepend=0)
    exact = FARADAY * np.convolve(jumps, np.sqrt(1e-9 / (np.pi * ends)))[: ends.size]
    return float(abs((found[::2] - found[1::2]).max() / (exact[::2] - exact[1::2]).max() - 1))


def _microdisk() -> pnp.Case:
    lines = {name: {"finest": 0.1, "at": [at], "growth": 1.2} for name, at in (("x", 0), ("r", 10))}
    cycle = {"points": [[0, -0.4], [8, 0.4], [16, -0.4]]}
    return pnp.Case(
        **_couple(100, "disk", "1 m/s"),
        grid={"axisymmetric": True, "size": [2001, 2000], "origin": [-1, 0], **lines},
        solid=[{"name": "glass", "region": "x < 0", "relative_permittivity": 4}],
        electrode=[_LAYER | {"name": "disk", "region": "x < 0 & r < 10", "potential": cycle}],
        boundary={"x_high": _bath(100), "r_high": _bath(100)},
        time={"end": 16},
    )


def _microdisk_error(result: xr.Dataset) -> float:
    """That of the peak, against Aoki's formula for a disk."""
    swept = result["current"].sel(terminal="disk").values[result["step_time"].values > 1]
    return abs(float(swept.max()) / 4.26e-9 - 1)


RUNS: dict[str, tuple[Callable[[], pnp.Case], Callable[[xr.Dataset], float]]] = {
    "voltammetry": (lambda: _example("voltammetry"), _voltammetry_error),
    "current_pulse": (_current_pulse, _current_pulse_error),
    "square_wave": (_square_wave, _square_wave_error),
    "microdisk": (_microdisk, _microdisk_error),
}
JOBS = [*RUNS, "steady_loop"]


def _steady_loop(count: int) -> tuple[int, float]:
    """A double layer on 41 cells at several potentials. The error is that of Grahame's charge."""
    case = _example("double_layer").updated({"grid": {"cells": 41, "size": 20}, "time": None})
    case = case.updated({"species.*.initial": 10, "boundary.x_high.concentration.*": 10})
    permittivity, errors = case.medium.relative_permittivity * 8.8541878188e-12, []
    for potential in np.linspace(50, 1, count).tolist():
        found = pnp.steady(case.updated({"boundary.x_low.potential": potential}), backend="cpu")
        exact = np.sqrt(80 * permittivity * THERMAL * FARADAY) * np.sinh(potential / THERMAL / 2000)
        errors.append(abs(found["charge"].values[0, 0] / exact - 1))
    return count, max(errors)


def measure(job: str, tolerance: float | None = None) -> dict[str, float]:
    """Returns the least time of a few repeats. A short run first imports and compiles."""
    times: list[float] = []
    if job == "steady_loop":
        _steady_loop(1)
    else:
        case = RUNS[job][0]().updated({"time.tolerance": tolerance} if tolerance else {})
        assert case.time is not None
        pnp.run(case.updated({"time.end": 1e-9}), backend="cpu")
    while sum(times) < 5 and len(times) < 10:
        started = time.perf_counter()
        if job == "steady_loop":
            steps, error = _steady_loop(50)
            times.append(time.perf_counter() - started)
        else:
            result = pnp.run(case, backend="cpu")
            times.append(time.perf_counter() - started)
            steps, error = result.sizes["step"] - 1, RUNS[job][1](result)
    return {"seconds": min(times), "steps": steps, "error": error}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pnp.PnpWarning)
    print(json.dumps(measure(sys.argv[1], float(sys.argv[2]) if sys.argv[2:] else None)))
