"""The kernels that carry a step's traffic, and what each may cost on a GPU. Nothing is timed."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from gpu_pnp.backends.base import Box
from gpu_pnp.backends.cuda.cache_model import GPUS, Reach, traffic_ratio
from gpu_pnp.backends.cuda.compilation import Usage
from gpu_pnp.backends.cuda.shapes import plan_walk
from gpu_pnp.backends.selection import BackendChoice
from gpu_pnp.backends.sources import C_TYPES, signatures
from gpu_pnp.errors import PnpWarning
from gpu_pnp.simulation.transient import Transient
from gpu_pnp.tools.profiling import bytes_moved
from gpu_pnp.tools.recording import Binding, Recorder
from gpu_pnp.tools.workloads import workload_case

MOST_REGISTERS = 64
MOST_INSTRUCTIONS_A_BYTE = 4.0
MOST_TRAFFIC = 1.1
MODELLED_SIZES = (256, 512)
PRECONDITIONERS = ("spectral", "jacobi", "multigrid")
_HOT_SHARE = 0.9
_SAMPLED_SIZE = 24
_SAMPLED_STIFFNESS = 4  # times that size's own, so that it iterates as often as a large grid
_SAMPLED_KAPPA = 5e-3  # so that S is as smooth from cell to cell as on a large grid
_EVERY_NEIGHBOUR = frozenset((axis, side) for axis in range(3) for side in (-1, 1))
_ALSO_AT_NEIGHBOURS = {("smooth_from_zero", "inverse")}


@cache
def hot_kernels() -> dict[tuple[str, str], Binding]:
    """By name and C type: those that move nine tenths of what our kernels do in a step of
    charges3d, with any preconditioner and in either precision. Each has its largest launch.
    """
    found: dict[tuple[str, str], Binding] = {}
    stiff: dict[str, float] = {"species.*.diffusivity": _SAMPLED_STIFFNESS}
    samples = [(dtype, name, stiff) for dtype in C_TYPES for name in PRECONDITIONERS]
    for sample in [*samples, ("float64", "spectral", {"medium.kappa": _SAMPLED_KAPPA})]:
        bindings, traffic = _one_step(*sample), Counter[tuple[str, str]]()
        for each in bindings:
            size = bytes_moved(each.kernel, each.box, each.arguments)
            traffic[each.kernel, C_TYPES[each.real]] += each.launches * size
        left = _HOT_SHARE * traffic.total()
        for key, size in traffic.most_common():
            if left > 0:
                mine = (each for each in bindings if (each.kernel, C_TYPES[each.real]) == key)
                found[key] = max(mine, key=lambda each: each.box.size)
            left -= size
    return dict(sorted(found.items()))


def _one_step(dtype: str, preconditioner: str, scaling: Mapping[str, float]) -> list[Binding]:
    recorder = Recorder(as_gpu=True)
    changes = {"solver.dtype": dtype, "solver.preconditioner": preconditioner}
    case = workload_case("charges3d", _SAMPLED_SIZE).updated(changes).updated(scaling)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PnpWarning)
        sim = Transient(case, BackendChoice(recorder, {}))
        sim.step()
        for each in recorder.bindings:
            each.launches = 0
        sim.step()
    return [each for each in recorder.bindings if each.launches]


def _reaches(binding: Binding) -> list[Reach]:
    """Of each field that a stencil moves. It may read fewer neighbours than its types allow."""
    found: dict[int, Reach] = {}
    for name, kind in signatures()[binding.kernel].members.items():
        given = binding.arguments[name]
        is_everywhere = kind == "InWithGhosts" or (binding.kernel, name) in _ALSO_AT_NEIGHBOURS
        for axis, array in enumerate(given if isinstance(given, tuple | list) else [given]):
            if np.shape(array) == binding.box.stored:
                below = frozenset([(axis, -1)] if kind == "Faces" else [])
                found[id(array)] = _EVERY_NEIGHBOUR if is_everywhere else below
    return list(found.values())


@dataclass(frozen=True)
class Budget:
    """A hot kernel as compiled for one architecture."""

    usage: Usage
    bytes_a_cell: float
    instructions: float | None  # for a cell
    traffic: float  # modelled, over the least

    @property
    def kernel(self) -> str:
        return self.usage.entry.removeprefix("run_")

    def overruns(self) -> Iterator[str]:
        usage = self.usage
        name = f"{self.kernel} ({usage.real}, sm_{usage.architecture})"
        if usage.registers > MOST_REGISTERS:
            yield f"{name} takes {usage.registers} registers"
        if (ratio := (self.instructions or 0) / self.bytes_a_cell) > MOST_INSTRUCTIONS_A_BYTE:
            yield f"{name} takes {ratio:.2f} instructions a byte"
        if self.traffic > MOST_TRAFFIC:
            yield f"{name} moves {self.traffic:.2f} times the least"


def budgets(usages: Iterable[Usage]) -> list[Budget]:
    found = []
    for usage in usages:
        binding = hot_kernels().get((usage.entry.removeprefix("run_"), usage.real))
        if binding is None or usage.architecture not in GPUS:
            continue
        is_stencil = signatures()[binding.kernel].has_neighbours
        boxes = [Box((size,) * 3) for size in MODELLED_SIZES]
        walks, traffic = [plan_walk(box, is_stencil) for box in boxes], 1.0
        if is_stencil:
            word, gpu = np.dtype(binding.real).itemsize, GPUS[usage.architecture]
            traffic = max(
                traffic_ratio(walk, _reaches(binding), word, gpu, usage.registers) for walk in walks
            )
        size = round(bytes_moved(binding.kernel, binding.box, binding.arguments) / binding.box.size)
        count = usage.instructions and usage.instructions.for_a_cell(min(w.planes for w in walks))
        found.append(Budget(usage, size, count, traffic))
    return found
