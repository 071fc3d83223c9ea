"""The resolvent of a generator, whose origin lies above the root.

Split origin I - A = N - E, where the diagonal E >= 0 has what the row sums exceed the origin by.
Without births it is zero. N has no negative slack, so a solve with it never subtracts. And the root
lies more than s >= 0 below the origin just if N^-1 (E + s) has a spectral radius below 1. So, for
w > 0, that distance lies between the least and the greatest entry of

    w / N^-1 w - N^-1 E w / N^-1 w.

The columns of `Iterates.ratios` are the first term for both iterates, the second term for both,
and the slack ((origin - A) v)_i / v_i of the next iterate v.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._arithmetic import Wide
from .._arithmetic.arrays import concatenate, full_like, largest_of, stack, where
from .._core import Downstream
from .factors import PivotRule
from .resolvent import Interval, Iterates, Resolvent, Solved

TOTAL, BIRTHS, SLACK = slice(0, 2), slice(2, 4), 4


class GeneratorResolvent(Resolvent):
    limits = -jnp.inf, 0
    ratios = 5
    scale_lags = False

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        states, dtype = self.states, self.gap.dtype
        # The infinitesimal keeps a closed class from being singular.
        self.gap = states.only(self.gap + Wide.infinitesimal(dtype), 1)
        self.resolution = Wide.infinitesimal(dtype, 2)
        self.excess = where(self.gap.m < 0, -self.gap)
        self.unshifted = self.rates.factor(PivotRule.of_slack(where(self.gap > 0, self.gap)))

    def first_bounds(self, upper: Array) -> tuple[Wide, Wide]:
        top = Wide.of(jnp.fmin(upper, 0))
        return full_like(top, -1) * Wide.infinitesimal(upper.dtype, -1), top

    def solve(self, t: Wide, old: Iterates) -> Solved:
        """After the H-transform by the iterate, a safe shift leaves no deficit to subtract.

        A second solve, with N, then takes the new ratios from the caller's own rates, so that the
        errors of a bold step are forgotten. All steps share its factorisation.
        """
        states = self.states
        v = old.positive
        slack = old.ratios[:, SLACK]
        h = where(slack > 0, v, full_like(v, 1))
        net = states.only(where(slack > 0, slack, self.gap) + t, 1)
        diagonal = states.only(self.gap + self.rates.row_sums() + t, 1)
        rule = PivotRule.of_both(where(net > 0, net), where(net.m < 0, -net), diagonal)
        factors = self.rates.scaled(h).factor(rule)
        b = v / h
        x = factors.solve(stack([b, where(old.dominant, b)], 1))
        new, scale = self._afresh(x * h[:, None], old)
        above = states.all(factors.pivots > 0)
        return Solved(new, above, states.all(net.m >= 0), b[:, None] / x, scale)

    def _afresh(self, w: Wide, old: Iterates) -> tuple[Iterates, Wide]:
        """The iterates N^-1 (E + s) w, for the s that w proves, and the scale of its rounding."""
        states, excess = self.states, self.excess
        y = self.unshifted.solve(concatenate([w, excess[:, None] * w], 1))
        total = w / y[:, TOTAL]
        births = y[:, BIRTHS] / y[:, TOTAL]
        unit = states.min(total.e[:, 0])
        proved = (total[:, 0] - births[:, 0] * (1 + 2 * self.rounding.noise)).in_unit(unit)
        least = states.min(proved)
        s = Wide.of(jnp.maximum(least, self.rounding.eps)).scaled_by(unit)
        # The slack is at least s, but for the rounding of a large excess.
        slack = (excess + s) * (total[:, 0] / (births[:, 0] + s)) - excess
        ratios = concatenate([total, births, where(slack > s, slack, s)[:, None]], 1)
        vectors = (y[:, BIRTHS] + y[:, TOTAL] * s).normalized()
        kept = states.only(jnp.ones_like(old.dominant))
        scale = where(proved <= least, total[:, 0])
        return Iterates(vectors, where(kept[:, None], ratios), old.dominant), scale

    def measure(self, solved: Solved, upper: Array, unit: Array) -> tuple[Array, Array, Array]:
        slack = self.states.min(solved.iterates.ratios[:, SLACK].in_unit(unit))
        scale = jnp.maximum(self.states.max(solved.scale.in_unit(unit)), slack)
        return -slack, scale, jnp.zeros_like(scale)

    def bracket(self, at: Interval, end: Iterates, done: Array) -> tuple[Array, Array, Array]:
        states, rounding = self.states, self.rounding
        total = end.ratios[:, TOTAL]
        births = end.ratios[:, BIRTHS]
        support = end.from_dominant > 0
        unit = states.min(total.e[:, 0])
        slow = states.min((total[:, 0] * (1 - rounding.solve) - births[:, 0]).in_unit(unit))
        fast = (total[:, 1] * (1 + rounding.solve) - births[:, 1]).in_unit(unit)
        fast = largest_of(fast, support)
        slow = jnp.where(slow > 0, slow, -jnp.inf)
        fast = jnp.where(fast > 0, self._unsaturated(fast), jnp.inf)
        value = jnp.clip(-at.upper.in_unit(unit), slow, fast)
        # The least of the second term is at most the mean of E, with the weights u v.
        origin = Wide.of(self.origin).in_unit(unit)
        size = abs(origin - value) - largest_of(-births[:, 1].in_unit(unit), support)
        narrow = (fast - slow <= rounding.solve_tolerance * size) & (origin <= 64 * size)
        # What is left of the infinitesimal is exactly zero.
        offsets = -jnp.stack([fast, value, slow])
        zero = (unit < Wide.infinitesimal(slow.dtype, 0.5).e) & jnp.isfinite(offsets)
        return jnp.where(zero, 0, offsets), unit, narrow

    def downstream(self, t: Wide, end: Iterates) -> Downstream:
        return Downstream(end.positive, abs(end.ratios[:, SLACK] + t))
