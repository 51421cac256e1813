"""Planes through a case's geometry, for `check --plot`."""

from typing import Any

import numpy as np
import xarray as xr

from gpu_pnp.equations.problem import Problem
from gpu_pnp.grid.materials import MASK


def cut_sections(problem: Problem) -> list[xr.Dataset]:
    """What each material fills of the cells: in 3D, on the planes through the finest cells."""
    domain, mesh, materials = problem.domain, problem.mesh, problem.geometry.materials
    names = {MASK: "medium.solid"} | {
        number: body.region.key.removesuffix(".region") for number, body in materials.bodies.items()
    }
    cuts: list[dict[int, int]] = [{}]
    if len(mesh.cells) == 3:
        finest = [np.flatnonzero(line.widths < 1.001 * line.narrowest) for line in mesh.lines]
        cuts = [{axis: int(finest[axis][len(finest[axis]) // 2])} for axis in (2, 1, 0)]
    planes: list[dict[str, Any]] = [{} for _ in cuts]
    for number, name in names.items():
        shares = domain.own(materials.shares([number]).reshape(domain.box.stored))
        for cut, found in zip(cuts, planes, strict=True):
            along = [np.arange(count) for count in mesh.cells]
            along[0] = along[0][domain.slab]
            picked = [np.flatnonzero(at == cut.get(axis, at)) for axis, at in enumerate(along)]
            found[name] = np.concatenate(
                domain.communicator.gather(shares[np.ix_(*picked)])
            ).squeeze(tuple(cut))
    unit = problem.model.measure("length").unit
    sections = []
    for cut, found in zip(cuts, planes, strict=True):
        kept = {
            name: line
            for axis, (name, line) in enumerate(zip(mesh.axes, mesh.lines, strict=True))
            if axis not in cut
        }
        coordinates: dict[str, Any] = {name: line.centres for name, line in kept.items()}
        coordinates |= {mesh.axes[axis]: mesh.lines[axis].centres[at] for axis, at in cut.items()}
        section = xr.Dataset(
            {"share": (("material", *kept), np.array(list(found.values()), float))}
            | {f"{name}_edges": (f"{name}_face", line.faces) for name, line in kept.items()},
            {"material": list(found), **coordinates},
        )
        for name in mesh.axes if unit else ():
            section[name].attrs["units"] = unit
        sections.append(section)
    return sections
