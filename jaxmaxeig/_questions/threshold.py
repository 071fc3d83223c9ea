"""R0 by products alone: it is the z at which the growth rate of F / z - V changes sign.

That rate rises with 1 / z, nearly in a straight line, so secants find the place. Each rate has a
bracket, and the last ones whose signs are certain give that of R0.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arithmetic import Wide
from .._arithmetic.arrays import where
from .._core import Options, Solution, Status
from .._methods.auto.matrix_free import matrix_free
from .._plumbing import control
from .._problem.pencil import Pencil

LIMIT = 30
# The greatest factor of one step.
STRIDE = 1e3


class _Search(NamedTuple):
    """For c = 1 / z. The growth rate is negative at `low` and positive at `high`. It was `rate` at
    the `last` c, and has about this `slope`."""

    c: Array
    low: Array
    high: Array
    last: Array
    rate: Array
    slope: Array
    vector: Wide
    turn: Array
    going: Array


def by_threshold(pencil: Pencil, solution: Solution, options: Options) -> Solution:
    rounding = pencil.rounding
    births = pencil.max(pencil.row_sums)
    leaving = pencil.max(abs(pencil.transitions.diagonal) + pencil.transitions.summed)

    def step(old: _Search) -> _Search:
        plain = pencil.transitions.plus(pencil, old.c).plain()
        v = old.vector.rounded()
        start = Wide.of(jnp.where(pencil.all(v > rounding.safe_min), v, 1))
        found = matrix_free(plain, replace(solution, vector=start), Options())
        error = 2 * rounding.row * (leaving + old.c * births)
        low = jnp.where(found.upper + error < 0, jnp.maximum(old.low, old.c), old.low)
        high = jnp.where(found.lower - error > 0, jnp.minimum(old.high, old.c), old.high)

        width = found.upper - found.lower + 2 * error
        rise = found.value - old.rate
        slope = jnp.where(abs(rise) > 64 * width, rise / (old.c - old.last), old.slope)
        root = old.c - found.value / slope
        margin = 2 * width / slope
        # Once the root is found, a step to each side of it proves that.
        aside = jnp.where(low < root - 2 * margin, root - margin, root + margin)
        c = jnp.where(abs(root - old.c) < 2 * margin, aside, root)
        middle = jnp.sqrt(
            jnp.maximum(low, old.c / STRIDE**2) * jnp.minimum(high, old.c * STRIDE**2)
        )
        c = jnp.clip(jnp.where((low < c) & (c < high), c, middle), old.c / STRIDE, old.c * STRIDE)
        going = found.ok & ~(high - low <= 5 * margin) & (old.turn < LIMIT) & (births > 0)
        return _Search(c, low, high, old.c, found.value, slope, found.vector, old.turn + 1, going)

    c = jnp.where(births * leaving > 0, leaving / births, 1)
    zero = jnp.zeros_like(births)
    unknown = zero + jnp.nan
    count = jnp.zeros_like(solution.steps)
    start = _Search(c, zero, 1 / zero, c, unknown, births, solution.vector, count, solution.pending)
    end = control.while_each(lambda search: search.going, step, start)

    barren = (births == 0) & (end.low > 0)
    lower = (1 - rounding.eps) / end.high
    upper = where(~barren, (1 + rounding.eps) / end.low)
    value = where(~barren, jnp.clip(1 / (end.last - end.rate / end.slope), lower, upper))
    # If it grows faster than the infections could make it, V is at fault.
    grows = (end.high <= end.last) & (end.rate > 2 * end.last * births)
    status = jnp.where(grows, Status.NOT_M_MATRIX, Status.STALLED)
    status = jnp.where(upper - lower <= rounding.widest * lower, Status.OK, status)
    found = dict(value=value, lower=lower, upper=upper, vector=end.vector, steps=end.turn)
    return solution.update(solution.pending, status=status, doubt=zero, **found)
