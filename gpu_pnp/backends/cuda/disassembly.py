"""Counts the machine instructions of compiled kernels, with NVIDIA's nvdisasm."""

import re
import shutil
import subprocess
import tempfile
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from gpu_pnp.errors import InputError

_SECTION = re.compile(r"^\.text\.(\w+):$", re.MULTILINE)
_LINE = re.compile(
    r"^(?:(\.L_\w+):|\s*/\*[0-9a-f]+\*/\s+(?:@!?U?P\w+ )?\s*(\w+)(.*);)", re.MULTILINE
)
_TARGET = re.compile(r"`\((\.L_\w+)\)")


class Instructions(NamedTuple):
    """Both sides of a branch count. Rare slow paths, as of a division, and idle slots do not."""

    each_plane: int  # in the walk through the planes
    once: int  # before and after it

    def for_a_cell(self, planes: int) -> float:
        return self.each_plane + self.once / planes


@cache
def disassembler() -> str | None:
    for package in metadata.distributions(name="nvidia-cuda-nvdisasm"):
        for file in package.files or ():
            if file.stem == "nvdisasm":
                return str(file.locate())
    return shutil.which("nvdisasm")


def count_in(listing: str) -> Instructions:
    """Of one kernel."""
    labels, loops = {}, []
    operations: list[str] = []
    for label, operation, operands in _LINE.findall(listing):
        if label:
            labels[label] = len(operations)
            continue
        operations += [operation] * (operation != "NOP")
        if operation == "BRA" and (target := _TARGET.search(operands)) and target[1] in labels:
            loops.append((labels[target[1]], len(operations)))
    total = len(operations) - operations[::-1].index("EXIT")  # subroutines follow the last exit
    lengths = [
        stop - first for first, stop in loops if stop <= total and "LDG" in operations[first:stop]
    ]
    return Instructions(max(lengths), total - max(lengths)) if lengths else Instructions(total, 0)


def count_instructions(cubin: bytes) -> dict[str, Instructions]:
    """By entry point. Empty without nvdisasm."""
    if (program := disassembler()) is None:
        return {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "kernels.cubin"
        path.write_bytes(cubin + b"\0")  # CuPy takes the last byte for the end of a text
        done = subprocess.run([program, "-c", "-ndf", path], capture_output=True, text=True)
    if done.returncode:
        raise InputError(f"{program} failed: {done.stderr.strip()[:300]} Upgrade it.")
    _, *parts = _SECTION.split(done.stdout)
    return {name: count_in(text) for name, text in zip(parts[::2], parts[1::2], strict=True)}
