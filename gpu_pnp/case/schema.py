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
    MaybeFaceValue,
    MaybeField,
    MaybeScalar,
    Name,
    Scalar,
)

FACES = ("x_low", "x_high", "y_low", "y_high", "z_low", "z_high")
MEANS = ("harmonic", "geometric", "arithmetic", "entropic")


def _cell_counts(cells: tuple[int, ...]) -> tuple[int, ...]:
    if not 1 <= len(cells) <= 3:
        raise ValueError(f"must list 1 to 3 counts, not {len(cells)}.")
    if math.prod(cells) > limits.CELLS:
        raise ValueError(f"makes more cells than the limit of {limits.CELLS:.3g}.")
    return cells


class Grid(Table):
    """A uniform cell-centred grid in 1 to 3 dimensions."""

    cells: Annotated[
        tuple[Annotated[Whole, Field(ge=1)], ...], OneOrMore, AfterValidator(_cell_counts)
    ]
    size: Annotated[tuple[Scalar, ...], OneOrMore] = (1.0,)
    origin: Annotated[tuple[Scalar, ...], OneOrMore] = (0.0,)


class Medium(Table):
    """What fills the box: -div(kappa grad psi) = sum q c + fixed_charge."""

    kappa: MaybeField = None
    relative_permittivity: MaybeField = None
    temperature: MaybeScalar = None
    fixed_charge: FieldValue = 0.0
    solid: FieldValue = 0.0
    neutralize: bool = False


class Species(Table):
    """dc/dt = div(D exp(-S) grad(c exp(S))) + source, with S = valence psi + excess_potential."""

    name: Name
    valence: Real
    initial: FieldValue
    diffusivity: MaybeField = None
    source: FieldValue = 0.0
    excess_potential: FieldValue = 0.0
    volume: Scalar = 0.0


class Boundary(Table):
    """One face of the box. Species that it does not name are blocked."""

    potential: MaybeFaceValue = None
    stern_length: Scalar = 0.0
    surface_charge: MaybeFaceValue = None
    concentration: dict[str, FaceValue] = Field(default={})
    flux: dict[str, FaceValue] = Field(default={})


class Electrode(Table):
    """Conducting cells inside the box, held at one potential."""

    name: Name
    region: FieldValue
    potential: FaceValue


class Time(Table):
    """How far to run. Without `dt`, steps are chosen to meet `tolerance`."""

    end: Scalar
    dt: MaybeScalar = None
    scheme: Annotated[Literal["semi-implicit", "implicit", "second-order"] | None, AnyCase] = None
    tolerance: Annotated[Real, Field(ge=1e-10, le=0.5)] = 1e-3


class Solver(Table):
    """The mobility mean, and the settings of the linear solves."""

    mean: Annotated[Literal["harmonic", "geometric", "arithmetic", "entropic"], AnyCase] = (
        "entropic"
    )
    preconditioner: Annotated[Literal["auto", "jacobi", "spectral", "multigrid"], AnyCase] = "auto"
    rtol: Annotated[Real, Field(ge=1e-30, lt=1)] | None = None
    max_iterations: Annotated[Whole, Field(ge=1, le=10**9)] = 10_000
    dtype: Annotated[Literal["float64", "float32"], AnyCase] = "float64"


class Output(Table):
    """What is saved besides the first and last fields."""

    every: MaybeScalar = None
    flux: bool = False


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
    time: Time | None = None
    solver: Solver = Solver()
    output: Output = Output()
    units: Units | None = None
