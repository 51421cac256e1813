"""What a reader needs to know of the case, and what it gives back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from gpu_pnp.case.samplers import Points
from gpu_pnp.case.waveforms import Waveform

Timing = Literal["never", "possible", "usual"]  # that a table for this value runs along t


@dataclass(frozen=True)
class Context:
    """For one value of the case."""

    kind: str
    factor: Callable[[str | None, str], float]  # from a unit of a kind to the solver's
    is_physical: bool
    species: str | None = None  # whose value it is
    all_species: Sequence[str] = ()
    timing: Timing = "never"
    end: float = 0.0  # of the run
    notes: list[str] = field(default_factory=list)  # warnings, to follow the file's name

    def agreed_unit(self, given: str | None, stated: str | None, kind: str) -> str | None:
        """Of the units that the case gives and that the file states."""
        if given and stated and not math.isclose(*(self.factor(u, kind) for u in (given, stated))):
            raise ValueError(f"states the unit {stated!r}, but the case {given!r}.")
        return given or stated

    def usable(self, stated: str | None, kind: str) -> str | None:
        """A unit that cannot be applied is named, and passed over."""
        try:
            if stated is not None:
                self.factor(stated, kind)
        except ValueError:
            why = (
                f"that is no unit of {kind}"
                if self.is_physical
                else "the case has no [units] table"
            )
            self.notes.append(
                f"states the unit {stated!r}, but {why}, so its numbers are taken as they are."
            )
            return None
        return stated


class OpenField(NamedTuple):
    read: Callable[[Points, float], Any]
    unit: str | None  # of what `read` gives
    shape: tuple[int, ...] | None = None  # if it is read cell by cell, and not by coordinates
    waveform: Waveform | None = None  # if it varies in time, and not in space
