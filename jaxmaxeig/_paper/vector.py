"""Vectors to write the paper's formulas in. They neither overflow nor see masked states."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._jax import pytree
from .._numerics import Wide
from .._numerics.arrays import largest_of, pad, where
from .._problem import Bounds


@pytree
class Ratios:
    """(Ah)_i / h_i = bounds.upper - slack_i."""

    bounds: Bounds
    slack: Array


@pytree
class Vector:
    """The entries h * x on the `states`. While a vector has one sign, all of it is in h.

    An iterate also keeps its `image` Av / h and, if real, the `ratios` of h. They spare the next
    product and the next solve a subtraction.
    """

    h: Wide
    x: Array
    states: Array
    image: Any = None
    ratios: Ratios | None = None

    def with_entries(self, h: Wide, x: Array | None = None) -> Vector:
        return Vector(h, jnp.ones_like(self.x) if x is None else x, self.states)

    @property
    def entries(self) -> Wide:
        return self.h * Wide.of(self.x)

    @property
    def real(self) -> Vector:
        return self.with_entries(self.h, self.x.real)

    def __abs__(self) -> Vector:
        return self.with_entries(self.h, abs(self.x))

    def __add__(self, other: Vector) -> Vector:
        return self.with_entries(self.entries + other.entries)

    def __mul__(self, other: Vector) -> Vector:
        return self.with_entries(self.h * other.h, self.x * other.x)

    def __truediv__(self, other: Vector | Wide) -> Vector:
        if isinstance(other, Wide):
            return replace(self, h=self.h / other)
        return self.with_entries(self.h / other.h, self.x / other.x)

    def __getitem__(self, k: int) -> Wide:
        return where(kth(self.states, k), self.entries).sum(0)

    def max(self) -> Array:
        """The largest real part. An entry 0 / 0 does not count."""
        x = self.h.times(self.x.real)
        return largest_of(x, self.states & ~jnp.isnan(x))

    def min(self) -> Array:
        return -self.with_entries(self.h, -self.x).max()


def kth(states: Array, k: int) -> Array:
    """The indicator of the k-th state that is kept; -1 is the last."""
    rank = jnp.cumsum(states, 0)
    return states & (rank == (rank[-1] if k < 0 else k + 1))


def inner(u: Vector, v: Vector, mu: Vector | None = None) -> Array:
    """The inner product in L^2(mu), by default the Euclidean one."""
    product = u.with_entries(u.h, u.x.conj()) * (v if mu is None else v * mu)
    return where(u.states, product.h.times(product.x)).sum(0)


def norm(v: Vector, mu: Vector | None = None) -> Wide:
    squares = abs(v) * abs(v if mu is None else v * mu)
    return where(v.states, squares.entries).sum(0).sqrt()


def sqrt(v: Vector) -> Vector:
    return v.with_entries(v.entries.sqrt())


def cumsum(v: Vector, tail: bool = False) -> Vector:
    """For each n, the sum of v_k > 0 over k <= n or, for the `tail`, over k > n."""
    log = lax.cumlogsumexp(jnp.where(v.states, v.entries.log(), -jnp.inf), reverse=tail)
    sums = where(log != -jnp.inf, Wide.exp(log))
    return v.with_entries(pad(sums[1:], 0, 1) if tail else sums)
