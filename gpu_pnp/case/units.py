"""Physical units.

The solver works in the case's own length, time and concentration units, and in thermal voltages
kT/e. Everything else follows from those.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

from gpu_pnp.case.quantities import (
    AVOGADRO,
    BOLTZMANN,
    CHARGE,
    CONSTANTS,
    FARADAY,
    FORMS,
    PERMITTIVITY,
    parse_unit,
    thermal_kind,
    to_si,
)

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
        if powers := CONSTANTS.get(kind):
            return concentration**powers.concentration * length**powers.length / time**powers.rate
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
            "surface density": concentration * length,
            "capacitance": FARADAY * concentration * length / self.thermal_voltage,
            "current": FARADAY * concentration * length**3 / time,
            "current per length": FARADAY * concentration * length**2 / time,
            "current per area": FARADAY * concentration * length / time,
            "volume": 1 / (concentration * AVOGADRO),
            "energy": FARADAY * self.thermal_voltage,
        }.get(kind, 1.0)

    def in_named_unit(self, number: float, unit: str) -> float | None:
        """A quantity in the case's own unit of its kind, or None if the case names no such unit."""
        if thermal_kind(unit) == "energy":
            return None
        if not thermal_kind(unit):
            parse_unit(unit)
        for kind in NAMED:
            with suppress(ValueError):
                ratio = to_si(1.0, unit, kind, self.temperature) / float(getattr(self, kind))
                return number if math.isclose(ratio, 1.0, rel_tol=1e-15) else number * ratio
        return None

    def factor(self, unit: str | None, kind: str) -> float:
        """What turns a number in `unit` (None: a bare number) into the solver's."""
        if unit is not None:
            factor = to_si(1.0, unit, kind, self.temperature) / self.solver_unit(kind)
            # "nm" in a case written in nm must change no digit.
            return 1.0 if math.isclose(factor, 1.0, rel_tol=1e-15) else factor
        if kind == "potential":
            return self.potential / self.thermal_voltage
        if kind in _MAY_BE_BARE:
            return 1.0
        example = next(iter(FORMS[kind]))
        raise ValueError(
            f'this {kind} needs its own unit, as in "1e-9 {example}". A file takes `unit`. In '
            f'Python, an array or a callable goes in {{"value": ..., "unit": "{example}"}}.'
        )
