"""Every tolerance on which an answer is accepted, with the reason for its value."""

import numpy as np

from gpu_pnp.backends.base import HostArray
from gpu_pnp.case.model import Settings

ROUGH = 1e-2  # in kT. A solve that is this loose gives a starting guess, and not an answer.
FAINTEST_SIGNAL = 1e-3  # in kT. Potentials down to this size are solved to full relative accuracy.
LARGE_POTENTIAL = 100.0  # in kT. Beyond it, errors of the potential count relative to its size.


class Tolerances:
    """The tolerances that follow from `solver.rtol` and from the precision."""

    def __init__(self, settings: Settings) -> None:
        epsilon, is_single = float(np.finfo(settings.dtype).eps), settings.dtype == "float32"
        self.linear = rtol = settings.rtol

        # Round-off, relative to the sum of the terms without their signs.
        self.cell_rounding = 16 * epsilon  # One cell's equation has about a dozen terms.
        self.flow_rounding = 32 * epsilon  # A flow also carries the error of two exponentials.
        self.sum_rounding = 64 * epsilon  # A total over a pore or the box adds that of its inputs.

        # In kT. Newton's method cannot do better than the linear solves inside it.
        self.newton = max(10 * rtol, 200 * epsilon)
        # A current is a small difference of large flows, so it is held to fewer digits.
        self.current_factor = 100.0
        # Ions count as larger by this share, so that every accepted state is packed below 1.
        self.packing_margin = 10 * self.newton
        # A very long step that changes a species by less than this share has reached its end.
        self.steady_change = 1000 * self.newton
        # Of each part of an impedance. It is found from differences, which cost five digits.
        self.response = min(1e5 * rtol, 1e-3)
        # Of an effective property. An error of the solve enters it only squared.
        self.conductance = min(1e3 * rtol, 1e-3)
        # A net charge below this share of all charge comes from the digits of the input.
        self.net_charge = 1e-5 if is_single else 1e-10
        # A pore's own is smaller still: a third of 1000 mM, times three, is meant to be neutral.
        self.neutral_pore = 4 * epsilon
        # A relative change of c below this drowns in the solvers' error, so no step resolves it.
        self.step_noise = self.newton * (1 if is_single else 10)
        # Beyond this share of the opposing flows, a net flow shows that there is no equilibrium.
        self.equilibrium = min(1e4 * rtol, 1e-4)
        # In kT. exp(+-span / 2) must leave room for the concentrations that multiply it.
        self.energy_span = 110.0 if is_single else 1200.0

    def within_step(self, time_tolerance: float) -> float:
        """Returns Newton's for each kT of signal, which must not show in the step's error."""
        return 0.01 * min(time_tolerance, 0.01)

    def background(self, neutralize: bool) -> float:
        """Returns the share of all charge above which a floating box needs a uniform background.

        Without `neutralize` every answer is neutral, so a state that is nearly so is left alone.
        """
        return float(self.linear ** (1 if neutralize else 1 / 3))

    def given_current(self, tolerance: float) -> float:
        """Returns the share by which it may be missed. Users see it, so it is held more closely."""
        return max(10 * tolerance, self.current_factor * self.newton)

    def flow_error(
        self, tolerance: float, stored: HostArray, inflow: HostArray, gross: HostArray
    ) -> HostArray:
        """Returns the error allowed in each species' flows, given its amount per time `stored`."""
        allowed = tolerance * (stored + self.current_factor * abs(inflow).sum(axis=1))
        return np.asarray(np.maximum(allowed + self.flow_rounding * gross.sum(axis=1), 1e-300))
