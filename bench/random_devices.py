"""Seeded random devices that have a steady state, to find where the nonlinear solver fails.

python -m bench.random_devices --count 100 --seed 0 [--run long-steps | automatic | variable-order]
    [--reactions] [--currents] [--surfaces] [--direct]
"""

import argparse
import warnings
from collections import Counter
from typing import Any

import numpy as np

import gpu_pnp as pnp
from bench.random_surfaces import with_surfaces
from gpu_pnp.simulation.stationary import SteadyState

_LONG_RUN = 1e6  # in diffusion times of the box
_LONG_STEPS = 5
_MOST_STEPS = 2000
_MEMORY = 1e-2
# In kT, and as a share of a species' largest concentration. Automatic steps are solved to 1e-4 kT.
_AGREEMENT = {"long-steps": 1e-6, "automatic": 1e-3, "variable-order": 1e-3}


def _salt(random: np.random.Generator) -> list[dict[str, Any]]:
    """Two or three ions that are neutral together. The first is positive, the second negative."""
    valences = [int(random.integers(1, 4)), -int(random.integers(1, 4))]
    levels = [1.0, 0.0]
    if random.random() < 0.3:
        valences.append(int(random.integers(1, 4)))
        levels.append(10 ** random.uniform(-3, 0))
    levels[1] = -np.dot(valences, levels) / valences[1]
    volume = random.uniform(0.001, 0.02) * (random.random() < 0.25)
    return [
        {"name": name, "valence": valence, "initial": float(level), "volume": volume}
        | {"diffusivity": 10 ** random.uniform(-1, 0)}
        for name, valence, level in zip("abc", valences, levels, strict=False)
    ]


def _geometry(random: np.random.Generator, kind: str, width: float) -> dict[str, Any]:
    """Tables of a case. `width` is that of a cell, in Debye lengths."""
    shapes = [[41], [19, 13], [11, 7, 5]]
    cells = shapes[random.integers(kind != "empty", 3)]
    length = width * cells[0]
    grid: dict[str, Any] = {a: {"cells": count} for a, count in zip("xyz", cells, strict=False)}
    grid["size"] = [width * count for count in cells]
    tables: dict[str, Any] = {"grid": grid, "medium": {}}
    if kind == "speckled":
        tables["medium"]["solid"] = random.random(cells) < random.uniform(0.2, 0.3 * len(cells))
    elif random.random() < 0.4:
        grid["x"] = {"finest": width / 10, "at": [0, length], "growth": 1.3}
    if kind == "smooth":
        x, y = length * random.uniform(0.45, 0.55), width * cells[1] * random.uniform(0.45, 0.55)
        distance, radius = f"hypot(x - {x}, y - {y})", 0.35 * width * cells[1]
        hollow = f" & {distance} > {radius / 2}" * (random.random() < 0.5)
        tables["solid"] = [{"name": "post", "region": f"{distance} < {radius}{hollow}"}]
    return tables


def device(seed: int) -> pnp.Case:
    """In units of the bulk Debye length and of kT."""
    random = np.random.default_rng(seed)
    species, width = _salt(random), 10 ** random.uniform(-1, 6)
    kind = str(random.choice(["empty", "speckled", "smooth"]))
    tables = _geometry(random, kind, width)
    length, bath = tables["grid"]["size"][0], {each["name"]: each["initial"] for each in species}
    potential = float(random.choice([-1, 1]) * 40 * 10 ** random.uniform(-3, 0))

    low: dict[str, Any] = {"potential": potential}
    high: dict[str, Any] = {"potential": 0, "concentration": bath}
    drive = random.choice(["baths", "blocking", "closed", "flux"][: 3 + (kind != "speckled")])
    if drive == "baths":
        low["concentration"] = bath
    elif drive == "closed":
        del high["concentration"]
    elif drive == "flux":  # well within the limiting current
        low = {"flux": {"a": random.uniform(-0.1, 0.5) * species[0]["diffusivity"] / length}}
    medium = tables["medium"]
    medium["kappa"] = sum(each["valence"] ** 2 * each["initial"] for each in species)
    if "potential" in low and random.random() < 0.2:
        low["stern_length"] = 10 ** random.uniform(-1, 0) * min(width, 1)
    if kind == "smooth" and random.random() < 0.5:
        # Where no ion can come to screen it, a charge may only raise the potential by a few kT.
        is_screened = drive != "closed" and "&" not in tables["solid"][0]["region"]
        most = medium["kappa"] * (1 if is_screened else min(1, 10 / length))
        tables["solid"][0]["surface_charge"] = random.uniform(-most, most)
    if random.random() < 0.4 and drive != "flux":
        # A membrane, put in with its counter-ions. A solid could hold none of those.
        middle, reach = (0.1, 0.06) if kind == "smooth" else (0.5, 0.2)
        charge = f"{10 ** random.uniform(-1, 1)}*(abs(x/{length} - {middle}) < {reach})"
        medium["fixed_charge"] = charge
        species[1]["initial"] = f"{bath['b']} + {charge}/{-species[1]['valence']}"
        if kind == "speckled":
            centres = (np.indices(medium["solid"].shape)[0] + 0.5) / len(medium["solid"])
            medium["solid"] &= abs(centres - 0.5) >= 0.2
    return pnp.Case(species=species, boundary={"x_low": low, "x_high": high}, **tables)


def reacting_device(seed: int) -> pnp.Case:
    """That device, with chemistry in its fluid, at its low face, or both."""
    case, random = device(seed), np.random.default_rng([seed, 1])
    first, second = case.species[:2]
    low, high = case.boundary["x_low"], case.boundary["x_high"]
    length, volume = float(case.grid.size[0]), first.volume
    added: dict[str, tuple[float, float]] = {}  # valences and concentrations
    reactions: list[dict[str, Any]] = []
    changes: dict[str, Any] = {}
    is_blocking = low.potential is not None and not low.concentration
    if not is_blocking or random.random() < 0.6:  # ions pair up, from very slowly to at once
        ratio, speed = 10 ** random.uniform(-2, 1), 10 ** random.uniform(-2, 10) / length**2
        level = ratio * high.concentration.get("b", 1.0)
        added["pair"] = 0.0, level * random.choice([0, 1, 1])
        sides = {"a": -int(second.valence), "b": int(first.valence)}
        ratio = level / high.concentration.get("b", 1.0) ** sides["b"]
        reactions.append({"reactants": sides, "products": {"pair": 1}, "forward": speed})
        reactions[-1]["equilibrium"] = ratio
    if is_blocking and (not reactions or random.random() < 0.5):
        added["reduced"] = 0.0, 10 ** random.uniform(-2, 0) * random.choice([0, 1, 1])
        reactions.append({"reactants": {"a": 1}, "products": {"reduced": 1}, "on": "x_low"})
        reactions[-1] |= {"electrons": int(first.valence), "alpha": random.uniform(0.3, 0.7)}
        reactions[-1]["rate_constant"] = 10 ** random.uniform(-3, 6) / length
        layer = {"capacitance": random.uniform(0.1, 1) * case.medium.kappa, "stern_length": None}
        layer = layer if length > 100 else {"stern_length": random.uniform(0.1, 1)}
        changes = {f"boundary.x_low.{key}": value for key, value in layer.items()}
        changes["boundary.x_low.potential"] = float(np.clip(low.potential, -8, 8)) / first.valence
    species = [
        {"name": name, "valence": valence, "initial": float(level), "volume": volume}
        for name, (valence, level) in added.items()
    ]
    for face, wall in case.boundary.items():
        for name, (_, level) in added.items() if wall.concentration else ():
            if name == "reduced" or random.random() < 0.5:
                changes[f"boundary.{face}.concentration.{name}"] = float(level)
    case = case.updated({"species": [*case.species, *species]})
    return case.updated(changes | {"reaction": reactions})


def driven_by_current(case: pnp.Case, solved: SteadyState, seed: int) -> pnp.Case | None:
    """Gives one terminal the current that it passed at its potential, and shifts all potentials.

    A terminal that blocks the ions floats instead, unless it is all that holds the potential.
    """
    random, low, high = np.random.default_rng([seed, 2]), *case.boundary.values()
    conducts = low.concentration or any(
        each.electrons and "a" in each.reactants for each in case.reaction
    )
    if low.potential is None or (conducts and not high.concentration):
        return None
    name, other = ("x_high", "x_low") if conducts and random.random() < 0.3 else ("x_low", "x_high")
    current = solved.current[name] if abs(solved.current[name]) > solved.current_noise else 0.0
    offset = random.choice([0, 1]) * random.uniform(-100, 100)
    changes = {f"boundary.{name}.potential": None, f"boundary.{name}.current": current}
    changes |= {f"electrode.{e.name}.potential": e.potential + offset for e in case.electrode}
    return case.updated(
        changes | {f"boundary.{other}.potential": case.boundary[other].potential + offset}
    )


def _passes_its_current(driven: SteadyState, solved: SteadyState) -> str:
    """The driven device must have the same current, and the same bias as far as that tells it."""
    ((name, given),) = (
        (n, w.current) for n, w in driven.case.boundary.items() if w.potential is None
    )
    noise = max(driven.current_noise, solved.current_noise)
    if abs(driven.current[name] - given) > 1e-6 * abs(given) + 100 * noise:
        return f"wrong current: {driven.current[name]:.9g} for {given:.9g}"
    potentials = solved.terminal_potential, driven.terminal_potential
    bias, found = (each["x_low"] - each["x_high"] for each in potentials)
    if abs(given) <= 1e6 * noise or abs(found - bias) <= 1e-4 * max(abs(bias), 1):
        return "solved"
    # On a plateau many biases pass the same current, so the one found is put to the test.
    again = SteadyState(solved.case.updated({"boundary.x_low.potential": found}), "cpu")
    again.solve()
    is_same = abs(again.current[name] - given) <= 1e-5 * abs(given)
    return "solved" if is_same else f"wrong bias: {found:.9g} for {bias:.9g}"


def _after_a_long_run(case: pnp.Case, steady: SteadyState, run: str) -> str:
    end = _LONG_RUN * max(steady.problem.mesh.size) ** 2
    time = {"end": end, "scheme": run if run == "variable-order" else "implicit"}
    time |= {"dt": end / _LONG_STEPS} if run == "long-steps" else {"tolerance": 0.1}
    try:
        sim = pnp.Simulation(case.updated({"time": time}), "cpu")
        while not sim.finished and sim.steps < _MOST_STEPS:
            sim.step()
    except pnp.SolverError as error:
        return f"run failed: {error}"
    if not sim.finished:
        return "run failed: it takes too many steps."
    scales = sim.concentration.reshape(len(sim.concentration), -1).max(axis=1)
    gap = max(
        abs(steady.potential - sim.potential).max(),
        abs((steady.concentration - sim.concentration).T / scales).max(),
    )
    # Which ions of a mixed salt a linear capacitance holds depends a little on the way there.
    is_mixed = len(steady.problem.model.layer_ions) > 2
    has_memory = is_mixed and any(each.layer.capacitance for each in steady.problem.model.places)
    if gap < max(_AGREEMENT[run], _MEMORY * has_memory):
        return "solved"
    return f"disagree: by {gap:.1e}, with energies {steady.energy:.12g} and {sim.energy:.12g}"


def trial(
    seed: int,
    run: str | None = None,
    reacts: bool = False,
    currents: bool = False,
    surfaces: bool = False,
    direct: bool = False,
) -> str:
    """The word "solved", or what went wrong and then a colon."""
    case = (reacting_device if reacts else device)(seed)
    case = with_surfaces(case, seed) if surfaces else case
    case = case.updated({"solver.preconditioner": "direct"}) if direct else case
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pnp.PnpWarning)  # most of these grids are coarse
        try:
            steady = SteadyState(case, "cpu")
            steady.solve()
            if currents:
                if (driven := driven_by_current(case, steady, seed)) is None:
                    return "no terminal to drive"
                case, solved, steady = driven, steady, SteadyState(driven, "cpu")
                steady.solve()
                if (outcome := _passes_its_current(steady, solved)) != "solved":
                    return outcome
        except pnp.InputError as error:
            return "no path for a current" if "a path" in str(error) else f"refused: {error}"
        except pnp.SolverError as error:
            return f"steady failed: {error}"
        return _after_a_long_run(case, steady, run) if run else "solved"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0, help="of the first device")
    parser.add_argument("--run", choices=list(_AGREEMENT), help="compare with a long run")
    parser.add_argument("--reactions", action="store_true")
    parser.add_argument("--currents", action="store_true", help="give one terminal its current")
    parser.add_argument("--surfaces", action="store_true", help="add thin layers and sites")
    parser.add_argument("--direct", action="store_true", help="factorise in 2D and 3D too")
    options = parser.parse_args()
    outcomes: Counter[str] = Counter()
    for seed in range(options.seed, options.seed + options.count):
        outcome = trial(
            seed, options.run, options.reactions, options.currents, options.surfaces, options.direct
        )
        outcomes[outcome.partition(":")[0]] += 1
        if ":" in outcome:
            print(seed, outcome, flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common()))


if __name__ == "__main__":
    main()
