"""Physical units.

The solver works in the case's own length, time and concentration units, and in thermal voltages
kT/e. Everything else follows from those.
"""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

from gpu_pnp.case.faults import excerpt

AVOGADRO = 6.02214076e23
CHARGE = 1.602176634e-19
BOLTZMANN = 1.380649e-23
PERMITTIVITY = 8.8541878188e-12
FARADAY = AVOGADRO * CHARGE

# Pint would work out any power that it is given, so units are held to a small grammar first.
_FACTOR = r"(?:1|[^\W\d]+|[°%][^\W\d]*)(?:(?:\^|\*\*)?-?[1-9]|\^\(-?[1-9]\)|⁻[¹²³])?"
_UNIT = re.compile(rf"/? ?\(?{_FACTOR}\)?(?:(?: ?[*/·] ?| )\(?{_FACTOR}\)?)*")
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?) ?(\D.*)", re.ASCII)

# For each kind of quantity: the SI units it may come in, and their factors to the first.
_FORMS: dict[str, dict[str, float]] = {
    "length": {"m": 1.0},
    "area": {"m^2": 1.0},
    "time": {"s": 1.0},
    "potential": {"V": 1.0},
    "temperature": {"K": 1.0},
    "concentration": {"mol/m^3": 1.0, "1/m^3": 1 / AVOGADRO},
    "charge density": {"mol/m^3": 1.0, "1/m^3": 1 / AVOGADRO, "C/m^3": 1 / FARADAY},
    "diffusivity": {"m^2/s": 1.0},
    "source": {"mol/m^3/s": 1.0, "1/m^3/s": 1 / AVOGADRO},
    "flux": {"mol/m^2/s": 1.0, "1/m^2/s": 1 / AVOGADRO},
    "surface charge": {"C/m^2": 1.0, "mol/m^2": FARADAY, "1/m^2": CHARGE},
    "volume": {"m^3": 1.0, "m^3/mol": 1 / AVOGADRO},
    "energy": {"J/mol": 1.0, "J": AVOGADRO},
    "pure number": {"dimensionless": 1.0},
}
NAMED = ("length", "time", "concentration", "potential")
_MAY_BE_BARE = (
    "length",
    "area",
    "time",
    "concentration",
    "charge density",
    "energy",
    "pure number",
)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def split_quantity(text: str) -> tuple[float, str] | None:
    """The number and the unit of a text such as "0.1 M", or None for any other text."""
    plain = " ".join(text.replace("−", "-").split())
    match = _QUANTITY.fullmatch(plain) if len(plain) <= 100 else None
    if match and _UNIT.fullmatch(_normal(match[2])):
        return float(match[1]), match[2]
    return None


def _normal(unit: str) -> str:
    return " ".join(unit.replace("℃", "°C").replace("º", "°").replace("° ", "°").split())


@lru_cache(maxsize=256)
def _parse_unit(unit: str) -> Any:
    text = _normal(unit)
    if len(text) > 60 or not _UNIT.fullmatch(text):
        raise ValueError(f"{excerpt(unit)} is not a unit.")
    text = re.sub(r"(?<=[a-zA-Zµμ])(-?[1-9])", r"^\1", text)  # m2 s-1
    try:
        return _registry().parse_units("1" + text if text.startswith("/") else text)
    except Exception:  # Pint's parser also leaks tokenizer and arithmetic errors
        raise ValueError(f"unknown unit {unit!r}. Letter case matters: mM, mV, nm, us.") from None


def to_si(number: float, unit: str, kind: str) -> float:
    quantity = _registry().Quantity(number, _parse_unit(unit))
    for form, factor in _FORMS[kind].items():
        if quantity.check(_parse_unit(form)):
            return float(quantity.to(_parse_unit(form)).magnitude) * factor
    example = "K or degC" if kind == "temperature" else next(iter(_FORMS[kind]))
    raise ValueError(f"{unit!r} is not a unit of {kind}, such as {example}.")


def symbol(unit: str) -> str:
    """Spelled-out time units would make xarray turn times into timedeltas."""
    return f"{_parse_unit(unit):~C}" if re.search("second|minute|hour|day", unit) else unit


@dataclass(frozen=True)
class Scales:
    """The four named units and the temperature, in SI."""

    length: float
    time: float
    concentration: float
    potential: float
    temperature: float

    @property
    def thermal_voltage(self) -> float:
        return BOLTZMANN * self.temperature / CHARGE

    @property
    def kappa_per_permittivity(self) -> float:
        return PERMITTIVITY * self.thermal_voltage / (FARADAY * self.concentration * self.length**2)

    def solver_unit(self, kind: str) -> float:
        """The SI value of the solver's 1."""
        length, time, concentration = self.length, self.time, self.concentration
        return {
            "length": length,
            "area": length**2,
            "time": time,
            "potential": self.thermal_voltage,
            "concentration": concentration,
            "charge density": concentration,
            "diffusivity": length**2 / time,
            "source": concentration / time,
            "flux": concentration * length / time,
            "surface charge": FARADAY * concentration * length,
            "volume": 1 / (concentration * AVOGADRO),
            "energy": FARADAY * self.thermal_voltage,
        }.get(kind, 1.0)

    def in_named_unit(self, number: float, unit: str) -> float | None:
        """A quantity in the case's own unit of its kind, or None if the case names no such unit."""
        _parse_unit(unit)
        for kind in NAMED:
            with suppress(ValueError):
                ratio = to_si(1.0, unit, kind) / float(getattr(self, kind))
                return number if math.isclose(ratio, 1.0, rel_tol=1e-15) else number * ratio
        return None

    def factor(self, unit: str | None, kind: str) -> float:
        """What turns a number in `unit` (None: a bare number) into the solver's."""
        if unit is not None:
            factor = to_si(1.0, unit, kind) / self.solver_unit(kind)
            # "nm" in a case written in nm must change no digit.
            return 1.0 if math.isclose(factor, 1.0, rel_tol=1e-15) else factor
        if kind == "potential":
            return self.potential / self.thermal_voltage
        if kind in _MAY_BE_BARE:
            return 1.0
        example = next(iter(_FORMS[kind]))
        raise ValueError(
            f'a {kind} needs its own unit, as in "1e-9 {example}" or '
            f'{{ formula = "...", unit = "{example}" }}.'
        )
