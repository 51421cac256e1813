"""div(coefficient grad u) = 0, with u falling by 1 along one axis.

That is between the two faces of a walled axis, or over one period of a periodic one. The
conductance is the least dissipation, sum(weight (difference of u)^2). An error in u enters it only
squared, so a few iterations give many digits.

About equilibrium each ion's electrochemical potential obeys this equation by itself, with D c as
the coefficient. So it takes in the double layers' own conduction.
"""

import math
from functools import cached_property

import numpy as np

from gpu_pnp.backends.base import Array, Box, FieldOrConstant
from gpu_pnp.case.model import Settings
from gpu_pnp.equations.coefficients import GridSpecies
from gpu_pnp.equations.species import weights_alone
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.tolerances import Tolerances
from gpu_pnp.errors import SolverError
from gpu_pnp.grid.domain import Call
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.pores import Pores
from gpu_pnp.grid.walls import WallFaces
from gpu_pnp.linear.cg import PreconditionedCG
from gpu_pnp.linear.multigrid import Multigrid
from gpu_pnp.linear.system import NotConverged, Operator, StoppingCriterion

_REDUCTION = 0.1  # of the residual, between two looks at the dissipation
_MOST_SOLVES = 20
_SUSPECT = 1e-4  # of the dissipation at the driven faces; below it, the way may be blocked


class Conduction:
    """Choose the coefficient with one of the `for_` methods, and then ask for conductances."""

    def __init__(self, geometry: Geometry, settings: Settings) -> None:
        self._geometry, self._domain, self._settings = geometry, geometry.domain, settings
        self._weights, self._diagonal = geometry.domain.faces(), geometry.domain.field()
        self._coefficient: FieldOrConstant = 1.0
        self._tolerances, self.iterations = Tolerances(settings), 0

    def for_fluid(self) -> None:
        """Takes a coefficient of 1 wherever there is fluid."""
        domain, geometry, self._coefficient = self._domain, self._geometry, 1.0
        if geometry.has_solids:
            self._coefficient = domain.field()
            self._coefficient.fill(1)
            domain.launch("keep_where", x=self._coefficient, keep=geometry.fluid)
            domain.exchange(self._coefficient)
        given = {"coefficient": self._coefficient, "apertures": geometry.apertures}
        domain.launch(
            "face_conductances", weights=self._weights, **given, scale=domain.mesh.couplings
        )

    def for_species(self, species: GridSpecies, state: State) -> None:
        """Takes the species' D c, in a state of equilibrium."""
        domain, density = self._domain, state[species.block]
        self._coefficient = domain.field()
        domain.multiplying(self._coefficient, species.diffusivity.at(0.0), density)()
        with domain.work.borrow(2) as (energy, unused):
            species.potential_energy(state, 0.0, energy)
            faces = weights_alone(self._weights, unused)
            species.linearise_faces(energy, density, Conditions(0.0), faces)

    def _connect(self, axis: int, high: bool, *fields: Array) -> None:
        faces, as_list = WallFaces(self._geometry, axis, high), self._geometry.as_list
        lists = {"cells": as_list(faces.cells), "values": as_list(faces.aperture)}
        for out in fields:
            self._domain.launch(
                "scatter_add",
                Box.line(faces.cells.size),
                **lists,
                scale=faces.coupling,
                factor=self._coefficient,
                out=out,
            )

    def _drive(self, axis: int, rhs: Array) -> float:
        """Sets the diagonal and the right side. Returns the dissipation at u = 0."""
        domain, shape = self._domain, self._geometry.measures.shape
        domain.exchange(self._weights[domain.x_axis])
        rhs.fill(0)
        self._diagonal.fill(0)
        if not domain.periodic[axis]:
            self._connect(axis, False, self._diagonal, rhs)
            self._connect(axis, True, self._diagonal)
            return domain.statistics(rhs).total
        weights, given = (
            each.reshape(shape) for each in (self._weights[domain.x_axis + axis], rhs)
        )
        ghosts, before = int(axis == 0 and domain.distributed), (slice(None),) * axis
        if axis or domain.slab.start == 0:
            given[(*before, ghosts)] = weights[(*before, ghosts - 1)]
        if axis or domain.slab.stop == domain.cells[0]:
            given[(*before, -1 - ghosts)] = -weights[(*before, -1 - ghosts)]
        return domain.statistics(rhs).magnitudes / 2

    @cached_property
    def _pores(self) -> Pores:
        return Pores(self._geometry)

    def _joins_both_faces(self, axis: int) -> bool:
        touched = []
        with self._domain.work.borrow() as (contact,):
            for high in (False, True):
                contact.fill(0)
                self._connect(axis, high, contact)
                touched.append(self._pores.totals(contact) > 0)
        return bool(np.all(touched, axis=0).any())

    def along(self, axis: int) -> float:
        """Returns the conductance over that of the empty box. It is 0 if nothing gets through."""
        domain, is_walled = self._domain, not self._domain.periodic[axis]
        contacts = frozenset([domain.x_axis + axis] * is_walled)
        operator = Operator(self._diagonal, self._weights, contacts, self._geometry.barriers)
        solver = PreconditionedCG(domain, operator, Multigrid(domain, operator))
        criterion = StoppingCriterion(0.0, self._settings.max_iterations, None, _REDUCTION)
        tolerance, before = self._tolerances.conductance, math.inf
        with domain.work.borrow(2) as (rhs, u):
            if not (driven := self._drive(axis, rhs)):
                return 0.0
            self._geometry.measures.ramp(axis, u)
            for _ in range(_MOST_SOLVES):
                found, has_converged = self._dissipation(operator, rhs, u, driven)
                if found < _SUSPECT * driven and is_walled and not self._joins_both_faces(axis):
                    return 0.0
                if found <= self._tolerances.cell_rounding * driven:
                    break
                if has_converged or abs(before - found) <= tolerance * found:
                    return float(domain.mesh.integral(found) / domain.mesh.conductance(axis))
                try:
                    self.iterations += solver.solve(rhs, u, criterion).iterations
                except NotConverged:
                    break
                before = found
        is_precise = domain.real == np.float64
        if is_precise and found <= self._tolerances.cell_rounding * driven:
            return 0.0
        raise SolverError(
            f"Along {domain.mesh.axes[axis]}, too little gets through to tell from round-off."
            + ' Use solver.dtype = "float64".' * (not is_precise)
        )

    def _dissipation(
        self, operator: Operator, rhs: Array, u: Array, driven: float
    ) -> tuple[float, bool]:
        """Also returns whether the residual is down to its rounding."""
        domain = self._domain
        with domain.work.borrow() as (r,):
            (left, given), (pulled,), (missed,) = domain.measure_all(
                [
                    Call("residual", {**operator.with_norm, "rhs": rhs, "x": u, "r": r}),
                    Call("dot", {"x": u, "y": rhs}),
                    Call("dot", {"x": u, "y": r}),
                ]
            )
        return driven - pulled - missed, left <= (self._tolerances.cell_rounding) ** 2 * given
