"""Which linear solver a transport step takes."""

from functools import cached_property

from gpu_pnp.case.faults import CaseError
from gpu_pnp.equations.coefficients import GridSpecies
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.laplacian import MOST_DENSE_CELLS, Axis
from gpu_pnp.linear.cg import PreconditionedCG
from gpu_pnp.linear.jacobi import JacobiCG
from gpu_pnp.linear.multigrid import Multigrid
from gpu_pnp.linear.spectral import Spectral
from gpu_pnp.linear.splitting import MOST_STIFFNESS, Splitting
from gpu_pnp.linear.system import Operator
from gpu_pnp.linear.transform import can_transform

# Stiffness is dt D sum(1 / h^2). Jacobi's iterations grow as its root; the others' do not.
_JACOBI_STIFFNESS = 2.0
_JACOBI_STIFFNESS_ON_GEOMETRY = 12.0
# Past these, float32 or the constant-coefficient model behind `spectral` gives out.
_SPECTRAL_STIFFNESS = 1e6
_SPECTRAL_ENERGY_RANGE = 12.0


class TransportSolvers:
    """The solvers of one transport operator, each made on first use."""

    def __init__(self, geometry: Geometry, operator: Operator, asked: str) -> None:
        self._geometry, self._domain = geometry, geometry.domain
        self._operator, self._asked = operator, asked
        self._spectral: dict[
            tuple[tuple[Axis, ...], bool], tuple[Spectral, PreconditionedCG, Splitting]
        ] = {}
        if asked == "spectral" and not self._domain.mesh.is_uniform:
            problem = "spectral needs cells that are all the same. Use multigrid, or auto."
            raise CaseError([("solver.preconditioner", problem)])

    def choose(self, species: GridSpecies, dt: float, energy_range: float) -> str:
        """The choice rests on the problem alone, never on timings, so that runs repeat exactly."""
        if self._asked not in ("auto", "direct"):
            return self._asked
        if sum(n > 1 for n in self._domain.cells) <= 1:
            return "multigrid"  # on a line it is a direct solve
        stiffness = dt * species.fastest * self._domain.mesh.stiffest
        mild = energy_range <= _SPECTRAL_ENERGY_RANGE and stiffness <= _SPECTRAL_STIFFNESS
        if self._is_plain(species) and mild and can_transform(species.axes):
            return "jacobi" if stiffness <= _JACOBI_STIFFNESS else "spectral"
        return "jacobi" if stiffness <= _JACOBI_STIFFNESS_ON_GEOMETRY else "multigrid"

    def prepare(
        self, name: str, species: GridSpecies, storage: float, dt: float, energy_range: float
    ) -> JacobiCG | PreconditionedCG | Splitting:
        """Returns the named solver, ready for the operator as it now stands."""
        if name == "jacobi":
            return self._jacobi
        if name == "multigrid":
            self.multigrid.invalidate()
            return self._multigrid_cg
        if not can_transform(species.axes):
            problem = (
                f"spectral needs at most {MOST_DENSE_CELLS} cells between unlike y or z walls."
            )
            raise CaseError([("solver.preconditioner", problem)])
        # Reservoirs, volumes and steady solves all give exp(-S), the bulk, an array of its own.
        is_diagonal = self._operator.bulk is self._operator.diagonal
        if (key := (species.axes, is_diagonal)) not in self._spectral:
            spectral = Spectral(self._domain, self._operator.bulk, species.axes)
            solver = PreconditionedCG(self._domain, self._operator, spectral)
            splitting = Splitting(self._domain, self._operator, spectral, solver)
            self._spectral[key] = spectral, solver, splitting
        spectral, solver, splitting = self._spectral[key]
        spectral.storage, spectral.mobility = storage, dt * species.mean_diffusivity
        splits = is_diagonal and self._domain.real.name == "float64" and self._is_plain(species)
        splits &= energy_range <= _SPECTRAL_ENERGY_RANGE
        splits &= spectral.mobility * self._domain.mesh.stiffest <= MOST_STIFFNESS
        return splitting if splits else solver

    def _is_plain(self, species: GridSpecies) -> bool:
        is_even = species.slowest == species.fastest and self._domain.mesh.is_uniform
        return is_even and not self._geometry.has_solids

    @cached_property
    def _jacobi(self) -> JacobiCG:
        return JacobiCG(self._domain, self._operator)

    @cached_property
    def multigrid(self) -> Multigrid:
        return Multigrid(self._domain, self._operator)

    @cached_property
    def _multigrid_cg(self) -> PreconditionedCG:
        return PreconditionedCG(self._domain, self._operator, self.multigrid)
