"""Where ions can be and can pass, as fields."""

import numpy as np

from gpu_pnp.backends.base import Array, FieldOrConstant, HostArray
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import Model
from gpu_pnp.grid.coarsening import find_barriers
from gpu_pnp.grid.cut_cells import FLUID
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.materials import Materials
from gpu_pnp.grid.measures import Measures
from gpu_pnp.grid.sampling import Locations


class Geometry:
    """The solids and electrodes of a model on a domain.

    `fluid` is the volume that ions can fill in each cell, in the mesh's unit volume. `apertures`
    has the open area / distance of each upper face, over that of an open unit cell; a face beside
    a cell with no fluid is shut whatever it says.
    """

    def __init__(self, domain: Domain, model: Model) -> None:
        self.domain, self.measures = domain, Measures(domain)
        self.materials = materials = Materials(domain, self.measures, model)
        self.centres = Locations(domain)
        # Whether `fluid` is a mere mask, so that a cell's contents are its concentration.
        self.is_whole = domain.mesh.is_uniform and not model.has_cut_cells
        self.fluid_cells = domain.total_cells
        if model.has_solids:
            shares = materials.shares([FLUID])
            wet = int(np.count_nonzero(domain.own(shares.reshape(domain.box.stored))))
            self.fluid_cells = sum(domain.communicator.gather(wet))
            if self.fluid_cells == 0:
                key = "solid" if model.dielectrics else "medium.solid"
                raise CaseError([(key, "leaves no cell for the ions.")])
        self.has_solids = self.fluid_cells < domain.total_cells or model.has_cut_cells
        self.fluid = self.volume_of(shares) if self.has_solids else self.measures.volumes
        self.fluid_volume = domain.statistics(self.fluid).total

        self.apertures: tuple[FieldOrConstant, ...] = (1.0,) * 3
        self.shut: list[HostArray] = []  # per axis, cells with a shut face between fluids above
        self.barriers: list[list[int]] = [[] for _ in domain.cells]  # per axis; see `find_barriers`
        if not self.is_whole:
            self.apertures = self.measures.face_factors([domain.field() for _ in domain.cells])
            if self.has_solids:
                self._cut_faces(shares > 0)

    def volume_of(self, shares: HostArray) -> Array:
        """A new field, from a share of each stored cell."""
        field = self.measures.new_volumes()
        field *= self.domain.backend.upload(shares.reshape(field.shape))
        return field

    def _cut_faces(self, wet: HostArray) -> None:
        materials, domain = self.materials, self.domain
        for axis, field in enumerate(self.apertures[domain.x_axis :]):
            links = materials.links(axis)
            share = materials.open_share(links, links.reverse)
            self.assign(field, links.near, self.values_at(field, links.near) * share)
            opening = (wet & np.roll(wet, -1, axis)).astype(np.float32)
            self.shut.append(links.near[(opening.reshape(-1)[links.near] > 0) & (share == 0)])
            opening.reshape(-1)[links.near] = share
            self.barriers[axis] = find_barriers(self.measures.plane_means(opening, axis)[:-1])
        # What a field holds inside a solid must not count, and a cut cell's centre may be there.
        passages = materials.cut.passages
        self.centres.move(passages.cells, passages.point)

    def weigh(self, field: Array) -> None:
        """From a concentration, which is zero in solids, to the contents of each cell."""
        if not self.is_whole:
            self.domain.launch(
                "multiply_add", out=field, base=0.0, scale=1.0, x=field, y=self.fluid
            )

    def values_at(self, field: FieldOrConstant, cells: HostArray) -> HostArray:
        """A field's values in a list of cells, on the host."""
        if isinstance(field, float) or not cells.size:
            return np.full(cells.shape, field if cells.size else 0.0)
        backend = self.domain.backend
        return backend.download(field.reshape(-1)[backend.upload(cells)]).astype(np.float64)

    def assign(self, field: Array, cells: HostArray, values: HostArray) -> None:
        if cells.size:
            upload = self.domain.backend.upload
            field.reshape(-1)[upload(cells)] = upload(values.astype(self.domain.real))

    def as_list(self, values: HostArray) -> Array:
        """On the device, for a launch over a list of cells."""
        real = values if values.dtype.kind == "i" else values.astype(self.domain.real)
        return self.domain.backend.upload(real.reshape((1, 1, -1)))
