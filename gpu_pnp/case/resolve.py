"""Checks the tables against each other, and builds the dimensionless model.

A table with faults of its own arrives with None for its bad keys, so that every other fault is
still found in the same pass.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from gpu_pnp.case import limits
from gpu_pnp.case.conversion import Converter, check_bound
from gpu_pnp.case.faults import Faults, suggestion
from gpu_pnp.case.model import (
    Conductor,
    GridSpec,
    Ion,
    Model,
    Schedule,
    Settings,
    Wall,
    physical_measures,
)
from gpu_pnp.case.samplers import Bound, Sampler
from gpu_pnp.case.schema import FACES, MEANS, Boundary, Grid, Medium, Solver, Species, Tables
from gpu_pnp.case.table import item_label
from gpu_pnp.case.units import Scales, split_quantity, symbol, to_si

_NAMED = ("length", "time", "concentration", "potential")
_DEFAULT_RTOL = {"float64": 1e-10, "float32": 1e-6}


def resolve(case: Tables, faults: Faults) -> Model:
    medium = case.medium or Medium()
    convert = Converter(faults, _scales(case, medium, faults))
    convert.grid = _grid(case.grid, convert)
    ions = tuple(_ion(each, n, convert) for n, each in enumerate(case.species or ()))
    grid = convert.grid or GridSpec((1, 1, 1), (1.0,) * 3, (0.0,) * 3)
    walls = _walls(case.boundary or {}, grid, [ion.name for ion in ions], convert)
    conductors = _conductors(case, convert)
    _require_unique("species", [ion.name for ion in ions], faults)
    _require_unique("electrode", [*FACES, *(each.name for each in conductors)], faults)
    measures = {}
    if convert.scales is not None and case.units is not None and not faults.found:
        names = {kind: symbol(getattr(case.units, kind) or "") for kind in _NAMED}
        measures = physical_measures(convert.scales, names, len(grid.cells))
    model = Model(
        grid=grid,
        kappa=_kappa(medium, convert),
        fixed_charge=convert.field("medium.fixed_charge", medium.fixed_charge, "charge density"),
        solid=convert.field("medium.solid", medium.solid, "mask", time="refused"),
        neutralize=medium.neutralize,
        ions=ions,
        walls=walls,
        conductors=conductors,
        schedule=_schedule(case, convert),
        settings=_settings(case.solver or Solver()),
        measures=measures,
        timed_keys=tuple(convert.timed_keys),
    )
    if model.neutralize and model.grounded:
        faults.add("medium.neutralize", "applies only where no potential is fixed; remove it.")
    return model


def _scales(case: Tables, medium: Medium, faults: Faults) -> Scales | None:
    if case.units is None:
        if medium.temperature is not None:
            faults.add("medium.temperature", "needs a [units] table.")
        return None
    sizes = dict.fromkeys(_NAMED, 1.0)
    for kind in _NAMED:
        with faults.under(f"units.{kind}"):
            if (unit := getattr(case.units, kind)) is not None:
                sizes[kind] = to_si(1.0, unit, kind)
    kelvin = 298.15
    with faults.under("medium.temperature"):
        if (quantity := split_quantity(str(medium.temperature))) is None:
            raise ValueError('is required with its unit, as in "298.15 K" or "25 degC".')
        given = to_si(*quantity, "temperature")
        check_bound(given, "positive")
        kelvin = given
    return Scales(**sizes, temperature=kelvin)


def _grid(grid: Grid | None, convert: Converter) -> GridSpec | None:
    if grid is None:
        return None

    def per_axis(name: str, bound: Bound) -> tuple[float, ...]:
        given = getattr(grid, name) or ((1.0,) if getattr(grid, name) is None else ())
        values = tuple(convert.number(f"grid.{name}", item, "length", bound) for item in given)
        count = len(grid.cells or values)
        if len(values) not in (1, count):
            convert.faults.add(f"grid.{name}", f"has {len(values)} values for {count} axes.")
        return values if len(values) == count else (*values, 1.0)[:1] * count

    size, origin = per_axis("size", "positive"), per_axis("origin", "any")
    if not all(1e-100 < length < 1e100 for length in size):
        convert.faults.add("grid.size", "must be between 1e-100 and 1e100.")
    return GridSpec(grid.cells, size, origin) if grid.cells else None


def _kappa(medium: Medium, convert: Converter) -> Sampler:
    physical = convert.scales is not None
    wanted, other = ("relative_permittivity", "kappa")[:: 1 if physical else -1]
    if getattr(medium, other) is not None:
        why = "has a [units] table" if physical else "has no [units] table"
        convert.faults.add(f"medium.{other}", f"this case {why}, so it takes {wanted} instead.")
    elif getattr(medium, wanted) is None:
        convert.faults.add(f"medium.{wanted}", "is required.")
    scale = convert.scales.kappa_per_permittivity if convert.scales else 1.0
    value = getattr(medium, wanted)
    key = f"medium.{wanted}"
    return convert.field(key, value, "pure number", "positive", time="refused", scale=scale)


def _ion(species: Species, index: int, convert: Converter) -> Ion:
    name = item_label(species, index)

    def field(key: str, kind: str, bound: Bound = "any", time: str = "varies") -> Sampler:
        value = getattr(species, key)
        return convert.field(f"species.{name}.{key}", value, kind, bound, time=time, species=name)

    if species.diffusivity is None and convert.scales is not None:
        convert.faults.add(f"species.{name}.diffusivity", 'is required, as in "1e-9 m^2/s".')
    return Ion(
        name=name,
        valence=species.valence,
        initial=field("initial", "concentration", "not negative", time="zero"),
        diffusivity=field("diffusivity", "diffusivity", "not negative"),
        source=field("source", "source"),
        excess=field("excess_potential", "energy"),
        volume=convert.number(f"species.{name}.volume", species.volume, "volume", "not negative"),
    )


def _walls(
    given: Mapping[str, Boundary], grid: GridSpec, names: Sequence[str], convert: Converter
) -> tuple[Wall, ...]:
    for face in given:
        if face in FACES and face[0] not in grid.axes:
            convert.faults.add(f"boundary.{face}", f"the grid has no {face[0]} axis.")
    return tuple(
        _wall(face, given.get(face, Boundary()), names, convert)
        for face in FACES[: 2 * len(grid.cells)]
        if any(other[:2] == face[:2] for other in given)
    )


def _wall(face: str, boundary: Boundary, names: Sequence[str], convert: Converter) -> Wall:
    key, faults = f"boundary.{face}", convert.faults

    def by_species(table: str, bound: Bound) -> dict[int, Sampler]:
        found = {}
        for name, value in (getattr(boundary, table) or {}).items():
            where = f"{key}.{table}.{name}"
            sampler = convert.field(where, value, table, bound)
            if (index := find_name(name, names)) is None:
                faults.add(where, f"no such species. {suggestion(name, names)}")
            elif index in found:
                faults.add(where, "is given twice, in different spellings.")
            else:
                found[index] = sampler
        return found

    reservoirs, fluxes = by_species("concentration", "not negative"), by_species("flux", "any")
    for index in sorted(reservoirs.keys() & fluxes.keys()):
        faults.add(key, f"gives {names[index]} both a concentration and a flux; keep one.")
    stern = convert.number(
        f"{key}.stern_length", boundary.stern_length or 0.0, "length", "not negative"
    )
    potential = None
    if boundary.potential is not None:
        potential = convert.field(f"{key}.potential", boundary.potential, "potential")
        if boundary.surface_charge is not None:
            faults.add(key, "takes a potential or a surface_charge, not both.")
    elif stern > 0 and "potential" not in boundary.model_fields_set:
        faults.add(f"{key}.stern_length", "needs a potential on the same face.")
    charge = convert.field(
        f"{key}.surface_charge", boundary.surface_charge or 0.0, "surface charge"
    )
    axis, high = divmod(FACES.index(face), 2)
    return Wall(face, axis, bool(high), potential, stern, charge, reservoirs, fluxes)


def find_name(name: str, names: Sequence[Any]) -> int | None:
    """Letter case counts only where two names differ by nothing else."""
    if name in names:
        return names.index(name)
    alike = [n for n, other in enumerate(names) if str(other).lower() == name.strip().lower()]
    return alike[0] if len(alike) == 1 else None


def _conductors(case: Tables, convert: Converter) -> tuple[Conductor, ...]:
    found = []
    for index, electrode in enumerate(case.electrode or ()):
        name = item_label(electrode, index)
        region = convert.field(f"electrode.{name}.region", electrode.region, "mask", time="refused")
        potential = convert.field(f"electrode.{name}.potential", electrode.potential, "potential")
        if not potential.uniform:
            convert.faults.add(potential.key, "a conductor has one potential: use t only.")
        found.append(Conductor(name, region, potential))
    return tuple(found)


def _require_unique(table: str, names: list[str], faults: Faults) -> None:
    for name in sorted({name for name in names if names.count(name) > 1}):
        faults.add(f"{table}.{name}.name", "is already in use; names must differ.")


def _schedule(case: Tables, convert: Converter) -> Schedule | None:
    def duration(key: str, value: Any) -> float | None:
        return None if value is None else convert.number(key, value, "time", "positive")

    every = duration("output.every", case.output.every if case.output else None)
    if case.time is None:
        return None
    end = convert.number("time.end", case.time.end, "time", "not negative")
    dt = duration("time.dt", case.time.dt)
    for key, interval, most in (
        ("time.dt", dt, limits.STEPS),
        ("output.every", every, limits.SAVES),
    ):
        if interval is not None and end > most * interval:
            convert.faults.add(key, f"divides time.end into more than the limit of {most:.0e}.")
    scheme = case.time.scheme or ("second-order" if dt is None else "semi-implicit")
    return Schedule(end, dt, scheme, case.time.tolerance, every)


def _settings(solver: Solver) -> Settings:
    return Settings(
        mean=MEANS.index(solver.mean or "entropic"),
        preconditioner=solver.preconditioner,
        rtol=solver.rtol or _DEFAULT_RTOL[solver.dtype or "float64"],
        max_iterations=solver.max_iterations,
        dtype=solver.dtype,
    )
