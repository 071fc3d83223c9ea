"""A chain with the rates a_k down and b_k up.

The differences g_k = f_(k+1) - f_k of its eigenvectors are the left eigenvectors of a dual chain on
one state fewer. That moves up at the rate a_(k+1) and down at b_k, and is killed at both ends. So
the gap is the dual's decay rate, with its relative accuracy and its bracket.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._arithmetic import Wide
from ..._arithmetic.arrays import pad, where
from ..._core import Eigenpair
from ..._derivatives.rule import harmless
from .chain import Error
from .determinant import eigenvalue


def linked(rates: Any, killing: Array, error: Error) -> tuple[Any, Error]:
    """Under killing, a zero rate would leave zeros in the Perron vector. A tiny one does not."""
    share = float(jnp.finfo(killing.dtype).tiny) ** 0.6
    scale = lax.stop_gradient(where(killing.max() > 0, (rates.row_sums() + killing).max()))
    added = rates.apply(lambda r: where(r == 0, share * scale))
    moved = where(added.row_sums().max() > 0, 8 * share**0.5 * scale)
    return rates.apply(jnp.add, added), error._replace(width=moved)


def dual(rates: Any, log_v: Array) -> tuple[Array, Array, Array]:
    """After the H-transform by v: the dual's rates down and up, and its killing."""
    chain = rates.scaled(Wide.exp(log_v))
    a, b, inner = chain.down[1:], chain.up[:-1], len(log_v) - 2
    return b[1:], a[:-1], pad(b[:1], 0, inner) + pad(a[-1:], inner, 0)


def difference(rates: Any, killing: Array, perron: Eigenpair, gap: Array, sound: Array) -> Array:
    """The gap as a function of the killed chain: its second decay rate less its first."""
    first, gap = lax.stop_gradient((jnp.where(perron.ok, -perron.value, 0), gap))
    # Any other member gets a chain that has no eigenvalue near these.
    decays = jnp.where(sound, jnp.stack([first, first + gap]), -4)
    chain, unit = harmless(((rates.down, rates.up, killing), gap), sound)
    slow, fast = jax.vmap(eigenvalue, (None, 0, None))(chain, decays, unit)
    return fast - slow


def eigenvector(rates: Any, log_v: Array, gap: Array, g: Array) -> tuple[Array, Array]:
    """v f, and the size of the terms in it.

    At each end, f follows from that row with no subtraction. It is summed from the safer end.
    """
    chain = rates.scaled(Wide.exp(log_v))
    first, last = chain.up[0] * g[0] / gap, chain.down[-1] * g[-1] / gap
    risen, to_rise = pad(jnp.cumsum(g), 1, 0), pad(lax.cumsum(g, reverse=True), 0, 1)
    early, late, v = risen + first, to_rise + last, jnp.exp(log_v)
    return v * jnp.where(early < late, risen - first, last - to_rise), v * jnp.minimum(early, late)
