"""The mean t of the rewards b until a chain is killed, by products alone.

If every entry of the residual b + Q x is at most r in size, then |x - t| is at most r times the
mean lifetime, as -Q has a nonnegative inverse. And with b = 1, a positive x with r < 1 proves that
it has.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control
from ..._numerics.arrays import stack, take, where
from ..._numerics.krylov import bicgstab
from ..._problem import Problem

REFINEMENTS = 8


class Estimate(NamedTuple):
    """The `error` is relative. The lifetimes are `positive` if -Q is an M-matrix."""

    t: Array
    error: Array
    positive: Array


def lifetimes(Q: Problem) -> Estimate:
    """No state may lead to one that the mask leaves out."""
    found = _iterated(Q, Q.ones)
    error = Q.max(found.worst) + Q.rounding.row * Q.max(found.summed / abs(found.t))
    return Estimate(found.t, error, Q.all(found.t > 0))


class _Level(NamedTuple):
    estimate: Estimate
    unknown: Array


def mean_rewards(Q: Problem, reward: Array) -> Estimate:
    """Likewise, where every state leads to a reward.

    A solve gives the largest entries their digits. The rest are then solved for again, with what
    flows into them from those, so that a tiny entry has its digits too.
    """
    rounding = Q.rounding

    def level(at: _Level) -> _Level:
        old, unknown = at
        rest = replace(Q, mask=unknown).restricted()
        both = lax.map(partial(_iterated, rest), stack([Q.ones, reward + Q.rates.matvec(old.t)]))
        time, x = take(both, 0), take(both, 1)
        longest = abs(time.t) / jnp.maximum(1 - rest.max(time.worst), 0)
        errors = (rest.max(x.worst) * longest + rounding.row * x.summed) / abs(x.t)
        accurate = (errors < rounding.twelve_digits) | (16 * x.t >= rest.max(x.t))
        found = rest.restricted_to(accurate)
        error = old.error + jnp.maximum(found.max(errors), 0)
        new = Estimate(old.t + found.masked(x.t), error, old.positive & rest.all(time.t > 0))
        stuck = unknown.any(0) & ~(found.states.any(0) & (error < rounding.widest))
        new = new._replace(error=jnp.where(stuck, jnp.inf, error))
        return _Level(new, unknown & ~accurate & ~stuck)

    last = Q.masked(Q.rates.row_sums() == 0)
    t = where(last, reward / -Q.stored)
    start = _Level(Estimate(t, jnp.zeros_like(t[0]), Q.all(t >= 0)), Q.masked(~last))
    return control.while_loop(lambda at: at.unknown.any(), level, start).estimate


class _State(NamedTuple):
    """The residual is that of the exact sum of the corrections, to within `rounded`. `summed` is
    their size."""

    t: Array
    residual: Array
    rounded: Array
    summed: Array
    turn: Array
    going: Array

    @property
    def worst(self) -> Array:
        return abs(self.residual) + self.rounded


def _iterated(Q: Problem, reward: Array) -> _State:
    """A chain that mixes long before it is killed gathers nearly as much from each state. So each
    correction has a part along the chance z of surviving one jump, for which -Q z is known without
    cancellation."""
    rounding = Q.rounding
    killing = Q.masked(-Q.stored)
    out = Q.rates.row_sums()
    pivot = Q.masked(out + killing, 1)
    z = Q.masked(out / pivot)
    dying = killing / pivot
    image = Q.rates.matvec(dying)
    weight = Q.rates.matvec(abs(dying))
    total = Q.sum(weight / abs(pivot))

    def along(y: Array) -> Array:
        return where(total > 0, Q.sum(y) / total)

    def product(y: Array) -> Array:
        return Q.masked(y + (along(y) * image - Q.rates.matvec(y)) / pivot)

    def enough(_: Array, residual: Array) -> Array:
        return Q.max(abs(residual)) < rounding.seven_digits

    def refine(old: _State) -> _State:
        unit = Q.max(abs(old.residual / pivot))
        y, _ = bicgstab(product, old.residual / pivot / unit, enough)
        y, c = y * unit, along(y) * unit
        flux = Q.rates.map(lambda y_i, y_j, r: r * (y_i - y_j), y, y)
        residual = Q.masked(old.residual - (flux.row_sums() + killing * y + c * image))
        size = flux.apply(abs).row_sums() + abs(killing * y) + 2 * abs(c) * weight
        rounded = old.rounded + rounding.row * size + rounding.eps * abs(residual)
        now, before = Q.max(abs(residual)), Q.max(abs(old.residual))
        going = (now < before / 16) & (now > Q.max(rounded) / 16) & (old.turn < REFINEMENTS)
        summed = old.summed + abs(y) + abs(c * z)
        return _State(old.t + (y + c * z), residual, rounded, summed, old.turn + 1, going)

    zeros = jnp.zeros_like(killing)
    start = _State(zeros, Q.masked(reward), zeros, zeros, zeros[0].astype(int), Q.states.any(0))
    return control.while_each(lambda state: state.going, refine, start)
