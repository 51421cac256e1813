"""The emulated device: it builds and runs kernels, and counts what a real one would pay for."""

import ctypes
import hashlib
import math
import re
import subprocess
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
from filelock import FileLock

from gpu_pnp.backends.host_compiler import cache_folder

HEADER = Path(__file__).with_name("cuda_on_cpu.h")
FAULTS = {1: "arguments do not fit", 2: "a warp diverged at a shuffle", 3: "a divergent barrier"}


class EmulationError(AssertionError):
    """Something that would fail, or silently go wrong, on a real GPU."""


class Device:
    def __init__(self, reverse=False, sanitize=False, memory=2**34):
        self.reverse, self.sanitize, self.memory = reverse, sanitize, memory
        self.counts = Counter()
        self.transfers = []  # sizes in elements, both ways
        self.pending = False  # whether work was queued since the last synchronisation
        self.capture = None
        self.only_blocks = None
        self.edit_source = lambda source: source
        self.selected = 0
        self.allocator = None
        self.plan_sizes = []
        self.capability = "80"

    def reset(self):
        self.counts.clear()
        self.transfers.clear()

    def note(self, what):
        if self.capture is not None:
            raise EmulationError(f"{what} during graph capture")
        self.counts[what] += 1
        if what in ("launch", "synchronisation"):
            self.pending = what == "launch"

    def run(self, function, grid, block, arguments):
        """`arguments` are bytes, as the driver would copy them."""
        if not (1 <= grid[0] < 2**31 and min(grid) >= 1 and max(grid[1:]) <= 65535):
            raise EmulationError(f"invalid grid {grid}")
        if math.prod(block) > 1024 or math.prod(block) % 32:
            raise EmulationError(f"invalid block {block}")
        blocks = self.only_blocks(grid) if self.only_blocks else (0, math.prod(grid))
        shape = np.array([*grid, *block, self.reverse, *blocks], np.int64).tobytes()
        pointers = (ctypes.c_char_p * len(arguments))(*arguments)
        sizes = (ctypes.c_longlong * len(arguments))(*map(len, arguments))

        def execute():
            self.counts["kernel"] += 1
            if status := function(shape, pointers, sizes, len(arguments)):
                raise EmulationError(f"{function.__name__}: {FAULTS[status]}")

        self.enqueue(execute)

    def enqueue(self, execute):
        if self.capture is not None:
            self.capture.append(execute)
        else:
            self.note("launch")
            execute()


@cache
def build(source, options, sanitize):
    entries = [f"run_{name}" for name in re.findall(r"^PNP_ENTRY\((\w+)\)", source, re.MULTILINE)]
    entries += ["run_stages"] * ("\nPNP_STAGES(" in source)
    text = source + "".join(f"\nEMULATE({entry})" for entry in (*entries, "finish_totals"))
    flags = [option for option in options if option.startswith("-D")]
    flags += [
        "-std=c++17",
        "-O0" if sanitize else "-O1",
        "-shared",
        "-fPIC",
        "-fno-gnu-unique",
        "-include",
        str(HEADER),
    ]
    flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"] * sanitize
    key = hashlib.sha256(repr((text, options, sanitize, HEADER.read_text())).encode()).hexdigest()[
        :24
    ]
    library = cache_folder() / f"emulated-{key}.so"
    with FileLock(library.with_suffix(".lock")):
        if not library.exists():
            partial = library.with_suffix(".partial")
            command = ["g++", "-x", "c++", "-", *flags, "-o", str(partial)]
            subprocess.run(command, input=text, text=True, check=True)
            partial.replace(library)
    return ctypes.CDLL(str(library))
