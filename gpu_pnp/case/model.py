"""The case as the solver sees it: dimensionless, with every default filled in."""

from dataclasses import dataclass
from functools import cached_property

from gpu_pnp.case.quantities import FARADAY
from gpu_pnp.case.samplers import Sampler
from gpu_pnp.case.units import Scales
from gpu_pnp.case.waveforms import Waveform


@dataclass(frozen=True)
class Grading:
    """Cells no wider than `finest` at the ranges `at`, that grow by `growth` away from them."""

    finest: float
    at: tuple[tuple[float, float], ...]  # a position is a range of no length
    growth: float
    coarsest: float


@dataclass(frozen=True)
class AxisSpec:
    """One axis as the case states it: a number of even cells, a grading, or the edges."""

    origin: float
    size: float
    cells: int | Grading | tuple[float, ...]

    @property
    def count(self) -> int | None:
        """Before refining. That of a graded axis is only known once it is laid out."""
        if isinstance(self.cells, Grading):
            return None
        return len(self.cells) - 1 if isinstance(self.cells, tuple) else self.cells

    @property
    def margins(self) -> tuple[float, float]:
        """How far a profile may stop short of each end: to the centre of the cell there."""
        if isinstance(edges := self.cells, tuple):
            return (edges[1] - edges[0]) / 2, (edges[-1] - edges[-2]) / 2
        width = edges.finest if isinstance(edges, Grading) else self.size / edges
        return width / 2, width / 2


@dataclass(frozen=True)
class GridSpec:
    """The grid as the case states it. `grid.mesh.Mesh` lays it out."""

    along: tuple[AxisSpec, ...]
    axisymmetric: bool = False
    cross_section: Sampler | None = None
    refine: int = 1

    @property
    def axes(self) -> str:
        return "xr" if self.axisymmetric else "xyz"[: len(self.along)]

    @property
    def counts(self) -> tuple[int | None, ...]:
        return tuple(axis.count for axis in self.along)

    @property
    def body_dimensions(self) -> int:
        """Below 3, totals are per unit of the missing lengths."""
        return 3 if self.axisymmetric or self.cross_section else len(self.along)


@dataclass(frozen=True)
class Ion:
    """One species."""

    name: str
    valence: float
    initial: Sampler
    diffusivity: Sampler
    source: Sampler
    excess: Sampler
    volume: float


@dataclass(frozen=True)
class SurfaceSpecies:
    """A species that stays on the `places`. Its `initial` amount is per area."""

    name: str
    valence: float
    initial: Sampler
    places: tuple[int, ...]  # see `Model.places`


@dataclass(frozen=True)
class DoubleLayer:
    """What a surface has of a double layer, apart from what the grid holds."""

    stern_length: float = 0.0
    capacitance: float = 0.0  # of the whole layer, for each wetted area
    is_diffuse: bool = False  # Whether Gouy and Chapman's layer lies before the Stern layer.
    zero_charge_potential: float = 0.0

    @property
    def is_thin(self) -> bool:
        """Whether the grid holds none of it."""
        return bool(self.capacitance) or self.is_diffuse


@dataclass(frozen=True)
class Wall:
    """One side of the box. Without a `potential` it carries `surface_charge`."""

    name: str
    axis: int
    high: bool
    potential: Sampler | None
    layer: DoubleLayer
    surface_charge: Sampler
    reservoirs: dict[int, Sampler]  # by species index
    fluxes: dict[int, Sampler]
    current: Sampler | None = None  # if given, `potential` is 0, and the solver adds the rest


@dataclass(frozen=True)
class Conductor:
    """An electrode inside the box."""

    name: str
    region: Sampler
    potential: Sampler
    smooth: bool
    layer: DoubleLayer
    current: Sampler | None = None  # as for a wall


@dataclass(frozen=True)
class Dielectric:
    """A solid body. Without a `kappa` it has the medium's."""

    name: str
    region: Sampler
    kappa: Sampler | None
    fixed_charge: Sampler
    surface_charge: Sampler
    smooth: bool
    layer: DoubleLayer
    has_chemistry: bool = False  # Whether a surface species or a reaction is on it.


@dataclass(frozen=True)
class RateLaw:
    """forward prod(reactants) exp(-alpha x) - backward prod(products) exp((1 - alpha) x)

    x = electrons (the metal's potential - psi - formal potential). Species go by their indices,
    in which the surface species follow the ions. Each counts by its activity.
    """

    name: str
    reactants: dict[int, int]
    products: dict[int, int]
    forward: Sampler
    backward: Sampler
    log_equilibrium: float | None  # at no potential; None unless it is one finite number
    places: tuple[int, ...] = ()  # see `Model.places`; none in the fluid
    electrons: int = 0
    formal_potential: float = 0.0
    alpha: float = 0.5
    is_at_rest: bool = False  # If so, only the ratio of the two constants counts.

    @property
    def changes(self) -> dict[int, int]:
        """What it makes of each species that takes part."""
        every = sorted({*self.reactants, *self.products})
        return {n: self.products.get(n, 0) - self.reactants.get(n, 0) for n in every}


VARIABLE_ORDER = "variable-order"


@dataclass(frozen=True)
class Schedule:
    """When a run ends, steps and saves."""

    end: float
    dt: float | None
    scheme: str
    tolerance: float
    every: float | None
    starts_steady: bool = False


@dataclass(frozen=True)
class Settings:
    """The mobility mean, the precision, and how linear solves are done."""

    mean: int  # index into MEANS
    preconditioner: str
    rtol: float
    max_iterations: int
    dtype: str


@dataclass(frozen=True)
class Measure:
    """What turns a solver value into a reported one."""

    factor: float = 1.0
    unit: str = ""


@dataclass(frozen=True)
class Model:
    """Everything that a solve needs to know of a case."""

    grid: GridSpec
    kappa: Sampler
    fixed_charge: Sampler
    solid: Sampler
    neutralize: bool
    ions: tuple[Ion, ...]
    walls: tuple[Wall, ...]
    conductors: tuple[Conductor, ...]
    dielectrics: tuple[Dielectric, ...]
    schedule: Schedule | None
    settings: Settings
    measures: dict[str, Measure]  # empty for a dimensionless case
    waveforms: dict[str, tuple[Waveform, ...]]  # of each value that changes with time
    notes: tuple[str, ...] = ()  # warnings about the case itself
    reactions: tuple[RateLaw, ...] = ()
    standard_potentials: tuple[float, ...] = ()  # by ion and surface species, with reactions
    has_detailed_balance: bool = True
    surface_species: tuple[SurfaceSpecies, ...] = ()

    @property
    def places(self) -> list[Wall | Conductor | Dielectric]:
        """All that has a surface: the terminals in their order, and then the solids."""
        return [*self.walls, *self.conductors, *self.dielectrics]

    @cached_property
    def reacting(self) -> list[int]:
        """The ions that take part in a reaction."""
        return sorted({n for law in self.reactions for n in law.changes if n < len(self.ions)})

    @cached_property
    def layer_ions(self) -> list[int]:
        """Those that make up the neutral fluid behind a thin layer, if there is any."""
        signs = {ion.valence > 0 for ion in self.ions if ion.valence}
        can_be_neutral = len(signs) == 2 or (signs and self.fixed_charge.constant != 0)
        if not (can_be_neutral and any(each.layer.is_thin for each in self.places)):
            return []
        return [n for n, ion in enumerate(self.ions) if ion.valence or ion.volume]

    @cached_property
    def exchanging(self) -> list[int]:
        """The ions that a reaction or a thin layer takes or gives. They are solved together."""
        return sorted({*self.reacting, *self.layer_ions})

    @cached_property
    def active_places(self) -> list[int]:
        """Those whose surface has unknowns of its own."""
        thin = {n for n, each in enumerate(self.places) if each.layer.is_thin and self.layer_ions}
        return sorted(thin.union(*(each.places for each in self.reactions + self.surface_species)))

    @property
    def faradaic_terminals(self) -> set[int]:
        """The places of those with a reaction that takes electrons."""
        return {place for law in self.reactions if law.electrons for place in law.places}

    @property
    def timed_keys(self) -> list[str]:
        return list(self.waveforms)

    @property
    def has_timed_coefficients(self) -> bool:
        """Whether anything depends on time, apart from the terminals' potentials and currents."""
        terminals: list[Wall | Conductor] = [*self.walls, *self.conductors]
        drives = {part.key for each in terminals for part in (each.potential, each.current) if part}
        return not drives.issuperset(self.timed_keys)

    @property
    def terminals(self) -> list[str]:
        return [wall.name for wall in self.walls] + [each.name for each in self.conductors]

    @property
    def currents(self) -> dict[int, Sampler]:
        """The given ones, by their place among the terminals."""
        every: list[Wall | Conductor] = [*self.walls, *self.conductors]
        return {slot: each.current for slot, each in enumerate(every) if each.current}

    @property
    def grounded(self) -> bool:
        """Whether some potential is fixed."""
        return bool(self.conductors) or any(wall.potential is not None for wall in self.walls)

    @property
    def crowded(self) -> bool:
        return any(ion.volume > 0 for ion in self.ions)

    @property
    def has_solids(self) -> bool:
        return self.solid.constant != 0 or bool(self.bodies)

    @property
    def bodies(self) -> tuple[Dielectric | Conductor, ...]:
        """Where two overlap, the later one counts."""
        return *self.dielectrics, *self.conductors

    @property
    def has_cut_cells(self) -> bool:
        return any(body.smooth for body in self.bodies)

    @property
    def fields(self) -> list[Sampler]:
        """All that varies within the box."""
        found = [self.kappa, self.fixed_charge, self.solid, *(body.region for body in self.bodies)]
        for ion in self.ions:
            found += [ion.initial, ion.diffusivity, ion.source, ion.excess]
        for body in self.dielectrics:
            found += filter(None, (body.kappa, body.fixed_charge, body.surface_charge))
        found += [each.initial for each in self.surface_species]
        return found + [each for law in self.reactions for each in (law.forward, law.backward)]

    @property
    def has_callables(self) -> bool:
        found = self.fields
        for wall in self.walls:
            found += filter(None, (wall.potential, wall.surface_charge))
            found += (*wall.reservoirs.values(), *wall.fluxes.values())
        return any(each.on_device and not each.uniform for each in found)

    @property
    def periodic(self) -> tuple[bool, ...]:
        walled = {wall.axis for wall in self.walls}
        return tuple(axis not in walled for axis in range(len(self.grid.along)))

    def is_closed(self, species: int) -> bool:
        """Whether nothing adds or removes this species."""
        return self.is_shut_in(species) and species not in self.exchanging

    def is_shut_in(self, species: int) -> bool:
        """The same, but for reactions and thin layers."""
        crossing = any(species in wall.reservoirs or species in wall.fluxes for wall in self.walls)
        return not crossing and self.ions[species].source.constant == 0

    @property
    def dissipates(self) -> bool:
        """Whether theory says that the free energy can only fall."""
        closed = all(self.is_shut_in(species) for species in range(len(self.ions)))
        closed &= self.has_detailed_balance
        is_driven = self.timed_keys or self.currents
        return closed and not is_driven and len({ion.volume for ion in self.ions}) == 1

    def measure(self, kind: str) -> Measure:
        return self.measures.get(kind, Measure())

    def show(self, value: float, kind: str) -> str:
        measure = self.measure(kind)
        return f"{value * measure.factor:.3g} {measure.unit}".rstrip()


def physical_measures(scales: Scales, names: dict[str, str], dimensions: int) -> dict[str, Measure]:
    """Totals in 1D are per unit area, and in 2D per unit depth."""
    moles = scales.concentration * scales.length**dimensions
    per = {1: "/m^2", 2: "/m", 3: ""}[dimensions]
    ohms = scales.thermal_voltage * scales.time / (moles * FARADAY)
    return {
        **{kind: Measure(1.0, names[kind]) for kind in ("length", "time", "concentration")},
        "potential": Measure(scales.thermal_voltage / scales.potential, names["potential"]),
        "volume": Measure(scales.length**dimensions, f"m^{dimensions}".removesuffix("^1")),
        "flux": Measure(scales.solver_unit("flux"), "mol/m^2/s"),
        "current density": Measure(FARADAY * scales.solver_unit("flux"), "A/m^2"),
        "mass": Measure(moles, f"mol{per}"),
        "surface density": Measure(scales.solver_unit("surface density"), "mol/m^2"),
        "inflow": Measure(moles / scales.time, f"mol{per}/s"),
        "charge": Measure(moles * FARADAY, f"C{per}"),
        "current": Measure(moles * FARADAY / scales.time, f"A{per}"),
        "capacitance": Measure(scales.solver_unit("capacitance"), "F/m^2"),
        "frequency": Measure(1 / scales.time, "Hz"),
        "impedance": Measure(ohms, "ohm" + per.replace("/", " ")),
        "conductivity": Measure(scales.length ** (2 - dimensions) / ohms, "S/m"),
        "energy": Measure(moles * scales.solver_unit("energy"), f"J{per}"),
        "power": Measure(moles * scales.solver_unit("energy") / scales.time, f"W{per}"),
    }
