"""NVRTC options, and compilation without a device."""

import re
from dataclasses import dataclass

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


def options(real: str) -> tuple[str, ...]:
    return ("--std=c++17", f"-DPNP_REAL={real}")


def supported_architectures() -> list[int]:
    import_cupy()
    from cupy_backends.cuda.libs import nvrtc

    try:
        supported = nvrtc.getSupportedArchs()
    except (RuntimeError, OSError) as error:
        raise InputError(f"NVRTC does not load ({error}). Run {install_command()}.") from None
    return [architecture for architecture in ARCHITECTURES if architecture in supported]


def compile_module(module: str, real: str, architecture: int) -> list[Usage]:
    import_cupy()
    from cupy_backends.cuda.libs import nvrtc

    target = (f"-arch=sm_{architecture}", "--ptxas-options=-v")
    program = nvrtc.createProgram(module_source(module), f"{module}.cu", (), ())
    try:
        nvrtc.compileProgram(program, (*options(real), *_ADDED_BY_CUPY, *target))
    except nvrtc.NVRTCError:
        log = nvrtc.getProgramLog(program)
        raise InputError(f"{module}.cu does not compile for sm_{architecture}:\n{log}") from None
    else:
        log = nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)
    return [
        Usage(entry, real, architecture, int(registers), int(stack), int(stores) + int(loads))
        for entry, stack, stores, loads, registers in _REPORT.findall(log)
    ]
