"""Whether the grid resolves the double layers: foreseen from the walls, and seen in a state."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import Model
from gpu_pnp.equations.boundaries import Terminal
from gpu_pnp.equations.diagnostics import Diagnostics
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.grid.cut_cells import FLUID
from gpu_pnp.grid.materials import Surface
from gpu_pnp.grid.suggestion import grid_lines, steepest_faces

# Each limit is a mean of (cell width / length)^2 at which a layer's charge is about 10% wrong.
_MOST_IN_BULK, _MOST_AT_WALL, _MOST_WHEN_SOLVED = 1.0, 2.0, 0.5
_MOST_COUNTED = 4.0  # of that ratio in one cell, so that a few wide cells do not decide
_CUT_CELL_DEPTH = 0.75  # the fluid in a cut cell is shallower than the cell
_CELLS_ADVISED = 3  # in the shortest Debye length
_LEAST_BEND = 0.05  # as a share of the potential's range, up to 1 kT/e
_NEUTRAL = 1e-9  # of the charges without their signs
_TIMES_SAMPLED = 33
_ABSURD_PILE_UP = 1e5


class Layer(NamedTuple):
    """What a flat double layer in equilibrium would be, on each piece of a surface."""

    name: str
    surface: Surface
    charge: HostArray
    length: HostArray  # the shortest Debye length within it
    capacitance: float = 0.0  # of a terminal's, for small signals


class _FlatLayer:
    """The first integral of the Poisson-Boltzmann equation, for kappa = 1 and with ion sizes."""

    def __init__(self, problem: Problem, bulk: HostArray) -> None:
        valences, volumes = problem.valences, np.array([each.volume for each in problem.species])
        self.drop = np.linspace(-40, 40, 1601) / max(abs(valences).max(), 1)
        factors = np.exp(-np.outer(self.drop, valences))
        density = factors @ (valences * bulk) / (1 + (factors - 1) @ (volumes * bulk))
        density -= density[800]
        slope = np.maximum(-np.gradient(density, self.drop), 0)
        steps = -(density[1:] + density[:-1]) / 2 * np.diff(self.drop)
        work = np.concatenate([-np.cumsum(steps[799::-1])[::-1], [0], np.cumsum(steps[800:])])
        self.charge = np.sign(self.drop) * np.sqrt(2 * np.maximum(work, 0))
        outwards = np.maximum.accumulate(slope[800::-1])[:0:-1], np.maximum.accumulate(slope[800:])
        self.screening = np.concatenate(outwards)

    def at(self, given: HostArray, table: HostArray, kappa: float) -> tuple[HostArray, HostArray]:
        """The charge and the shortest Debye length, where `table` has the given values."""
        charge = math.sqrt(kappa) * np.interp(given, table, self.charge)
        with np.errstate(over="ignore", divide="ignore"):  # a trace of ions has no end to it
            return charge, np.sqrt(kappa / np.interp(given, table, self.screening))


def _largest_drops(problem: Problem, terminals: list[Terminal], end: float) -> list[float]:
    """From each terminal to the reservoirs' potentials, at its largest. Without any, 0."""
    poisson, drops = problem.electrostatics, [0.0] * len(terminals)
    baths = [each for each in poisson.walls if each.wall.reservoirs and each.wall.potential]
    times = np.linspace(0, end, _TIMES_SAMPLED) if problem.model.timed_keys and end else [0.0]
    for time in times if baths and terminals else ():
        with suppress(CaseError):  # the run itself reports that, when it gets there
            found = problem.domain.measure_all(
                [each.applied_extent(Conditions(float(time))) for each in (*baths, *terminals)]
            )
            most, least = np.array(found)[:, 3], -np.array(found)[:, 4]
            above, below = most - most[: len(baths)].max(), least - least[: len(baths)].min()
            for n, (up, down) in enumerate(
                zip(above[len(baths) :], below[len(baths) :], strict=True)
            ):
                drops[n] = max(drops[n], max(up, 0.0), min(down, 0.0), key=abs)
    return drops


def foreseen_layers(problem: Problem, bulk: HostArray, end: float) -> Iterator[Layer]:
    """On each wall, electrode and solid that has a potential or a charge and blocks the ions."""
    poisson, geometry = problem.electrostatics, problem.geometry
    if not (problem.valences * bulk).any():
        return
    flat, screening = _FlatLayer(problem, bulk), float(problem.valences**2 @ bulk)

    def layer(name: str, surface: Surface, given: HostArray | float, stern: float | None) -> Layer:
        """`given` is a drop in potential, or without a Stern length, a charge."""
        wet = geometry.measures.is_own(surface.cells) & (surface.area > 0)
        wet &= geometry.values_at(geometry.fluid, surface.cells) > 0
        kappas = poisson.permittivity.at(surface.cells[wet])
        kappa = float(kappas.mean()) if kappas.size else 1.0
        table = math.sqrt(kappa) * flat.charge
        table = table if stern is None else flat.drop + stern * table / kappa
        return Layer(
            name,
            surface.where(wet),
            *flat.at(np.broadcast_to(given, wet.shape)[wet], table, kappa),
            0.0 if stern is None else kappa / (math.sqrt(kappa / screening) + stern),
        )

    blocking = [t for t in poisson.walls if not (t.wall.reservoirs or t.layer.is_thin)]
    held = [each for each in blocking if each.is_held]
    electrodes = [each for each in poisson.electrodes if not each.layer.is_thin]
    drops = iter(_largest_drops(problem, [*held, *electrodes], end))
    for wall in held:
        yield layer(wall.wall.name, wall.faces.wetted, next(drops), wall.layer.stern_length)
    for each in electrodes:
        yield layer(each.conductor.name, each.faces.pieces, next(drops), each.layer.stern_length)
    for wall in blocking:
        if wall.wall.surface_charge.constant != 0:
            area = np.where(wall.faces.area > 0, wall.faces.area, 1)
            density = (
                problem.domain.backend.download(wall.values(Conditions(0.0)).surface).ravel() / area
            )
            yield layer(wall.wall.name, wall.faces.wetted, density, None)
    for charged in poisson.fixed_charge.surfaces:
        yield layer(
            charged.density.key.split(".", 1)[1].rpartition(".")[0],
            charged.pieces,
            charged.densities(0.0),
            None,
        )


class Verdict(NamedTuple):
    width: float  # of the cells across the worst-resolved layer, or 0 if there is none
    warning: str | None


def judge_layers(
    problem: Problem, layers: list[Layer], debye: float, shrink: float = 1.0
) -> Verdict:
    """`debye` is the bulk's. The cells to judge are `shrink` times as wide as the problem's."""
    measures, ranks, show = (
        problem.geometry.measures,
        problem.domain.communicator,
        problem.model.show,
    )
    widest, failing = 0.0, []
    for layer in layers:
        surface = layer.surface
        widths = shrink * measures.widths_along(surface.cells, surface.normal)
        is_cut = np.isin(surface.cells, problem.geometry.materials.cut.passages.cells)
        widths *= np.where(is_cut, _CUT_CELL_DEPTH, 1)
        weights = surface.area * (abs(layer.charge) + 1e-100)
        mine = [
            weights.sum(),
            weights @ widths**2,
            weights @ (widths / layer.length) ** 2,
            weights @ layer.length**-2,
        ]
        total, *sums = np.sum(ranks.gather(mine), axis=0)
        if total > 0:
            width, ratio, length = (
                math.sqrt(sums[0] / total),
                sums[1] / total,
                (sums[2] / total) ** -0.5,
            )
            widest = max(widest, width)
            if ratio > _MOST_AT_WALL or (width / debye) ** 2 > _MOST_IN_BULK + 1e-8:
                failing.append((min(length, debye), width, layer))
    if not failing:
        return Verdict(widest, None)
    length, width, worst = min(failing, key=lambda each: each[0])
    surface = Surface.joined(layer.surface for _, _, layer in failing)
    text = (
        f"The Debye length at {worst.name}, {show(length, 'length')}, spans only "
        f"{length / width:.2g} cells, so the double layer there is unresolved, and its charge or "
        "potential will be wrong. "
    )
    if (debye / length) ** 2 > _ABSURD_PILE_UP:
        text += "Point ions pile up there without limit; consider a volume or a stern_length. "
    if worst.capacitance:
        near_zero = show(worst.capacitance, "capacitance")
        text += (
            "To leave it off the grid, set thin_layer, or give it a capacitance "
            f"({near_zero} for small signals). "
        )
    return Verdict(
        widest, text + grid_lines(problem.model, measures, ranks, surface, length / _CELLS_ADVISED)
    )


def may_have_layers(model: Model) -> bool:
    """Without any cause for a double layer, space charge is only that of currents and diffusion."""
    charged = {n: ion for n, ion in enumerate(model.ions) if ion.valence}
    fields = [model.fixed_charge, *(each.surface_charge for each in model.walls)]
    fields += [each for ion in charged.values() for each in (ion.excess, ion.source)]
    if model.has_solids or model.surface_species or any(each.constant != 0 for each in fields):
        return True
    if not all(ion.diffusivity.constant for ion in charged.values()):
        return True
    held = [w for w in model.walls if w.reservoirs or (w.potential and not w.layer.is_thin)]
    for levels in [{n: ion.initial for n, ion in charged.items()}, *(w.reservoirs for w in held)]:
        if any(n not in levels or levels[n].constant is None for n in charged):
            return True
        charges = [ion.valence * (levels[n].constant or 0.0) for n, ion in charged.items()]
        if abs(math.fsum(charges)) > _NEUTRAL * math.fsum(map(abs, charges)):
            return True
    return any(wall.reservoirs and not wall.potential for wall in model.walls)


def judge_state(
    problem: Problem, state: State, found: Diagnostics, time: float, error: float = 0.0
) -> str | None:
    """A warning if much of the space charge lies in cells wider than their own Debye length.

    `error` is that of the solve, in kT. It can leave a cell that far from neutral.
    """
    domain, geometry, poisson = problem.domain, problem.geometry, problem.electrostatics
    squares, widest = (
        problem.valences**2,
        max(
            line.widest
            for line in problem.mesh.lines
            if line.cells > 1 or problem.domain.total_cells == 1
        ),
    )
    if not may_have_layers(problem.model):
        return None
    if widest**2 * (squares @ found.most) <= _MOST_WHEN_SOLVED * poisson.least_kappa:
        return None
    potential = domain.statistics(state.potential)
    with domain.work.borrow(3) as (charge, screening, ratio):
        terms = zip(problem.valences.tolist(), state.densities, strict=True)
        domain.combine(charge, *terms, (1.0, poisson.fixed_charge.in_fluid(time, ratio)))
        problem.weighted_sum(state, squares.tolist(), screening)
        provided = 0.0  # the charge of the thin layers at 1 kT/e, which needs no cells
        for surface in (each for each in problem.surfaces if each.is_thin):
            charge.reshape(-1)[surface.nodes.cells] = 0.0
            provided += surface.capacitance
        total, weighted = domain.measure(
            "layer_resolution",
            charge=charge,
            screening=screening,
            kappa=poisson.kappa,
            fluid=geometry.fluid,
            inverse_volume=geometry.measures.inverse_volumes,
            **geometry.measures.width_arguments,
            least_bend=_LEAST_BEND * min(max(potential.most - potential.least, 1e-6), 1.0),
            least_imbalance=max(1000 * domain.epsilon, error),
            most=_MOST_COUNTED,
            out=ratio,
        )
        if not weighted > _MOST_WHEN_SOLVED * (total + provided):
            return None
        charges, ratios, screenings = (
            domain.backend.download(f).reshape(-1).copy() for f in (charge, ratio, screening)
        )
    return _describe(problem, charges, ratios, screenings)


def _describe(problem: Problem, charge: HostArray, ratio: HostArray, screening: HostArray) -> str:
    geometry, ranks, measures = (
        problem.geometry,
        problem.domain.communicator,
        problem.geometry.measures,
    )
    cells = np.flatnonzero(ratio > _MOST_WHEN_SOLVED)
    cells = cells[measures.is_own(cells)]
    lengths = np.sqrt(problem.electrostatics.permittivity.at(cells) / screening[cells])
    widths = lengths * np.sqrt(ratio[cells])
    # The layer is thinner than its cell shows. Its charge bounds it by the Gouy-Chapman length.
    lengths = np.minimum(lengths, lengths**2 * screening[cells] / (abs(charge[cells]) * widths))
    weights = abs(charge[cells]) * geometry.values_at(geometry.fluid, cells)
    total, inverse, width = np.sum(
        ranks.gather([weights.sum(), weights @ (1 / lengths), weights @ widths]), axis=0
    )
    length = total / inverse
    surface = steepest_faces(measures, charge, geometry.materials.shares([FLUID]) > 0, cells)
    show = partial(problem.model.show, kind="length")
    text = (
        f"The Debye length in the solved state falls to {show(length)}, and spans only "
        f"{length * total / width:.2g} cells, so double layers are unresolved and their charge "
        "will be wrong. "
    )
    if not sum(ranks.gather(surface.cells.size)):
        return f"{text}Use cells no wider than {show(length / 2)} where there is charge."
    return text + grid_lines(problem.model, measures, ranks, surface, length / _CELLS_ADVISED)
