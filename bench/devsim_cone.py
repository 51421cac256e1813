"""The charged cone in DEVSIM, on a mesh that fits its wall. Lengths are in nm, and levels in mM.

The mesh is a graded tensor grid cut into right triangles. Its lines along r are those along x
carried over by the wall, which therefore runs along diagonals.
"""

import math
from typing import Any

import devsim
import numpy as np
from numpy.typing import NDArray
from scipy import constants

_TIP, _BASE, _LENGTH, _BATH, _RADIUS, _LEVEL, _DIFFUSIVITY = 3, 10, 40, 40, 40, 50, 2
_THERMAL = constants.k * 298.15 / constants.e
_FARADAY = constants.e * constants.N_A
_KAPPA = constants.epsilon_0 * _THERMAL / _FARADAY * 1e18  # of a vacuum
_WALL_CHARGE = -0.05 / _FARADAY * 1e9
_PERMITTIVITIES = {"water": 80, "membrane": 2}
_VALENCES = {"K": 1, "Cl": -1}
_CONTACTS = "left", "right"


def _graded(length: float, finest: float, growth: float) -> NDArray[Any]:
    """Distances from 0 to `length`."""
    count = math.ceil(math.log1p(length * (growth - 1) / finest) / math.log(growth))
    sums = np.expm1(np.arange(count + 1) * math.log(growth))
    return np.asarray(length * sums / sums[-1])


def _build_mesh(name: str, finest: float, growth: float) -> int:
    half, bath = _graded(_LENGTH / 2, finest, growth), _graded(_BATH, finest, growth)
    pore = np.concatenate([half, _LENGTH - half[-2::-1]])
    core, outer = _graded(_TIP, finest / 2, growth), _graded(_RADIUS - _BASE, finest, growth)
    x = np.concatenate([-bath[:0:-1], pore, _LENGTH + bath[1:]])
    wall = _TIP + (_BASE - _TIP) * pore / _LENGTH
    r = np.concatenate([_TIP - core[:0:-1], wall, _BASE + outer[1:]])
    nodes = np.arange(x.size * r.size).reshape(x.size, r.size)
    first, tip = bath.size - 1, core.size - 1
    last, along = first + pore.size - 1, np.arange(pore.size)

    def elements(kind: int, label: Any, *corners: NDArray[Any]) -> list[int]:
        columns = np.broadcast_arrays(kind, label, *corners)
        return list(map(int, np.stack(columns, axis=-1).ravel()))

    def segments(label: int, line: NDArray[Any]) -> list[int]:
        return elements(1, label, line[:-1], line[1:])

    i, j = np.indices((x.size - 1, r.size - 1))
    inside, above = (first <= i) & (i < last), j - tip - (i - first)
    found = elements(2, inside & (above > 0), nodes[i, j], nodes[i + 1, j], nodes[i + 1, j + 1])
    found += elements(2, inside & (above >= 0), nodes[i, j], nodes[i + 1, j + 1], nodes[i, j + 1])
    found += segments(2, nodes[0]) + segments(3, nodes[-1])
    for line in (
        nodes[first, tip:],
        nodes[first + along, tip + along],
        nodes[last, tip + pore.size - 1 :],
    ):
        found += segments(4, line)
    points = np.stack(np.broadcast_arrays(x[:, None], r[None, :], 0.0), axis=-1)
    devsim.create_gmsh_mesh(
        mesh=name,
        coordinates=points.ravel().tolist(),
        elements=found,
        physical_names=[*_PERMITTIVITIES, *_CONTACTS, "wall"],
    )
    for region in _PERMITTIVITIES:
        devsim.add_gmsh_region(mesh=name, gmsh_name=region, region=region, material=region)
    for side in _CONTACTS:
        devsim.add_gmsh_contact(mesh=name, gmsh_name=side, region="water", name=side, material="x")
    devsim.add_gmsh_interface(
        mesh=name, gmsh_name="wall", region0="water", region1="membrane", name="wall"
    )
    devsim.finalize_mesh(mesh=name)
    devsim.create_device(mesh=name, device=name)
    return int(nodes.size)


def _set_values(where: dict[str, str], name: str, values: Any) -> None:
    devsim.node_solution(**where, name=name)
    shape = len(devsim.get_node_model_values(**where, name="x"))
    devsim.set_node_values(**where, name=name, values=np.broadcast_to(values, shape).tolist())
    devsim.edge_from_node_model(**where, node_model=name)


def _wall_charge(where: dict[str, str]) -> NDArray[Any]:
    """Each node's share, spread over its volume."""
    x, r, volume = (
        np.array(devsim.get_node_model_values(**where, name=name))
        for name in ("x", "y", "CylindricalNodeVolume")
    )
    gap = r - _TIP - (_BASE - _TIP) * x / _LENGTH
    wall = np.flatnonzero((abs(gap) < 1e-9) & (x > -1e-9) & (x < _LENGTH + 1e-9))
    wall = wall[np.argsort(x[wall])]
    lengths, areas = np.hypot(np.diff(x[wall]), np.diff(r[wall])), np.zeros(x.size)
    for near, far in ((wall[:-1], wall[1:]), (wall[1:], wall[:-1])):
        areas[near] += np.pi * lengths * (3 * r[near] + r[far]) / 4
    return np.asarray(_WALL_CHARGE * areas / volume)


def _add_equation(
    where: dict[str, str], name: str, node: str, edge: str, unknowns: list[str]
) -> None:
    devsim.node_model(**where, name=f"{name}_node", equation=node)
    devsim.edge_model(**where, name=f"{name}_edge", equation=edge)
    for unknown in unknowns:
        devsim.node_model(
            **where, name=f"{name}_node:{unknown}", equation=f"diff({node}, {unknown})"
        )
        for end in (f"{unknown}@n0", f"{unknown}@n1"):
            devsim.edge_model(**where, name=f"{name}_edge:{end}", equation=f"diff({edge}, {end})")
    devsim.equation(
        **where,
        name=name,
        variable_name=unknowns[0],
        node_model=f"{name}_node",
        edge_model=f"{name}_edge",
        variable_update="log_damp" if name == "poisson" else "positive",
    )


def _hold(device: str, contact: str, equation: str, unknown: str, value: str) -> None:
    where, name = {"device": device, "contact": contact}, f"{contact}_{unknown}"
    devsim.contact_node_model(**where, name=name, equation=f"{unknown} - {value}")
    devsim.contact_node_model(**where, name=f"{name}:{unknown}", equation="1")
    devsim.contact_equation(
        **where, name=equation, node_model=name, edge_current_model=f"{equation}_edge"
    )


def _add_physics(device: str) -> None:
    """The potential is in volts, which DEVSIM's damping assumes."""
    settings = {"raxis_variable": "y", "raxis_zero": 0.0, "bias": 0.0}
    settings |= {"node_volume_model": "CylindricalNodeVolume"}
    settings |= {"edge_couple_model": "CylindricalEdgeCouple"}
    for name, value in settings.items():
        devsim.set_parameter(name=name, value=value)
    rise = f"((psi@n1 - psi@n0)/{_THERMAL})"
    for region, permittivity in _PERMITTIVITIES.items():
        where = {"device": device, "region": region}
        devsim.cylindrical_node_volume(**where)
        devsim.cylindrical_edge_couple(**where)
        _set_values(where, "psi", 0.0)
        field = f"-{permittivity * _KAPPA}*{rise}*EdgeInverseLength"
        if region == "membrane":
            _add_equation(where, "poisson", "0*psi", field, ["psi"])
            continue
        for name, values in {
            **dict.fromkeys(_VALENCES, _LEVEL),
            "fixed": _wall_charge(where),
        }.items():
            _set_values(where, name, values)
        _add_equation(where, "poisson", "Cl - K - fixed", field, ["psi", *_VALENCES])
        for ion, valence in _VALENCES.items():
            flow = f"(B(({valence})*{rise})*{ion}@n0 - B(({-valence})*{rise})*{ion}@n1)"
            flux = f"{_DIFFUSIVITY}*EdgeInverseLength*{flow}"
            _add_equation(where, f"flow_{ion}", f"0*{ion}", flux, [ion, "psi"])
    for side, potential in zip(_CONTACTS, ("bias", "0"), strict=True):
        _hold(device, side, "poisson", "psi", potential)
        for ion in _VALENCES:
            _hold(device, side, f"flow_{ion}", ion, str(_LEVEL))
    joint = {"device": device, "interface": "wall"}
    for name, equation in (("", "psi@r0 - psi@r1"), (":psi@r0", "1"), (":psi@r1", "-1")):
        devsim.interface_model(**joint, name=f"joined{name}", equation=equation)
    devsim.interface_equation(**joint, name="poisson", interface_model="joined", type="continuous")


def currents(finest: float, growth: float, biases: list[float]) -> tuple[list[float], int]:
    """In A at each bias in mV, and the number of nodes."""
    nodes, found = _build_mesh("cone", finest, growth), []
    _add_physics("cone")
    for bias in biases:
        devsim.set_parameter(name="bias", value=bias / 1000)
        devsim.solve(type="dc", absolute_error=1e-2, relative_error=1e30, maximum_iterations=80)
        flows = (
            valence
            * devsim.get_contact_current(device="cone", contact="left", equation=f"flow_{ion}")
            for ion, valence in _VALENCES.items()
        )
        found.append(sum(flows) * _FARADAY * 1e-18)
    devsim.delete_device(device="cone")
    devsim.delete_mesh(mesh="cone")
    return found, nodes
