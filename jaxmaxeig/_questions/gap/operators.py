"""Operators whose greatest eigenvalue gives the gap of a chain with one closed class.

Each is H-transformed by law^(-1/2), which makes a reversible chain symmetric. The constants then
become the unit vector `root`, the square root of the law.
"""

from dataclasses import replace
from functools import partial
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from ..._arithmetic import Wide
from ..._arithmetic.arrays import where
from ..._arithmetic.krylov import dot
from ..._arithmetic.products import matmul, over
from ..._plumbing import pytree
from ..._problem import Factors, PivotRule, Rates, transposed


@pytree
class GroupInverse:
    """The inverse of -Q on all but the constants, with the eigenvalues 1 / lambda.

    It is that of the chain killed at its likeliest state, projected. That elimination never
    subtracts, and the projection cancels at most a factor of n.
    """

    factors: Factors
    root: Array
    left: Array

    @classmethod
    def of(cls, chain: Rates, log_law: Array, killing: Array) -> Self:
        pivots = chain.factor(PivotRule.of_slack(killing)).pivots
        factors = chain.scaled(Wide.exp(-log_law / 2)).factor(PivotRule.of_pivots(pivots))
        left, root = factors.solve_transposed(killing), jnp.exp(log_law / 2)
        return cls(factors, root, left / dot(left, root))

    def matvec(self, x: Array, sign: int = -1) -> Array:
        """With the sign 1, the size of the terms in each entry."""
        x = self.factors.solve(x + sign * self.root * dot(self.left, x))
        return x + sign * self.root * dot(self.left, x)

    def vecmat(self, y: Array, sign: int = -1) -> Array:
        y = self.factors.solve_transposed(y + sign * self.left * dot(self.root, y))
        return y + sign * self.left * dot(self.root, y)

    def dense(self, sign: int = -1) -> Array:
        P = jnp.eye(len(self.root), dtype=self.root.dtype) + sign * jnp.outer(self.root, self.left)
        return matmul(P, matmul(self.factors.dense(), P))

    def deflated(self) -> Self:
        return self

    def gap(self, value: Array) -> Array:
        return over(jnp.ones_like(value), value)


@pytree
class Lazy:
    """Q + shift >= 0, for a chain that would fill in, and so mixes quickly. Its constants have the
    eigenvalue shift - `removed`."""

    rates: Rates
    diagonal: Array
    root: Array
    shift: Array
    removed: Array

    @classmethod
    def of(cls, chain: Rates, log_law: Array) -> Self:
        shift = lax.stop_gradient(2 * (out := chain.row_sums()).max())
        rates = chain.scaled(Wide.exp(-log_law / 2))
        return cls(rates, shift - out, jnp.exp(log_law / 2), shift, jnp.zeros_like(shift))

    def matvec(self, x: Array, sign: int = -1) -> Array:
        along = sign * self.removed * dot(self.root, x)
        return self.rates.product(self.diagonal, x) + along * self.root

    def vecmat(self, y: Array, sign: int = -1) -> Array:
        return transposed(partial(self.matvec, sign=sign), y)

    @property
    def left(self) -> Array:
        return self.root

    def deflated(self) -> Self:
        return replace(self, removed=self.shift)

    def gap(self, value: Array) -> Array:
        return self.shift - value


@pytree
class Resolvent:
    """`unit` times the inverse of shift - Q, for the killed chain itself. It has the same vectors,
    but its H-transform is held fixed, so its derivatives are smooth where a rate is 0."""

    factors: Factors
    unit: Array

    @classmethod
    def of(cls, rates: Rates, slack: Array, h: Wide, unit: Array) -> Self:
        pivots = rates.factor(PivotRule.of_slack(slack)).pivots
        return cls(rates.scaled(h).factor(PivotRule.of_pivots(pivots)), unit)

    def matvec(self, x: Array) -> Array:
        return self.factors.solve(self.unit * x)

    def vecmat(self, y: Array) -> Array:
        return self.factors.solve_transposed(self.unit * y)

    def dense(self) -> Array:
        return self.factors.dense() * self.unit


def grounding(chain: Rates, log_law: Array) -> Array:
    """A killing rate at the likeliest state, as fast as any other."""
    fastest = lax.stop_gradient(chain.row_sums().max())
    return where(jnp.arange(len(log_law)) == log_law.argmax(), fastest + (fastest == 0))
