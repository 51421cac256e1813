"""The nanopore's steady state in DEVSIM: its own Newton solver, on nodes at our cell centres.

Its control volumes are halved at the sides of the box, so currents agree to about a per cent.
"""

import itertools

import devsim
import numpy as np

from bench.voxels import Voxels, constant

_WHERE = {"device": "pore", "region": "box"}


def _build_mesh(voxels: Voxels) -> None:
    mesh = voxels.mesh
    x = np.concatenate([mesh.lines[0].faces[:1], mesh.lines[0].centres, mesh.lines[0].faces[-1:]])
    points = np.stack(
        np.meshgrid(x, mesh.lines[1].centres, mesh.lines[2].centres, indexing="ij"), axis=-1
    )
    index = np.arange(points.size // 3).reshape(points.shape[:3])

    def simplices(nodes: np.ndarray, kind: int, name: int) -> list[int]:
        """Each box of nodes cut along its long diagonal, as DEVSIM's flat element list."""
        found = []
        for order in itertools.permutations(range(nodes.ndim)):
            corners = [
                nodes[
                    tuple(
                        slice(1, None) if a in order[:n] else slice(-1) for a in range(nodes.ndim)
                    )
                ]
                for n in range(nodes.ndim + 1)
            ]
            labels = [np.full_like(corners[0], kind), np.full_like(corners[0], name)]
            found += np.stack(labels + corners, axis=-1).ravel().tolist()
        return found

    elements = simplices(index, 3, 0) + simplices(index[0], 2, 1) + simplices(index[-1], 2, 2)
    names = ["box", "x_low", "x_high"]
    devsim.create_gmsh_mesh(
        mesh="pore", coordinates=points.ravel().tolist(), elements=elements, physical_names=names
    )
    devsim.add_gmsh_region(mesh="pore", gmsh_name="box", region="box", material="water")
    for name in names[1:]:
        devsim.add_gmsh_contact(
            mesh="pore", gmsh_name=name, region="box", name=name, material="bath"
        )
    devsim.finalize_mesh(mesh="pore")
    devsim.create_device(mesh="pore", device="pore")


def _node_values(name: str, cells: np.ndarray) -> None:
    devsim.node_solution(**_WHERE, name=name)
    values = np.pad(cells, [(1, 1), (0, 0), (0, 0)], mode="edge")
    devsim.set_node_values(**_WHERE, name=name, values=values.ravel().tolist())
    devsim.edge_from_node_model(**_WHERE, node_model=name)


def _models(name: str, node: str, edge: str, unknowns: list[str]) -> None:
    devsim.node_model(**_WHERE, name=f"{name}_node", equation=node)
    devsim.edge_model(**_WHERE, name=f"{name}_edge", equation=edge)
    for unknown in unknowns:
        devsim.node_model(
            **_WHERE, name=f"{name}_node:{unknown}", equation=f"diff({node}, {unknown})"
        )
        for end in (f"{unknown}@n0", f"{unknown}@n1"):
            devsim.edge_model(**_WHERE, name=f"{name}_edge:{end}", equation=f"diff({edge}, {end})")
    devsim.equation(
        **_WHERE,
        name=name,
        variable_name=unknowns[0],
        node_model=f"{name}_node",
        edge_model=f"{name}_edge",
        variable_update="log_damp" if name == "poisson" else "positive",
    )


def _hold(contact: str, equation: str, unknown: str, value: str) -> None:
    where, name = {"device": "pore", "contact": contact}, f"{contact}_{unknown}"
    devsim.contact_node_model(**where, name=name, equation=f"{unknown} - {value}")
    devsim.contact_node_model(**where, name=f"{name}:{unknown}", equation="1")
    devsim.contact_equation(
        **where, name=equation, node_model=name, edge_current_model=f"{equation}_edge"
    )


def set_up(voxels: Voxels) -> None:
    """The potential is in volts, which DEVSIM's damping assumes."""
    model, thermal = voxels.model, voxels.model.measure("potential").factor / 1000
    _build_mesh(voxels)
    fields = {"fluid": voxels.fluid, "kappa": voxels.kappa, "fixed": voxels.fixed_charge}
    fields |= {
        f"c{n}": np.full_like(voxels.fluid, constant(i.initial)) for n, i in enumerate(model.ions)
    }
    for name, values in {**fields, "psi": 0 * voxels.fluid}.items():
        _node_values(name, values)
    rise = f"((psi@n1 - psi@n0)/{thermal})"
    ions = [f"c{n}" for n in range(len(model.ions))]
    charge = " + ".join(f"({ion.valence})*c{n}" for n, ion in enumerate(model.ions))
    field = f"-2*kappa@n0*kappa@n1/(kappa@n0 + kappa@n1)*{rise}*EdgeInverseLength"
    _models("poisson", f"-fixed - fluid*({charge})", field, ["psi", *ions])
    for wall in model.walls:
        devsim.set_parameter(name=f"applied_{wall.name}", value=0.0)
        _hold(wall.name, "poisson", "psi", f"applied_{wall.name}")
    for n, ion in enumerate(model.ions):
        flow = f"(B(({ion.valence})*{rise})*c{n}@n0 - B(({-ion.valence})*{rise})*c{n}@n1)"
        flux = f"{constant(ion.diffusivity)}*fluid@n0*fluid@n1*EdgeInverseLength*{flow}"
        _models(f"ion{n}", f"(1 - fluid)*(c{n} - 1)", flux, [f"c{n}", "psi"])
        for wall in model.walls:
            _hold(wall.name, f"ion{n}", f"c{n}", str(constant(wall.reservoirs[n])))


def solve(voxels: Voxels) -> float:
    """The current into the low wall, in the solver's units."""
    model, thermal = voxels.model, voxels.model.measure("potential").factor / 1000
    devsim.set_parameter(name="applied_x_low", value=constant(model.walls[0].potential) * thermal)
    devsim.solve(type="dc", absolute_error=1e-6, relative_error=1e30, maximum_iterations=80)
    return sum(
        ion.valence
        * float(devsim.get_contact_current(device="pore", contact="x_low", equation=f"ion{n}"))
        for n, ion in enumerate(model.ions)
    )
