"""Checks a [[reaction]] against the rest of the case, and makes its rate law."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpu_pnp.case import limits
from gpu_pnp.case.conversion import Converter
from gpu_pnp.case.faults import suggestion
from gpu_pnp.case.model import Dielectric, Ion, RateLaw, SurfaceSpecies, Wall
from gpu_pnp.case.names import find_name
from gpu_pnp.case.quantities import constant_kind
from gpu_pnp.case.samplers import Sampler, constant_sampler
from gpu_pnp.case.schema import Reaction
from gpu_pnp.case.surfaces import Place, find_places
from gpu_pnp.case.table import item_label

_CONSTANTS = ("forward", "backward", "equilibrium", "rate_constant", "exchange_current_density")
_SURFACE_KEYS = ("electrons", "formal_potential", "alpha", *_CONSTANTS[3:])
_MOLAR = 1000.0  # in mol/m^3


def _scaled(sampler: Sampler, factor: float) -> Sampler:
    if sampler.constant is None:
        return replace(sampler, factor=sampler.factor * factor)
    return constant_sampler(sampler.key, sampler.constant * factor)


def rate_laws(
    tables: Sequence[Reaction],
    species: Sequence[Ion | SurfaceSpecies],
    places: Sequence[Place],
    convert: Converter,
) -> tuple[RateLaw, ...]:
    laws: list[RateLaw] = []
    for index, table in enumerate(tables):
        law = _Reader(table, index, species, places, convert).law()
        if law and law.name in [each.name for each in laws]:
            law = law if table.name else replace(law, name=f"{law.name} ({index})")
        laws += [law] if law else []
    for place in {place for law in laws for place in law.places}:
        resting = [law for law in laws if law.is_at_rest and place in law.places]
        changes = [[law.changes.get(n, 0) for n in range(len(species))] for law in resting]
        if resting and np.linalg.matrix_rank(changes) < len(resting):
            convert.faults.add(
                f"reaction.{resting[-1].name}",
                f"follows from the other reactions that are always at rest on "
                f"{places[place].name}, so its rate is not determined. Remove it, or "
                "give it a rate.",
            )
    return tuple(laws)


class _Reader:
    def __init__(
        self,
        table: Reaction,
        index: int,
        species: Sequence[Ion | SurfaceSpecies],
        places: Sequence[Place],
        convert: Converter,
    ) -> None:
        self._table, self._key = table, f"reaction.{item_label(table, index)}"
        self._species, self._places, self._convert = species, places, convert
        self._given = [key for key in _CONSTANTS if getattr(table, key) is not None]
        self._is_faulty = None in (table.reactants, table.products, table.on, table.electrons)

    def _fault(self, key: str, problem: str) -> None:
        self._convert.faults.add(f"{self._key}.{key}".rstrip("."), problem)
        self._is_faulty = True

    def _side(self, key: str) -> dict[int, int]:
        found, names = {}, [each.name for each in self._species]
        for name, order in (getattr(self._table, key) or {}).items():
            if (index := find_name(name, names)) is None:
                hint = " Give electrons as `electrons`." * (name.lower() in ("e", "e-"))
                hint += " Leave the solvent out." * (name.lower() in ("h2o", "water"))
                self._fault(
                    f"{key}.{name}", f"no such species.{hint or ' ' + suggestion(name, names)}"
                )
            elif index in found:
                self._fault(f"{key}.{name}", "is given twice, in different spellings.")
            else:
                found[index] = int(order)
        if sum(found.values()) > limits.REACTION_ORDER:
            self._fault(key, f"add up to more than the limit of {limits.REACTION_ORDER}.")
        return found

    def law(self) -> RateLaw | None:
        table, sides = self._table, (self._side("reactants"), self._side("products"))
        if self._is_faulty:
            return None
        if sides[0] == sides[1]:
            self._fault("", "changes nothing: give it reactants or products that differ.")
        for key in () if table.on else _SURFACE_KEYS:
            if getattr(table, key) not in (None, Reaction.model_fields[key].default):
                self._fault(key, "is for a reaction on a surface. Name that with `on`.")
        self._check_charge(*sides)
        places = self._where({*sides[0], *sides[1]})
        formal = self._number("formal_potential", "potential", "any")
        if table.on and not table.electrons and (formal or table.alpha not in (None, 0.5)):
            self._fault("electrons", "is 0, so formal_potential and alpha would do nothing.")
        forward, backward, ratio = self._constants(*sides)
        logarithm = math.log(ratio) + table.electrons * formal if 0 < ratio < math.inf else None
        name = table.name or self._equation(*sides)
        return RateLaw(
            name,
            *sides,
            forward,
            backward,
            logarithm,
            places,
            int(table.electrons),
            formal,
            table.alpha,
            self._given == ["equilibrium"],
        )

    def _equation(self, *sides: dict[int, int]) -> str:
        left, right = ([(self._species[n].name, k) for n, k in side.items()] for side in sides)
        left += [("e", self._table.electrons)] * bool(self._table.electrons)
        texts = (" + ".join(f"{k} " * (k > 1) + n for n, k in side) for side in (left, right))
        return " -> ".join(text or "nothing" for text in texts)

    def _check_charge(self, *sides: dict[int, int]) -> None:
        before, after = (
            sum((self._species[n].valence or 0.0) * k for n, k in side.items()) for side in sides
        )
        needed = before - after
        if abs(needed - self._table.electrons) < 1e-9:
            return
        remedy = "Check the valences and the coefficients."
        if self._table.on and needed == round(needed):
            swap = "Write it as a reduction, with the two sides swapped. " * (needed < 0)
            remedy = f"{swap}It needs electrons = {abs(needed):g}."
        before -= self._table.electrons
        self._fault("", f"does not balance charge: {before:+g} becomes {after:+g}. {remedy}")

    def _where(self, species: set[int]) -> tuple[int, ...]:
        found = find_places(self._table.on, self._places, partial(self._fault, "on"))
        for place in (self._places[n] for n in found):
            has_layer = place.layer.stern_length or place.layer.capacitance
            if self._table.electrons and isinstance(place, Dielectric):
                self._fault("on", f"{place.name} is a solid, which has no electrons to give.")
            elif self._table.electrons and not (getattr(place, "potential", None) and has_layer):
                needs = "a potential or a current, and a stern_length or a capacitance"
                self._fault(
                    "on", f"{place.name} needs {needs}, for the drop that drives the reaction."
                )
            if isinstance(place, Wall) and (held := species & {*place.reservoirs}):
                name = self._species[min(held)].name
                self._fault("on", f"{place.name} has a reservoir of {name}.")
        for each in (self._species[n] for n in sorted(species)):
            if not isinstance(each, SurfaceSpecies):
                continue
            if not self._table.on:
                self._fault("on", f"is required, since {each.name} is a surface species.")
            elif each.places and (absent := {*found} - {*each.places}):
                name = self._places[min(absent)].name
                self._fault("on", f"{each.name} is not on {name}. Add that to the species' `on`.")
        return found

    def _adsorbed(self, side: dict[int, int]) -> int:
        return sum(k for n, k in side.items() if isinstance(self._species[n], SurfaceSpecies))

    def _number(self, key: str, kind: str, bound: Any) -> float:
        return self._convert.number(f"{self._key}.{key}", getattr(self._table, key), kind, bound)

    def _field(self, key: str, kind: str) -> Sampler:
        value = getattr(self._table, key)
        return self._convert.field(
            f"{self._key}.{key}", value, kind, "not negative", time="refused"
        )

    def _constants(self, *sides: dict[int, int]) -> tuple[Sampler, Sampler, float]:
        """Forward, backward, and their ratio; that is NaN where it varies."""
        table, given, orders = self._table, self._given, [sum(side.values()) for side in sides]
        adsorbed = [self._adsorbed(side) * bool(table.on) for side in sides]
        if given in (["rate_constant"], ["exchange_current_density"]):
            return self._from_one_constant(given[0], sides)
        forward, backward = (
            self._field(key, constant_kind(order, bool(table.on), adsorbed=part))
            if key in given
            else constant_sampler(f"{self._key}.{key}", 0.0)
            for key, order, part in zip(_CONSTANTS, orders, adsorbed, strict=False)
        )
        if given in (["forward", "equilibrium"], ["backward", "equilibrium"], ["equilibrium"]):
            kind = constant_kind(orders[1] - orders[0], False, True, adsorbed[1] - adsorbed[0])
            ratio = self._number("equilibrium", kind, "positive")
            if given == ["equilibrium"]:
                key = f"{self._key}.equilibrium"
                return constant_sampler(key, ratio**0.5), constant_sampler(key, ratio**-0.5), ratio
            if "forward" in given:
                return forward, _scaled(forward, 1 / ratio), ratio
            return _scaled(backward, ratio), backward, ratio
        if given not in (["forward"], ["backward"], ["forward", "backward"]):
            others = ", rate_constant or exchange_current_density" * bool(table.on)
            found = f"has {' and '.join(given)}, but " * bool(given)
            self._fault(
                "",
                f"{found}takes forward, with backward or equilibrium if it is reversible, or else "
                f"equilibrium{others} alone.",
            )
        if forward.constant is None or not backward.constant:
            return forward, backward, math.nan
        return forward, backward, forward.constant / backward.constant

    def _from_one_constant(
        self, key: str, sides: Sequence[dict[int, int]]
    ) -> tuple[Sampler, Sampler, float]:
        """At the formal potential, the reaction is at rest if all its ions are 1 M."""
        scales, table = self._convert.scales, self._table
        standard = _MOLAR / scales.concentration if scales else 1.0
        adsorbed = [self._adsorbed(side) for side in sides]
        if adsorbed not in ([0, 0], [1, 1]):
            problem = "needs one surface species on each side, or none. Give forward and backward."
            self._fault(key, problem)
            exchange = constant_sampler(key, 1.0)
        elif key == "rate_constant":
            constant = self._field(key, constant_kind(1, True, adsorbed=adsorbed[0]))
            exchange = _scaled(constant, standard ** (1 - adsorbed[0]))
        elif not table.electrons:
            self._fault(key, "needs electrons.")
            exchange = constant_sampler(key, 1.0)
        else:
            oxidised, reduced = (
                math.prod((self._bulk(n) / standard) ** k for n, k in side.items()) * standard**part
                for side, part in zip(sides, adsorbed, strict=True)
            )
            alpha = table.alpha or 0.0
            per = table.electrons * oxidised ** (1 - alpha) * reduced**alpha
            exchange = _scaled(self._field(key, "current per area"), 1 / per)
        forward, backward = (standard ** (adsorbed[0] - sum(side.values())) for side in sides)
        return _scaled(exchange, forward), _scaled(exchange, backward), forward / backward

    def _level(self, index: int) -> float | None:
        """Its initial amount, or if that is not one number, its reservoirs' concentration."""
        walls = [each for each in self._places if isinstance(each, Wall)]
        baths = {wall.reservoirs[index].constant for wall in walls if index in wall.reservoirs}
        level = self._species[index].initial.constant
        return baths.pop() if level is None and len(baths) == 1 else level

    def _bulk(self, index: int) -> float:
        """Its activity in the bulk."""
        species, level = self._species[index], self._level(index)
        if not level:
            self._fault(
                "exchange_current_density",
                f"holds at the initial concentrations, but that of {species.name} is not "
                "one number above 0. Give a rate_constant.",
            )
        if not (level and isinstance(species, Ion)):
            return level or 1.0
        ions = [(n, each) for n, each in enumerate(self._species) if isinstance(each, Ion)]
        room = 1 - sum(each.volume * (self._level(n) or 0.0) for n, each in ions)
        excess = min(max(species.excess.constant or 0.0, -30), 30)
        return level * math.exp(excess) / (room if room > 0 else 1.0)
