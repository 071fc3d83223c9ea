"""An eigenvalue of a killed birth-death chain, as a root of its characteristic polynomial.

That is smooth where a rate is 0, as an H-transform is not. Its leading minors P_k follow from the
slack S_k of each pivot, so that no diagonal is rounded:

    S_k = (killing_k - mu) P_(k-1) + a_k S_(k-1),    P_k = S_k + b_k P_(k-1).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax import control
from .._jax.modes import broadcasting

# The rates down and up, and the killing.
Chain = tuple[Array, Array, Array]


@jax.custom_jvp
def eigenvalue(chain: Chain, known: Array, unit: Array) -> Array:
    """A simple eigenvalue of -Q that is `known`, and lies about a `unit` from the next."""
    return known


@eigenvalue.defjvp
@broadcasting()
def _jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    chain, _, unit = primals
    mu = eigenvalue(*primals)
    (_, slope), (change, _) = jax.jvp(lambda x: _determinant(x, mu, unit), (chain,), tangents[:1])
    return mu, -unit * (change / slope)


def _determinant(chain: Chain, mu: Array, unit: Array) -> tuple[Array, Array]:
    """det(-Q - mu), and its slope by mu / unit, times one constant that keeps both in range."""

    def step(old: tuple[Array, ...], row: Chain) -> tuple[tuple[Array, ...], None]:
        a, b, killing = row
        S, P, dS, dP = old
        S = (killing - mu) * P + a * S
        dS = (killing - mu) * dP + a * dS - unit * P
        new = S, S + b * P, dS, dS + b * dP
        size = lax.stop_gradient(sum(map(abs, new)))
        return tuple(x / size for x in new), None

    zero = jnp.zeros_like(mu)
    (_, P, _, dP), _ = control.scan(step, (zero, zero + 1, zero, zero), chain)
    return P, dP
