"""charges3d in JAX: the same scheme, as fast as we could make it.

A whole step is one compiled function. CG is matrix-free, starts from an extrapolated guess, and is
preconditioned as gpu-pnp's general solver is, by FFTs in float32.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

jax.config.update("jax_enable_x64", True)

KAPPA, INITIAL, RTOL = 1e-3, 0.1, 1e-10
VALENCES = (1, -1)


def _transformed(values: Any, factors: Any) -> Any:
    return jnp.fft.irfftn(jnp.fft.rfftn(values) * factors, values.shape)


def _padded(values: Any) -> Any:
    """With a wrapped layer on every side. Slices of it fuse into one loop, and rolls do not."""
    return jnp.pad(values, 1, mode="wrap")


def _shifted(padded: Any, axis: int, step: int) -> Any:
    starts = [1 + step * (other == axis) for other in range(3)]
    return padded[tuple(slice(a, a + n - 2) for a, n in zip(starts, padded.shape, strict=True))]


def _move(ratio: float, factors: Any, energy: Any, old: Any, guess: Any) -> Any:
    boltzmann, around, weights = jnp.exp(-energy), _padded(energy), []
    for axis in range(3):
        rise = _shifted(around, axis, 1) - energy
        weights.append(_padded(ratio * boltzmann * jnp.where(rise == 0, 1, rise / jnp.expm1(rise))))
    scale = jax.lax.rsqrt(boltzmann).astype(jnp.float32)

    def apply(x: Any) -> Any:
        total, around = boltzmann * x, _padded(x)
        for axis, weight in enumerate(weights):
            total += _shifted(weight, axis, 0) * (x - _shifted(around, axis, 1))
            total += _shifted(weight, axis, -1) * (x - _shifted(around, axis, -1))
        return total

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, r, p, before, _ = state
        z = scale * _transformed(scale * r.astype(jnp.float32), factors)
        rho = jnp.vdot(r, z)
        p = z + rho / before * p
        q = apply(p)
        alpha = rho / jnp.vdot(p, q)
        r -= alpha * q
        return x + alpha * p, r, p, rho, jnp.vdot(r, r)

    x, goal = guess / boltzmann, RTOL**2 * jnp.vdot(old, old)
    r = old - apply(x)
    start = x, r, jnp.zeros_like(x), 1.0, jnp.vdot(r, r)
    return boltzmann * jax.lax.while_loop(lambda state: state[4] > goal, iterate, start)[0]


@partial(jax.jit, static_argnums=0)
def _step(ratio: float, tables: tuple[Any, ...], psi: Any, now: Any, before: Any) -> Any:
    charge, inverse, factors = tables
    moved = [
        _move(ratio, factors, valence * psi, old, 2 * old - older)
        for valence, old, older in zip(VALENCES, now, before, strict=True)
    ]
    return _transformed(moved[0] - moved[1] + charge, inverse), moved


class JaxPeer:
    def __init__(self, n: int) -> None:
        self._ratio = 0.1 * n  # dt / h^2
        centres = (np.arange(n) + 0.5) / n
        pair = np.exp(-100 * (centres - 0.75) ** 2) - np.exp(-100 * (centres - 0.25) ** 2)
        charge = np.einsum("i,j,k", pair, pair, pair)
        waves = 4 * np.sin(np.pi * np.arange(n) / n) ** 2
        symbol = sum(np.ix_(waves, waves, waves[: n // 2 + 1]), np.zeros(()))
        inverse = 1 / np.where(symbol > 0, KAPPA * n**2 * symbol, np.inf)
        factors = (1 / (1 + self._ratio * symbol)).astype(np.float32)
        self._tables = tuple(map(jnp.asarray, (charge, inverse, factors)))
        self._psi = _transformed(*self._tables[:2])
        self._now = self._before = [jnp.full((n, n, n), INITIAL, jnp.float64) for _ in VALENCES]

    def step(self) -> None:
        self._psi, moved = _step(self._ratio, self._tables, self._psi, self._now, self._before)
        self._now, self._before = moved, self._now
        self._psi.block_until_ready()

    def cation(self) -> NDArray[Any]:
        return np.asarray(self._now[0])
