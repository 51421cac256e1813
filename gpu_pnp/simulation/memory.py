"""How much memory a run needs, known before anything is allocated."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from gpu_pnp.backends.base import Backend
from gpu_pnp.case.model import VARIABLE_ORDER, Model
from gpu_pnp.equations.surface_chemistry import SurfaceChemistry
from gpu_pnp.errors import InputError, format_bytes
from gpu_pnp.grid.coarsening import coarse_share
from gpu_pnp.grid.mesh import Mesh
from gpu_pnp.linear.gmres import basis_size
from gpu_pnp.stepping.multistep import highest_order

_LEVEL_FIELDS = 9  # of a coarse multigrid level
_CUT_CELL_FIELDS = 2
_WALL_ARRAYS, _OPENING_ARRAYS = 12, 9  # each with a value for every face of a wall
_CONTACT_WORDS = 30  # for a node's place, area and resistances, on the host
_SMALL_ARRAYS_ON_A_GPU = 2**17  # bytes; its pool gives each at least 512


class OutOfMemory(InputError):
    """The grid does not fit."""


def _coupled_species(model: Model, moves_potential: bool) -> int:
    acting = {n for n, ion in enumerate(model.ions) if ion.valence * moves_potential or ion.volume}
    return len(acting.union(model.exchanging))


def _reaction_fields(model: Model, mesh: Mesh) -> float:
    """The rates and their slopes, and the coupled multigrid."""
    count, coarse = len(model.exchanging), coarse_share(mesh)
    rates = sum(len(law.changes) + 2 for law in model.reactions if not law.places)
    return rates + count * (6 + len(mesh.cells)) + (2 * count**2 + 3 * count) * (1 + coarse)


def _newton_fields(model: Model, mesh: Mesh, scheme: str, hierarchy: float) -> float:
    """The Jacobian, its preconditioner and GMRES."""
    moves_potential, axes = scheme != "semi-implicit", len(mesh.cells)
    coupled = _coupled_species(model, moves_potential)
    unknowns = coupled + moves_potential + model.crowded
    block = 1 + hierarchy
    is_weighed = not mesh.is_uniform or model.has_cut_cells
    single = 4 / np.dtype(model.settings.dtype).itemsize
    fields = coupled * ((1 + 2 * single) * axes + block + is_weighed + model.crowded)
    fields += 2 * unknowns + 2
    if coupled and not model.exchanging:  # the first one borrows the transport operator
        fields -= axes + 1 + hierarchy * _may_take_multigrid(model, mesh)
    fields += moves_potential * (block + 1 + axes) + 3 * model.crowded
    fields += (block + 1 + axes) * (moves_potential + model.crowded * (scheme != "steady"))
    fields += _reaction_fields(model, mesh)
    fields += bool(model.layer_ions) * (1 + coupled * axes * single)  # for neutral faces
    # Each given current has a response and its spread, and a step is set aside to refine them.
    fields += moves_potential * (
        (unknowns + 1) * len(model.currents) + unknowns * bool(model.currents)
    )
    vectors = basis_size(math.prod(mesh.cells)) + 1
    return fields + vectors * unknowns * single


def _node_bytes(model: Model, mesh: Mesh, states: int) -> float:
    """A body's area is not known yet. It is taken to be that of the whole box."""
    cells, found = math.prod(mesh.cells), 0.0
    for place in model.active_places:
        layout = SurfaceChemistry(model, place).layout
        if place < len(model.walls):
            nodes = cells / mesh.cells[model.walls[place].axis]
        else:
            nodes = min(sum(2 * cells / count for count in mesh.cells if count > 1), cells / 2)
        words = layout.words + _CONTACT_WORDS + (states + 1) * (layout.unknowns + layout.outputs)
        found += 8 * words * nodes
    return found


def response_bytes(model: Model, ranks: int) -> int:
    """What complex unknowns add to a steady solve."""
    mesh, size = Mesh.of(model), np.dtype(model.settings.dtype).itemsize
    cells, unknowns = math.prod(mesh.cells), _coupled_species(model, True) + 1 + model.crowded
    return unknowns * (4 * size + 4 * (basis_size(cells) + 1)) * cells // ranks


def _transform_fields(model: Model, mesh: Mesh, backend: Backend, ranks: int) -> float:
    """On a GPU. cuFFT's work area is taken to be as large as the spectrum."""
    if not backend.lanes:
        return 0.0
    long, cells = [count for count in mesh.cells if count > 1], math.prod(mesh.cells)
    joints = min(1.5, 6 * backend.lanes / cells + 0.1)  # of lines that are cut into segments
    if len(long) <= 1:
        return 2 + 4 * joints
    if not mesh.is_uniform:
        return 0.0
    spectrum = max(2 * (count // 2 + 1) / count for count in long[1:])
    is_split = ranks > 1 or cells > backend.most_fft_values
    spectra = 2.0 + 3 * is_split + 2 * (not (is_split or mesh.periodic[-1]))  # reordered copies
    spectra += (1.5 + joints) * (not mesh.periodic[0])
    has_no_spare = model.settings.dtype == "float32" and not all(mesh.periodic)
    return spectrum * (spectra + len(model.ions) * has_no_spare)


def _may_take_multigrid(model: Model, mesh: Mesh) -> bool:
    if model.has_solids or not mesh.is_uniform or model.settings.preconditioner == "multigrid":
        return True
    varies = any(ion.diffusivity.constant is None for ion in model.ions)
    is_driven = any(wall.potential and wall.potential.constant != 0 for wall in model.walls)
    return model.settings.preconditioner == "auto" and (varies or is_driven)


def bytes_needed(model: Model, backend: Backend, ranks: int = 1, steady: bool = False) -> int:
    """Per rank. An upper estimate, from the fields that the solver may come to hold."""
    mesh, schedule = Mesh.of(model), model.schedule
    cells, axes = math.prod(mesh.cells), len(mesh.cells)
    scheme = "steady" if steady or schedule is None else schedule.scheme
    state = len(model.ions) + 1 + model.crowded
    states = {"steady": 4, "second-order": 4, VARIABLE_ORDER: 3 + highest_order(cells)}.get(
        scheme, 2
    )
    if not steady and schedule is not None and schedule.starts_steady:
        rest = replace(model, schedule=replace(schedule, starts_steady=False))
        held = 2 * state * cells * np.dtype(model.settings.dtype).itemsize // ranks
        return max(
            bytes_needed(rest, backend, ranks), held + bytes_needed(rest, backend, ranks, True)
        )
    if schedule is not None and schedule.dt is None:
        states = max(states, 3)
    varying = [model.kappa, model.fixed_charge]
    varying += [part for ion in model.ions for part in (ion.diffusivity, ion.source, ion.excess)]
    narrow = np.dtype(model.settings.dtype).itemsize == 4

    multigrid = 2.2 + _LEVEL_FIELDS * coarse_share(mesh)  # with an inverse diagonal and a spare

    # The operator and CG's three vectors, of which a semi-implicit step finds one in a state.
    fields: float = (
        states * state + 1 + axes + 3 - (scheme == "semi-implicit" and not model.crowded)
    )
    fields += sum(part.constant is None for part in varying) + len(model.currents)
    fields += 2 * (not all(model.is_closed(n) for n in range(len(model.ions))))
    fields += _transform_fields(model, mesh, backend, ranks)
    fields += multigrid * _may_take_multigrid(model, mesh)
    fields += sum(
        (_WALL_ARRAYS + _OPENING_ARRAYS * len(wall.reservoirs | wall.fluxes))
        / mesh.cells[wall.axis]
        for wall in model.walls
    )
    if model.has_solids:
        fields += 1 + 2 * bool(model.conductors) + (4 if narrow else 2)
    if not mesh.is_uniform or model.has_cut_cells:
        # The fluid's volume and apertures, exp(-S) and a right side; on the host, the cut cells.
        fields += 3 + axes + 3 * (not mesh.is_uniform) + _CUT_CELL_FIELDS * model.has_cut_cells
    fields += any(
        body.fixed_charge.constant != 0 or body.surface_charge.constant != 0
        for body in model.dielectrics
    )
    own_kappa = model.kappa.constant is None or any(body.kappa for body in model.dielectrics)
    if own_kappa or model.conductors or not mesh.is_uniform:
        fields += 2 + axes + multigrid
    if scheme != "semi-implicit" or model.crowded:
        fields += _newton_fields(model, mesh, scheme, multigrid - 1)
    planes = -(-mesh.cells[0] // ranks) + 2 * (ranks > 1)
    size = fields * planes * (cells // mesh.cells[0]) * (4 if narrow else 8)
    size += _node_bytes(model, mesh, states) / ranks
    return int(size) + _SMALL_ARRAYS_ON_A_GPU * (backend.lanes > 0)


def shortage(needed: int, free: int, backend: Backend) -> str:
    return (
        f"This run needs about {format_bytes(needed)} of memory, and {format_bytes(free)} is free "
        f'on {backend.device}. Use fewer cells, solver.dtype = "float32", or more MPI ranks.'
    )


@contextmanager
def explaining_memory(needed: int, free: int, backend: Backend) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise OutOfMemory(f"Out of memory ({error}). {shortage(needed, free, backend)}") from None
