"""All the charge that does not move: the medium's, and that in and on the solids."""

from collections.abc import Callable
from functools import partial

from gpu_pnp.backends.base import Array, Box, FieldOrConstant, HostArray
from gpu_pnp.case.model import Dielectric, Model
from gpu_pnp.case.samplers import Sampler
from gpu_pnp.grid.averaging import solid_means
from gpu_pnp.grid.charged_surface import ChargedSurface
from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.materials import numbered_bodies
from gpu_pnp.grid.permittivity import Permittivity
from gpu_pnp.grid.sampling import Locations, Sampled


class FixedCharge:
    """Each cell's contents of it, in the mesh's unit volume."""

    def __init__(self, geometry: Geometry, permittivity: Permittivity, model: Model) -> None:
        self._geometry, self._domain, materials = geometry, geometry.domain, geometry.materials
        solids = {
            n: body for n, body in numbered_bodies(model).items() if isinstance(body, Dielectric)
        }
        self.surfaces = [
            ChargedSurface(geometry, permittivity, number, body.surface_charge)
            for number, body in solids.items()
            if body.surface_charge.constant != 0
        ]
        self._medium = model.fixed_charge
        self._timed: list[Callable[[float, Array], None]] = []
        self._time: float | None = None
        self._plain: Sampled | None = None
        own = {
            n: body.fixed_charge for n, body in solids.items() if body.fixed_charge.constant != 0
        }
        if not (own or self.surfaces):
            empty = model.fixed_charge.constant == 0
            if empty or (geometry.is_whole and not model.conductors):
                self._plain = Sampled(model.fixed_charge, geometry.centres)
                return

        self._static = self._field = self._domain.field()
        smooth = [number for number, body in solids.items() if body.smooth]
        if model.fixed_charge.constant != 0:
            self._add_density(
                model.fixed_charge, geometry.centres, list(materials.dielectrics), smooth
            )
        for number, density in own.items():
            averaged = [number] if number in smooth else []
            self._add_density(density, Locations(self._domain), [number], averaged)
        for surface in self.surfaces:
            self._add(partial(self._add_surface, surface), surface.density)
        if self._timed:
            self._field = self._domain.field()

    def _add(self, part: Callable[[float, Array], None], sampler: Sampler) -> None:
        if sampler.timed:
            self._timed.append(part)
        else:
            part(0.0, self._static)

    def _add_density(
        self, density: Sampler, where: Locations, materials: list[int], averaged: list[int]
    ) -> None:
        """It fills `materials`. In those `averaged`, a lining need not follow the cells."""
        geometry, domain = self._geometry, self._domain
        volume = geometry.volume_of(geometry.materials.shares(materials))

        def add(time: float, out: Array) -> None:
            with domain.work.borrow() as (values,):
                where.sample(density, time, values, volume)
                domain.launch("multiply_add", out=out, base=out, scale=1.0, x=values, y=volume)
                for number in averaged if density.variables and not density.timed else ():
                    with domain.communicator.together():
                        cells, means = solid_means(geometry, number, density)
                    filled = geometry.materials.share(number, cells) * geometry.measures.volume(
                        cells
                    )
                    self._scatter(cells, filled * (means - geometry.values_at(values, cells)), out)

        self._add(add, density)

    def _add_surface(self, surface: ChargedSurface, time: float, out: Array) -> None:
        self._scatter(surface.targets, surface.charges(time), out)

    def _scatter(self, cells: HostArray, values: HostArray, out: Array) -> None:
        lists = {"cells": self._geometry.as_list(cells), "values": self._geometry.as_list(values)}
        self._domain.launch(
            "scatter_add", Box.line(cells.size), **lists, scale=1.0, factor=1.0, out=out
        )

    def in_fluid(self, time: float, work: Array) -> FieldOrConstant:
        """The medium's own, as a concentration."""
        if self._plain is not None:
            return self._plain.at(time)
        self._geometry.centres.sample(self._medium, time, work, self._geometry.fluid)
        return work

    def at(self, time: float) -> FieldOrConstant:
        if self._plain is not None:
            return self._plain.at(time)
        if self._timed and time != self._time:
            self._time, self._field[...] = None, self._static
            for add in self._timed:
                add(time, self._field)
            self._time = time
        return self._field
