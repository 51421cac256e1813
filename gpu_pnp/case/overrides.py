"""Sets values in a case's raw tables by dotted key, such as species.Na.initial."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from gpu_pnp.case.faults import CaseError, excerpt, suggestion
from gpu_pnp.case.names import find_name
from gpu_pnp.case.schema import Tables
from gpu_pnp.case.table import Computed, Table, item_label, normal_key

_BY_SPECIES = ("concentration", "flux", "reactants", "products")


def raw_tables(value: Any) -> Any:
    """Plain dictionaries and lists, holding only the keys that were given."""
    if isinstance(value, Table):
        given = [name for name in type(value).model_fields if name in value.model_fields_set]
        return {name: raw_tables(getattr(value, name)) for name in given}
    if isinstance(value, Mapping):
        return {key: raw_tables(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [raw_tables(item) for item in value]
    return value.formula if isinstance(value, Computed) else value


def parse_value(text: str) -> Any:
    """A TOML value if it is one, None if empty, and otherwise the text itself."""
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text.strip() or None
    return parsed["value"] if len(parsed) == 1 else text


def set_value(tables: dict[str, Any], key: str, value: Any) -> None:
    """None removes the key. `species.*.initial` sets it for every species."""
    if not isinstance(key, str):
        raise CaseError([("", f"A key is a text such as 'time.dt', not {excerpt(key)}.")])
    given: Any = next((v for name, v in tables.items() if normal_key(name) == "species"), [])
    species = _labels(given if isinstance(given, list) else [given])

    def descend(node: Any, text: str, by_species: bool) -> None:
        part, rest = _first_part(
            text, _labels(node) if isinstance(node, list) else species * by_species
        )
        for slot in _slots(node, part, key, species * by_species):
            if rest is not None:
                inner = node.setdefault(slot, {}) if isinstance(node, dict) else node[slot]
                descend(inner, rest, normal_key(slot) in _BY_SPECIES)
            elif value is not None:
                node[slot] = raw_tables(value)
            elif isinstance(node, list) or slot in node:
                del node[slot]

    descend(tables, full_key(tables, key), False)


def _labels(items: list[Any]) -> list[str]:
    return [item_label(item, n) for n, item in enumerate(items)]


def _first_part(text: str, names: list[str]) -> tuple[str, str | None]:
    """And the rest, if any. A name may hold dots and brackets, and may be in quotes."""
    for name in sorted(names, key=len, reverse=True):
        if text.lower().startswith(name.lower()) and text[len(name) :][:1] in ("", "."):
            return text[: len(name)], text[len(name) + 1 :] or None
    match = re.match(
        r"""(?:"([^"]*)"|'([^']*)'|\[(\w+)\]|([^.]*?))(?:(\.)|(?=\[\w+\])|$)""", text, re.S
    )
    assert match is not None
    rest = text[match.end() :]
    return next(each for each in match.groups() if each is not None), rest if rest or match[
        5
    ] else None


def full_key(tables: Mapping[str, Any], key: str) -> str:
    """A parameter may go by its name alone, unless a table has that name."""
    given = next((v for name, v in tables.items() if normal_key(name) == "parameters"), None)
    named = isinstance(given, Mapping) and normal_key(key) in map(normal_key, given)
    alone = named and normal_key(key) not in Tables.model_fields
    return "parameters." * alone + key.strip()


def _slots(node: Any, part: str, key: str, species: list[str]) -> list[Any]:
    if not isinstance(node, dict | list):
        raise CaseError([(key, f"cannot be set: what stands before {part!r} is not a table.")])
    if part == "*":
        if isinstance(node, dict):
            return list(node)
        # No value suits both the species in the fluid and those on a surface.
        are_species = normal_key(key.partition(".")[0]) == "species"
        is_left_out = [are_species and isinstance(each, dict) and each.get("on") for each in node]
        return [n for n in reversed(range(len(node))) if not is_left_out[n]]
    if isinstance(node, dict) and species:
        index = find_name(part, species)
        same = [name for name in node if index is not None and find_name(name, species) == index]
        return same[:1] or [part]
    if isinstance(node, dict):
        alike = [name for name in node if normal_key(name) == normal_key(part)]
        return [part] if part in node or not alike else alike[:1]
    names = _labels(node)
    index = find_name(part, names)
    if index is None and part.isdecimal() and int(part) < len(node):
        index = int(part)
    if index is None:
        raise CaseError([(key, f"there is no {part!r}. {suggestion(part, names)}")])
    return [index]
