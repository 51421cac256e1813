"""Chooses the length and the order of each step of `Multistep`.

After the start and after a jump, the history is dropped and a few steps of one length are taken
unjudged. They are short beside the time to the next save or edge. Whatever is quicker than they
are, such as the charging of a double layer, has died away by then together with its error.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.model import Model, Schedule
from gpu_pnp.equations.flows import Flows
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import State
from gpu_pnp.stepping.control import Attempt, Plan, StepControl, next_stop
from gpu_pnp.stepping.edges import Edges
from gpu_pnp.stepping.multistep import Multistep

_UNJUDGED_STEPS = 4
_FIRST_STEP = 0.3  # of the time to the next stop, times the root of the tolerance
_LONGEST_FIRST_STEP = 0.02  # of that time
_EARLY_END = 0.03  # of that step, where the run may stop of its own accord
_LOCAL_SHARE = 0.07  # of the tolerance, that one step may use up
_MOST_GROWTH = {1: 100.0, 2: 2.4, 3: 2.0, 4: 1.6, 5: 1.4}  # by order. With more, errors would grow.
_MOST_LAG = 0.2  # of a mean flow behind its value at a stop, times the root of the tolerance
_SHORTEST_LANDING = 0.02  # of a step
_MOST_LENIENCY = 30.0  # of a nonlinear solve
_FLAT = 10.0  # If a step of order 1 may grow by this much, a higher order has nothing to follow.
_TRACE = 1e-6  # of the most plentiful species. A smaller amount counts as this one.
_CROWDED = 0.2  # A state is not kept if the next is nearer than this share of the one before.


@dataclass
class OrderMemory:
    """What this control adds to `ControlMemory`; a checkpoint stores it."""

    order: int = 2
    steps: int = 0  # since the last restart
    steps_at_order: int = 0
    restarts: bool = False  # whether the next step does
    is_at_corner: bool = False  # If so, the next step restarts unless its first try stands.
    since: float = 0.0  # the time of the last restart
    span: float = 0.0  # from then to the next save or edge
    last: list[float] = field(default_factory=list)  # the last step's order, length and error
    landing: float = math.inf  # the length of a step whose mean flows are nearly those at its end


def depends_on_the_way(model: Model) -> bool:
    """Returns whether reactions may compete or feed themselves, so that even a fast one counts."""
    laws = [law for law in model.reactions if not law.is_at_rest]
    return len(laws) > 1 or any(law.reactants.keys() & law.products.keys() for law in laws)


def _growth(order: int, error: float) -> float:
    return float(min(0.85 * max(error, 1e-12) ** (-1 / (order + 1)), _MOST_GROWTH[order]))


class OrderControl(StepControl):
    """The error of order k is the distance from the polynomial through k + 1 earlier states."""

    rests_between_edges = True

    def __init__(
        self, problem: Problem, schedule: Schedule, scheme: Multistep, edges: Edges
    ) -> None:
        super().__init__(problem, schedule, edges)
        self._scheme, self.history = scheme, scheme.history
        self.orders, self._root = OrderMemory(restarts=True), math.sqrt(schedule.tolerance)
        self._follows_reactions = depends_on_the_way(problem.model)
        # A given flux may use up its ion, and so end the run long before the next stop.
        self._may_end_early = any(each.given_fluxes for each in problem.species)

    # ---- Before a step

    def _restart(self, time: float) -> None:
        schedule, stop = self._schedule, next_stop(self._schedule, time)
        if stop == math.inf:  # Steps beyond the end have nothing to aim for.
            stop = time + (schedule.end or self.memory.dt / schedule.tolerance)
        edge = self._edges.first(time, stop, stop)
        span = (edge.time if edge else stop) - time
        # A plot of the whole run should not show the unjudged steps.
        unseen = schedule.tolerance * (max(schedule.end, span) if time else span)
        self.memory.dt = min(min(_FIRST_STEP * self._root, _LONGEST_FIRST_STEP) * span, unseen)
        self.memory.dt *= _EARLY_END if self._may_end_early else 1.0
        self.orders = OrderMemory(since=time, span=span)
        self.history.clear()

    def propose(self, now: State, time: float) -> Plan:
        if self.orders.restarts:
            self._restart(time)
        self._scheme.wanted = self.orders.order
        plan, landing = super().propose(now, time), self.orders.landing
        is_seen = plan.is_jump or plan.end == next_stop(self._schedule, time)
        if is_seen and plan.dt > 2 * landing:
            dt = plan.dt - max(landing, _SHORTEST_LANDING * plan.dt)
            return Plan(time + dt, dt, time + dt, precedes_landing=True)
        return plan

    def _leniency(self, time: float) -> float:
        """Diffusion thins an early error before the next stop, at least as the root of the time.

        Where the steps are too short to show in a plot of the whole run, they get more.
        """
        is_strict = self._follows_reactions or self._may_end_early
        if is_strict or self._problem.model.has_timed_coefficients:
            return 1.0
        span, since = self.orders.span, time - self.orders.since
        unseen = min(span, self.longest) / since if self.longest < math.inf else 0.0
        return float(max(math.sqrt(span / since), unseen**2, 1.0))

    def nonlinear_tolerance(self, plan: Plan) -> float:
        tolerance = super().nonlinear_tolerance(plan)
        if self._problem.model.dissipates:
            return tolerance
        return tolerance * min(self._leniency(plan.end), _MOST_LENIENCY)

    def shorten(self, now: State, time: float, dt: float) -> None:
        """A first step that fails may have to be far shorter."""
        safe = self.shortest_scale(now, time) if self.orders.steps == 0 else dt
        self.memory.dt = min(dt / 5, math.sqrt(dt * safe))
        self.orders.order = min(self.orders.order, 2)

    # ---- After it

    def _errors(self, step: Attempt) -> dict[int, float]:
        """Returns, by order, the error over what is allowed. The history may know too few."""
        plan, now, target, before, found, _ = step
        history, scheme, dt = self.history, self._scheme, plan.dt
        known = min(scheme.order, len(history.ages))
        orders = [k for k in (known, known - 1, known + 1) if 1 <= k <= len(history.ages)]
        if not orders:
            return {}
        rows = [history.through(k, dt)[1:] for k in orders]
        misses = history.misses((rows * 3)[:3], now, target, self.allowances(found))
        errors, allowed = {}, _LOCAL_SHARE * self._schedule.tolerance * self._leniency(plan.end)
        charged, signals = step.charged, self.layer_signals(before, found, dt)
        for order, weights, miss in zip(orders, rows, misses, strict=False):
            bend = charged - history.change(weights, scheme.like).charges if signals else charged
            if self._problem.model.surface_species:
                history.blend_surfaces(weights, now, scheme.spare)
            others = (
                self.layer_error(bend, signals),
                self.surface_error(scheme.spare, scheme.spare, target, 1.0),
            )
            # A step far shorter than those before it is nearly one of backward Euler.
            share = max(dt / (dt + history.ages[order - 1]), scheme.formula(order, dt)[1] / dt / 2)
            error = self.largest_error(share * miss, share * max(others), now, dt)
            errors[order] = error / allowed
        return errors

    def _turnover(self, step: Attempt) -> float:
        """Returns the change of the reacting species' amounts, over what may go unjudged."""
        problem, before, found = self._problem, step.before, step.found
        volume = problem.mesh.integral(problem.geometry.fluid_volume)
        reacting = problem.model.reacting
        amounts = volume * np.array(self.scales(found)[0])
        typical, least = amounts[reacting], max(_TRACE * amounts.max(), 1e-300)
        shares = [*(abs(found.mass - before.mass)[reacting] / np.maximum(typical, least))]
        if (most := found.surface_amount.max(initial=0.0)) > 0:
            shares += [*(abs(found.surface_amount - before.surface_amount) / most)]
        return float(max(shares, default=0.0)) / self._root

    def _trend(self, order: int, dt: float, error: float) -> float:
        """Returns how much longer a step of equal error has become since the last one."""
        last, self.orders.last = self.orders.last, [order, dt, max(error, 1e-12)]
        if not last or last[0] != order:
            return 1.0
        gain = dt / last[1] * (last[2] / self.orders.last[2]) ** (1 / (order + 1))
        return float(min(max(gain, 0.8), 1.2))

    def judge(self, step: Attempt) -> bool:
        dt, orders, errors = step.plan.dt, self.orders, self._errors(step)
        own = min(self._scheme.order, len(self.history.ages))
        is_judged = orders.steps >= _UNJUDGED_STEPS
        if not is_judged and self._follows_reactions and (ratio := self._turnover(step)) > 1:
            self.memory.dt = dt * min(max(0.5 / ratio, 0.01), 0.5)
            return False
        if is_judged and errors[own] > 1:
            factors = {k: _growth(k, error) for k, error in errors.items() if k <= own}
            orders.order, orders.steps_at_order = max(factors, key=factors.__getitem__), 0
            self.memory.dt = dt * min(max(factors[orders.order], 0.1), 0.8)
            orders.restarts = orders.is_at_corner
            return False
        orders.steps, orders.steps_at_order = orders.steps + 1, orders.steps_at_order + 1
        factor = self._choose_order(errors, own, dt) if errors else 1.0
        if orders.steps == 1:
            self.memory.dt = dt
        self.accept(factor if is_judged else max(factor, 1.0), dt, step.before, step.found)
        self._remember(step)
        return True

    def _choose_order(self, errors: dict[int, float], own: int, dt: float) -> float:
        """Returns by how much the next step may be longer at that order."""
        orders, factors = self.orders, {k: _growth(k, error) for k, error in errors.items()}
        may_rise = orders.steps_at_order > 1 or orders.steps <= 2 * _UNJUDGED_STEPS
        longest = self.longest if dt <= 1.05 * self.longest else math.inf
        room = min(longest, self._schedule.every or math.inf) / dt

        def merit(order: int) -> float:
            """A lower order must gain clearly, since its errors add up faster."""
            bias = 0.25 if order == 1 else 0.6 if order < own else 1.02 if order > own else 1.0
            return bias * min(factors[order], room)

        best = max((k for k in factors if k <= own or may_rise), key=merit)
        factor = factors[best] * self._trend(own, dt, errors[own])
        if len(errors) == 1 and factor < _FLAT:  # The history is too short to judge order 2.
            best = 2
        orders.order, orders.steps_at_order = best, orders.steps_at_order * (best == own)
        return min(factor, _MOST_GROWTH[best])

    def _remember(self, step: Attempt) -> None:
        (plan, now, target, *_, flows), charged = step, step.charged
        scheme, history, orders, dt = self._scheme, self.history, self.orders, plan.dt
        is_crowded = history.ages and dt < _CROWDED * history.ages[0] and plan.is_cut_short
        if orders.steps > 1 and not is_crowded:  # The state before a jump lies on no smooth path.
            history.keep(now)
        change, last = scheme.totals(target, charged, flows, dt), scheme.totals(now, charged, flows)
        change.potentials = change.potentials - last.potentials
        change.gained = change.gained - last.gained
        history.age(dt, change)
        lag = 0.0 if plan.precedes_landing else self._lag(flows, charged, dt)
        orders.landing = _MOST_LAG * self._root * dt / lag if lag else math.inf
        orders.restarts, orders.is_at_corner = plan.is_jump, plan.is_edge

    def _lag(self, means: Flows, charged: HostArray, dt: float) -> float:
        """Returns how far the step's mean flows lag behind those at its end, as a share of them."""
        problem, closing = self._problem, self._scheme.closing
        noise = 1e3 * problem.tolerances.flow_rounding * closing.gross.max(initial=0.0)
        at_end = np.append(closing.inflow, self._scheme.charging(charged))
        lags = abs(at_end - np.append(means.inflow, charged / dt))
        return float(lags.max(initial=0.0) / (abs(at_end).max(initial=0.0) + noise + 1e-300))
