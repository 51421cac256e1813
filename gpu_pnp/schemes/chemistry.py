"""What keeps the reacting species sound while Newton's method alone moves them.

Each round scales them pore by pore so that the pore's equations add up, and with them every
conserved combination. As for the other species, that holds however far the iteration has got.
"""

from collections.abc import Sequence

import numpy as np

from gpu_pnp.backends.base import Array
from gpu_pnp.physics.carrier import Unknowns
from gpu_pnp.physics.fluxes import FrozenForces, connect_openings
from gpu_pnp.physics.jacobian import Jacobian
from gpu_pnp.physics.kinetics import Kinetics
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.state import State
from gpu_pnp.physics.transport import Forces, TimeStep, TransportOutcome
from gpu_pnp.schemes.moves import CURRENT_FACTOR, NOISE_FACTOR
from gpu_pnp.schemes.reacting_pores import ReactingPores

# As shares of a species' scale. The kernel `gmres_unpack` must still see the least.
_SEED = 8  # roundings
_LEAST = {"float64": 1e-22, "float32": 1e-14}
_ALL_BUT_ABSENT = 1e-3
_LONGEST_STEP = 2.0  # and in kT
_LARGEST_CLOSING = 0.1  # beyond it, the pore's linear equations mislead


class Chemistry:
    def __init__(
        self, problem: Problem, kinetics: Kinetics, jacobian: Jacobian, pores: ReactingPores
    ) -> None:
        self._problem, self._kinetics, self._jacobian, self.pores = (
            problem,
            kinetics,
            jacobian,
            pores,
        )
        self._domain, self._carriers = problem.domain, jacobian.reacting(jacobian.carriers)
        self.members = kinetics.members

    def keep_traces(self, state: State, seeds: bool = False) -> None:
        least = _LEAST[self._domain.real.name]
        for carrier in self._carriers:
            self._domain.launch(
                "keep_trace",
                density=state.densities[carrier.species.index],
                fluid=self._problem.geometry.fluid,
                seed=carrier.scale * (_SEED * self._domain.epsilon if seeds else least),
                least=carrier.scale * least,
            )

    def close(
        self, state: State, forces: Forces, steps: Sequence[TimeStep], is_first: bool
    ) -> dict[int, TransportOutcome]:
        """Leaves the reactions' rates in `state`, and returns each species' flows."""
        problem, kinetics, self._step = self._problem, self._kinetics, steps[self.members[0]]
        step, densities = self._step, [state.densities[index] for index in self.members]
        for carrier, density in zip(self._carriers, densities, strict=True):
            connect_openings(
                problem, carrier.species, density, FrozenForces(forces, forces.time), step
            )
        self._sizes = sizes = self._jacobian.find_scales(state)
        self.keep_traces(state, seeds=is_first)
        gross = kinetics.evaluate(state.densities, state.potential, forces.time, step)[1]
        self.pores.linearise(state, step)
        changes = self.pores.changes()
        changes *= (abs(changes) * np.maximum(sizes, 1e-15)[:, None]).max(
            axis=0
        ) <= _LARGEST_CLOSING
        changes = np.maximum(changes, -1.0)
        for density, change in zip(densities, changes, strict=True):
            problem.transport.pores.adjust(density, 1 + change, 0.0)
        self.keep_traces(state)
        amounts = self.pores.flows_after(changes)[: len(kinetics.channels)].sum(axis=1)
        state.rates = kinetics.table(amounts, step.dt)
        inflow, opposed = (
            kinetics.inflows(state.rates),
            kinetics.inflows(kinetics.table(gross, step.dt), True),
        )
        self._outcomes = {}
        for index, density in zip(self.members, densities, strict=True):
            species = problem.species[index]
            flows = self._domain.measure_all(
                [each.inflow_call(density) for each in species.openings]
            )
            net, both = problem.transport.rates(species, flows, step.dt)
            self._outcomes[index] = TransportOutcome(
                0, 0.0, net + inflow[index], both + opposed[index]
            )
        return self._outcomes

    def trusted_share(self, change: Unknowns, local: Array) -> float:
        """Of a Newton step. `local` is the part of psi's that the ions follow by Boltzmann's law.

        An electrode's rate levels off both ways as its ions run out, and one in the fluid is a high
        power of c. A species that is all but absent may rise freely.
        """
        domain, longest = self._domain, self._kinetics.largest_drive(change.potential)
        ions = self._jacobian.reacting(change.ions)
        with domain.work.borrow() as (moved,):
            for carrier, ion, size in zip(self._carriers, ions, self._sizes, strict=True):
                if size > _ALL_BUT_ABSENT:
                    domain.combine(moved, (1.0, ion), (carrier.valence, local))
                    domain.multiplying(moved, moved, carrier.density, scale=1 / carrier.scale)()
                    extent = domain.statistics(moved)
                    longest = max(longest, extent.most, -extent.least)
        return _LONGEST_STEP / max(longest, _LONGEST_STEP)

    def excess(self, error: Unknowns, tolerance: float) -> float:
        """How far an `error` of the state would move the terminals' flows, over what is allowed."""
        problem, kinetics, step = self._problem, self._kinetics, self._step
        terminals = {each.terminal for each in kinetics.on_terminals}
        terminals |= {each.reservoir.terminal for ion in self._carriers for each in ion.contacts}
        wrong = np.zeros(len(self.members))
        for terminal in (each for each in problem.poisson.terminals if each in terminals):
            wrong += abs(self.pores.made_by(self.pores.flow_changes(error, terminal)))
        allowed = []
        for carrier, outcome in zip(self._carriers, self._outcomes.values(), strict=True):
            rate = step.storage / step.dt + carrier.species.fastest / max(problem.mesh.size) ** 2
            held = problem.mesh.integral(carrier.scale * problem.geometry.fluid_volume)
            noise = NOISE_FACTOR * self._domain.epsilon * outcome.gross_flow.sum()
            allowed.append(
                tolerance * (rate * held + CURRENT_FACTOR * abs(outcome.inflow).sum()) + noise
            )
        # What one species cannot resolve, those that it reacts with cannot either.
        return float(problem.mesh.integral(wrong.max()) / step.dt / max(*allowed, 1e-300))
