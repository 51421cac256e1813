"""Which cells hold ions, which are dielectric, and which belong to electrodes."""

from functools import cached_property

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, HostArray
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import Model
from gpu_pnp.case.samplers import Sampler
from gpu_pnp.parallel.domain import Domain, padded
from gpu_pnp.physics.sampling import Locations


class Geometry:
    def __init__(self, domain: Domain, model: Model) -> None:
        self.domain, self.mesh = domain, model.mesh
        self.centres = Locations(domain, model.mesh)
        self.spacing: tuple[float, ...] = padded(model.mesh.spacing, 1.0)
        self.inverse_square_spacing = padded([h**-2 for h in model.mesh.spacing], 0.0)
        self.fluid: FieldOrConstant = 1.0
        self.dielectric: FieldOrConstant = 1.0  # every cell outside the electrodes
        self.electrode_of: HostArray | None = None  # per stored cell: 1 + its index, or 0
        self.fluid_cells = domain.total_cells
        if model.has_solids:
            self._carve(model)

    def _mask(self, sampler: Sampler) -> HostArray:
        values = self.domain.scratch("q")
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
            self.electrode_of = owner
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

    def stored_indices(self, *cells: HostArray) -> HostArray:
        """Flat positions in a field, from indices among this rank's own cells."""
        box = self.domain.box
        shifted = [at + ghost for at, ghost in zip(padded(cells, 0), box.ghosts, strict=True)]
        return np.asarray(np.ravel_multi_index(shifted, box.stored), np.int64).reshape((1, 1, -1))

    def values_at(self, field: FieldOrConstant, cells: Array) -> Array:
        """A field's values in a list of cells."""
        if isinstance(field, float):
            return self.domain.backend.xp.full(cells.shape, field, dtype=self.domain.real)
        return field.reshape(-1)[cells]
