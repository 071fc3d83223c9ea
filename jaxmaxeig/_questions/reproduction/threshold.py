"""R0 by products alone: it is the 1 / c at which the growth rate of c F - V changes sign."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ..._core import Options, Solution, Status
from ..._numerics import Wide
from ..._numerics.arrays import where
from ..._numerics.secant import Rate, sign_change
from ..._perron.products.loop import matrix_free
from .pencil import Pencil

MAX_STEPS = 30


def by_threshold(pencil: Pencil, solution: Solution, options: Options) -> Solution:
    rounding = pencil.rounding
    births = pencil.max(pencil.row_sums)
    leaving = pencil.max(abs(pencil.transitions.diagonal) + pencil.transitions.summed)

    def growth(c: Array, last: Wide) -> Rate:
        plain = pencil.transitions.plus(pencil, c).plain()
        v = last.rounded()
        start = Wide.of(jnp.where(pencil.all(v > rounding.safe_min), v, 1))
        found = matrix_free(plain, replace(solution, vector=start), Options())
        error = 2 * rounding.row * (leaving + c * births)
        bounds = found.lower - error, found.upper + error
        return Rate(found.value, *bounds, found.ok & (births > 0), found.vector)

    c = jnp.where(births * leaving > 0, leaving / births, 1)
    end = sign_change(growth, c, births, solution.vector, solution.pending, MAX_STEPS)

    barren = (births == 0) & (end.low > 0)
    lower = (1 - rounding.eps) / end.high
    upper = where(~barren, (1 + rounding.eps) / end.low)
    value = where(~barren, jnp.clip(1 / end.root, lower, upper))
    # If it grows faster than the infections could make it, V is at fault.
    grows = (end.high <= end.last) & (end.rate > 2 * end.last * births)
    status = jnp.where(grows, Status.NOT_M_MATRIX, Status.STALLED)
    status = jnp.where(upper - lower <= rounding.widest * lower, Status.OK, status)
    found = dict(value=value, lower=lower, upper=upper, vector=end.rest, steps=end.steps)
    return solution.update(
        solution.pending, status=status, forward_error=jnp.zeros_like(c), **found
    )
