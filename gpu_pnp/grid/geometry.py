"""Which cells hold ions, which are dielectric, and which belong to electrodes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, HostArray
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import Model
from gpu_pnp.case.samplers import Sampler
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.sampling import Locations


class ElectrodeFaces(NamedTuple):
    cells: HostArray  # those beside the electrode
    conductance: HostArray  # of each to it, per volume and for kappa = 1
    body: HostArray  # the cells inside it


class Geometry:
    """The solids and electrodes of a model on a domain. `fluid` is 1 where ions can be."""

    def __init__(self, domain: Domain, model: Model) -> None:
        self.domain = domain
        self.centres = Locations(domain)
        self.fluid: FieldOrConstant = 1.0
        self.dielectric: FieldOrConstant = 1.0  # every cell outside the electrodes
        self._electrode_of: HostArray | None = None  # per stored cell: 1 + its index, or 0
        self.fluid_cells = domain.total_cells
        if model.has_solids:
            self._carve(model)

    def _mask(self, sampler: Sampler) -> HostArray:
        with self.domain.work.borrow() as (values,):
            self.centres.sample(sampler, 0.0, values)
            return self.domain.backend.download(values != 0)

    def _count(self, mask: HostArray) -> int:
        return sum(self.domain.communicator.gather(int(self.domain.own(mask).sum())))

    def _carve(self, model: Model) -> None:
        owner = np.zeros(self.domain.box.stored, np.uint8)
        for number, conductor in enumerate(model.conductors, 1):
            region, key = self._mask(conductor.region), conductor.region.key
            if not self._count(region):
                raise CaseError([(key, "holds no cell centre. Widen it, or refine the grid.")])
            if self._count(region & (owner > 0)):
                raise CaseError([(key, "overlaps another electrode.")])
            owner[region] = number
        if model.conductors:
            self._electrode_of = owner
            self.dielectric = self._upload(owner == 0)
        fluid = ~self._mask(model.solid) & (owner == 0)
        self.fluid_cells = self._count(fluid)
        if self.fluid_cells == 0:
            raise CaseError([("medium.solid", "leaves no cell for the ions.")])
        if self.fluid_cells < self.domain.total_cells:
            self.fluid = self._upload(fluid)

    def _upload(self, mask: HostArray) -> Array:
        field = self.domain.field()
        field[...] = self.domain.backend.upload(mask)
        return field

    @cached_property
    def has_solids(self) -> bool:
        return not isinstance(self.fluid, float)

    def electrode_faces(self, number: int) -> ElectrodeFaces:
        domain, owner = self.domain, self._electrode_of
        assert owner is not None
        inside, ties = owner == number, np.zeros(domain.box.cells)
        for axis in range(domain.x_axis, 3):
            for direction in (1, -1):
                touches = (np.roll(inside, -direction, axis) & (owner == 0))[domain.box.interior]
                if domain.has_wall(axis - domain.x_axis, high=direction > 0):
                    np.moveaxis(touches, axis, 0)[-1 if direction > 0 else 0] = False
                ties[touches] += 2 * domain.mesh.couplings[axis]
        beside, body = np.nonzero(ties), np.nonzero(inside[domain.box.interior])
        return ElectrodeFaces(
            domain.stored_indices(*beside), ties[beside], domain.stored_indices(*body)
        )

    def values_at(self, field: FieldOrConstant, cells: Array) -> Array:
        """A field's values in a list of cells."""
        if isinstance(field, float):
            return self.domain.backend.xp.full(cells.shape, field, dtype=self.domain.real)
        return field.reshape(-1)[cells]
