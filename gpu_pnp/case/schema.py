"""The tables of a case file. docs/case-file.md describes every key."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from gpu_pnp.case import limits
from gpu_pnp.case.faults import suggestion
from gpu_pnp.case.table import AnyCase, OneOrMore, Real, Table, Whole, normal_keys
from gpu_pnp.case.values import (
    FaceValue,
    FieldValue,
    MaybeEdges,
    MaybeFaceValue,
    MaybeField,
    MaybeScalar,
    Name,
    Position,
    Scalar,
)

FACES = ("x_low", "x_high", "y_low", "y_high", "z_low", "z_high", "r_low", "r_high")
MEANS = ("harmonic", "geometric", "arithmetic", "entropic")


def _cell_counts(cells: tuple[int, ...]) -> tuple[int, ...]:
    if not 1 <= len(cells) <= 3:
        raise ValueError(f"must list 1 to 3 counts, not {len(cells)}.")
    if math.prod(cells) > limits.CELLS:
        raise ValueError(f"makes more cells than the limit of {limits.CELLS:.3g}.")
    return cells


Count = Annotated[Whole, Field(ge=1)]


class GridAxis(Table):
    """One axis: even `cells`, cells that grow from `finest` at the places `at`, or `edges`."""

    cells: Count | None = None
    finest: MaybeScalar = None
    at: Annotated[tuple[Position, ...], OneOrMore, Field(max_length=1000)] = ()
    growth: Annotated[Real, Field(gt=1, le=3)] = 1.15
    coarsest: MaybeScalar = None
    edges: MaybeEdges = None


class Grid(Table):
    """A cell-centred tensor grid in 1 to 3 dimensions: even `cells`, or a table for each axis."""

    cells: Annotated[tuple[Count, ...], OneOrMore, AfterValidator(_cell_counts)] | None = None
    size: Annotated[tuple[Scalar, ...], OneOrMore] = (1.0,)
    origin: Annotated[tuple[Scalar, ...], OneOrMore] = (0.0,)
    voxel_size: Annotated[tuple[Scalar, ...], OneOrMore, Field(min_length=1)] | None = None
    x: GridAxis | None = None
    y: GridAxis | None = None
    z: GridAxis | None = None
    r: GridAxis | None = None
    axisymmetric: bool = False
    cross_section: MaybeField = None
    refine: Annotated[Whole, Field(ge=1, le=2**20)] = 1


class Medium(Table):
    """What fills the box: -div(kappa grad psi) = sum q c + fixed_charge."""

    kappa: MaybeField = None
    relative_permittivity: MaybeField = None
    temperature: MaybeScalar = None
    fixed_charge: FieldValue = 0.0
    solid: FieldValue = 0.0
    neutralize: bool = False


class Species(Table):
    """dc/dt = div(D exp(-S) grad(c exp(S))) + source, with S = valence psi + excess_potential.

    With `on` it is a surface species, which stays where it is and has an amount per area.
    """

    name: Name
    valence: Real
    initial: FieldValue
    diffusivity: MaybeField = None
    source: FieldValue = 0.0
    excess_potential: FieldValue = 0.0
    volume: Scalar = 0.0
    on: Annotated[tuple[Name, ...], OneOrMore] = ()


class Boundary(Table):
    """One face of the box. Species that it does not name are blocked."""

    potential: MaybeFaceValue = None
    stern_length: Scalar = 0.0
    capacitance: MaybeScalar = None
    thin_layer: bool = False
    zero_charge_potential: Scalar = 0.0
    current: MaybeFaceValue = None
    surface_charge: MaybeFaceValue = None
    concentration: dict[str, FaceValue] = Field(default={})
    flux: dict[str, FaceValue] = Field(default={})


class Electrode(Table):
    """A conductor inside the box, with a given potential or a given current."""

    name: Name
    region: FieldValue
    potential: MaybeFaceValue = None
    smooth: bool = False
    stern_length: Scalar = 0.0
    capacitance: MaybeScalar = None
    thin_layer: bool = False
    zero_charge_potential: Scalar = 0.0
    current: MaybeFaceValue = None


class Solid(Table):
    """A dielectric body that ions cannot enter. Where two overlap, the later one counts."""

    name: Name
    region: FieldValue
    kappa: MaybeField = None
    relative_permittivity: MaybeField = None
    fixed_charge: FieldValue = 0.0
    surface_charge: FieldValue = 0.0
    smooth: bool | None = None
    stern_length: Scalar = 0.0


Coefficients = dict[str, Annotated[Whole, Field(ge=1, le=limits.REACTION_ORDER)]]


class Reaction(Table):
    """Mass action in the fluid. With `on` it is on a surface, by Butler and Volmer's law."""

    name: Name | None = None
    reactants: Coefficients = Field(default={})
    products: Coefficients = Field(default={})
    forward: MaybeField = None
    backward: MaybeField = None
    equilibrium: MaybeScalar = None
    on: Annotated[tuple[Name, ...], OneOrMore] = ()
    electrons: Annotated[Whole, Field(ge=0, le=64)] = 0
    formal_potential: Scalar = 0.0
    alpha: Annotated[Real, Field(ge=0, le=1)] = 0.5
    rate_constant: MaybeField = None
    exchange_current_density: MaybeField = None


class Time(Table):
    """How far to run. Without `dt`, steps are chosen to meet `tolerance`."""

    end: Scalar
    dt: MaybeScalar = None
    scheme: Annotated[
        Literal["semi-implicit", "implicit", "second-order", "variable-order"] | None, AnyCase
    ] = None
    tolerance: Annotated[Real, Field(ge=1e-10, le=0.5)] = 1e-3
    start: Annotated[Literal["initial", "steady"], AnyCase] = "initial"


class Solver(Table):
    """The mobility mean, and the settings of the linear solves."""

    mean: Annotated[Literal["harmonic", "geometric", "arithmetic", "entropic"], AnyCase] = (
        "entropic"
    )
    preconditioner: Annotated[
        Literal["auto", "jacobi", "spectral", "multigrid", "direct"], AnyCase
    ] = "auto"
    rtol: Annotated[Real, Field(ge=1e-30, lt=1)] | None = None
    max_iterations: Annotated[Whole, Field(ge=1, le=10**9)] = 10_000
    dtype: Annotated[Literal["float64", "float32"], AnyCase] = "float64"


class Output(Table):
    """What is saved besides the first and last fields."""

    every: MaybeScalar = None
    flux: bool = False
    current_density: bool = False


class Units(Table):
    """The units of bare numbers, formulas and results. Giving them makes a case physical."""

    length: str
    time: str
    concentration: str
    potential: str


def _face(name: str) -> str:
    if name not in FACES:
        raise ValueError(f"unknown face. {suggestion(name, FACES)}")
    return name


def _face_keys(given: Any) -> Any:
    return normal_keys(given) if isinstance(given, Mapping) else given


class Tables(Table):
    """All tables, each valid by itself. `Case` adds the checks between them."""

    grid: Grid
    medium: Medium
    species: Annotated[
        tuple[Species, ...], Field(min_length=1, max_length=limits.SPECIES), OneOrMore
    ]
    boundary: Annotated[
        dict[Annotated[str, AfterValidator(_face)], Boundary], BeforeValidator(_face_keys)
    ] = Field(default={})
    electrode: Annotated[tuple[Electrode, ...], Field(max_length=limits.ELECTRODES), OneOrMore] = ()
    solid: Annotated[tuple[Solid, ...], Field(max_length=limits.SOLIDS), OneOrMore] = ()
    reaction: Annotated[tuple[Reaction, ...], Field(max_length=limits.REACTIONS), OneOrMore] = ()
    parameters: Annotated[dict[str, Scalar], Field(max_length=limits.PARAMETERS)] = Field(
        default={}
    )
    time: Time | None = None
    solver: Solver = Solver()
    output: Output = Output()
    units: Units | None = None
