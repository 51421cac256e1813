"""Values in time, and the times that a step must not pass over."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.formula import Formula
from gpu_pnp.case.intervals import Interval

Floats = NDArray[np.float64]

SAME_INSTANT = 1e-12  # as a share of the time
BEFORE_THE_START = -1e-30
_PIECES = 64  # that a span is searched in
_MOST_SEARCHES = 400  # of spans, for one edge
_CALLS = 128  # of a callable, in each step
_MOST_SUSPECTS = 4  # among those calls
_LEAST_JUMP = 1e-6  # of the range
_MOST_HIDDEN = 0.05  # of the range, by which a smooth value may stray unseen within a step


class Edge(NamedTuple):
    """A jump or a corner. A step that ends at `time` takes its values at `before`."""

    time: float
    before: float
    is_jump: bool = True


class Waveform(ABC):
    """A value in time, as far as the choice of steps must know it."""

    @abstractmethod
    def first_edge(self, start: float, end: float, tolerance: float) -> Edge | None:
        """After `start`, and up to `end`. `tolerance` is a share of the value's range."""

    def hides_a_pulse(self, start: float, end: float, horizon: float) -> bool:
        """Whether a step would see too little of it. The run ends at `horizon`."""
        return False

    def jumps_at_the_start(self) -> bool:
        """Whether its value at t = 0 is already that after a jump."""
        return False


class PiecewiseLinear(Waveform):
    """Straight between points. At a jump it still has its earlier value."""

    def __init__(self, times: Floats, values: Floats, repeat: bool) -> None:
        if (falls := np.flatnonzero(np.diff(times) < 0)).size:
            first, second = times[falls[0] : falls[0] + 2]
            raise ValueError(f"its times must not fall, but {second:g} follows {first:g}.")
        if (thrice := times[2:][times[2:] == times[:-2]]).size:
            raise ValueError(f"has three points at t = {thrice[0]:g}, but a jump takes two.")
        if repeat and times[0] == times[-1]:
            raise ValueError("cannot repeat, since all its points are at one time.")
        self.values, self._times, self._range = values, times, float(np.ptp(values))
        self._period = float(np.ptp(times)) if repeat else 0.0
        self._jumps = np.append((np.diff(times) == 0) & (np.diff(values) != 0), False)
        self._jumps[-1] = repeat and values[0] != values[-1]

    def _turns(self, time: float) -> int:
        """Whole periods before it. The run starts within the first, and not at the end of one."""
        if not self._period:
            return 0
        turns = (time * (1 - SAME_INSTANT / 4) - float(self._times[0])) / self._period
        return math.ceil(turns) - 1 if time > 0 else math.floor(turns)

    def at(self, time: float) -> float:
        times, values, time = self._times, self.values, max(time, 0.0)
        local = time - self._turns(time) * self._period
        index = int(times.searchsorted(local - abs(time) * SAME_INSTANT / 4))
        if index in (0, len(times)):
            return float(values[min(index, len(times) - 1)])
        return float(np.interp(local, times[index - 1 : index + 1], values[index - 1 : index + 1]))

    def is_flat(self, start: float, end: float) -> bool:
        first, (times, numbers) = self.at(start), self._points(start, end)
        between = self.values[numbers[times < end * (1 - SAME_INSTANT)]]
        return self.at(end) == first and bool((between == first).all())

    def _points(self, start: float, end: float) -> tuple[Floats, NDArray[np.int64]]:
        """Those of at most two periods, and their numbers."""
        first = self._turns(start)
        found, numbers = [], []
        for turn in range(first, min(self._turns(end), first + 1) + 1):
            shift = turn * self._period
            low, high = np.searchsorted(self._times, [start - shift, end - shift], "right")
            found.append(self._times[low:high] + shift)
            numbers.append(np.arange(low, high))
        times = np.concatenate(found)
        return times[times > start], np.concatenate(numbers)[times > start]

    def first_edge(self, start: float, end: float, tolerance: float) -> Edge | None:
        """Of many close points, only those that a straight line would miss."""
        times, numbers = self._points(start, end)
        if not times.size or not self._range:
            return None
        jumps = np.flatnonzero(self._jumps[numbers])
        chosen = 0 if times.size <= 2 else int(jumps[0]) if jumps.size else None
        if chosen is None and self._period and end - start > self._period:
            chosen = times.size - 1
        while chosen != 0:
            last = end if chosen is None else float(times[chosen])
            line = np.interp(times[:chosen], (start, last), (self.at(start), self.at(last)))
            gaps = abs(self.values[numbers[:chosen]] - line)
            if gaps.max() <= tolerance * self._range:
                break
            chosen = int(gaps.argmax())
        if chosen is None:
            return None
        time = float(times[chosen])
        return Edge(time, time, bool(self._jumps[numbers[times == time]].any()))


class _Searched(Waveform):
    """A function of time whose jumps have to be found."""

    @abstractmethod
    def _values(self, times: Floats) -> Floats: ...

    @abstractmethod
    def _suspects(self, start: float, end: float, is_first: bool) -> Iterator[tuple[float, float]]:
        """Shorter spans that may hold a jump, in order."""

    def _extremes(self, start: float, end: float) -> tuple[float, float]:
        values = self._values(np.linspace(start, end, _CALLS + 1))
        return values.min(), values.max()

    def first_edge(self, start: float, end: float, tolerance: float) -> Edge | None:
        spans = [self._suspects(start, end, True)]
        for _ in range(_MOST_SEARCHES):
            while spans and (span := next(spans[-1], None)) is None:
                spans.pop()
            if not spans or span is None:
                break
            low, high = span
            if high - low > (margin := SAME_INSTANT / 32 * max(high, 1e-6 * end)):
                spans.append(self._suspects(low, high, False))
                continue
            low -= margin  # bounds and values may round differently
            old, new = self._values(np.array([low, high + margin]))
            least, most = self._extremes(start, end)
            with np.errstate(all="ignore"):  # the step itself reports what is not finite
                is_jump = abs(new - old) > _LEAST_JUMP * max(most - least, abs(old), abs(new))
            if is_jump and low > start:
                return Edge(_shortest_near(high), low)
        return None

    def hides_a_pulse(self, start: float, end: float, horizon: float) -> bool:
        least, most = self._extremes(start, end)
        seen = self._values(np.array([start, end]))
        hidden = max(float(most) - float(seen.max()), float(seen.min()) - float(least))
        if not 0 < hidden < math.inf:
            return False
        low, high = _overall(self, horizon)
        return bool(hidden > _MOST_HIDDEN * (max(most, high) - min(least, low)))

    def jumps_at_the_start(self) -> bool:
        with np.errstate(all="ignore"):
            before, first = self._values(np.array([BEFORE_THE_START, 0.0])) * np.ones(2)
            return bool(abs(first - before) > 1e-9 * (abs(first) + abs(before)) + 1e-12)

    def range_until(self, end: float) -> tuple[float, float]:
        values = self._values(np.linspace(0, end, 8 * _CALLS + 1))
        values = values[np.isfinite(values)]
        return values.min(initial=math.inf), values.max(initial=-math.inf)


@lru_cache(maxsize=64)
def _overall(waveform: _Searched, end: float) -> tuple[float, float]:
    return waveform.range_until(end)


def _shortest_near(time: float) -> float:
    """40, and not 40.00000000000001"""
    short = float(f"{time:.10g}")
    return short if abs(short - time) <= SAME_INSTANT / 4 * time else time


class FormulaInTime(_Searched):
    """Interval arithmetic finds every jump, however short the pulse."""

    def __init__(self, formula: Formula) -> None:
        self._formula = formula

    def _values(self, times: Floats) -> Floats:
        return np.asarray(self._formula.evaluate({"t": times}))

    def _bounds(self, start: float, end: float) -> tuple[Floats, Interval]:
        times = np.linspace(start, end, _PIECES + 1)
        return times, self._formula.evaluate({"t": Interval(times[:-1], times[1:])})

    def _extremes(self, start: float, end: float) -> tuple[float, float]:
        _, bounds = self._bounds(start, end)
        if not np.isfinite([bounds.low, bounds.high]).all() or np.any(bounds.jumps):
            return super()._extremes(start, end)
        return bounds.low.min(), bounds.high.max()

    def _suspects(self, start: float, end: float, is_first: bool) -> Iterator[tuple[float, float]]:
        times, bounds = self._bounds(start, end)
        for index in np.flatnonzero(bounds.jumps):
            yield float(times[index]), float(times[index + 1])


class CallableInTime(_Searched):
    """Only its values are known, so a pulse between two of the calls stays unseen."""

    def __init__(self, function: Callable[[float], Any]) -> None:
        self._function = function

    def _values(self, times: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                return np.array([self._function(time) for time in times.tolist()], float)
        except Exception:  # it is the step's own call that reports a fault of the user's
            return np.zeros(times.shape)

    def _suspects(self, start: float, end: float, is_first: bool) -> Iterator[tuple[float, float]]:
        times = np.linspace(start, end, (_CALLS if is_first else 4) + 1)
        changes = np.diff(self._values(times))
        unusual = abs(changes - np.median(changes))
        chosen = unusual > 8 * np.median(unusual) if is_first else np.arange(4) == unusual.argmax()
        for index in np.flatnonzero(chosen & (unusual > 1e-6 * abs(changes).max()))[
            :_MOST_SUSPECTS
        ]:
            yield float(times[index]), float(times[index + 1])
