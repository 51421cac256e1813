"""What every equation offers to the `System`.

A residual is the right side less the left side. J is the derivative of the left side, so Newton's
step solves J step = residual. A species' change is relative, w = dc / c; all others are absolute.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gpu_pnp.backends.base import Array, FieldOrConstant, Launch
from gpu_pnp.equations.flows import Amounts, Flows
from gpu_pnp.equations.problem import Problem
from gpu_pnp.equations.state import Conditions, State
from gpu_pnp.equations.vector import Block, Vector

Weights = dict[str, tuple[FieldOrConstant, FieldOrConstant]]  # two factors for each field
LONGEST_STEP = 20.0  # in kT; how far one Newton step may move a potential that ions feel


@dataclass
class Linearisation:
    """The equations at one state. It is valid until that state or the `System` is next used."""

    state: State
    at: Conditions
    residual: Vector
    regularisation: float  # Between 0 and 1. It stiffens a nearly singular J, but not the residual.
    amounts: Amounts = field(default_factory=dict)
    flows: Flows = field(init=False)
    unit: float = 1.0  # of the potential's errors, in kT
    signal: float = 1.0  # the size of the potential, up to 1 kT
    error: float = 0.0  # the largest change that the residual is known to ask for, in kT
    round_off: float = 0.0  # the part of that which rounding alone would leave
    is_improving: bool = True  # Whether the iteration is still cutting the error.
    is_admissible: bool = True
    is_nearly_singular: bool = False
    is_badly_scaled: bool = False  # Whether one unknown's step may dwarf those of all others.


class Equation:
    """Some rows of the system, or some terms in them. The defaults do nothing."""

    unknowns: Sequence[Block] = ()  # Each has a row of the same name.
    sums: Sequence[Block] = ()  # Further rows. They follow from the others, but for rounding.

    # Whether `linearise` only launches kernels, with arguments that `System.bindings` decide.
    can_replay = False

    def __init__(self, problem: Problem) -> None:
        self.problem, self.domain = problem, problem.domain

    def prepare(self, point: Linearisation) -> None:
        """Finds the coefficients that other equations read."""

    def begin(self, point: Linearisation) -> None:
        """Adds the terms that are constant to the residual. It must be fit for `Replays`."""

    def linearise(self, point: Linearisation) -> None:
        """Adds its terms to the residual, and keeps their derivatives."""

    def subtracting(self, flowing: Vector, stored: Vector, rows: Vector) -> list[Launch]:
        """Returns launches that subtract its share of A flowing + B stored from `rows`.

        J = A + B, where A holds the flows and B all else. The first equation in a row sets it.
        """
        return []

    def weights(self, point: Linearisation, scratch: Array) -> Weights:
        """Returns what turns a change of each of its fields into kT, for the norm of an error."""
        return {}

    def excess(self, point: Linearisation, error: Vector, tolerance: float) -> float:
        """Returns the error of its flows over what is allowed, given the state's `error`."""
        return 0.0

    def step_limit(self, point: Linearisation, step: Vector) -> float:
        """Returns the share of a Newton step over which its linearisation can be trusted."""
        return 1.0

    def update(self, state: State, step: Vector, share: float) -> None:
        for name, shape in self.unknowns:
            if shape:
                state[name] += share * step[name]
            else:
                self.domain.combine(state[name], (1.0, state[name]), (share, step[name]))
