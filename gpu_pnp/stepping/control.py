"""Where steps end: on a fixed grid of times, or where an error estimate allows."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import Schedule
from gpu_pnp.case.waveforms import SAME_INSTANT, Edge
from gpu_pnp.equations.diagnostics import Diagnostics
from gpu_pnp.equations.flows import Flows
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.grid.domain import Call
from gpu_pnp.stepping.edges import Edges
from gpu_pnp.stepping.schemes import TwoStage

_SAME_TIME = 1e-6  # as a share of a step or of the time between saves
_FEWEST_STEPS_WHEN_DRIVEN = 100
_PREDICTED_SHARE = 0.1
_CLEAR_OF_NOISE = 30.0  # Nearer to it, shorter steps would only raise the error that they see.
_MOST_HALVINGS = 30
_TIMES_SAMPLED = 24


class Plan(NamedTuple):
    """The next step."""

    end: float
    dt: float
    forced_at: float  # when it takes the case's values: at its end, or just before a jump there
    is_edge: bool = False  # whether it ends on a jump or a corner
    is_jump: bool = False
    is_cut_short: bool = False  # whether it ends on an edge, a save or the end
    precedes_landing: bool = False


class Attempt(NamedTuple):
    """A step that has been solved, but not yet judged. It leads from `now` to `target`."""

    plan: Plan
    now: State
    target: State
    before: Diagnostics
    found: Diagnostics
    flows: Flows

    @property
    def charged(self) -> HostArray:
        """The change of each terminal's charge."""
        return np.asarray(self.found.charge - self.before.charge)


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
    end, forced_at, _ = edges.first(time, end, end) or Edge(end, end)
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


class StepControl(ABC):
    """Chooses dt so that the estimated error of a step meets the tolerance."""

    # Whether a step may be longer than `longest` while no value changes.
    rests_between_edges = False

    def __init__(self, problem: Problem, schedule: Schedule, edges: Edges) -> None:
        self._problem, self._schedule, self._edges = problem, schedule, edges
        self._noise_floor = 1e-6 + problem.tolerances.step_noise / schedule.tolerance
        self._capacitances = {
            each.slot: problem.mesh.integral(each.capacitance)
            for each in problem.surfaces
            if each.is_held and each.capacitance > 0
        }
        is_driven = problem.model.timed_keys and schedule.end
        self.longest = schedule.end / _FEWEST_STEPS_WHEN_DRIVEN if is_driven else math.inf
        self._rounding, self._relaxation = 0.0, math.inf
        self.memory = ControlMemory()

    def start(self, now: State, time: float, found: Diagnostics) -> None:
        problem = self._problem
        if problem.model.exchanging and problem.domain.real.name == "float32":
            wide = max(problem.mesh.size) / problem.debye_length(now)
            self._rounding = problem.domain.epsilon * wide**2
            self._relaxation = problem.relaxation_time(now, time)
        zeros = [0.0] * len(problem.species)
        self.memory = ControlMemory(self.shortest_scale(now, time), zeros, zeros)
        typical, spread = self.scales(found)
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

    def potential_noise(self, dt: float) -> float:
        """Returns how far the rounding of the charge shifts the potential in a step, in kT.

        That is epsilon (box / Debye length)^2, unless conduction has time to carry it off.
        """
        return self._rounding / (1 + dt / self._relaxation)

    def shortest_scale(self, now: State, time: float) -> float:
        """Returns a step within which nothing in the fluid moves far."""
        scales = self._problem.relaxation_time(now, time), self._problem.cell_diffusion_time
        return 0.1 * min(*scales, self._schedule.end or 1.0)

    def _swing(self, time: float) -> float:
        """Returns the most that a terminal's potential is seen to change over the run."""
        terminals, seen = self._problem.terminals, []
        with suppress(CaseError):  # The run itself reports that, when it gets there.
            for later in np.linspace(time, self._schedule.end, _TIMES_SAMPLED).tolist():
                extents = [each.applied_extent(Conditions(later)) for each in terminals]
                seen.append(self._problem.domain.measure_all(extents))
        return float(np.ptp(np.array(seen)[..., 3:], axis=0).max()) if terminals else 0.0

    def propose(self, now: State, time: float) -> Plan:
        dt = min(self.memory.dt, self._stable_step(now, time))
        plan = self._towards_next_stop(time, dt) if self.rests_between_edges else None
        if plan is None or (dt > self.longest and not self._edges.are_still(time, plan.forced_at)):
            plan = self._towards_next_stop(time, min(dt, self.longest))
        for _ in range(_MOST_HALVINGS):
            if not self._edges.hide_a_pulse(time, plan.forced_at):
                break
            plan = self._towards_next_stop(time, plan.dt / 2)
        return plan

    def _stable_step(self, now: State, time: float) -> float:
        return math.inf

    def shorten(self, now: State, time: float, dt: float) -> None:
        """Follows a step of dt whose solve has failed."""
        self.memory.dt = dt / 5

    def _towards_next_stop(self, time: float, dt: float) -> Plan:
        stop = next_stop(self._schedule, time)
        edge = self._edges.first(time, min(stop, time + 2 * dt), stop)
        stop, forced_at, is_jump = edge or Edge(stop, stop, False)
        if stop - time <= 1.05 * dt:
            return Plan(stop, stop - time, forced_at, bool(edge), is_jump, is_cut_short=True)
        dt = min(dt, (stop - time) / 2)  # two even steps, not a long one and a sliver
        return Plan(time + dt, dt, time + dt)

    def nonlinear_tolerance(self, plan: Plan) -> float:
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

    def scales(self, found: Diagnostics) -> tuple[list[float], list[float]]:
        volume = self._problem.mesh.integral(self._problem.geometry.fluid_volume)
        memory, means = self.memory, (found.mass / volume).tolist()
        spread = list(map(max, memory.spread, (found.most - found.least).tolist()))
        if memory.first:  # a reaction may change c alike everywhere
            changes = (abs(now - first) for now, first in zip(means, memory.first, strict=True))
            spread = list(map(max, spread, changes))
        return list(map(max, memory.typical, means)), spread

    def allowances(self, found: Diagnostics) -> dict[str, dict[str, float]]:
        """Returns what each species' errors count against; see `step_error`.

        That is c itself, but also the range of c, so that a small signal is followed as closely as
        a large one.
        """
        return {
            each.block: {"typical": usual, "most": span + self._noise_floor * usual}
            for each, usual, span in zip(self._problem.species, *self.scales(found), strict=True)
            if usual > 0
        }

    def _drops(self, before: Diagnostics, found: Diagnostics) -> list[list[float]]:
        """Returns the least potential across each capacitance so far, and then the most."""
        ends = [
            [float(each.charge[n]) / c for n, c in self._capacitances.items()]
            for each in (before, found)
        ]
        seen = list(zip(*ends, *self.memory.drops, strict=True))
        return [[min(each) for each in seen], [max(each) for each in seen]]

    def layer_signals(self, before: Diagnostics, found: Diagnostics, dt: float) -> dict[int, float]:
        """A capacitance charges with next to no change of c. Returns its errors' scale."""
        if not (capacitances := self._capacitances):
            return {}
        ranges = [most - least for least, most in zip(*self._drops(before, found), strict=True)]
        largest = max(abs(float(found.charge[slot])) / each for slot, each in capacitances.items())
        signal = max(*ranges, _PREDICTED_SHARE * self._change_of_potential(found))
        signal += self._noise_floor * (1 + largest)
        signal += _CLEAR_OF_NOISE * self.potential_noise(dt) / self._schedule.tolerance
        return {slot: each * signal for slot, each in capacitances.items()}

    @staticmethod
    def layer_error(bend: HostArray, signals: dict[int, float]) -> float:
        """`bend` is the error of each terminal's charge."""
        return max((abs(float(bend[slot])) / each for slot, each in signals.items()), default=0.0)

    def surface_error(self, start: State, middle: State, end: State, fraction: float) -> float:
        """A surface species counts against the largest amount of any."""
        calls = [
            surface.step_error(
                surface.layout.unknowns + n,
                [each.surfaces[surface.index] for each in (start, middle, end)],
                fraction,
            )
            for surface in self._problem.surfaces
            for n in range(surface.layout.ions, surface.layout.species)
        ]
        if not calls:
            return 0.0
        bends, amounts, _ = np.max(self._problem.domain.measure_all(calls), axis=0)
        return float(bends / max(amounts, 1e-300))

    def largest_error(self, in_cells: float, on_surfaces: float, now: State, dt: float) -> float:
        """The field's own share of a charge jumps with the potential, so short steps pass."""
        if on_surfaces <= in_cells:
            return in_cells
        fastest = self._problem.relaxation_time(now, 0.0)
        return max(in_cells, min(on_surfaces, self._schedule.tolerance * (dt / fastest) ** 2))

    def _change_of_potential(self, found: Diagnostics) -> float:
        return found.potential_change / math.sqrt(self._problem.domain.total_cells)

    def accept(self, factor: float, dt: float, before: Diagnostics, found: Diagnostics) -> None:
        """Takes in a step of dt. The next may be longer by `factor`."""
        # A step cut short by a save says little against the length that was planned.
        planned = self.memory.dt if factor >= 1 else 0.0
        drops = self._drops(before, found) if self._capacitances else []
        change, first = self._change_of_potential(found), self.memory.first
        self.memory = ControlMemory(
            max(factor * dt, planned), *self.scales(found), change, drops, first
        )

    @abstractmethod
    def judge(self, step: Attempt) -> bool:
        """Returns whether the step stands. Either way, this sets the next one's length."""


class TwoStageControl(StepControl):
    """The bend in the path through a step's two stages estimates its error."""

    def __init__(
        self, problem: Problem, schedule: Schedule, scheme: TwoStage, edges: Edges
    ) -> None:
        super().__init__(problem, schedule, edges)
        self._scheme = scheme

    def _stable_step(self, now: State, time: float) -> float:
        if self._schedule.scheme != "semi-implicit":
            return math.inf
        return self._problem.relaxation_time(now, time) / self._scheme.fraction

    def judge(self, step: Attempt) -> bool:
        plan, now, target, before, found, _ = step
        scheme, geometry = self._scheme, self._problem.geometry
        middle, fraction = scheme.middle, scheme.fraction
        given = {"fluid": geometry.fluid, "inverse_volume": geometry.measures.inverse_volumes}
        calls = [
            Call(
                "step_error",
                {"start": now[name], "middle": middle[name], "end": target[name]}
                | {"fraction": fraction, **given, **allowance},
            )
            for name, allowance in self.allowances(found).items()
        ]
        error = max((each[0] for each in self._problem.domain.measure_all(calls)), default=0.0)
        bend = step.charged - (scheme.middle_charges - before.charge) / fraction
        others = (
            self.layer_error(bend, self.layer_signals(before, found, plan.dt)),
            self.surface_error(now, middle, target, fraction),
        )
        ratio = self.largest_error(error, max(others), now, plan.dt) / self._schedule.tolerance
        factor = min(max(0.85 / math.sqrt(max(ratio, 1e-12)), 0.1), 5.0)
        if ratio > 1:
            self.memory.dt = factor * plan.dt
            return False
        self.accept(factor, plan.dt, before, found)
        return True
