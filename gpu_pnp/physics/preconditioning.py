"""Which linear solver a transport step takes."""

from functools import cached_property

from gpu_pnp.backends.base import Array
from gpu_pnp.case.faults import CaseError
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.laplacian import MOST_DENSE_CELLS, Axis
from gpu_pnp.linear.cg import PreconditionedCG
from gpu_pnp.linear.jacobi import JacobiCG
from gpu_pnp.linear.multigrid import Multigrid
from gpu_pnp.linear.spectral import Spectral
from gpu_pnp.linear.system import Operator
from gpu_pnp.linear.transform import can_transform
from gpu_pnp.physics.species import GridSpecies

# Stiffness is dt D sum(1 / h^2). Jacobi's iterations grow as its root; the others' do not.
_JACOBI_STIFFNESS = 2.0
_JACOBI_STIFFNESS_ON_GEOMETRY = 12.0
# Past these, float32 or the constant-coefficient model behind `spectral` gives out.
_SPECTRAL_STIFFNESS = 1e6
_SPECTRAL_ENERGY_RANGE = 12.0


class TransportSolvers:
    """The solvers of one transport operator, each made on first use."""

    def __init__(
        self, geometry: Geometry, operator: Operator, boltzmann: Array, asked: str
    ) -> None:
        self._geometry, self._domain = geometry, geometry.domain
        self._operator, self._boltzmann, self._asked = operator, boltzmann, asked
        self._spectral: dict[tuple[Axis, ...], tuple[Spectral, PreconditionedCG]] = {}
        if asked == "spectral" and not self._domain.mesh.is_uniform:
            problem = "spectral needs cells that are all the same. Use multigrid, or auto."
            raise CaseError([("solver.preconditioner", problem)])

    def choose(self, species: GridSpecies, dt: float, energy_range: float) -> str:
        """A rule on the problem alone, never on timings, so that runs repeat exactly."""
        if self._asked != "auto":
            return self._asked
        if sum(n > 1 for n in self._domain.cells) <= 1:
            return "multigrid"  # on a line it is a direct solve
        stiffness = dt * species.fastest * self._domain.mesh.stiffest
        plain = species.slowest == species.fastest and not self._geometry.has_solids
        plain &= self._domain.mesh.is_uniform
        mild = energy_range <= _SPECTRAL_ENERGY_RANGE and stiffness <= _SPECTRAL_STIFFNESS
        if plain and mild and can_transform(species.axes):
            return "jacobi" if stiffness <= _JACOBI_STIFFNESS else "spectral"
        return "jacobi" if stiffness <= _JACOBI_STIFFNESS_ON_GEOMETRY else "multigrid"

    def prepare(
        self, name: str, species: GridSpecies, storage: float, dt: float
    ) -> JacobiCG | PreconditionedCG:
        """The named solver, ready for the operator as it now stands."""
        if name == "jacobi":
            return self._jacobi
        if name == "multigrid":
            multigrid, solver = self._multigrid
            multigrid.invalidate()
            return solver
        if not can_transform(species.axes):
            problem = (
                f"spectral needs at most {MOST_DENSE_CELLS} cells between unlike y or z walls."
            )
            raise CaseError([("solver.preconditioner", problem)])
        if species.axes not in self._spectral:
            spectral = Spectral(self._domain, self._boltzmann, species.axes)
            solver = PreconditionedCG(self._domain, self._operator, spectral)
            self._spectral[species.axes] = spectral, solver
        spectral, solver = self._spectral[species.axes]
        spectral.storage, spectral.mobility = storage, dt * species.mean_diffusivity
        return solver

    @cached_property
    def _jacobi(self) -> JacobiCG:
        return JacobiCG(self._domain, self._operator)

    @cached_property
    def _multigrid(self) -> tuple[Multigrid, PreconditionedCG]:
        multigrid = Multigrid(self._domain, self._operator)
        return multigrid, PreconditionedCG(self._domain, self._operator, multigrid)
