"""`effective`: what a porous medium amounts to, as its linear response about equilibrium."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.definition import Case, build_model
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import Model
from gpu_pnp.errors import InputError
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.mesh import Mesh
from gpu_pnp.parallel.world import world
from gpu_pnp.simulation.memory import bytes_needed, explaining_memory
from gpu_pnp.simulation.solution import warn
from gpu_pnp.simulation.stationary import SteadyState
from gpu_pnp.solvers.conduction import Conduction
from gpu_pnp.store.layout import described
from gpu_pnp.store.zarr_store import Variable
from gpu_pnp.studies.job import Destination, Job, Study, solve
from gpu_pnp.studies.summary import Rows, Summary, amount

if TYPE_CHECKING:
    import xarray as xr


def _axes(mesh: Mesh, wanted: str | Sequence[str] | None) -> list[int]:
    usable = [
        name for name, count in zip(mesh.axes, mesh.cells, strict=True) if count > 1 and name != "r"
    ]
    given = [wanted] if isinstance(wanted, str) else wanted or usable
    names = [name.strip().lower() for each in given for name in str(each).split(",")]
    if not names or not set(names) <= set(usable):
        offered = f"Choose among {', '.join(usable)}." if usable else "The grid has none."
        raise InputError(f"The axis must be a straight one with several cells. {offered}")
    return sorted({mesh.axes.index(name) for name in names})


def _without_bias(case: Case, model: Model) -> Case:
    """All reservoirs at one potential, which is 0 unless they already share another."""
    fed = [each for wall in model.walls for each in wall.fluxes.values()]
    if fed := [each for each in (*fed, *(ion.source for ion in model.ions)) if each.constant != 0]:
        raise CaseError(
            [(fed[0].key, "keeps the case from equilibrium; remove it for `effective`.")]
        )
    walls = [wall for wall in model.walls if wall.reservoirs and wall.potential is not None]
    levels = {wall.potential.constant for wall in walls if wall.potential}
    if len(levels) <= 1 and None not in levels and not any(wall.current for wall in walls):
        return case
    names = " and ".join(wall.name for wall in walls)
    warn([f"The bias is ignored: `effective` holds the reservoirs of {names} at 0."])
    keys = {"potential": 0, "current": None}
    return case.updated(
        {f"boundary.{w.name}.{key}": value for w in walls for key, value in keys.items()}
    )


def _stays_uniform(model: Model) -> bool:
    """Whether the initial salt is the equilibrium, with no double layer anywhere."""
    ions, walls = model.ions, model.walls
    charges = [model.fixed_charge, *(wall.surface_charge for wall in walls)]
    charges += [
        each for body in model.dielectrics for each in (body.fixed_charge, body.surface_charge)
    ]
    potentials = [
        *(wall.potential for wall in walls),
        *(each.potential for each in model.conductors),
    ]
    levels = {each.constant for each in potentials if each}
    fields = [each.constant for ion in ions for each in (ion.initial, ion.diffusivity, ion.excess)]
    if model.surface_species or any(each.layer.zero_charge_potential for each in model.places):
        return False
    if any(each.constant != 0 for each in charges) or None in (*levels, *fields) or len(levels) > 1:
        return False
    baths = (
        each.constant == ions[n].initial.constant for w in walls for n, each in w.reservoirs.items()
    )
    held = [ion.valence * (ion.initial.constant or 0.0) for ion in ions]
    is_neutral = abs(math.fsum(held)) <= 1e-12 * math.fsum(map(abs, held))
    return all(baths) and is_neutral and not model.currents and not (model.crowded and levels)


class Effective(Study):
    """It has no progress worth keeping, so resuming one solves it again."""

    kind = "effective"

    def __init__(self, case: Case, axis: str | Sequence[str] | None) -> None:
        super().__init__(case)
        self._model = build_model(case)
        if self._model.reactions:
            problem = "`effective` cannot take reactions; leave them out with --set reaction=[]."
            raise CaseError([("reaction", problem)])
        self._mesh = Mesh.of(self._model)
        self._axes = _axes(self._mesh, axis)
        self._valences = np.array([ion.valence for ion in self._model.ions])

    def _equilibrium(self, job: Job, case: Case) -> SteadyState:
        solution = SteadyState(case, job.choice)
        warn(solution.warnings)
        solution.solve(
            observer=lambda error: job.report(None, f"equilibrium, error {error:.1e} kT")
        )
        warn(solution.resolution_warnings())
        problem = solution.problem
        gross = solution.solver.flows.gross.sum(axis=1)
        net = abs(solution.report.inflow).sum(axis=1)
        if (flows := net > problem.tolerances.equilibrium * gross).any():
            name = problem.species[int(flows.argmax())].name
            fault = "flows between the reservoirs, so there is no equilibrium. Make them alike."
            raise CaseError([("boundary", f"{name} {fault}")])
        solution.solver.coupled.release_memory()
        return solution

    def _solve(self, job: Job) -> tuple[float, HostArray, HostArray, int]:
        """The porosity; by axis, the fluid's relative conductance and each species' q^2 D c."""
        model, solution = self._model, None
        if self._valences.any():
            case = _without_bias(self.case, model)
            if not _stays_uniform(build_model(case)):
                solution = self._equilibrium(job, case)
        if solution is None:
            geometry = Geometry(
                Domain(job.choice.backend, world(), model.settings.dtype, self._mesh), model
            )
            warn([*model.notes, *geometry.materials.warnings])
        else:
            geometry = solution.problem.geometry
        conduction = Conduction(geometry, model.settings)

        def along_each(what: str, scale: HostArray | None = None) -> HostArray:
            found = np.zeros(len(self._axes))
            for n, axis in enumerate(self._axes):
                job.report(None, f"{what} along {self._mesh.axes[axis]}")
                found[n] = conduction.along(axis) if scale is None or scale[n] else 0.0
            return found

        conduction.for_fluid()
        relative, carried = along_each("the fluid"), np.zeros((len(self._axes), len(model.ions)))
        for index in np.flatnonzero(self._valences).tolist():
            ion = model.ions[index]
            if solution is None:
                carried[:, index] = (
                    relative * (ion.initial.constant or 0) * (ion.diffusivity.constant or 0)
                )
            else:
                conduction.for_species(solution.problem.species[index], solution.state)
                carried[:, index] = along_each(ion.name, relative)
        porosity = geometry.fluid_volume / geometry.measures.total_volume
        return porosity, relative, carried * self._valences**2, conduction.iterations

    def carry_out(self, job: Job) -> Summary:
        model, backend = self._model, job.choice.backend
        needed = bytes_needed(model, backend, world().size, steady=bool(self._valences.any()))
        with explaining_memory(needed, backend.free_memory(), backend):
            porosity, relative, carried, iterations = self._solve(job)
        axes, names = (
            [self._mesh.axes[axis] for axis in self._axes],
            [ion.name for ion in model.ions],
        )
        with np.errstate(all="ignore"):
            values: dict[str, Any] = {
                "tortuosity_factor": porosity / relative,
                "blocked": relative == 0,
            }
            if self._valences.any():
                values["conductivity"] = carried.sum(axis=1) * model.measure("conductivity").factor
                values["transference"] = carried / carried.sum(axis=1, keepdims=True)
        variables = {
            "axis": Variable(("axis",), "<U1"),
            "species": Variable(("species",), f"<U{max(map(len, names))}"),
            "porosity": described(model, (), "", "the fluid's share of the box"),
            "tortuosity_factor": described(
                model, ("axis",), "", "porosity over relative diffusivity"
            ),
            "blocked": described(model, ("axis",), "", "whether no pore leads through", "|b1"),
            "conductivity": described(model, ("axis",), "conductivity", "effective conductivity"),
            "transference": described(model, ("axis", "species"), "", "share of the current"),
        }
        whole = {"axis": axes, "species": names, "porosity": porosity, **values}
        job.write_whole({name: variables[name] for name in whole}, whole)

        def plain(value: Any) -> Any:
            if isinstance(value, list):
                return dict(zip(names, map(plain, value), strict=True))
            return value if math.isfinite(value) else None

        by_axis = {
            name: dict(zip(axes, map(plain, each.tolist()), strict=True))
            for name, each in values.items()
        }
        return {"porosity": porosity, **by_axis, "iterations": iterations}

    def table(self, summary: Summary) -> Rows:
        charged = [ion.name for ion in self._model.ions if ion.valence]
        rows: Rows = [
            [
                "axis",
                "tortuosity factor",
                *["conductivity"] * bool(charged),
                *(f"transference {n}" for n in charged),
            ]
        ]
        for axis, factor in summary["tortuosity_factor"].items():
            row = [axis, "blocked" if summary["blocked"][axis] else amount(factor, None, 5)]
            if charged:
                row.append(
                    amount(summary["conductivity"][axis], summary["units"].get("conductivity"), 5)
                )
                row += [amount(summary["transference"][axis][name], None, 5) for name in charged]
            rows.append(row)
        return rows

    def lines(self, summary: Summary) -> Rows:
        return [
            ("porosity", amount(summary["porosity"], None, 5)),
            ("solve", f"{summary['iterations']} iterations"),
        ]


def effective(
    case: Case,
    out: Destination = None,
    *,
    axis: str | Sequence[str] | None = None,
    backend: str = "auto",
    resume: bool = False,
    overwrite: bool = False,
) -> "xr.Dataset":
    """Find the porosity, and by axis the tortuosity factor, conductivity and transference numbers.

    They hold between the two faces of a walled axis, or under a mean field along a periodic one.
    """
    return solve(Effective(case, axis), out, backend, resume, overwrite)
