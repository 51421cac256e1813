"""Which material fills each cell and each face, on the host."""

from collections.abc import Iterable, Iterator
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.faults import CaseError
from gpu_pnp.case.model import Conductor, Dielectric, Model
from gpu_pnp.case.samplers import Sampler
from gpu_pnp.grid.cut_cells import FLUID, CutCells, Parts, doubtful_cells, lattice_steps
from gpu_pnp.grid.domain import Domain
from gpu_pnp.grid.lattice import material_at
from gpu_pnp.grid.measures import Measures
from gpu_pnp.grid.regions import Coordinates, FormulaRegion, Region, VoxelRegion
from gpu_pnp.grid.sampling import Locations
from gpu_pnp.grid.thin_features import unseen_body

MASK = 1  # the material of medium.solid
_NOTICEABLY_THIN = 0.1  # the share of a body's cut cells that it may split without a word
_ROUNDING = 1e-6  # of a face's share; a smaller step across it is no surface


class Side(NamedTuple):
    """Faces between cells, seen from one of the two."""

    axis: int
    high: bool  # whether they are the upper faces of `near`
    near: HostArray
    far: HostArray

    def where(self, chosen: HostArray) -> "Side":
        return self._replace(near=self.near[chosen], far=self.far[chosen])

    @property
    def reverse(self) -> "Side":
        return Side(self.axis, not self.high, self.far, self.near)


class Surface(NamedTuple):
    """Pieces of a surface, and the cell before each. Points and normals are (axis, piece)."""

    cells: HostArray
    area: HostArray
    point: HostArray
    normal: HostArray  # towards the cell

    @staticmethod
    def joined(parts: Iterable["Surface"]) -> "Surface":
        return Surface(*(np.concatenate(each, -1) for each in zip(*parts, strict=True)))

    def where(self, chosen: HostArray) -> "Surface":
        return Surface(*(each[..., chosen] for each in self))


class Materials:
    """The fluid is material 0, medium.solid is 1, and the model's bodies follow in order."""

    def __init__(self, domain: Domain, measures: Measures, model: Model) -> None:
        self._domain, self.measures = domain, measures
        self.bodies = numbered_bodies(model)  # later points of a sweep share only their shapes
        self.first_electrode = MASK + 1 + len(model.dielectrics)
        self.dielectrics = range(self.first_electrode)
        self.warnings: list[str] = []
        self.labels = self._whole_cells(model)
        with domain.communicator.together():
            self._regions: dict[int, Region] = {
                number: (VoxelRegion if body.region.gridded else FormulaRegion)(body.region, domain)
                for number, body in self.bodies.items()
                if body.smooth
            }
            candidates = np.zeros(0, np.int64)
            for region in self._regions.values():
                candidates = np.union1d(candidates, doubtful_cells(measures, region.may_cut))
        self._detailed = {
            number for number, body in self.bodies.items() if has_active_surface(body)
        }
        self.labels.reshape(-1)[candidates] = self._whole_only.reshape(-1)[candidates]
        steps = lattice_steps(len(measures.shape), self.count(candidates))
        with domain.communicator.together():
            self.cut = CutCells(
                measures,
                self.labels,
                self._regions,
                candidates,
                steps,
                self.first_electrode,
                self._detailed,
            )
        for number, body in self.bodies.items():
            self._check(number, body)

    def _whole_cells(self, model: Model) -> HostArray:
        """Every body by the cells' centres, which is right wherever no surface passes."""
        centres = Locations(self._domain)

        def mask(region: Sampler) -> HostArray:
            with self._domain.work.borrow() as (values,):
                centres.sample(region, 0.0, values)
                return self._domain.backend.download(values != 0).reshape(self.measures.shape)

        held = mask(model.solid)
        labels = held.astype(np.uint8)
        if model.solid.constant is None:
            self._check_whole(model.solid, held)
        self._whole_only = labels.copy() if model.has_cut_cells else labels
        for number, body in self.bodies.items():
            held, key = mask(body.region), body.region.key
            if not body.smooth and not self.count(np.flatnonzero(held)):
                raise CaseError([(key, "holds no cell centre. Widen it, or refine the grid.")])
            if self.count(np.flatnonzero(held & (labels >= self.first_electrode))):
                raise CaseError([(key, "overlaps another electrode.")])
            labels[held] = number
            if not body.smooth:
                self._whole_only[held] = number
                self._check_whole(body.region, held)
        return labels

    def _check_whole(self, region: Sampler, held: HostArray) -> None:
        if place := unseen_body(region, self._domain, held):
            self.warnings.append(
                f"{region.key} has a part that lies between the cells' centres, as near {place}. "
                "It marks no cell, so ions pass through it. Refine the grid there, or make it a "
                "smooth [[solid]], which blocks at any thickness."
            )
        elif not any(self._domain.communicator.gather(bool(held.any()))):
            self.warnings.append(f"{region.key} marks no cell, so the box is open there.")

    def count(self, cells: HostArray) -> int:
        """Over all ranks, leaving out ghosts."""
        return sum(self._domain.communicator.gather(int(self.measures.is_own(cells).sum())))

    def _check(self, number: int, body: Dielectric | Conductor) -> None:
        key, passages = body.region.key, self.cut.passages
        split = passages.where(passages.wall == number)
        crossed = self.count(np.union1d(self.part(number).cells, split.cells))
        remedy = "Refine the grid there, or list both of its sides in the `at` of a graded axis."
        if self.count(split.cells) > _NOTICEABLY_THIN * crossed:
            mine = self.measures.centres(split.cells[self.measures.is_own(split.cells)][:1])
            point = np.hstack(self._domain.communicator.gather(mine))[:, 0]
            place = ", ".join(
                f"{a} = {at:.4g}" for a, at in zip(self.measures.mesh.axes, point, strict=True)
            )
            problem = f"is thinner than a cell, as near {place}"
            if (
                number in self._detailed
                and self.count(split.cells[split.is_hidden]) > _NOTICEABLY_THIN * crossed
            ):
                raise CaseError([(key, f"{problem}, so its surface cannot be measured. {remedy}")])
            self.warnings.append(
                f"{key} {problem}. It blocks ions there, but its place is rounded to the cells and "
                f"its capacitance is lost. {remedy}"
            )
        elif not crossed and not any(
            self._domain.communicator.gather(bool((self.labels == number).any()))
        ):
            problem = (
                "fills no part of any cell: it is outside the box, under a later body, or too thin."
            )
            raise CaseError([(key, f"{problem} {remedy}")])
        region = self._regions.get(number)
        if isinstance(region, FormulaRegion) and not region.is_bounded:
            self.warnings.append(
                f"{key} is a callable that cannot be bounded, so any wall under half a cell thick "
                "may be missed and leak. Write it as a formula, or with NumPy's arithmetic alone."
            )

    # ---- Cells

    @cached_property
    def _parts(self) -> dict[int, Parts]:
        parts = self.cut.parts
        return {
            number: parts.where(parts.material == number) for number in (FLUID, MASK, *self.bodies)
        }

    def part(self, material: int) -> Parts:
        return self._parts[material]

    def at(self, points: Coordinates, cells: HostArray) -> HostArray:
        """The material at points that lie in the given cells."""
        return material_at(self._regions, points, self._whole_only.reshape(-1)[cells])

    def shares(self, materials: Iterable[int]) -> HostArray:
        """What they fill of every stored cell: a mask, if no cell is cut."""
        chosen = list(materials)
        found = np.isin(np.arange(256), chosen)[self.labels]
        if self.cut.parts.cells.size:
            found = found.astype(self._domain.real)
            for part in map(self.part, chosen):
                found.reshape(-1)[part.cells] += part.share
        return found

    def share(self, material: int, cells: HostArray) -> HostArray:
        part = self.part(material)
        return part.pick(part.share, cells, self.labels.reshape(-1)[cells] == material)

    # ---- Faces

    def face_share(
        self, materials: Iterable[int], cells: HostArray, axis: int, high: bool
    ) -> HostArray:
        """What they fill of a face, as seen from within the cell."""
        found, labels = np.zeros(cells.shape), self.labels.reshape(-1)[cells]
        for material in materials:
            part = self.part(material)
            found += part.pick(part.faces[axis, int(high)], cells, labels == material)
        return found

    def links(self, axis: int, whole: Iterable[int] = ()) -> Side:
        """The upper faces beside a cut cell, and those that bound whole cells of some materials."""
        labels, beyond = self.labels, np.roll(self.labels, -1, axis)
        wanted = np.isin(np.arange(256), [CutCells.CUT, *whole])
        chosen = (wanted[labels] | wanted[beyond]) & ((labels != beyond) | (labels == CutCells.CUT))
        return Side(axis, True, *self.measures.links(axis, chosen))

    def common_share(self, materials: Iterable[int], *views: Side) -> HostArray:
        """What they fill of a face on all the given sides of it."""
        shares = (self.face_share(materials, s.near, s.axis, s.high) for s in views)
        return reduce(np.minimum, shares)

    def open_share(self, *views: Side) -> HostArray:
        """What ions can cross of faces, given each side that has a cell.

        A cell that a thin wall splits belongs to its larger body of fluid, and is shut to the rest.
        """
        passages, every, counts = self.cut.passages, np.uint32(2**32 - 1), []
        for bits in (passages.main, passages.fluid):
            seen = (passages.pick(bits[s.axis, int(s.high)], s.near, every) for s in views)
            counts.append(np.bitwise_count(reduce(np.bitwise_and, seen)))
        return self.common_share([FLUID], *views) * counts[0] / np.maximum(counts[1], 1)  # type: ignore[no-any-return]

    def surface_on_faces(
        self, material: int, facing: Iterable[int]
    ) -> Iterator[tuple[Side, HostArray]]:
        """Where a material's surface lies on faces of the grid, seen from the `facing` materials.

        Gives the faces, and the share of each that it covers.
        """
        for axis in self.measures.axes:
            links = self.links(axis, [material])
            for side in (links, links.reverse):
                beyond = side.far, axis, not side.high
                far = self.face_share(facing, *beyond)
                step = self.face_share(facing, side.near, axis, side.high) - far
                share = step * self.face_share([material], *beyond) / np.maximum(1 - far, _ROUNDING)
                yield side.where(share > _ROUNDING), share[share > _ROUNDING]

    def face_pieces(self, side: Side, share: HostArray) -> Surface:
        measures, (axis, high, cells, _) = self.measures, side
        normal = np.zeros((len(measures.shape), cells.size))
        normal[axis] = -1 if high else 1
        area = share * measures.area(cells, axis, high)
        return Surface(cells, area, measures.face_centres(cells, axis, high), normal)

    def cut_pieces(self, material: int) -> Surface:
        """Of a charged or reacting solid where it meets the fluid, or of an electrode."""
        patches = self.cut.patches.where(self.cut.patches.material == material)
        return Surface(patches.cells, patches.area, patches.point, patches.normal)

    def wetted_area(self, material: int) -> float:
        """The true area where it meets the fluid, over all ranks."""
        total = self.cut.wetted_areas[material]
        for side, share in self.surface_on_faces(material, [FLUID]):
            total += self.face_pieces(side, share).area[self.measures.is_own(side.near)].sum()
        return float(self.measures.mesh.integral(sum(self._domain.communicator.gather(total))))


def numbered_bodies(model: Model) -> dict[int, Dielectric | Conductor]:
    return dict(enumerate(model.bodies, MASK + 1))


def crossed_bodies(model: Model) -> list[int]:
    """Returns the smooth ones that can keep taking ions: into a thin layer, or by reactions."""
    found, count = [], len(model.ions)
    for number, body in numbered_bodies(model).items():
        place = next(n for n, each in enumerate(model.places) if each is body)
        laws = [law for law in model.reactions if place in law.places]
        species = range(count + len(model.surface_species))
        made = np.array([[law.changes.get(n, 0) for n in species] for law in laws] or [[0]])
        on_surface = np.linalg.matrix_rank(made[:, count:]) if made[:, count:].size else 0
        if body.smooth and (body.layer.is_thin or np.linalg.matrix_rank(made) > on_surface):
            found.append(number)
    return found


def has_active_surface(body: Dielectric | Conductor) -> bool:
    return isinstance(body, Conductor) or body.surface_charge.constant != 0 or body.has_chemistry
