"""Checks what a case says of its surfaces: their double layers, and the species on them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from gpu_pnp.case.conversion import Converter, Owner
from gpu_pnp.case.faults import Faults, suggestion
from gpu_pnp.case.model import Conductor, Dielectric, DoubleLayer, Model, SurfaceSpecies, Wall
from gpu_pnp.case.names import find_name
from gpu_pnp.case.schema import FACES, Boundary, Electrode, Solid, Species, Tables

Place = Wall | Conductor | Dielectric


def double_layer(key: str, table: Boundary | Electrode | Solid, convert: Converter) -> DoubleLayer:
    stern = convert.number(
        f"{key}.stern_length", table.stern_length or 0.0, "length", "not negative"
    )
    if isinstance(table, Solid):
        return DoubleLayer(stern)
    capacitance = 0.0
    if table.capacitance is not None:
        if stern > 0 or table.thin_layer:
            other = "stern_length" if stern > 0 else "thin_layer"
            problem = f"is that of the whole double layer, so remove {other}."
            convert.faults.add(f"{key}.capacitance", problem)
        capacitance = convert.number(
            f"{key}.capacitance", table.capacitance, "capacitance", "positive"
        )
    zero = table.zero_charge_potential or 0.0
    zero = convert.number(f"{key}.zero_charge_potential", zero, "potential")
    return DoubleLayer(stern, capacitance, bool(table.thin_layer), zero)


def find_places(
    wanted: Sequence[str], places: Sequence[Place], report: Callable[[str], None]
) -> tuple[int, ...]:
    """Returns the indices of the faces, electrodes and solids that an `on` names."""
    names, found = [each.name for each in places], set()
    for name in wanted:
        if (index := find_name(name, names)) is None:
            hint = suggestion(name, names) if names else "The case has none."
            hint = "List it under [boundary]." if name in FACES else hint
            report(f"there is no face, electrode or solid {name!r}. {hint}")
        elif names.count(names[index]) > 1:
            report(f"{name!r} is the name of both a solid and a terminal. Rename the solid.")
        else:
            found.add(index)
    return tuple(sorted(found))


def surface_species(
    table: Species, name: str, places: Sequence[Place], convert: Converter
) -> SurfaceSpecies:
    key = f"species.{name}"
    for unused in ("diffusivity", "source", "excess_potential", "volume"):
        value = getattr(table, unused)
        if not (value is None or (isinstance(value, float) and value == 0)):
            problem = "is for a species in the fluid. One on a surface changes only by reactions."
            convert.faults.add(f"{key}.{unused}", problem)
    initial = convert.field(
        f"{key}.initial",
        table.initial,
        "surface density",
        "not negative",
        time="zero",
        owner=Owner(name),
    )
    found = find_places(table.on, places, partial(convert.faults.add, f"{key}.on"))
    return SurfaceSpecies(name, table.valence, initial, found)


def _key(place: Place) -> str:
    table = {Wall: "boundary", Conductor: "electrode", Dielectric: "solid"}[type(place)]
    return f"{table}.{place.name}"


def check_layers(case: Tables, model: Model, faults: Faults) -> Model:
    """Refuses a layer that cannot work. Returns the model, with a note on any that has no ions."""
    holding, notes = {n for each in model.surface_species for n in each.places}, model.notes
    for n, place in enumerate(model.places):
        key, layer = _key(place), place.layer
        if layer.stern_length and n not in holding and not getattr(place, "potential", None):
            if isinstance(place, Dielectric):
                faults.add(f"{key}.stern_length", "needs a surface species on the same solid.")
            elif "potential" not in case.boundary[place.name].model_fields_set:
                problem = "needs a potential or a surface species on the same face."
                faults.add(f"{key}.stern_length", problem)
        if layer.is_diffuse and (problem := _against_diffuse_layers(model) or ""):
            faults.add(f"{key}.thin_layer", problem)
        if layer.capacitance and not model.layer_ions and any(i.valence for i in model.ions):
            notes += (
                f"{key}.capacitance needs a neutral fluid before it, but all ions have one sign. "
                "It acts as a dielectric film, and the grid must hold the ions' own layer.",
            )
    return replace(model, notes=notes)


def _against_diffuse_layers(model: Model) -> str | None:
    if not model.layer_ions:
        return "needs a neutral fluid before it: ions of both signs, or a fixed charge."
    if model.neutralize:
        return "cannot be used with medium.neutralize. Remove that."
    if model.crowded and len({ion.volume for ion in model.ions}) > 1:
        return "needs the same volume for every species. Or resolve the layer on the grid."
    if model.crowded and any(ion.diffusivity.constant == 0 for ion in model.ions):
        return "cannot take an immobile species that has a volume. Resolve the layer on the grid."
    return None
