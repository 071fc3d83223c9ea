"""Which shift comes next, and when to stop.

Algorithm 2 takes the upper bound, which is always safe. But a shift lies above the root exactly
when all pivots are positive. So where that bound crawls, try bold shifts, and bisect.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..._arithmetic.arrays import where
from ..._arithmetic.units import Unit
from ..._core import Options
from ..._plumbing import barrier, pytree
from ..._problem.resolvent import Images, Interval, Resolvent


@pytree
class Shifts:
    """`fraction` is how far up the interval the next bold shift aims, and `growth` the factor by
    which its `error` would next rise. `first` holds until a shift has lain above the root.
    """

    at: Interval
    fraction: Array
    growth: Array
    first: Array

    @classmethod
    def of(cls, at: Interval) -> Self:
        one = jnp.ones_like(at.shift)
        return cls(at, one / 2, 4 * one, one > 0)

    def after(
        self, resolvent: Resolvent, options: Options, found: Images, outcome: "Outcome"
    ) -> tuple[Self, Array]:
        """Also whether the iterate has converged."""
        rounding, (above, below, fresh) = resolvent.rounding, outcome
        plain = resolvent.problem.exact_products
        was, far = self.at, jnp.finfo(resolvent.origin.dtype).max
        was = was._replace(shift=where(~fresh, was.shift))
        if resolvent.wide:
            # The unit is near the shift, or the step that it is about to take.
            e = jnp.maximum(was.unit.back(was.shift).e, where(above, found.least.e))
            was, far = was.in_unit(Unit(barrier(jnp.where(e > 0, e, was.unit.e)))), rounding.tiny**-0.49
        t, unit = was.shift, was.unit
        least, nearest, width = barrier(tuple(map(unit.into, (found.least, found.nearest, found.width))))
        top, spread = t - least, jnp.maximum(width - jnp.minimum(least, nearest), 0)
        scale, rival, coarsest = resolvent.scales(found, top, unit)
        now = was._replace(solved=t, drop=least + (width - least) / 2, spread=spread)
        now = where(above, now._replace(scale=scale, rival=rival), was)
        resolution = barrier(unit.into(resolvent.resolution))
        noise, growth = rounding.noise * now.scale + resolution, self.growth

        if plain:
            # If a shift that was meant to be safe is not, rounding is coarser than was thought.
            misled, usual = below & (t >= was.upper), noise + was.error
            error = jnp.maximum(4 * usual, jnp.minimum(growth * usual, coarsest))
            now = now._replace(error=barrier(jnp.where(misled, error, was.error)))
            growth = jnp.where(misled, jnp.minimum(growth**2, rounding.tiny**-0.49), growth)
        margin = barrier(noise + now.error)

        # A lower bound that a solve contradicts was rounding, and is dropped.
        lowest = max(resolvent.limits[0], -far)
        lower = jnp.fmax(where((was.lower < top) & ~fresh, was.lower, lowest), t - width - margin)
        lower = jnp.fmax(jnp.where(above, lower, jnp.where(below, t, was.lower)), lowest)
        lower, upper = barrier((lower, jnp.maximum(jnp.where(above, top, was.upper), lower)))

        # A class with a larger scale rounds more. It is one if that stays while the shift falls.
        steady = (4 * rival >= was.rival) & (4 * was.rival >= rival) & (8 * least < was.solved - t)
        known = jnp.where(steady, rival, scale) if plain else scale
        size = 0 if resolvent.wide else abs(resolvent.origin)

        def is_trusted(scale: Array) -> Any:
            """Whether there is more to the scale than the shift itself."""
            return not plain or least <= 16 * (size + scale - least)

        converged = is_trusted(known) & (spread <= 4 * rounding.noise * known)
        if resolvent.wide:
            converged |= width <= 8 * margin
        ends = (resolvent.origin + now.rounded(x) for x in (top - 2 * spread, top + spread))
        converged = above & (converged | options.satisfied(*ends))
        converged = barrier(converged & (resolvent.wide or nearest > 0))

        # Close to the root, rounding would weigh tied classes. So go only as near as is needed.
        needed = jnp.sqrt(rounding.noise * rival / least) * (least / spread / 8)
        falls = above & is_trusted(rival) & (1000 * spread < was.upper - was.lower)
        shift = upper + jnp.maximum(margin, where(falls, jnp.fmin(needed, 1 / 16) * least))

        fraction = self.fraction
        if resolvent.bisects:
            # From far above, the scale is only the shift, and so is no reason to stay away.
            afar = plain and above & (scale <= 2 * least) & (upper <= 4 * noise) & ~converged
            upper = jnp.where(afar, upper + noise, upper)
            margin = jnp.where(afar, resolution + now.error, margin)
            galloped = jnp.maximum(_gallop(fraction, above), rounding.tiny**0.49)
            fraction = barrier(jnp.where((t < was.upper) | afar, galloped, fraction))
            bold, apart = _bold(lower, upper, fraction, below | above)
            quick = above & (self.first | ~apart & (3 * (upper - lower) <= t - was.lower))
            safe = quick & ~jnp.asarray(afar) | (upper - lower <= 4 * margin)
            shift = jnp.where(safe, shift, jnp.clip(bold, lower + margin, upper - margin))
        shift = jnp.where(converged, t, jnp.minimum(shift, resolvent.limits[1]))
        now = now._replace(lower=lower, upper=upper, shift=shift)
        return type(self)(now, fraction, growth, self.first & ~above), converged


class Outcome(NamedTuple):
    """The shift lay `above` the root or `below` it, or neither if floats overflowed."""

    above: Array
    below: Array
    fresh: Array


def _gallop(fraction: Array, above: Array) -> Array:
    """How far up the bracket to aim next. A run of successes aims ever closer to the lower end,
    which for a reducible matrix is often the root itself, and a run of failures to the upper.
    """
    nearer = jnp.where(above, fraction**2, 1 - (1 - fraction) ** 2)
    return jnp.where(jnp.where(above, fraction <= 0.5, fraction >= 0.5), nearer, 0.5)


def _bold(lower: Array, upper: Array, fraction: Array, moved: Array) -> tuple[Array, Array]:
    """A shift between the two, in the exponent if they differ in magnitude, and whether they do."""
    low, high = abs(lower), abs(upper)
    apart = (4 * low < high) | (4 * high < low)
    mean = jnp.sign(lower) * jnp.sqrt(low) * jnp.sqrt(high)
    return jnp.where(apart & moved & (mean != 0), mean, lower + (upper - lower) * fraction), apart
