"""The kernel sources, and the signatures read from them."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
_INCLUDE = re.compile(r'^#include "([\w.]+)"$', re.MULTILINE)
_KERNEL = re.compile(
    r"^struct (\w+) : (Pointwise|Stencil)<(\d*)(?:, (\d+))?> \{\n((?:  \w+ \w+;\n)*)",
    re.MULTILINE,
)

_STAGES = re.compile(r"^PNP_STAGES\((.*)\)$", re.MULTILINE)

C_TYPES = {"float64": "double", "float32": "float"}


@dataclass(frozen=True)
class Signature:
    name: str
    module: str
    has_neighbours: bool
    sums: int
    peaks: int
    members: dict[str, str]  # name to C++ type, in order


def _folder() -> Path:
    """Inside the package when installed, beside it in a checkout."""
    beside = _PACKAGE.parent / "kernels"
    return beside if (beside / "cell.cuh").exists() else _PACKAGE / "kernels"


def module_names() -> list[str]:
    return sorted(path.stem for path in _folder().glob("*.cu"))


@cache
def file_source(name: str) -> str:
    """One text with its headers in place, since compile caches look at the text alone."""
    text = (_folder() / name).read_text(encoding="utf-8")
    return _INCLUDE.sub(lambda match: file_source(match[1]), text)


def module_source(module: str) -> str:
    return file_source(f"{module}.cu")


def signatures_in(module: str, source: str) -> dict[str, Signature]:
    found = {}
    for name, base, sums, peaks, body in _KERNEL.findall(source):
        members = {member: kind for kind, member in re.findall(r"(\w+) (\w+);", body)}
        totals = int(sums or 0), int(peaks or 0)
        found[name] = Signature(name, module, base == "Stencil", *totals, members)
    return found


@cache
def signatures() -> dict[str, Signature]:
    modules = (signatures_in(module, module_source(module)) for module in module_names())
    return {name: signature for found in modules for name, signature in found.items()}


@cache
def stages(module: str) -> list[str]:
    """The kernels that a GPU can run in turn within one launch."""
    listed = _STAGES.search(module_source(module))
    return listed[1].split(", ") if listed else []
