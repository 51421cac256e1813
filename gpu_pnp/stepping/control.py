"""Where steps end: on a fixed grid of times, or where an error estimate allows."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import Schedule
from gpu_pnp.case.waveforms import SAME_INSTANT
from gpu_pnp.equations.diagnostics import Diagnostics
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.grid.domain import Call
from gpu_pnp.stepping.edges import Edges
from gpu_pnp.stepping.schemes import TwoStage

_SAME_TIME = 1e-6  # as a share of a step or of the time between saves
_FEWEST_STEPS_WHEN_DRIVEN = 100
_PREDICTED_SHARE = 0.1
_MOST_HALVINGS = 30
_TIMES_SAMPLED = 24


class Plan(NamedTuple):
    """The next step."""

    end: float
    dt: float
    forced_at: float  # when it takes the case's values: at its end, or just before a jump there


def next_multiple(time: float, interval: float) -> float:
    return (math.floor(time * (1 + SAME_INSTANT) / interval) + 1) * interval


def next_stop(schedule: Schedule, time: float) -> float:
    """Returns the next time that a step must land on."""
    end = schedule.end if time < schedule.end else math.inf
    if schedule.every is None:
        return end
    save = next_multiple(time, schedule.every)
    return end if save >= end - _SAME_TIME * min(schedule.every, end) else save


def fixed_step(schedule: Schedule, edges: Edges, dt: float, time: float) -> Plan:
    """Ends are multiples of dt, so rounding cannot build up."""
    end, stop = next_multiple(time + _SAME_TIME * dt, dt), next_stop(schedule, time)
    if stop <= end + _SAME_TIME * dt:
        end = stop
    end, forced_at = edges.first(time, end, end) or (end, end)
    whole = abs(end - time - dt) <= 8 * math.ulp(end)
    return Plan(end, dt if whole else end - time, forced_at)


@dataclass
class ControlMemory:
    """All that step control carries from step to step; a checkpoint stores it."""

    dt: float = 0.0
    typical: list[float] = field(default_factory=list)  # the largest mean c so far
    spread: list[float] = field(default_factory=list)  # the largest range of c so far
    potential_change: float = 0.0  # in the last step, as a root mean square
    # The least and the most potential across each capacitance so far.
    drops: list[list[float]] = field(default_factory=list)
    first: list[float] = field(default_factory=list)  # with reactions, the mean c at the start


class StepControl:
    """Chooses dt so that the estimated error of a step meets the tolerance."""

    def __init__(
        self, problem: Problem, schedule: Schedule, scheme: TwoStage, edges: Edges
    ) -> None:
        self._problem, self._schedule, self._scheme = problem, schedule, scheme
        self._edges = edges
        self._noise_floor = 1e-6 + problem.tolerances.step_noise / schedule.tolerance
        self._capacitances = {
            each.slot: problem.mesh.integral(each.capacitance)
            for each in problem.surfaces
            if each.is_held and each.capacitance > 0
        }
        self.memory = ControlMemory()

    def start(self, now: State, time: float, found: Diagnostics) -> None:
        problem = self._problem
        scales = problem.relaxation_time(now, time), problem.cell_diffusion_time
        zeros = [0.0] * len(problem.species)
        self.memory = ControlMemory(0.1 * min(*scales, self._schedule.end or 1.0), zeros, zeros)
        typical, spread = self._scales(found)
        self.memory.first = list(typical) if problem.reactions else []
        # The potential foretells how far c will move, so the first faint stirrings can be hurried.
        potential = problem.domain.statistics(now.potential)
        predicted = _PREDICTED_SHARE * min(potential.most - potential.least, 1.0)
        expected = predicted * np.sign(abs(problem.valences)) * typical
        if problem.surfaces or problem.reactions:
            predicted = _PREDICTED_SHARE * min(self._swing(time), 1.0)
            drops = found.charge[list(self._capacitances)] / list(self._capacitances.values())
            self.memory.drops = [drops.tolist(), (drops + predicted).tolist()]
            scarcest = min(
                (typical[n] for n in problem.model.reacting if typical[n] > 0), default=0.0
            )
            expected = np.maximum(expected, predicted * scarcest)
            # A product starts as a power of t, whose error is never small beside itself.
            for index in (n for n in problem.model.reacting if typical[n] == 0):
                typical[index] = expected[index] = _PREDICTED_SHARE * scarcest
        self.memory.typical, self.memory.spread = typical, np.maximum(spread, expected).tolist()

    def _swing(self, time: float) -> float:
        """Returns the most that a terminal's potential is seen to change over the run."""
        terminals, seen = self._problem.terminals, []
        with suppress(CaseError):  # The run itself reports that, when it gets there.
            for later in np.linspace(time, self._schedule.end, _TIMES_SAMPLED).tolist():
                extents = [each.applied_extent(Conditions(later)) for each in terminals]
                seen.append(self._problem.domain.measure_all(extents))
        return float(np.ptp(np.array(seen)[..., 3:], axis=0).max()) if terminals else 0.0

    def propose(self, now: State, time: float) -> Plan:
        schedule, dt = self._schedule, self.memory.dt
        if self._problem.model.timed_keys and schedule.end:
            dt = min(dt, schedule.end / _FEWEST_STEPS_WHEN_DRIVEN)
        if schedule.scheme == "semi-implicit":
            dt = min(dt, self._problem.relaxation_time(now, time) / self._scheme.fraction)
        plan = self._towards_next_stop(time, dt)
        for _ in range(_MOST_HALVINGS):
            if not self._edges.hide_a_pulse(time, plan.forced_at):
                break
            plan = self._towards_next_stop(time, plan.dt / 2)
        return plan

    def _towards_next_stop(self, time: float, dt: float) -> Plan:
        stop = next_stop(self._schedule, time)
        stop, forced_at = self._edges.first(time, min(stop, time + 2 * dt), stop) or (stop, stop)
        if stop - time <= 1.05 * dt:
            return Plan(stop, stop - time, forced_at)
        dt = min(dt, (stop - time) / 2)  # two even steps, not a long one and a sliver
        return Plan(time + dt, dt, time + dt)

    @property
    def nonlinear_tolerance(self) -> float:
        if self._problem.model.crowded:
            return 0.0  # near full packing, the energy is too steep for a rough answer
        memory = self.memory
        signals = [s / t for s, t in zip(memory.spread, memory.typical, strict=True) if t > 0]
        if reacting := self._problem.model.reacting:  # the salt's error must not outweigh a trace
            signals = [memory.spread[n] / (max(memory.typical) or 1.0) for n in reacting]
        tolerance = self._problem.tolerances.within_step(self._schedule.tolerance)
        tolerance *= min(1.0, max(signals, default=0.0))
        if self._problem.model.dissipates:
            # As the state settles, the solver's own error must not outweigh the energy's fall.
            return min(tolerance, 1e-3 * memory.potential_change)
        return tolerance

    def _scales(self, found: Diagnostics) -> tuple[list[float], list[float]]:
        volume = self._problem.mesh.integral(self._problem.geometry.fluid_volume)
        typical = np.maximum(self.memory.typical, found.mass / volume)
        spread = np.maximum(self.memory.spread, found.most - found.least)
        if self.memory.first:  # a reaction may change c alike everywhere
            spread = np.maximum(spread, abs(found.mass / volume - self.memory.first))
        return typical.tolist(), spread.tolist()

    def _layer_error(
        self, before: Diagnostics, found: Diagnostics
    ) -> tuple[float, list[list[float]]]:
        """A capacitance charges with next to no change of c. Also returns the new `drops`."""
        if not (capacitances := self._capacitances):
            return 0.0, []
        start, middle, end = (
            charges[list(capacitances)] / list(capacitances.values())
            for charges in (before.charge, self._scheme.middle_charges, found.charge)
        )
        seen = np.array([start, end, *self.memory.drops])
        least, most = seen.min(axis=0), seen.max(axis=0)
        bend = abs(end - start - (middle - start) / self._scheme.fraction).max()
        pending = _PREDICTED_SHARE * self._change_of_potential(found)
        signal = max((most - least).max(), pending) + self._noise_floor * (1 + abs(end).max())
        return float(bend / signal), [least.tolist(), most.tolist()]

    def _surface_error(self, now: State, target: State) -> float:
        """A surface species counts against the largest amount of any."""
        scheme, calls = self._scheme, []
        for surface in self._problem.surfaces:
            tables = [each.surfaces[surface.index] for each in (now, scheme.middle, target)]
            for n in range(surface.layout.ions, surface.layout.species):
                calls.append(
                    surface.step_error(surface.layout.unknowns + n, tables, scheme.fraction)
                )
        found = np.reshape(self._problem.domain.measure_all(calls), (-1, 3))
        return float(found[:, 0].max(initial=0.0) / max(found[:, 1].max(initial=0.0), 1e-300))

    def _change_of_potential(self, found: Diagnostics) -> float:
        return found.potential_change / math.sqrt(self._problem.domain.total_cells)

    def judge(
        self, now: State, target: State, dt: float, before: Diagnostics, found: Diagnostics
    ) -> bool:
        """Returns whether the step stands. Either way, this sets the next one's length.

        Errors count against c itself, but also against the range of c, so that a small signal
        is followed as closely as a large one.
        """
        typical, spread = self._scales(found)
        paths = zip(now.densities, self._scheme.middle.densities, target.densities, strict=True)
        geometry = self._problem.geometry
        calls = [
            Call(
                "step_error",
                {"start": a, "middle": b, "end": c, "fraction": self._scheme.fraction}
                | {"fluid": geometry.fluid, "inverse_volume": geometry.measures.inverse_volumes}
                | {"typical": usual, "most": span + self._noise_floor * usual},
            )
            for (a, b, c), usual, span in zip(paths, typical, spread, strict=True)
            if usual > 0
        ]
        error = max((each[0] for each in self._problem.domain.measure_all(calls)), default=0.0)
        layer_error, drops = self._layer_error(before, found)
        layer_error = max(layer_error, self._surface_error(now, target))
        if layer_error > error:  # the field's own share of a charge jumps with the potential
            fastest = self._problem.relaxation_time(now, 0.0)
            error = max(error, min(layer_error, self._schedule.tolerance * (dt / fastest) ** 2))
        ratio = error / self._schedule.tolerance
        factor = min(max(0.85 / math.sqrt(max(ratio, 1e-12)), 0.1), 5.0)
        if ratio > 1:
            self.memory.dt = factor * dt
            return False
        # A step cut short by a save says little against the length that was planned.
        planned = self.memory.dt if factor >= 1 else 0.0
        change = self._change_of_potential(found)
        self.memory = ControlMemory(
            max(factor * dt, planned), typical, spread, change, drops, self.memory.first
        )
        return True
