"""The mean lifetimes t of a generator by products alone, with a bound on their error.

If every entry of the residual 1 + Q x is at most r in size, then |x - t| <= r t, as -Q has a
nonnegative inverse. And a positive x with r < 1 proves that it has.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arithmetic.arrays import where
from .._arithmetic.krylov import bicgstab
from .._plumbing import any_member, control
from .problem import Problem

REFINEMENTS = 8


class _State(NamedTuple):
    """The residual is that of the exact sum of the corrections, to within `rounded`. `summed` is
    their size."""

    t: Array
    residual: Array
    rounded: Array
    summed: Array
    turn: Array
    going: Array


def lifetimes(Q: Problem) -> tuple[Array, Array]:
    """t, and its relative error. No state may lead to one that the mask leaves out.

    A chain that mixes long before it is killed has nearly equal times. So each correction has a
    part along the chance z of surviving one jump, for which -Q z is known without cancellation.
    """
    rounding, killing, out = Q.rounding, Q.only(-Q.stored), Q.rates.row_sums()
    pivot = Q.only(out + killing, 1)
    z, dying = Q.only(out / pivot), killing / pivot
    image, weight = Q.rates.matvec(dying), Q.rates.matvec(abs(dying))
    total = Q.sum(weight / abs(pivot))

    def along(y: Array) -> Array:
        return where(total > 0, Q.sum(y) / total)

    def product(y: Array) -> Array:
        return Q.only(y + (along(y) * image - Q.rates.matvec(y)) / pivot)

    def refine(old: _State) -> _State:
        unit = Q.max(abs(old.residual / pivot))
        y, _ = bicgstab(
            product, old.residual / pivot / unit, lambda _, r: Q.max(abs(r)) < rounding.eps**0.45
        )
        y, c = y * unit, along(y) * unit
        flux = Q.rates.map(lambda y_i, y_j, r: r * (y_i - y_j), y, y)
        residual = Q.only(old.residual - (flux.row_sums() + killing * y + c * image))
        size = flux.apply(abs).row_sums() + abs(killing * y) + 2 * abs(c) * weight
        rounded = old.rounded + rounding.row * size + rounding.eps * abs(residual)
        now, before = Q.max(abs(residual)), Q.max(abs(old.residual))
        going = (now < before / 16) & (now > Q.max(rounded) / 16) & (old.turn < REFINEMENTS)
        summed = old.summed + abs(y) + abs(c * z)
        return _State(old.t + (y + c * z), residual, rounded, summed, old.turn + 1, going)

    zeros = jnp.zeros_like(killing)
    start = _State(zeros, Q.only(Q.ones), zeros, zeros, jnp.array(0), Q.states.any(0))
    end = control.while_loop(lambda state: any_member(state.going), refine, start)
    error = Q.max(abs(end.residual) + end.rounded) + rounding.row * Q.max(end.summed / abs(end.t))
    return end.t, error
