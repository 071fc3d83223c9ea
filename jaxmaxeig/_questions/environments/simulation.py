"""Paths of one population through random years, in floats or in wide numbers.

A population has the shape (paths, n), and the total reproductive value 1.
"""

from functools import reduce
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax import barrier, control
from ..._numerics import Number, Wide
from ..._numerics.arrays import gathered, where
from ..._numerics.products import total
from ..._numerics.units import Unit

# The years that are drawn at once, and those between two rescalings.
BLOCK, SPAN = 64, 8
# The products of runs of years are looked up, while they have up to so many entries.
TABLE = 2**14


class Climate(NamedTuple):
    """`chances` has a row for each environment or, if they are independent, only one. `shares` is
    its stationary distribution."""

    chances: Array
    shares: Array
    key: Array

    def first(self, paths: int) -> Array:
        u = _uniform(jax.random.fold_in(self.key, 0), (paths,), self.shares.dtype)
        return _drawn(jnp.cumsum(self.shares)[None], 0, u)

    def block(self, number: Array, last: Array) -> Array:
        """The environments of a block of years, after the `last` ones."""
        u = _uniform(jax.random.fold_in(self.key, number), (BLOCK, len(last)), self.shares.dtype)
        cumulative = jnp.cumsum(self.chances, 1)
        if len(cumulative) == 1:
            return barrier(_drawn(cumulative, 0, u))
        return control.scan(lambda k, u: (_drawn(cumulative, k, u),) * 2, last, u)[1]


def _uniform(key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    if dtype != jnp.float64:
        return jax.random.uniform(key, shape, dtype)
    # 32 bits are enough, and a draw has twice as many.
    bits = jax.random.bits(key, (-(-shape[0] // 2), *shape[1:]), "u8")
    return jnp.concatenate([bits >> 32, bits & 2**32 - 1])[: shape[0]].astype(dtype) * 2.0**-32


def _drawn(cumulative: Array, row: Array | int, u: Array) -> Array:
    """By binary search."""
    count = cumulative.shape[1]
    flat, start = cumulative.ravel(), jnp.uint32(row * count)
    u = u * gathered(flat, start + (count - 1))
    k = jnp.zeros(u.shape, "u4")
    for bit in reversed(range((count - 1).bit_length())):
        further = jnp.minimum(k + 2**bit, count)
        k = jnp.where(gathered(flat, start + further - 1) <= u, further, k)
    return k


class Population(NamedTuple):
    """`runs` has the product of each run of `length` years, from row to column. `u` weighs states.

    In floats, a path is NaN once a `watched` state is so small that it could be lost. Beside
    `tiny` entries, that may have happened to one that is zero.
    """

    runs: Number
    length: int
    kinds: int
    u: Array
    watched: Array
    tiny: Array

    @classmethod
    def of(cls, As: Number, u: Array, watched: Array) -> Self:
        kinds, n, _ = As.shape
        runs, length = jax.tree.map(lambda x: x.mT, As), 1
        while length < SPAN and (runs.shape[0] * n) ** 2 <= TABLE:
            products = (runs[:, None, :, :, None] * runs[None, :, None]).sum(3)
            runs, length = jax.tree.map(lambda x: x.reshape(-1, n, n), products), 2 * length
        entries = Unit.rounded(As)
        if not isinstance(As, Wide):
            # A huge entry could bring back, within one span, a state that has underflowed.
            u = jnp.where(
                where(watched & watched[:, None], entries).max() * least(u) < 1, u, jnp.nan
            )
        return cls(runs, length, kinds, u, watched, ((entries > 0) & (entries < least(u))).any())

    def advanced(self, x: Number, years: Array) -> tuple[Number, Array]:
        """After a block of years, with the logarithm of each path's growth."""

        def run(x: Number, k: Array) -> tuple[Number, None]:
            return total(gathered(self.runs, k) * x[:, :, None], 1), None

        def span(x: Number, runs: Array) -> tuple[Number, Array]:
            x, _ = control.scan(run, x, runs)
            if isinstance(x, Wide):
                size = (x * self.u[None]).sum(1)
                return where(x.m != 0, x / size[:, None]), size.log()
            lost = self.watched & (x < least(x) ** SPAN) & ((x > 0) | self.tiny)
            size = barrier(total(jnp.where(lost, jnp.nan, x * self.u).T))
            return x / size[:, None], size

        digits = jnp.unstack(years.reshape(BLOCK // SPAN, -1, self.length, years.shape[1]), axis=2)
        x, sizes = control.scan(span, x, reduce(lambda k, digit: k * self.kinds + digit, digits))
        return x, (sizes if isinstance(x, Wide) else jnp.log(sizes)).sum(0)


def least(x: Array) -> float:
    """A span of such factors leaves half of the float range."""
    return float(jnp.finfo(x.dtype).tiny) ** (0.5 / SPAN)
