"""The kernel sources, and the signatures read from them."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
_INCLUDE = re.compile(r'^#include "([\w.]+)"$', re.MULTILINE)
_KERNEL = re.compile(
    r"^struct (\w+) : (?:Pointwise|Stencil)<(\d*)(?:, (\d+))?> \{\n((?:  \w+ \w+;\n)*)",
    re.MULTILINE,
)

C_TYPES = {"float64": "double", "float32": "float"}


@dataclass(frozen=True)
class Signature:
    name: str
    module: str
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
def module_source(module: str) -> str:
    """One text with its headers in place, since compile caches look at the text alone."""

    def expand(name: str) -> str:
        text = (_folder() / name).read_text(encoding="utf-8")
        return _INCLUDE.sub(lambda match: expand(match[1]), text)

    return expand(f"{module}.cu")


@cache
def signatures() -> dict[str, Signature]:
    found = {}
    for module in module_names():
        for name, sums, peaks, body in _KERNEL.findall(module_source(module)):
            members = {member: kind for kind, member in re.findall(r"(\w+) (\w+);", body)}
            found[name] = Signature(name, module, int(sums or 0), int(peaks or 0), members)
    return found
