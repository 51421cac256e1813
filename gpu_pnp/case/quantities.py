"""Numbers with units, as people write them."""

import re
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any, NamedTuple

from gpu_pnp.case import limits
from gpu_pnp.case.faults import excerpt

AVOGADRO = 6.02214076e23
CHARGE = 1.602176634e-19
BOLTZMANN = 1.380649e-23
PERMITTIVITY = 8.8541878188e-12
FARADAY = AVOGADRO * CHARGE

# Pint would work out any power that it is given, so units are held to a small grammar first.
_FACTOR = r"(?:1|[^\W\d]+|[°%][^\W\d]*)(?:(?:\^|\*\*)?-?[1-9]|\^\(-?[1-9]\)|⁻[¹²³])?"
_UNIT = re.compile(rf"/? ?\(?{_FACTOR}\)?(?:(?: ?[*/·] ?| )\(?{_FACTOR}\)?)*")
_LONGEST_UNIT = 60
_DECIMAL = r"(?:\d+\.?\d*|\.\d+)"
_QUANTITY = re.compile(rf"([+-]?{_DECIMAL}(?:[eE][+-]?\d+)?) ?(\D.*)", re.ASCII)
_POWER_OF_TEN = re.compile(
    rf"^([+-]?)(?:({_DECIMAL}) ?[*×x·] ?)?10 ?"
    r"(?:(?:\^|\*\*) ?(?:([+-]?\d+)|[({]([+-]?\d+)[)}])|(⁻?[⁰¹²³⁴-⁹]+))(?= ?[^\W\d]| /)"
)
_RAISED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_ANGSTROM = re.compile(r"(?<![^\W\d])(?:[aåÅÅ]ngstr(?:o|ö|oe)ms?|ang|[ÅÅ])(?![a-z])", re.I)
_THERMAL = {
    **dict.fromkeys(("kt", "kbt", "rt"), "energy"),
    **dict.fromkeys(("kt/e", "kbt/e", "kt/q", "kbt/q", "rt/f"), "potential"),
}
# What else a symbol is taken for, where its usual meaning is of the wrong kind.
_SECOND_MEANINGS = {
    r"(?<![^\W\d])A(?![A-Za-z])": "angstrom",
    "^(?:C|deg C|Celsius)$": "degC",
    "^(?:F|deg F)$": "degF",
}

# For each kind of quantity: the SI units it may come in, and their factors to the first one in SI.
FORMS: dict[str, dict[str, float]] = {
    "length": {"m": 1.0},
    "area": {"m^2": 1.0},
    "time": {"s": 1.0},
    "potential": {"V": 1.0},
    "temperature": {"K": 1.0},
    "concentration": {"mol/m^3": 1.0, "1/m^3": 1 / AVOGADRO},
    "charge density": {"mol/m^3": 1.0, "1/m^3": 1 / AVOGADRO, "C/m^3": 1 / FARADAY},
    "diffusivity": {"m^2/s": 1.0},
    "source": {"mol/m^3/s": 1.0, "1/m^3/s": 1 / AVOGADRO, "A/m^3": 1 / FARADAY},
    "flux": {"mol/m^2/s": 1.0, "1/m^2/s": 1 / AVOGADRO, "A/m^2": 1 / FARADAY},
    "surface charge": {"C/m^2": 1.0, "mol/m^2": FARADAY, "1/m^2": CHARGE},
    "surface density": {"mol/m^2": 1.0, "1/m^2": 1 / AVOGADRO},
    "capacitance": {"F/m^2": 1.0},
    "current": {"A": 1.0},
    "current per length": {"A/m": 1.0},
    "current per area": {"A/m^2": 1.0},
    "frequency": {"Hz": 1.0},
    "volume": {"m^3": 1.0, "m^3/mol": 1 / AVOGADRO},
    "energy": {"J/mol": 1.0, "J": AVOGADRO},
    "pure number": {"dimensionless": 1.0},
}


class Powers(NamedTuple):
    """Of concentration, length and 1 / time, in the unit of a reaction's constant."""

    concentration: int
    length: int
    rate: int


def constant_kind(
    order: int, on_surface: bool = False, is_equilibrium: bool = False, adsorbed: int = 0
) -> str:
    """`adsorbed` is the part of the `order` that belongs to surface species."""
    among = f" with {adsorbed} for surface species" * bool(adsorbed)
    if is_equilibrium:
        return f"equilibrium constant of order {order}{among}" if order or among else "pure number"
    return "surface " * on_surface + f"rate constant of order {order}{among}"


def _constant_forms(powers: Powers) -> dict[str, float]:
    """With molar concentrations, and with numbers of particles."""
    molar, particles = powers.concentration, powers.length - 3 * powers.concentration
    factors = {"m": powers.length, "M": molar, "s": -powers.rate}
    unit = " ".join(name + f"^{n}" * (n != 1) for name, n in factors.items() if n)
    forms = {unit: 1000.0**molar}
    if molar and abs(particles) < 10:
        forms[f"m^{particles}" + "/s" * powers.rate] = AVOGADRO**-molar
    return forms


_ORDERS = range(limits.REACTION_ORDER + 1)
_CHANGES = range(-limits.REACTION_ORDER, limits.REACTION_ORDER + 1)
CONSTANTS = {
    **{constant_kind(n): Powers(1 - n, 0, 1) for n in _ORDERS},
    **{
        constant_kind(n, True, False, m): Powers(1 - n, 1 - m, 1)
        for n in _ORDERS
        for m in range(n + 1)
    },
    **{
        constant_kind(n, False, True, m): Powers(n, m, 0)
        for m in sorted(_CHANGES, key=abs)
        for n in _CHANGES
        if n or m
    },
}
FORMS |= {kind: _constant_forms(powers) for kind, powers in CONSTANTS.items()}


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def split_quantity(text: str) -> tuple[float, str] | None:
    """The number and the unit of a text such as "0.1 M" or "10^-2 M", or None for any other."""

    def with_exponent(power: re.Match[str]) -> str:
        exponent = (power[3] or power[4] or power[5]).translate(_RAISED)
        return f"{power[1]}{power[2] or 1}e{exponent}"

    plain = " ".join(text.replace("−", "-").split())
    if len(plain) > 100:
        return None
    match = _QUANTITY.fullmatch(_POWER_OF_TEN.sub(with_exponent, plain))
    return (float(match[1]), match[2]) if match and looks_like_unit(match[2]) else None


def looks_like_unit(text: str) -> bool:
    return len(text := _normal(text)) <= _LONGEST_UNIT and bool(_UNIT.fullmatch(text))


def _normal(unit: str) -> str:
    plain = unit.replace("℃", "°C").replace("º", "°").replace("° ", "°").replace("−", "-")
    return " ".join(plain.split())


def thermal_kind(unit: str) -> str | None:
    """Of kT and kT/e, in their several spellings."""
    return _THERMAL.get(re.sub(r"[\s*·_()]", "", unit).lower())


def is_thermal(unit: str, kind: str) -> bool:
    """A potential in kT is read as one in kT/e."""
    return kind in ("energy", "potential") and thermal_kind(unit) in ("energy", kind)


@lru_cache(maxsize=256)
def parse_unit(unit: str) -> Any:
    if not looks_like_unit(unit):
        raise ValueError(f"{excerpt(unit)} is not a unit.")
    text = _ANGSTROM.sub("angstrom", _normal(unit))
    text = re.sub(r"(?<=[a-zA-Zµμ])(-?[1-9])", r"^\1", text)  # m2 s-1
    try:
        return _registry().parse_units("1" + text if text.startswith("/") else text)
    except Exception:  # Pint's parser also leaks tokenizer and arithmetic errors
        raise ValueError(f"unknown unit {unit!r}. Letter case matters: mM, mV, nm, us.") from None


def _converted(number: float, unit: str, kind: str) -> float | None:
    parsed = parse_unit(unit)
    for form, factor in FORMS[kind].items():
        # Pint has errors of many types for scales with an offset or a logarithm.
        with suppress(Exception):
            if (quantity := _registry().Quantity(number, parsed)).check(parse_unit(form)):
                return float(quantity.to(parse_unit(form)).magnitude) * factor
    return None


def to_si(number: float, unit: str, kind: str, kelvin: float = 298.15) -> float:
    """A current is taken as the flux or source of an ion of valence 1."""
    if is_thermal(unit, kind):
        return number * BOLTZMANN * kelvin * (AVOGADRO if kind == "energy" else 1 / CHARGE)
    others = [re.sub(*pair, _normal(unit)) for pair in _SECOND_MEANINGS.items()]
    for spelling in (unit, *others) if kind == "temperature" else (unit, others[0]):
        with suppress(ValueError):
            if (value := _converted(number, spelling, kind)) is not None:
                return value
    if not thermal_kind(unit):
        parse_unit(unit)
    example = "K or degC" if kind == "temperature" else next(iter(FORMS[kind]))
    raise ValueError(f"{unit!r} is not a unit of {kind}, such as {example}.")


def is_unit_of(unit: str, kind: str) -> bool:
    try:
        to_si(1.0, unit, kind)
    except ValueError:
        return False
    return True


def is_current(unit: str) -> bool:
    """Whether it is a current per area or per volume."""
    return any(parse_unit(unit).is_compatible_with(parse_unit(f"A/m^{n}")) for n in (2, 3))


def convert(number: float, unit: str, wanted: str) -> float:
    """Between two units of one kind."""
    if unit == wanted:
        return number
    for kind in () if thermal_kind(unit) or thermal_kind(wanted) else FORMS:
        if is_unit_of(unit, kind) and is_unit_of(wanted, kind):
            zero, one = (to_si(at, wanted, kind) for at in (0.0, 1.0))
            return float(f"{(to_si(number, unit, kind) - zero) / (one - zero):.13g}")
    raise ValueError(f"{unit!r} cannot be converted to {wanted!r}.")


def symbol(unit: str) -> str:
    """Spelled-out time units would make xarray turn times into timedeltas."""
    return f"{parse_unit(unit):~C}" if re.search("second|minute|hour|day", unit) else unit
