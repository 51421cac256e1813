"""The jumps and corners of all that a case gives in time."""

from itertools import pairwise

from gpu_pnp.case.model import Model, Schedule
from gpu_pnp.case.waveforms import BEFORE_THE_START, SAME_INSTANT, Edge, PiecewiseLinear, Waveform

_WINDOWS = 100  # that a whole run is searched in
_MOST_EDGES = 64  # that are looked at for a warning


def is_same_instant(first: float, second: float) -> bool:
    return abs(first - second) <= SAME_INSTANT * min(first, second)


class Edges:
    """Automatic steps land on all of them, and fixed steps on those of points and tables."""

    def __init__(self, model: Model, schedule: Schedule) -> None:
        self._schedule, self._are_points = schedule, all(model.waveforms.values())
        self._waveforms = [
            each
            for waveforms in model.waveforms.values()
            for each in waveforms
            if schedule.dt is None or isinstance(each, PiecewiseLinear)
        ]

    def first(self, time: float, end: float, stop: float) -> Edge | None:
        """From `time` to `end`. One that is at `stop` but for rounding is moved there."""
        start, reach = time * (1 + SAME_INSTANT), end * (1 + SAME_INSTANT / 2)
        if time < self._schedule.end:  # a callable may not be defined beyond it
            reach = min(reach, self._schedule.end)
        tolerance = self._schedule.tolerance
        found = [
            each.first_edge(start, reach, tolerance) for each in self._waveforms if start < reach
        ]
        if not (edges := sorted(filter(None, found))):
            return None
        first = stop if is_same_instant(edges[0].time, stop) else edges[0].time
        is_jump = any(each.is_jump and is_same_instant(each.time, first) for each in edges)
        return Edge(first, min(first, *(each.before for each in edges)), is_jump)

    def are_still(self, time: float, end: float) -> bool:
        """Returns whether all that depends on time is known to stay as it is, between two edges."""
        start = time + SAME_INSTANT * end
        return self._are_points and all(
            isinstance(each, PiecewiseLinear) and each.is_flat(start, end)
            for each in self._waveforms
        )

    def hide_a_pulse(self, time: float, end: float) -> bool:
        start = time + SAME_INSTANT * end
        return any(each.hides_a_pulse(start, end, self._schedule.end) for each in self._waveforms)


def time_before_the_start(model: Model) -> float:
    """Returns a time at which the case has its values of t = 0, before any jump there."""
    jumps = any(each.jumps_at_the_start() for found in model.waveforms.values() for each in found)
    return BEFORE_THE_START if jumps else 0.0


def shortest_pulse(waveform: Waveform, end: float) -> float | None:
    """The least time between two jumps, among the first few."""
    times: list[float] = []
    for window in range(_WINDOWS):
        start, stop = end * window / _WINDOWS, end * (window + 1) / _WINDOWS
        while len(times) < _MOST_EDGES and start < stop:
            if (edge := waveform.first_edge(start, stop, 0.0)) is None:
                break
            times += [edge.time] * (not times or not is_same_instant(times[-1], edge.time))
            start = edge.time * (1 + SAME_INSTANT)
    return min((later - earlier for earlier, later in pairwise(times)), default=None)
