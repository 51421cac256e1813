"""Checks the tables against each other, and builds the dimensionless model.

A table with faults of its own arrives with None for its bad keys, so that every other fault is
still found in the same pass.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from gpu_pnp.case import limits
from gpu_pnp.case.conversion import Converter, Owner, check_bound
from gpu_pnp.case.equilibria import equilibria
from gpu_pnp.case.faults import Faults, suggestion
from gpu_pnp.case.gridspec import resolve_grid
from gpu_pnp.case.model import (
    VARIABLE_ORDER,
    AxisSpec,
    Conductor,
    Dielectric,
    GridSpec,
    Ion,
    Model,
    Schedule,
    Settings,
    Wall,
    physical_measures,
)
from gpu_pnp.case.names import find_name
from gpu_pnp.case.parameters import Parameters
from gpu_pnp.case.quantities import symbol, to_si
from gpu_pnp.case.reactions import rate_laws
from gpu_pnp.case.samplers import Bound, Sampler, constant_sampler
from gpu_pnp.case.schema import (
    FACES,
    MEANS,
    Boundary,
    Electrode,
    Medium,
    Solid,
    Solver,
    Species,
    Tables,
)
from gpu_pnp.case.surfaces import check_layers, double_layer, surface_species
from gpu_pnp.case.table import item_label
from gpu_pnp.case.units import NAMED, Scales

_WITH_AUTOMATIC_STEPS = VARIABLE_ORDER
_DEFAULT_RTOL = {"float64": 1e-10, "float32": 1e-6}


def resolve(case: Tables, faults: Faults) -> Model:
    medium = case.medium or Medium()
    scales = _scales(case, medium, faults)
    convert = Converter(faults, scales, Parameters(case.parameters or {}, scales))
    labelled = [(item_label(each, n), each) for n, each in enumerate(case.species or ())]
    in_fluid = [(name, each) for name, each in labelled if each.on == ()]
    convert.species = [name for name, _ in in_fluid]
    if labelled and all(each.on for _, each in labelled):
        faults.add("species", "are all on surfaces, but at least one must be in the fluid.")
    convert.grid = resolve_grid(case.grid, convert, _fields(case, medium))
    schedule = _schedule(case, convert)
    convert.end = schedule.end if schedule else 0.0
    ions = tuple(_ion(each, name, convert) for name, each in in_fluid)
    grid = convert.grid or GridSpec((AxisSpec(0.0, 1.0, 1),) * 3)
    convert.parameters.check(grid.axes, faults)
    walls = _walls(case.boundary or {}, grid, ions, convert)
    conductors = _conductors(case, convert)
    _require_unique("species", [name for name, _ in labelled], faults)
    dielectrics = tuple(_dielectric(each, n, convert) for n, each in enumerate(case.solid or ()))
    _require_unique("solid", [each.name for each in dielectrics], faults)
    faces = FACES if grid.axisymmetric else [face for face in FACES if face[0] != "r"]
    _require_unique("electrode", [*faces, *(each.name for each in conductors)], faults)
    places: list[Wall | Conductor | Dielectric] = [*walls, *conductors, *dielectrics]
    adsorbed = tuple(surface_species(s, name, places, convert) for name, s in labelled if s.on)
    laws = rate_laws(case.reaction or (), [*ions, *adsorbed], places, convert)
    active = {place for each in laws for place in each.places}
    active |= {place for each in adsorbed for place in each.places}
    dielectrics = tuple(
        replace(each, has_chemistry=n in active)
        for n, each in enumerate(dielectrics, len(walls) + len(conductors))
    )
    _require_unique("reaction", [law.name for law in laws], faults)
    balance = equilibria(laws, len(ions) + len(adsorbed))
    convert.notes += balance.warnings
    measures = {}
    if convert.scales is not None and case.units is not None and not faults.found:
        names = {kind: symbol(getattr(case.units, kind) or "") for kind in NAMED}
        measures = physical_measures(convert.scales, names, grid.body_dimensions)
    model = Model(
        grid=grid,
        kappa=_kappa(medium, "medium", convert) or constant_sampler("medium", 1.0),
        fixed_charge=convert.field("medium.fixed_charge", medium.fixed_charge, "charge density"),
        solid=convert.field("medium.solid", medium.solid, "mask", time="refused"),
        neutralize=medium.neutralize,
        ions=ions,
        walls=walls,
        conductors=conductors,
        dielectrics=dielectrics,
        schedule=schedule,
        settings=_settings(case.solver or Solver()),
        measures=measures,
        waveforms=convert.waveforms,
        notes=tuple(convert.notes),
        reactions=laws,
        standard_potentials=balance.standard_potentials,
        has_detailed_balance=balance.has_detailed_balance,
        surface_species=adsorbed,
    )
    model = _with_implicit_surfaces(case, check_layers(case, model, faults))
    if model.neutralize and model.grounded:
        faults.add("medium.neutralize", "applies only where no potential is fixed; remove it.")
    held = sum(wall.potential is not None for wall in walls) + len(conductors)
    if model.currents and held == len(model.currents):
        problem = "needs a way back: give another face or electrode a potential."
        faults.add(next(iter(model.currents.values())).key, problem)
    return model


def _with_implicit_surfaces(case: Tables, model: Model) -> Model:
    """A surface's unknowns follow psi at once, so they cannot be moved while it is frozen."""
    schedule, notes = model.schedule, model.notes
    if not (case.time and schedule and schedule.scheme == "semi-implicit" and model.active_places):
        return model
    if case.time.scheme:
        notes += (
            "time.scheme: semi-implicit cannot take a thin layer or a surface species, so the "
            'steps are implicit. Write "implicit", or remove the key.',
        )
    return replace(model, schedule=replace(schedule, scheme="implicit"), notes=notes)


def _fields(case: Tables, medium: Medium) -> Iterator[tuple[str, Any]]:
    """Geometry comes first."""
    yield "medium.solid", medium.solid
    for table in ("solid", "electrode", "species"):
        for index, item in enumerate(getattr(case, table) or ()):
            yield from ((f"{table}.{item_label(item, index)}.{key}", value) for key, value in item)
    yield from ((f"medium.{key}", value) for key, value in medium)


def _scales(case: Tables, medium: Medium, faults: Faults) -> Scales | None:
    if case.units is None:
        if medium.temperature is not None:
            faults.add("medium.temperature", "needs a [units] table.")
        return None
    kelvin = 298.15
    with faults.under("medium.temperature"):
        number, unit = Parameters(case.parameters or {}).read(str(medium.temperature or 0))
        if not isinstance(number, float) or unit is None:
            raise ValueError('is required with its unit, as in "298.15 K" or "25 degC".')
        given = to_si(number, unit, "temperature")
        check_bound(given, "positive")
        kelvin = given
    sizes = dict.fromkeys(NAMED, 1.0)
    for kind in NAMED:
        with faults.under(f"units.{kind}"):
            if (unit := getattr(case.units, kind)) is not None:
                sizes[kind] = to_si(1.0, unit, kind, kelvin)
    return Scales(**sizes, temperature=kelvin)


def _kappa(table: Medium | Solid, key: str, convert: Converter) -> Sampler | None:
    """The medium must have one."""
    physical = convert.scales is not None
    wanted, other = ("relative_permittivity", "kappa")[:: 1 if physical else -1]
    if getattr(table, other) is not None:
        why = "has a [units] table" if physical else "has no [units] table"
        convert.faults.add(f"{key}.{other}", f"this case {why}, so it takes {wanted} instead.")
    elif getattr(table, wanted) is None and isinstance(table, Medium):
        convert.faults.add(f"{key}.{wanted}", "is required.")
    if (value := getattr(table, wanted)) is None:
        return None
    scale = convert.scales.kappa_per_permittivity if convert.scales else 1.0
    key = f"{key}.{wanted}"
    return convert.field(key, value, "pure number", "positive", time="refused", scale=scale)


def _ion(species: Species, name: str, convert: Converter) -> Ion:
    owner = Owner(name, species.valence or 0.0)

    def field(key: str, kind: str, bound: Bound = "any", time: str = "varies") -> Sampler:
        value = getattr(species, key)
        return convert.field(f"species.{name}.{key}", value, kind, bound, time=time, owner=owner)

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
    given: Mapping[str, Boundary], grid: GridSpec, ions: Sequence[Ion], convert: Converter
) -> tuple[Wall, ...]:
    axes, on_axis = grid.axes, grid.axisymmetric and grid.along[1].origin == 0
    for face in given if convert.grid else ():
        if face in FACES and face[0] not in axes:
            convert.faults.add(f"boundary.{face}", f"the grid has no {face[0]} axis.")
    if on_axis and "r_low" in given:
        convert.faults.add("boundary.r_low", "r = 0 is the axis, which is no boundary. Remove it.")
    walled = {face[0] for face in given} | {"r"} | ({"x"} if grid.cross_section else set())
    return tuple(
        _wall(face, axes.index(face[0]), given.get(face, Boundary()), ions, convert)
        for face in FACES
        if face[0] in walled.intersection(axes) and not (on_axis and face == "r_low")
    )


def _wall(
    face: str, axis: int, boundary: Boundary, ions: Sequence[Ion], convert: Converter
) -> Wall:
    key, faults = f"boundary.{face}", convert.faults
    names, owner = convert.species, Owner(face=face)

    def by_species(table: str, bound: Bound) -> dict[int, Sampler]:
        found = {}
        for name, value in (getattr(boundary, table) or {}).items():
            where = f"{key}.{table}.{name}"
            index = find_name(name, names)
            ion = owner if index is None else Owner(names[index], ions[index].valence or 0.0, face)
            sampler = convert.field(where, value, table, bound, owner=ion)
            if index is None:
                faults.add(where, f"no such species. {suggestion(name, names)}")
            elif index in found:
                faults.add(where, "is given twice, in different spellings.")
            else:
                found[index] = sampler
        return found

    reservoirs, fluxes = by_species("concentration", "not negative"), by_species("flux", "any")
    for index in sorted(reservoirs.keys() & fluxes.keys()):
        faults.add(key, f"gives {names[index]} both a concentration and a flux; keep one.")
    layer, current = double_layer(key, boundary, convert), _current(key, boundary, convert)
    potential = current and constant_sampler(f"{key}.potential", 0.0)
    if boundary.potential is not None:
        potential = convert.field(f"{key}.potential", boundary.potential, "potential", owner=owner)
    for name in ("capacitance", "thin_layer", "zero_charge_potential"):
        if getattr(layer, "is_diffuse" if name == "thin_layer" else name):
            if reservoirs:
                problem = "is for a face without a reservoir, which has no double layer."
                faults.add(f"{key}.{name}", problem)
            elif potential is None and name != "thin_layer":
                faults.add(f"{key}.{name}", "needs a potential or a current on the same face.")
    if potential is not None and boundary.surface_charge is not None:
        faults.add(key, "takes a potential or a surface_charge, not both.")
    charge = convert.field(
        f"{key}.surface_charge", boundary.surface_charge or 0.0, "surface charge", owner=owner
    )
    is_high = face.endswith("high")
    return Wall(face, axis, is_high, potential, layer, charge, reservoirs, fluxes, current)


def _current(key: str, table: Boundary | Electrode, convert: Converter) -> Sampler | None:
    if table.current is None:
        return None
    if table.potential is not None:
        convert.faults.add(key, "takes a potential or a current, not both.")
    dimensions = convert.grid.body_dimensions if convert.grid else 3
    kind = ("current per area", "current per length", "current")[dimensions - 1]
    current = convert.field(f"{key}.current", table.current, kind, owner=Owner(is_conductor=True))
    if not current.uniform:
        convert.faults.add(current.key, "is a total over the terminal: use t only.")
    return current


def _conductors(case: Tables, convert: Converter) -> tuple[Conductor, ...]:
    found = []
    for index, electrode in enumerate(case.electrode or ()):
        name = item_label(electrode, index)
        region = convert.field(f"electrode.{name}.region", electrode.region, "mask", time="refused")
        if electrode.potential is None and electrode.current is None:
            convert.faults.add(f"electrode.{name}.potential", "is required, or else a current.")
        potential = convert.field(
            f"electrode.{name}.potential",
            0.0 if electrode.potential is None else electrode.potential,
            "potential",
            owner=Owner(is_conductor=True),
        )
        if not potential.uniform:
            convert.faults.add(potential.key, "a conductor has one potential: use t only.")
        layer = double_layer(f"electrode.{name}", electrode, convert)
        current = _current(f"electrode.{name}", electrode, convert)
        found.append(Conductor(name, region, potential, bool(electrode.smooth), layer, current))
    return tuple(found)


def _dielectric(solid: Solid, index: int, convert: Converter) -> Dielectric:
    name = item_label(solid, index)
    key = f"solid.{name}"
    region = convert.field(f"{key}.region", solid.region, "mask", time="refused")
    return Dielectric(
        name=name,
        region=region,
        kappa=_kappa(solid, key, convert),
        fixed_charge=convert.field(f"{key}.fixed_charge", solid.fixed_charge, "charge density"),
        surface_charge=convert.field(
            f"{key}.surface_charge", solid.surface_charge, "surface charge"
        ),
        smooth=not region.gridded if solid.smooth is None else solid.smooth,
        layer=double_layer(key, solid, convert),
    )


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
    with_fixed_steps = "second-order" if case.reaction else "semi-implicit"
    scheme = case.time.scheme or (with_fixed_steps if dt else _WITH_AUTOMATIC_STEPS)
    if scheme == VARIABLE_ORDER and dt:
        convert.faults.add(
            "time.dt", "cannot be fixed in the variable-order scheme. Remove either."
        )
    if scheme == "semi-implicit" and case.reaction:
        problem = 'semi-implicit cannot take reactions. Use "second-order" or "implicit".'
        convert.faults.add("time.scheme", problem)
    return Schedule(end, dt, scheme, case.time.tolerance, every, case.time.start == "steady")


def _settings(solver: Solver) -> Settings:
    return Settings(
        mean=MEANS.index(solver.mean or "entropic"),
        preconditioner=solver.preconditioner,
        rtol=solver.rtol or _DEFAULT_RTOL[solver.dtype or "float64"],
        max_iterations=solver.max_iterations,
        dtype=solver.dtype,
    )
