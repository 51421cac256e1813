"""Which pores a species cannot leave, and what is given to them."""

import numpy as np

from gpu_pnp.backends.base import Array, HostArray
from gpu_pnp.errors import SolverError
from gpu_pnp.physics.problem import Problem
from gpu_pnp.physics.species import GridSpecies


def is_sealed(problem: Problem, species: GridSpecies) -> HostArray:
    """Per pore, whether no reservoir of the species reaches it."""
    with problem.domain.work.borrow() as (area,):
        area.fill(0)
        for reservoir in species.reservoirs:
            reservoir.terminal.add_to(area, reservoir.terminal.open_area)
        return np.asarray(problem.transport.pores.totals(area) == 0)


def supply(problem: Problem, species: GridSpecies, time: float) -> tuple[HostArray, HostArray]:
    """Per pore and time, what sources and given fluxes bring: with their signs, and without."""
    domain, pores = problem.domain, problem.transport.pores
    with domain.work.borrow() as (rate,):
        domain.combine(rate, (1.0, species.source.at(time)))
        problem.geometry.weigh(rate)
        for opening in species.given_fluxes:
            opening.terminal.add_to(rate, opening.rate(time))
        net = pores.totals(rate)
        rate[...] = abs(rate)
        return net, pores.totals(rate)


def require_balance(
    problem: Problem, species: GridSpecies, density: Array, sealed: HostArray, slowest_change: float
) -> None:
    """Refuses a steady state if a sealed pore fills or drains by more than that share per time."""
    if not (species.has_source or species.given_fluxes):
        return
    model, (net, gross) = problem.model, supply(problem, species, 0.0)
    held = problem.transport.balance.contents(density)
    unseen = np.maximum(64 * problem.domain.epsilon * gross, slowest_change * held)
    unbalanced = sealed & (abs(net) > unseen)
    if (sealed & ~unbalanced & (gross > 0) & (held == 0)).any():
        raise SolverError(
            f"there is no steady state: a source or boundary flux removes {species.name} from a "
            "region that holds none and has no reservoir. Give it an initial concentration there."
        )
    if not unbalanced.any():
        return
    worst, count = np.argmax(abs(net) * unbalanced), int(unbalanced.sum())
    pores = problem.transport.pores.count
    where = "the box" if pores == 1 else f"{count} of the {pores} pores"
    effect = ("add" if net[worst] > 0 else "remove") + " up to" * (count > 1)
    amount = model.show(problem.mesh.integral(abs(net[worst])), "mass")
    raise SolverError(
        f"there is no steady state: {species.name} keeps changing in {where}, where it has no "
        f"reservoir. Its sources and boundary fluxes {effect} {amount} per "
        f"{model.measure('time').unit or 'unit of time'}, which is "
        f"{100 * abs(net[worst]) / gross[worst]:.2g}% of all that they move. Make them add up to "
        "zero, give it a reservoir, or follow it in time with `run`."
    )
