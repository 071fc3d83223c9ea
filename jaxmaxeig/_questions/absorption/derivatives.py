"""The mean rewards t of a chain as a differentiable function of it, and of the rewards b.

They move by -Q dt = db + dQ t, which takes differences of t along the edges. So that loses as many
digits as the chain makes jumps. Where those are too many, the elimination is differentiated.
"""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._derivatives.deflation import by_krylov
from ..._derivatives.rule import by_either
from ..._derivatives.tangents import jump, ones_where_failed, with_tangent
from ..._jax import pytree
from ..._numerics.arrays import largest_of, where
from ..._problem import Point
from .rewarded import Rewarded


@pytree
class Known(Point):
    """The columns t, and the states that need a regularising killing to be solved for."""

    t: Array
    closed: Array

    @classmethod
    def of(cls, Q: Rewarded, valid: Array, multiplied: Array, t: Array, closed: Array) -> Self:
        known = cls(valid, multiplied, t, closed)
        if not Q.rates.factorises:
            return replace(known, all_mix=True)
        if Q.rates.fills:
            return replace(known, all_mix=None)
        if not Q.rates.large_and_sparse:
            return known
        regular = _regular(Q, known)
        t = where(t < jnp.inf, t)
        jumps = regular.factors().solve(regular.in_mask(t * -regular.diagonal[:, None]))
        mixes = (jumps <= t / Q.rounding.six_digits + Q.rounding.tiny**0.8).all((0, 1))
        return replace(known, mixes=mixes, all_mix=None)


def differentiable(Q: Rewarded, known: Known, valid: Array) -> Array:
    """For one member. The columns that are not `valid` have failed."""
    rates, killing = ones_where_failed((Q.rates, -Q.stored), known.valid)
    Q = replace(Q, rates=rates, stored=-killing)
    b = _sources(Q) if Q.rewards is None else ones_where_failed(_sources(Q), valid)
    endless = known.t == jnp.inf
    jumps, freed = _jumps(Q, known, b)
    Q = _regular(replace(Q, rewards=where(~endless, b) + jumps), known)
    if Q.rates.fills or not Q.rates.factorises:
        t = by_either(Q, known, _by_elimination, _by_products)
    elif Q.targets is None:
        t = by_either(Q, known, _by_elimination, _by_factors)
    else:
        t = _chances(Q, known)
    # The regularising killing may have told.
    near = abs(t - known.t) <= Q.rounding.seven_digits * known.t + Q.rounding.tiny**0.85
    return with_tangent(t, jnp.where(endless, freed, t), valid & near & ~endless)


def _chances(Q: Rewarded, known: Known) -> Array:
    """Those near 1 have no digits in their differences. The chances to miss the target do."""
    both = replace(Q, rewards=jnp.concatenate([Q.rewards, -Q.stored[:, None] - Q.rewards], 1))
    hits, misses = jnp.split(by_either(both, known, _by_elimination, _by_factors), 2, 1)
    return jnp.where(known.t > 0.5, 1 - misses, hits)


def _jumps(Q: Rewarded, known: Known, b: Array) -> tuple[Array, Array]:
    """A rate that leaves zero may change what can happen at all, and t then jumps.

    It may lead to an endless reward, or from a closed class to any. Or it may free an endless
    chain.
    """
    Q = Q.restricted()
    endless = known.t == jnp.inf
    into = jax.vmap(Q.rates.into, 1, 1)
    idle = known.closed[:, None] & (known.t == 0)
    opened = where(~endless, into(endless)) + where(idle, into(known.t > 0) + b)
    freed = where(endless, into(~endless) - Q.stored[:, None]).sum(0)
    return jump(opened), freed


def _regular(Q: Rewarded, known: Known) -> Rewarded:
    """Without the states whose every reward is infinite, and killed in its closed classes."""
    Q = Q.restricted_to(~(known.t == jnp.inf).all(1)).restricted()
    return Q.killed_at(Q.masked(where(known.closed, Q.closed_class_killing)))


def _by_elimination(Q: Rewarded, known: Known) -> Array:
    return Q.factors().solve(_sources(Q))


def _by_factors(Q: Rewarded, known: Known) -> Array:
    factors = lax.stop_gradient(Q).factors()
    pivots = Q.masked(-Q.diagonal, 1)[:, None]
    solves = (lambda _, b: factors.solve(b)), (lambda _, b: factors.solve_transposed(b))
    return lax.custom_linear_solve(lambda t: pivots * t - Q.rates.matvecs(t), _sources(Q), *solves)


def _by_products(Q: Rewarded, known: Known) -> Array:
    """It is NaN where the chain lives too long for differences of t to have digits."""

    def solve(b: Array, t: Array) -> Array:
        paying = (t > 0) & (t < jnp.inf)
        kept = Q.masked(paying | ~known.closed)
        pivots = jnp.where(kept, -Q.diagonal, 1)
        # After this H-transform, a tiny entry counts as much as any.
        h = jnp.where(paying, t, -largest_of(-t, paying))
        h = jnp.where(paying.any() & known.valid, h / h.max(), 1)

        def product(x: Array) -> Array:
            return x - where(kept, Q.rates.matvec(where(kept, h * x)) / pivots / h)

        x = lax.custom_linear_solve(product, where(kept, b / pivots / h), *by_krylov(h))
        return h * x

    return lax.map(lambda column: solve(*column), (_sources(Q).T, known.t.T)).T


def _sources(Q: Rewarded) -> Array:
    return Q.columns if Q.rewards is None else Q.in_mask(Q.rewards)
