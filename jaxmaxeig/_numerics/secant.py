"""The c > 0 at which a growth rate changes sign, with a bracket.

The rate rises with c, nearly in a straight line, so secants find the place. Each rate has a
bracket, and the last ones whose signs are certain give that of c.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax import control

# The greatest factor of one step.
STRIDE = 1e3
# From this step on, a secant must go half as far as the step before the last (Brent).
PATIENCE = 6


class Rate(NamedTuple):
    """With its bounds, if it was `found`. The `rest` is handed to the next step."""

    value: Array
    lower: Array
    upper: Array
    found: Array
    rest: Any


class Search(NamedTuple):
    """The rate is negative at `low` and positive at `high`. It was `rate` at the `last` c, and has
    about this `slope`. `moves` are the last two changes of log c."""

    c: Array
    low: Array
    high: Array
    last: Array
    rate: Array
    slope: Array
    moves: tuple[Array, Array]
    rest: Any
    steps: Array
    going: Array

    @property
    def root(self) -> Array:
        return self.last - self.rate / self.slope


def sign_change(
    rate_at: Callable[[Array, Any], Rate],
    c: Array,
    slope: Array,
    rest: Any,
    wanted: Array,
    max_steps: int,
    precision: Any = 0.0,
) -> Search:
    """From a first c, and a guess of the slope. Rounding moves c by the share `precision`."""

    def step(old: Search) -> Search:
        rate = rate_at(old.c, old.rest)
        low = jnp.where(rate.upper < 0, jnp.maximum(old.low, old.c), old.low)
        high = jnp.where(rate.lower > 0, jnp.minimum(old.high, old.c), old.high)

        width = rate.upper - rate.lower
        rise = rate.value - old.rate
        slope = jnp.where(abs(rise) > 64 * width, rise / (old.c - old.last), old.slope)
        root = old.c - rate.value / slope
        margin = 2 * width / slope + precision * old.c
        # Once the root is found, a step to each side of it proves that.
        aside = jnp.where(low < root - 2 * margin, root - margin, root + margin)
        near = abs(root - old.c) < 2 * margin
        c = jnp.where(near, aside, root)
        converges = near | (old.steps < PATIENCE) | (2 * abs(jnp.log(c / old.c)) < old.moves[0])
        ends = jnp.maximum(low / old.c, STRIDE**-2), jnp.minimum(high / old.c, STRIDE**2)
        middle = old.c * jnp.sqrt(ends[0] * ends[1])
        c = jnp.where((low < c) & (c < high) & converges, c, middle)
        c = jnp.clip(c, old.c / STRIDE, old.c * STRIDE)
        moves = old.moves[1], abs(jnp.log(c / old.c))
        going = rate.found & ~(high - low <= 5 * margin) & (old.steps < max_steps)
        return Search(
            c, low, high, old.c, rate.value, slope, moves, rate.rest, old.steps + 1, going
        )

    zero = jnp.zeros_like(c)
    start = Search(
        c, zero, 1 / zero, c, zero + jnp.nan, slope, (c, c), rest, zero.astype("i4"), wanted
    )
    return control.while_each(lambda search: search.going, step, start)
