"""The system's product against central differences of its own residual, block by block."""

from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

import gpu_pnp as pnp
from gpu_pnp.backends.base import in_turn
from gpu_pnp.equations.pores import CONTENTS, GAUSS
from gpu_pnp.equations.reacting_pores import REACTING
from gpu_pnp.equations.sterics import Sterics
from gpu_pnp.equations.surfaces import Surface
from gpu_pnp.equations.system import System
from gpu_pnp.equations.vector import CROWDING, CURRENT, POTENTIAL, TERMINALS, Block, Vector
from gpu_pnp.simulation.stationary import SteadyState
from support import MEANS, host

STEP = 1e-5  # of the central differences
BATH = {"a": 0.7, "b": 1.4}
BASE = {
    "grid": {"size": [3, 2], "x": {"finest": 0.3, "at": [0]}, "y": {"cells": 5}},
    "medium": {"kappa": "1 + 0.2*y", "fixed_charge": "sin(x)"},
    "solid": [{"name": "post", "region": "hypot(x - 1.4, y - 1) < 0.55", "kappa": 0.3}],
    "species": [
        {"name": "a", "valence": 2, "initial": 1, "diffusivity": "1 + x", "source": 0.1},
        {"name": "b", "valence": -1, "initial": 2, "excess_potential": "y"},
        {"name": "n", "valence": 0, "initial": 0.5},
    ],
    "boundary": {
        "x_low": {"potential": 1, "stern_length": 0.2, "concentration": BATH},
        "x_high": {"potential": 0, "concentration": {"b": 2}, "flux": {"a": 0.1}},
        "y_low": {"concentration": {"a": 1}, "surface_charge": 0.2},
    },
}
SIZES = {"species.a.volume": 0.02, "species.b.volume": 0.03, "species.n.volume": 0.01}
WALL = {"medium.solid": "abs(x - 2.3) < 0.25 | (x > 2 & abs(y - 1) < 0.25)"}
SEALED = WALL | {"boundary.x_high": {"potential": 0.3}, "boundary.y_low": {}}
PAIRING = {"reactants": {"a": 1, "b": 2}, "products": {"n": 1}, "forward": "1 + x", "backward": 2}
PLATING = {"reactants": {"a": 1}, "products": {"n": 2}, "electrons": 2, "alpha": 0.3}
PLATING |= {"forward": 3, "backward": 0.7, "formal_potential": 0.2}
WIRE = {"name": "wire", "region": "hypot(x - 0.6, y - 1.6) < 0.3", "smooth": True}
ELECTRODES = {
    "boundary.x_high": {"potential": 0.4, "stern_length": 0.3},
    "electrode": [WIRE | {"potential": -0.3, "capacitance": 0.8}],
    "reaction": [PLATING | {"on": ["x_high", "wire"]}, PAIRING],
}
CURRENTS = ELECTRODES | {
    "boundary.x_low": {"current": 0.2, "stern_length": 0.2, "concentration": BATH},
    "boundary.y_high": {"current": 0},
    "electrode": [WIRE | {"current": -0.1, "capacitance": 0.8}],
}
SITES = [
    {
        "name": "site",
        "valence": -1,
        "initial": "0.3 + 0.1*y",
        "on": ["post", "x_high", "wire", "y_high"],
    },
    {"name": "bound", "valence": 1, "initial": 0.1, "on": ["post", "x_high", "wire", "y_high"]},
]
BINDING = {"reactants": {"a": 1, "site": 1}, "products": {"bound": 1}, "on": SITES[0]["on"]}
REDUCTION = {"reactants": {"bound": 1}, "products": {"site": 1, "n": 1}, "electrons": 2}
SURFACES = ELECTRODES | {
    "species": BASE["species"] + SITES,
    "solid.post.stern_length": 0.2,
    "boundary.y_high": {"thin_layer": True, "stern_length": 0.1, "surface_charge": 0.1},
    "electrode.wire.zero_charge_potential": 0.2,
    "reaction": [
        BINDING | {"equilibrium": 2},
        REDUCTION | {"on": "wire", "forward": 1, "backward": 2},
    ],
}
FEATURES = {
    **{mean: {"solver.mean": mean} for mean in MEANS},
    "ion sizes": SIZES,
    "an immobile species with a size": SIZES | {"species.b.diffusivity": 0},
    "a species that is immobile in places": SEALED | {"species.b.diffusivity": "y > 0.8"},
    "sealed pores": SEALED,
    "a floating box": WALL | {"boundary": {}, "medium.neutralize": True},
    "a floating box with a reservoir": {
        "boundary": {"x_low": {"concentration": {"b": 2}}},
        "medium.neutralize": True,
    },
    "a reaction in sealed pores": SEALED | {"reaction": [PAIRING]},
    **{f"electrodes, {mean}": ELECTRODES | {"solver.mean": mean} for mean in MEANS},
    "given currents": CURRENTS,
    "surface species": SURFACES,
    "surface species of one size, sealed in": SURFACES
    | WALL
    | {f"species.{n}.volume": 0.02 for n in "abn"},
    "neutral cells": ELECTRODES | {"medium.kappa": 1e-3, "solid.post.kappa": 1e-3},
    "a diffuse layer with a given current": CURRENTS
    | {"electrode": [WIRE | {"current": -0.1, "thin_layer": True, "stern_length": 0.1}]},
    "a reaction with ion sizes": SIZES | {"reaction": [PAIRING]},
    "everything": CURRENTS | SIZES | WALL,
    "everything, revolved": {
        "grid": {"axisymmetric": True, "size": [3, 2], "cells": [7, 5]},
        "medium.kappa": "1 + 0.2*r",
        "solid": [],
        "species.b.excess_potential": "r",
        "boundary": {"x_low": {"current": 0.1, "concentration": BATH}, "r_high": {"potential": 0}},
        **SIZES,
    },
    "everything, in 3D": CURRENTS | SIZES | {"grid.size": [3, 2, 1], "grid.z": {"cells": 3}},
}


class Probe:
    """A system at a random state that is far from any solution."""

    def __init__(self, changes, backend="numpy", kind="step"):
        solver = SteadyState(pnp.Case(**BASE).updated(changes), backend).solver
        self.problem, self.start, self.state = solver.problem, solver.start, solver.state
        ledger, self.domain = solver.coupled.ledger, solver.problem.domain
        self.system = System(self.problem, ledger, moves_potential=kind != "frozen field")
        self.at = ledger.step(self.start, 0.0, 0.3)
        if kind == "steady":
            self.at = replace(solver.conditions, ramp=0.7)
        self.more = [Block(CURRENT)] * (kind != "frozen field")
        self.random = np.random.default_rng(0)
        self.centre = {name: self.noise(name) for name, _ in self.system.unknowns}

    def noise(self, name):
        if name == TERMINALS:
            is_unknown = np.isin(
                np.arange(len(self.problem.terminals)), self.system.terminals.slots
            )
            return is_unknown * self.random.uniform(-1, 1, len(is_unknown))
        return self.random.uniform(-0.5, 0.5, self.domain.cells)

    def direction(self, name):
        """Where a species cannot move, its concentration is no unknown."""
        for each in self.problem.species:
            if each.block == name and each.slowest == 0:
                return self.noise(name) * (host(self.domain.own(each.diffusivity.at(0.0))) > 0)
        return self.noise(name)

    def vector(self, values):
        found = Vector.of(self.system.unknowns, iter([self.domain.field() for _ in self.centre]))
        for name, value in values.items():
            own = found[name] if name == TERMINALS else self.domain.own(found[name])
            own[...] = value if name == TERMINALS else self.domain.backend.upload(value)
        return found

    def read(self, rows):
        own = {n: host(self.domain.own(row)) if row.ndim == 3 else row for n, row in rows.items()}
        return {name: row.copy() for name, row in own.items()}

    @contextmanager
    def linearised(self, change=None, at=None):
        moved = {name: value + (change or {}).get(name, 0) for name, value in self.centre.items()}
        self.state.copy_from(self.start)
        for name, value in self.vector(moved).items():
            is_species = name not in (POTENTIAL, CROWDING, TERMINALS)
            self.state[name][...] = self.start[name] * np.exp(value) if is_species else value
        with self.system.linearised(
            self.state, at or self.at, [*self.system.rows, *self.more]
        ) as point:
            yield point

    def residual(self, change=None, at=None):
        with self.linearised(change, at) as point:
            return self.read(point.residual)

    def differences(self, name, direction, at=None):
        above, below = (self.residual({name: s * STEP * direction}, at) for s in (1, -1))
        return {row: (above[row] - below[row]) / (2 * STEP) for row in above}

    def product(self, flowing, stored=None):
        with self.linearised() as point:
            flowing = self.vector(flowing)
            stored = flowing if stored is None else self.vector(stored)
            in_turn(self.system.subtracting(flowing, stored, point.residual))()
            return self.read(point.residual)

    def disagreeing(self, found, expected):
        noise = {row: 1e-9 * (1 + abs(value).max()) for row, value in self.residual().items()}
        return {
            row
            for row, value in expected.items()
            if not abs(found[row] - value).max() <= 1e-6 * abs(value).max() + noise[row]
        }

    def wrong_blocks(self):
        """Returns the pairs of a row and an unknown at which the product is not the derivative."""
        wrong = set()
        for name in self.centre:
            direction = self.direction(name)
            rows = self.disagreeing(
                self.product({name: direction}), self.differences(name, direction)
            )
            wrong |= {(row, name) for row in rows}
        return wrong


@pytest.mark.parametrize("kind", ["step", "steady"])
@pytest.mark.parametrize("feature", FEATURES)
def test_the_product_is_the_derivative_of_every_row(backend, feature, kind):
    assert Probe(FEATURES[feature], backend, kind).wrong_blocks() == set()


def test_it_is_so_in_the_frozen_field_of_the_semi_implicit_scheme(backend):
    assert Probe(SEALED | SIZES, backend, "frozen field").wrong_blocks() == set()


def test_those_features_have_every_kind_of_row_and_none_is_idle():
    seen = set()
    for feature in ("everything", "sealed pores"):
        probe = Probe(FEATURES[feature])
        rows = probe.product({name: probe.direction(name) for name in probe.centre})
        assert all(row.any() for row in rows.values())
        seen |= set(rows)
    assert seen >= {POTENTIAL, CROWDING, TERMINALS, CURRENT, CONTENTS, GAUSS, REACTING}


@pytest.mark.parametrize(
    "feature",
    ["a reaction with ion sizes", "everything, revolved", "sealed pores", "a floating box"],
)
def test_an_impedance_takes_the_flows_and_the_storage_apart(backend, feature):
    """J = A + B, where A grows in proportion to dt and B does not depend on it.

    A surface's nodes are eliminated from A + i B as a whole, so `test_thin_layers` checks those.
    """
    probe = Probe(FEATURES[feature], backend)
    longer = replace(probe.at, dt=2 * probe.at.dt)
    for name in probe.centre:
        direction = probe.direction(name)
        short, long = (probe.differences(name, direction, at) for at in (probe.at, longer))
        flows = {row: long[row] - short[row] for row in short}
        storage = {row: short[row] - flows[row] for row in short}
        assert probe.disagreeing(probe.product({name: direction}, {}), flows) == set()
        assert probe.disagreeing(probe.product({}, {name: direction}), storage) == set()


class TestPlantedErrorsAreCaught:
    def test_a_packing_row_that_is_wrong_by_a_factor(self):
        subtracting = Sterics.subtracting

        def wrong(self, flowing, stored, rows):
            scaling = self.domain.combining(rows[CROWDING], (-7.0, rows[CROWDING]))
            return [*subtracting(self, flowing, stored, rows), scaling]

        with mock.patch.object(Sterics, "subtracting", wrong):
            found = Probe(SIZES).wrong_blocks()
        assert {row for row, _ in found} == {CROWDING}

    def test_an_electrode_reaction_without_its_derivative_by_the_potential(self):
        changing = Surface.changing

        def wrong(self, flowing, stored):
            change = flowing.on_cells(POTENTIAL)
            return changing(self, change, change)

        with mock.patch.object(Surface, "changing", wrong):
            found = Probe(ELECTRODES).wrong_blocks()
        assert {unknown for _, unknown in found} == {POTENTIAL}
        assert {row for row, _ in found} >= {"species 0", "species 2", POTENTIAL, CURRENT}


@pytest.mark.parametrize("feature", ["entropic", "a reaction in sealed pores", "given currents"])
def test_the_residual_does_not_depend_on_what_was_called_before(backend, feature):
    changes = {"species.a.source": 0, "boundary.x_high.flux": None}
    solution = SteadyState(pnp.Case(**BASE).updated(FEATURES[feature] | changes), backend)
    solution.solve()
    solver = solution.solver

    def residual(state=solver.state, at=solver.conditions):
        with solver.coupled.system.linearised(state, at, solver.coupled.system.rows) as point:
            return {name: host(row).copy() for name, row in point.residual.items()}

    first = residual()
    assert max(abs(row).max() for row in first.values()) < 1e-7
    for disturb in (
        solution.flux,
        solution.dissipation,
        lambda: residual(
            solver.start.with_own_surfaces(), replace(solver.conditions, dt=7.0, ramp=0.1)
        ),
    ):
        disturb()
        np.testing.assert_equal(residual(), first)
