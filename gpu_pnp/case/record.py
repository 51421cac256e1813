"""The case as JSON data, stored with a result and compared on resuming."""

import hashlib
import types
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpu_pnp.case.definition import Case, build_model
from gpu_pnp.case.readers.pictures import slice_files
from gpu_pnp.case.readers.result import is_result
from gpu_pnp.case.table import Table, item_label
from gpu_pnp.case.values import File, is_labelled

# These change how the answer is computed or how often it is saved, but not the problem.
_FREE_ON_RESUME = (
    *(f"time.{key}." for key in ("end", "dt", "scheme", "tolerance")),
    "output.every.",
    "solver.rtol.",
    "solver.max_iterations.",
    "solver.preconditioner.",
)
_LATER_KEYS: dict[str, Any] = {
    "grid.axisymmetric.": False,
    "grid.refine.": 1,
    "electrode.*.smooth.": False,
    "electrode.*.stern_length.": 0.0,
    "*.thin_layer.": False,
    "*.zero_charge_potential.": 0.0,
    "species.*.on.": [],
    "time.start.": "initial",
    "solid.": [],
    "solid.*.stern_length.": 0.0,
    "reaction.": [],
    "output.current_density.": False,
}


def record_case(case: Case) -> dict[str, Any]:
    """Every key with its default filled in. Arrays, files and callables become digests."""
    record: dict[str, Any] = _plain(case)
    model = build_model(case)
    record["solver"]["rtol"] = model.settings.rtol
    for name in ("size", "origin"):
        record["grid"][name] *= len(model.grid.along) // len(record["grid"][name])
    if "voxel_size" in record["grid"]:
        del record["grid"]["size"]
    for species in record["species"]:
        species.setdefault("diffusivity", 1.0)
    if model.schedule is not None:
        record["time"]["scheme"] = model.schedule.scheme
    return record


def input_files(node: Any) -> list[Path]:
    """Of a case, or of any part of one."""
    if isinstance(node, File):
        return [node.file]
    parts = dict(node).values() if isinstance(node, Table | Mapping) else node
    is_nested = isinstance(node, Table | Mapping | tuple)
    return [path for part in parts for path in input_files(part)] if is_nested else []


def changed_keys(before: Mapping[str, Any], after: Mapping[str, Any]) -> list[str]:
    """The keys whose difference makes two records different problems."""
    old, new = dict(_flatten(before, "")), dict(_flatten(after, ""))
    return [
        key.removesuffix(".").removesuffix(".sha256")
        for key in {**old, **new}
        if old.get(key, _later_default(key)) != new.get(key, _later_default(key))
        and not key.startswith(_FREE_ON_RESUME)
        and not key.endswith((".file.", ".callable."))  # contents count, not names
        and not (key.endswith(".labelled.") and key not in old)  # format 1 did not record that
    ]


def _later_default(key: str) -> Any:
    """What a key meant in a result that was stored before the key existed."""
    return next((value for shape, value in _LATER_KEYS.items() if fnmatchcase(key, shape)), None)


def _flatten(node: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    if isinstance(node, list) and node and isinstance(node[0], Mapping):
        yield prefix, [item_label(item, n) for n, item in enumerate(node)]
        node = {item_label(item, n): item for n, item in enumerate(node)}
    if isinstance(node, Mapping):
        for key, value in node.items():
            yield from _flatten(value, f"{prefix}{key}.")
    else:
        yield prefix, " ".join(node.split()) if isinstance(node, str) else node


def _plain(value: Any) -> Any:
    if isinstance(value, Table):
        table = {name: _plain(item) for name, item in value if item is not None}
        return table | {"sha256": _file_digest(value.file)} if isinstance(value, File) else table
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    if callable(value):
        name = getattr(value, "__qualname__", type(value).__name__)
        return {"callable": name, "sha256": _digest(repr(_essence(value, 3)).encode())}
    if is_labelled(value):
        places = [
            (dim, value[dim].values.tolist(), value[dim].attrs.get("units")) for dim in value.dims
        ]
        labels = repr((places, value.attrs.get("units"))).encode()
        return {**_plain(value.values), "labelled": _digest(labels)}
    if getattr(value, "ndim", 0):
        host = value.get() if hasattr(type(value), "__cuda_array_interface__") else value
        return {"array": list(value.shape), "sha256": _digest(np.ascontiguousarray(host).data)}
    return value


def _digest(data: Any) -> str:
    return hashlib.sha256(data).hexdigest()


def _file_digest(path: Path) -> str:
    if path.is_dir() and not is_result(path):
        return _digest("".join(map(_file_digest, slice_files(path)[0])).encode())
    with (path / ".zmetadata" if path.is_dir() else path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _essence(value: Any, depth: int) -> Any:
    """A callable's code and the numbers it refers to, free of memory addresses."""
    if isinstance(value, int | float | str | np.generic):
        return value
    if getattr(value, "ndim", 0) and not isinstance(value, types.ModuleType):
        return _plain(value)
    parts: list[Any] = []
    if isinstance(value, types.CodeType):
        parts = [value.co_code.hex(), *value.co_names, *value.co_consts]
    elif isinstance(value, types.FunctionType):
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        closed = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [value.__code__, *named, *closed, *(value.__defaults__ or ())]
    elif isinstance(value, partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, list | tuple):
        parts = list(value)
    return [_essence(part, depth - 1) for part in parts] if depth else None
