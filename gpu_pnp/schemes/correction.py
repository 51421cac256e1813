"""Estimates how far psi and the crowding are from consistency with the ions that they moved.

Changing psi by d moves charge in two ways: ions settle locally, against the screening
s = sum q^2 c, and their electrochemical potential phi follows over long distances, as far as
conduction sigma = sum q^2 D c can carry them in dt. With K the Poisson operator and r its residual,

    (K + s) d = r + s phi,    (K' - dt div(sigma grad)) phi = s (K + s)^-1 r.

K' is K with its ties to the terminals replaced by the double layers' capacitance. For uniform
coefficients this is within a quarter of Newton's step, at any dt.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from gpu_pnp.backends.base import Array, FieldOrConstant
from gpu_pnp.errors import SolverError
from gpu_pnp.linear.cg import PreconditionedCG
from gpu_pnp.linear.multigrid import Multigrid
from gpu_pnp.linear.system import NotConverged, Operator, StoppingCriterion
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State
from gpu_pnp.physics.transport import TimeStep
from gpu_pnp.schemes.levels import PoreLevels

_REDUCTION = 0.05
_MOST_ITERATIONS = 40
_LONGEST_STEP = 20.0  # in kT
_ROUND_OFF = 16


class Step(NamedTuple):
    size: float  # the largest change asked for, before damping
    at_round_off: bool  # the residual is all rounding, so the step means nothing


class Packing(NamedTuple):
    """Two fields that pass from the crowding's step to the potential's."""

    work: Array
    relative_change: Array  # of every c, as the crowding's step brings it


class _RoughSolver:
    """A correction needs only a digit or so; falling short of that just costs rounds."""

    def __init__(self, problem: Problem, operator: Operator) -> None:
        self.operator = operator
        self.multigrid = Multigrid(problem.domain, operator)
        self._solver = PreconditionedCG(problem.domain, operator, self.multigrid)
        self._criterion = StoppingCriterion(
            _REDUCTION,
            _MOST_ITERATIONS,
            tightest_reduction=_REDUCTION,
            loosest_reduction=_REDUCTION,
        )

    def solve(self, rhs: Array, x: Array) -> int:
        x.fill(0)
        try:
            return self._solver.solve(rhs, x, self._criterion).iterations
        except NotConverged:
            return _MOST_ITERATIONS

    def solve_with(self, levels: PoreLevels, rhs: Array, local: Array, level: Array) -> int:
        return levels.solve(self.operator.bulk, self.multigrid, rhs, self._criterion, local, level)


class Correction:
    """The two solves above, which give the next change of psi and of the crowding."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._domain = problem, problem.domain
        self.potential_step = problem.domain.field()
        self.crowding_step = problem.domain.field() if problem.model.crowded else None
        self.iterations = 0

    @cached_property
    def _screened(self) -> _RoughSolver:
        poisson, domain = self._problem.poisson.operator, self._domain
        return _RoughSolver(
            self._problem, replace(poisson, diagonal=domain.field(), bulk=domain.field())
        )

    @cached_property
    def _conducting(self) -> _RoughSolver:
        like, domain = self._problem.transport.operator, self._domain
        operator = replace(like, diagonal=domain.field(), weights=domain.faces())
        operator = replace(operator, bulk=domain.field(), bulk_scale=1.0, bulk_weight=1.0)
        operator.row_scale = self._problem.poisson.operator.row_scale
        return _RoughSolver(self._problem, operator)

    def _product(
        self,
        out: Array,
        x: FieldOrConstant,
        y: FieldOrConstant,
        base: FieldOrConstant = 0.0,
        sign: float = 1.0,
    ) -> None:
        self._domain.launch("multiply_add", out=out, base=base, scale=sign, x=x, y=y)

    def _conduct(
        self,
        state: State,
        weights: list[float],
        time_step: TimeStep,
        time: float,
        base: Operator | None,
    ) -> _RoughSolver:
        """Completes base + bulk - dt div(sum(weight D c) grad), whose bulk is already set."""
        problem, solver = self._problem, self._conducting
        operator = solver.operator
        with self._domain.work.borrow() as (sigma,):
            problem.conductivity(state, weights, time, sigma)
            problem.poisson.conductances(
                operator, sigma, problem.geometry.apertures, time_step.dt / time_step.storage, base
            )
        operator.diagonal[...] = operator.bulk
        for species, weight, density in zip(problem.species, weights, state.densities, strict=True):
            for reservoir in species.reservoirs:
                scale = weight / time_step.storage
                reservoir.terminal.add_to(operator.diagonal, reservoir.drain, scale, density)
        solver.multigrid.invalidate()
        return solver

    def _damp(self, out: Array, smooth: FieldOrConstant, local: Array) -> float:
        squares, size, longest = self._domain.measure(
            "damped_sum", smooth=smooth, local=local, fluid=self._problem.geometry.fluid, out=out
        )
        if not math.isfinite(squares):
            raise SolverError("the nonlinear iteration overflowed or met a NaN.")
        if longest > _LONGEST_STEP:
            self._domain.combine(out, (_LONGEST_STEP / longest, out))
        return size

    def crowding(
        self, state: State, time_step: TimeStep, time: float, margin: float, out: Packing
    ) -> tuple[Step, float]:
        """The step at fixed psi, and the largest packing. `out` is left ready for `potential`.

        Ions aim to fill 1 / (1 + margin) of a cell at most, so that an answer within tolerance
        is still packed below 1.
        """
        problem, domain, (packed, mismatch) = self._problem, self._domain, out
        problem.packing(state, packed, margin)
        with domain.work.borrow(2) as (rhs, phi):
            with domain.work.borrow() as (vacant,):
                fullest, worst = domain.measure(
                    "packing_mismatch",
                    packed=packed,
                    crowding=state.crowding,
                    mismatch=mismatch,
                    vacant=vacant,
                )
                domain.combine(packed, (1.0, 1.0), (-1.0, vacant))
                self._product(self._conducting.operator.bulk, packed, vacant)
            self._product(rhs, packed, mismatch)
            for field in (rhs, self._conducting.operator.bulk):
                problem.geometry.weigh(field)
            volumes = [each.volume for each in problem.species]
            self.iterations += self._conduct(state, volumes, time_step, time, None).solve(rhs, phi)
            self._product(rhs, packed, phi, base=mismatch)
            size = self._damp(self.crowding_step, 0.0, rhs)
            domain.combine(out.relative_change, (1.0, phi), (-1.0, rhs))
        return Step(size, worst <= _ROUND_OFF * domain.epsilon), fullest / (1 + margin)

    def potential(
        self,
        state: State,
        time_step: TimeStep | None,
        time: float,
        fresh: bool,
        packing: Packing | None,
        levels: PoreLevels | None = None,
    ) -> Step:
        """Without a `time_step` the state is steady: phi is fixed, but for the pores' `levels`.

        Without `fresh` the operators of the last call serve again.
        """
        problem, domain, poisson = self._problem, self._domain, self._problem.poisson
        laplacian = poisson.operator.with_norm
        with domain.work.borrow(3) as (residual, rhs, local):
            _, unsigned = poisson.right_side(state.densities, time, rhs)
            domain.launch("residual", **laplacian, rhs=rhs, x=state.potential, r=residual)
            net = levels.measure(state) if levels else None
            floating = None if net is None else levels
            if not problem.model.grounded:
                problem.geometry.measures.remove_net(residual, net)
            floor = _ROUND_OFF * domain.epsilon * unsigned
            at_round_off = not floating and domain.statistics(residual).magnitudes <= floor
            if fresh or packing is not None:  # crowding shares the conducting operator
                self._linearise(state, time_step, time, residual, packing, local)

            if packing is not None and not (floating or problem.model.grounded):
                problem.geometry.measures.remove_net(residual)

            with domain.work.borrow(time_step is not None) as work:
                phi: FieldOrConstant = work[0] if work else rhs if floating else 0.0
                if work:
                    self._electrochemical_step(residual, phi, rhs, local)
                    domain.launch("residual", **laplacian, rhs=residual, x=phi, r=rhs)
                if floating:
                    self.iterations += self._screened.solve_with(floating, residual, local, phi)
                else:
                    self.iterations += self._screened.solve(rhs if work else residual, local)
                size = self._damp(self.potential_step, phi, local)
                if packing is not None:
                    domain.combine(local, (1.0, self.potential_step), (-1.0, phi))
                    self._product(self.crowding_step, packing.work, local, self.crowding_step, -1.0)
        return Step(size, at_round_off)

    def _allow_for_crowding(
        self, state: State, residual: Array, screening: Array, packing: Packing
    ) -> None:
        """A full cell cannot screen. Leaves sum(q volume c) in `packing.work`."""
        problem, domain, bulky = self._problem, self._domain, packing.work
        with domain.work.borrow(2) as (charge, packed):
            problem.weighted_sum(state, problem.valences.tolist(), charge)
            problem.geometry.weigh(charge)
            self._product(residual, charge, packing.relative_change, base=residual)
            # Shares of the cell's contents, which stay below 1 even when the iterate is overfull.
            problem.packing(state, packed)
            weights = [each.valence * each.volume for each in problem.species]
            problem.weighted_sum(state, weights, bulky)
            own = domain.own(bulky)
            own /= domain.backend.xp.maximum(domain.own(packed), 1.0)
            self._product(screening, charge, bulky, base=screening, sign=-1.0)
        domain.launch("drop_negative", x=screening, weight=1.0)

    def _linearise(
        self,
        state: State,
        time_step: TimeStep | None,
        time: float,
        residual: Array,
        packing: Packing | None,
        work: Array,
    ) -> None:
        problem, domain, screened = self._problem, self._domain, self._screened
        poisson, screening = problem.poisson.operator, screened.operator.bulk
        squares = (problem.valences**2).tolist()
        problem.weighted_sum(state, squares, screening)
        problem.geometry.weigh(screening)
        if packing is not None:
            self._allow_for_crowding(state, residual, screening, packing)
        domain.combine(screened.operator.diagonal, (1.0, poisson.diagonal), (1.0, screening))
        screened.multigrid.invalidate()
        if time_step is None:
            return
        capacitance = self._conducting.operator.bulk
        capacitance.fill(0)
        if problem.model.grounded:
            self.iterations += screened.solve(poisson.diagonal, work)
            self._product(capacitance, screening, work)
            domain.launch("drop_negative", x=capacitance, weight=1.0)
        self._conduct(state, squares, time_step, time, poisson)

    def _electrochemical_step(self, residual: Array, out: Array, rhs: Array, work: Array) -> None:
        problem, screened = self._problem, self._screened
        self.iterations += screened.solve(residual, work)
        self._product(rhs, screened.operator.bulk, work)
        if not problem.model.grounded and not any(each.reservoirs for each in problem.species):
            problem.geometry.measures.remove_net(rhs)
        self.iterations += self._conducting.solve(rhs, out)
