"""Builds kernel modules with the host C++ compiler, and caches them."""

import atexit
import ctypes
import hashlib
import logging
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import NamedTuple

import platformdirs

from gpu_pnp.backends.sources import file_source
from gpu_pnp.errors import InputError

_ALWAYS = ("-std=c++17", "-O3", "-fPIC", "-shared", "-fno-math-errno", "-fno-trapping-math")
# These compile in a third of the time. On a small grid the kernels are too short to gain from more.
_QUICK = ("-O1", "-ftree-vectorize", "--param=vect-epilogues-nomask=0")
_NATIVE = ("-march=native", "-fopenmp")
# Fastest first; the first set that builds and loads is used.
_FLAG_SETS = (
    (*_NATIVE, "-mprefer-vector-width=512", "-DPNP_VECTOR_MATH", "-lmvec"),
    _NATIVE,
    ("-fopenmp",),
    (),
)
_REMEDY = "Install a C++ compiler (apt install g++), or name one in CXX."


@cache
def cache_folder() -> Path:
    folder = Path(os.environ.get("GPU_PNP_CACHE") or platformdirs.user_cache_dir("gpu-pnp"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        # A read-only home only costs a build in every process.
        folder = Path(tempfile.mkdtemp(prefix="gpu-pnp-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


class Build(NamedTuple):
    module: str
    real: str
    is_quick: bool


class HostCompiler:
    def __init__(self, named: str) -> None:
        found = next(filter(shutil.which, ("g++", "c++", "clang++")), None)
        self._command = shlex.split(named) or ([found] if found else [])
        if not self._command or not shutil.which(self._command[0]):
            raise InputError(f"no C++ compiler was found. {_REMEDY}")
        # The macros name the compiler and the instruction set, so hosts can share one cache.
        macros = ("-x", "c++", "-E", "-dM", "-")
        self._identity = self._run(("-march=native", *macros), "").stdout
        self._identity = self._identity or self._run(macros, "").stdout
        self._loaded: dict[Build, ctypes.CDLL] = {}
        self._prepared: set[Build] = set()
        self._has_said = False  # that it is compiling
        # Idle OpenMP threads must not spin for long while the FFT's threads want the cores.
        os.environ.setdefault("GOMP_SPINCOUNT", "4000")
        for self.flags in _FLAG_SETS:
            try:
                self.load("diagnostics.cu", "double", quick=True)
            except InputError:
                if not self.flags:
                    raise
            else:
                break

    def _run(self, options: tuple[str, ...], text: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            [*self._command, *options],
            input=text,
            capture_output=True,
            text=True,
            errors="replace",
            start_new_session=True,  # Ctrl-C is for the run loop, which saves before it stops
        )

    def load(self, module: str, real: str, quick: bool = False) -> ctypes.CDLL:
        """`module` is a file in kernels/."""
        if (build := Build(module, real, quick)) not in self._loaded:
            path = self._build(build)
            try:
                self._loaded[build] = ctypes.CDLL(str(path))
            except OSError as error:
                raise InputError(f"cannot load {path}: {error}. Delete it and retry.") from None
        return self._loaded[build]

    def prepare(self, builds: Sequence[Build], threads: int) -> None:
        """Makes those that are not in the cache side by side, in the order given."""
        wanted = [each for each in builds if each not in self._prepared]
        if missing := [each for each in wanted if not self._target(each)[0].exists()]:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(self._build, missing))
        self._prepared.update(wanted)

    def _target(self, build: Build) -> tuple[Path, tuple[str, ...]]:
        """Returns its file in the cache, and the compiler's options."""
        options = (
            "-x",
            "c++",
            "-",
            *_ALWAYS,
            *_QUICK * build.is_quick,
            f"-DPNP_REAL={build.real}",
            *self.flags,
        )
        described = repr((file_source(build.module), options, self._identity))
        key = hashlib.sha256(described.encode()).hexdigest()[:24]
        return cache_folder() / f"{Path(build.module).stem}-{build.real}-{key}.so", options

    def _build(self, build: Build) -> Path:
        source, (target, options) = file_source(build.module), self._target(build)
        if not target.exists():
            if not self._has_said:
                self._has_said = True
                logging.getLogger("gpu_pnp").warning(
                    "Compiling kernels for this processor. They are kept in %s.", target.parent
                )
            with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
                built = Path(scratch) / target.name
                outcome = self._run((*options, "-o", str(built)), source)
                if outcome.returncode != 0 or not built.exists():
                    detail = outcome.stderr.strip()[:400] or f"exit {outcome.returncode}"
                    raise InputError(f"{self._command[0]} failed ({detail}). {_REMEDY}")
                built.replace(target)
        return target


@cache
def _compiler_for(named: str, search_path: str) -> HostCompiler:
    return HostCompiler(named)


def host_compiler() -> HostCompiler:
    return _compiler_for(os.environ.get("CXX", ""), os.environ.get("PATH", ""))
