"""How GMRES weighs the unknowns: a change of psi in kT, and an ion's by its share of a cell's."""

from collections.abc import Sequence
from typing import Any

from gpu_pnp.backends.base import Array, FieldOrConstant
from gpu_pnp.physics.jacobian import Jacobian
from gpu_pnp.physics.problem import Problem

Weight = tuple[FieldOrConstant, FieldOrConstant]  # two factors


def weights(problem: Problem, jacobian: Jacobian, per_ion: Array, unit: float) -> list[Weight]:
    """For each unknown. Ions count as long as they screen at all. `per_ion` is overwritten."""
    floor = problem.poisson.least_kappa / max(problem.mesh.size) ** 2
    ions = [(1.0, each.density) for each in jacobian.carriers if each.valence]
    problem.domain.combine(per_ion, (floor, 1.0), *ions)
    own = problem.domain.own(per_ion)
    own[...] = 1 / own
    found: list[Weight] = []
    for each in jacobian.carriers:
        if each.norm is not None:  # a trace that reacts counts as much as the salt
            problem.domain.combine(
                each.norm, (1 / each.scale, 1.0), (float(bool(each.valence)), per_ion)
            )
        screening = per_ion if each.valence else each.volume
        found.append((each.density, screening if each.norm is None else each.norm))
    return (
        found + [(1.0, 1 / unit)] * jacobian.moves_potential + [(1.0, 1.0)] * problem.model.crowded
    )


def packing(
    fields: Sequence[Array], weighed: Sequence[Weight], parts: Sequence[Array]
) -> list[dict[str, Any]]:
    """The arguments of `gmres_pack` and `gmres_unpack`."""
    return [
        {"x": field, "a": a, "b": b, "part": part}
        for field, (a, b), part in zip(fields, weighed, parts, strict=True)
    ]
