"""The faces on one side of the box."""

import numpy as np

from gpu_pnp.grid.geometry import Geometry
from gpu_pnp.grid.materials import Side
from gpu_pnp.grid.sampling import Locations


class WallFaces(Locations):
    """This rank's faces on a wall, and their areas in the mesh's unit volume, on the host."""

    def __init__(self, geometry: Geometry, axis: int, high: bool) -> None:
        domain, materials, measures = geometry.domain, geometry.materials, geometry.measures
        super().__init__(domain, (axis, high))
        indices = np.indices(self.shape)
        indices[axis] += high * (domain.shape[axis] - 1)
        self.cells = cells = domain.stored_indices(*indices).ravel()
        self.side = Side(axis, high, cells, cells)
        whole = measures.area(cells, axis, high)
        self.area = whole * materials.common_share(materials.dielectrics, self.side)
        self.wetted = materials.face_pieces(self.side, materials.open_share(self.side))
        self.depth = measures.widths(cells)[axis] / 2  # from the face to the cell's centre
        # Open area / depth is `coupling` times `aperture`, which is near 1 in any units.
        self.coupling = domain.mesh.couplings[domain.x_axis + axis]
        self.aperture = self.wetted.area / self.depth / self.coupling
