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
    sums, known = A.row_sums, lax.stop_gradient(A)
    terms = known.rates.apply(lambda r: (r != 0).astype(sums.dtype)).row_sums()
    # Only a plain diagonal has been rounded.
    size = A.sharper(known.cancellation + abs(known.rates.row_sums()), known.cancellation)
    noise, fixed = (terms + 3) * size * (A.rounding.eps / 2), lax.stop_gradient(sums)
    zero = abs(fixed) <= noise
    rounded = where(~zero, fixed)
    top, noise_left = rounded.argmax(), where(~zero, noise)
    below = rounded[top] - rounded
    level = below <= noise_left + noise_left[top]
    lost = where(~level, noise_left + noise_left[top] + A.rounding.eps * below)
    given = 2 * where(zero | level, noise + where(level, below)).max()
    error = Error(2 * lost.max(), 2 * where(~level, lost / below).max(), given)
    return where(~level, below) + (fixed - sums), error


def is_solved(perron: Eigenpair) -> Array:
    """A root below the float range still has its vector."""
    return perron.ok | (perron.status == Status.UNDERFLOW)
