"""Gives a random device thin layers and surface species; see `random_devices`."""

from typing import Any

import numpy as np

import gpu_pnp as pnp


def _thin_layer(random: np.random.Generator, case: pnp.Case, length: float) -> dict[str, Any]:
    """In units of the Debye length. A diffuse layer needs a box of many."""
    if length > 100 and random.random() < 0.5:
        return {"thin_layer": True, "stern_length": random.uniform(0.2, 1), "capacitance": None}
    return {"capacitance": random.uniform(0.1, 1) * case.medium.kappa, "stern_length": 0}


def _rate(random: np.random.Generator, speed: float) -> dict[str, float]:
    """A reaction is always at rest, or anything from slow to very fast."""
    return {} if random.random() < 0.4 else {"forward": speed * 10 ** random.uniform(-1, 8)}


def with_surfaces(case: pnp.Case, seed: int) -> pnp.Case:
    random, low = np.random.default_rng([seed, 3]), case.boundary["x_low"]
    length, first = float(case.grid.size[0]), case.species[0]
    species: list[Any] = list(case.species)
    reactions: list[Any] = list(case.reaction)
    changes: dict[str, Any] = {}
    metals, insulators = [], ["post"] * bool(case.solid)
    if low.potential is not None and not low.concentration:
        metals.append("x_low")
        zero = random.choice([0, 1]) * random.uniform(-3, 3)
        layer = {"zero_charge_potential": zero}
        if low.capacitance or random.random() < 0.7:
            layer |= _thin_layer(random, case, length)
        elif not low.stern_length:
            layer["stern_length"] = random.uniform(0.1, 1)
        layer["potential"] = float(np.clip(low.potential, -8, 8)) / first.valence
        changes |= {f"boundary.x_low.{key}": value for key, value in layer.items()}
    elif not low.concentration:
        insulators.append("x_low")
    if case.solid and not case.solid[0].surface_charge and random.random() < 0.5:
        post = {
            "name": "post",
            "region": case.solid[0].region,
            "smooth": bool(random.random() < 0.7),
        }
        post |= {"potential": random.uniform(-4, 4), **_thin_layer(random, case, length)}
        changes |= {"solid": [], "electrode": [post]}
        metals.append(insulators.pop(0))

    def add(name: str, valence: float, initial: float, on: list[str]) -> None:
        species.append({"name": name, "valence": valence, "initial": initial, "on": on})

    # On cells wider than the Debye length, only a thin layer can screen a charge of any size.
    most = 10 ** random.uniform(-2, 0.5) * (1 if not insulators else min(1, 10 / length))
    if (places := metals + insulators) and random.random() < 0.7:
        add("site", 0, most, places)
        add("bound", first.valence, 0.0, places)
        binding: dict[str, Any] = {
            "on": places,
            "reactants": {"a": 1, "site": 1},
            "products": {"bound": 1},
        }
        binding["equilibrium"] = 10 ** random.uniform(-3, 3)
        reactions.append(binding | _rate(random, length**-2))
        if "post" in insulators and random.random() < 0.5:
            changes["solid.post.stern_length"] = random.uniform(0.1, 1)
    if "x_low" in metals and random.random() < 0.4:
        add("oxidised", 0, most, ["x_low"])
        add("anion", -1, 0.0, ["x_low"])
        couple: dict[str, Any] = {
            "on": "x_low",
            "reactants": {"oxidised": 1},
            "products": {"anion": 1},
        }
        couple |= {"electrons": 1, "equilibrium": 1, "formal_potential": random.uniform(-5, 5)}
        reactions.append(couple | _rate(random, length**-2))
    for each in (n for n, law in enumerate(case.reaction) if not law.on and random.random() < 0.5):
        if case.reaction[each].equilibrium:
            reactions[each] = case.reaction[each].model_dump(exclude_unset=True) | {"forward": None}
    return case.updated(changes | {"species": species, "reaction": reactions})
