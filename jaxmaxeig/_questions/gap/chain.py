"""From a matrix to a generator with the same gap, and what rounding costs on the way."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._arithmetic.arrays import where
from ..._core import Eigenpair, Status
from ..._problem import Problem
from ..._problem.rounding import widest


class Error(NamedTuple):
    """What moves the gap of a symmetric problem.

    The killing has an `absolute` and a `relative` error, of which the milder counts. The Perron
    vector, with the decay `rate`, is the exact one of a matrix whose diagonal differs by the
    `width` of its bracket, but for a relative error in its `entries`. `given` is the change that
    made row sums equal, which were so but for the caller's own rounding.
    """

    absolute: Array
    relative: Array
    given: Array
    rate: Array | float = 0.0
    width: Array | float = 0.0
    entries: Array | float = 0.0

    def after(self, perron: Eigenpair) -> "Error":
        perron, eps = lax.stop_gradient(perron), float(jnp.finfo(perron.value.dtype).eps)
        width, rate = perron.upper - perron.lower, -perron.lower
        logs = abs(where(jnp.isfinite(perron.log_vector), perron.log_vector))
        entries = jnp.fmin(where(width > 0, width / rate), widest(eps))
        entries += eps * (len(logs) + 2 * logs.max())
        return self._replace(rate=rate, width=self.width + width, entries=entries)

    def at(self, gap: Array) -> Array:
        killing = jnp.fmin(self.absolute, self.relative * (2 * self.rate + gap))
        return killing + 2 * self.width + 4 * self.entries * gap


def killing_of(A: Problem) -> tuple[Array, Error]:
    """How far each row sum lies below the greatest. Shifting a matrix does not change its gap."""
    _, killing, unsure, moved = A.given_sums().levelled()
    lost = unsure + A.rounding.eps * killing
    error = Error(2 * lost.max(), 2 * where(killing > 0, lost / killing).max(), 2 * moved.max())
    return killing + (lax.stop_gradient(A.row_sums) - A.row_sums), error


def is_solved(perron: Eigenpair) -> Array:
    """A root below the float range still has its vector."""
    return perron.ok | (perron.status == Status.UNDERFLOW)
