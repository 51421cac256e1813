"""NVRTC options, and compilation without a device."""

import re
from dataclasses import dataclass

from gpu_pnp.backends.cuda.disassembly import Instructions, count_instructions
from gpu_pnp.backends.cuda.environment import import_cupy, install_command
from gpu_pnp.backends.sources import module_source
from gpu_pnp.errors import InputError

ARCHITECTURES = (70, 75, 80, 86, 89, 90, 100, 120)
_ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")
_REPORT = re.compile(
    r"Compiling entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores, "
    r"(\d+) bytes spill loads.*?Used (\d+) registers",
    re.DOTALL,
)


@dataclass(frozen=True)
class Usage:
    """What one compiled kernel takes of a GPU's registers and stack."""

    entry: str
    real: str
    architecture: int
    registers: int
    stack_bytes: int
    spill_bytes: int
    instructions: Instructions | None = None


def options(real: str, is_wide: bool = False, is_formula: bool = False) -> tuple[str, ...]:
    """A formula must round each product as NumPy does, so it gets no fused multiply-add."""
    offset = () if is_wide else ("-DPNP_OFFSET=int",)
    return ("--std=c++17", f"-DPNP_REAL={real}", *offset, *["--fmad=false"] * is_formula)


def supported_architectures() -> list[int]:
    import_cupy()
    from cupy_backends.cuda.libs import nvrtc

    try:
        supported = nvrtc.getSupportedArchs()
    except (RuntimeError, OSError) as error:
        raise InputError(f"NVRTC does not load ({error}). Run {install_command()}.") from None
    return [architecture for architecture in ARCHITECTURES if architecture in supported]


def compile_source(source: str, flags: tuple[str, ...], architecture: int) -> tuple[str, bytes]:
    """The compiler's report, and the machine code."""
    import_cupy()
    from cupy_backends.cuda.libs import nvrtc

    target = (f"-arch=sm_{architecture}", "--ptxas-options=-v")
    program = nvrtc.createProgram(source, "kernels.cu", (), ())
    try:
        nvrtc.compileProgram(program, (*flags, *_ADDED_BY_CUPY, *target))
        return nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
    except nvrtc.NVRTCError:
        log = nvrtc.getProgramLog(program)
        raise InputError(f"A kernel does not compile for sm_{architecture}:\n{log}") from None
    finally:
        nvrtc.destroyProgram(program)


def compile_module(module: str, real: str, architecture: int, counted: bool = False) -> list[Usage]:
    log, cubin = compile_source(module_source(module), options(real), architecture)
    counts = count_instructions(cubin) if counted else {}
    return [
        Usage(
            entry,
            real,
            architecture,
            int(used),
            int(stack),
            int(stores) + int(loads),
            counts.get(entry),
        )
        for entry, stack, stores, loads, used in _REPORT.findall(log)
    ]
