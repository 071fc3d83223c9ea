"""Which shift comes next, and when to stop.

Algorithm 2 takes the upper bound, which is always safe. But a shift lies above the root exactly
when all pivots are positive. So where that bound crawls, try bold shifts, and bisect.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Number
from ..._arithmetic.arrays import stack, where
from ..._arithmetic.units import Unit
from ..._core import Options
from ..._plumbing import pytree
from ..._problem.resolvent import Images, Interval, Resolvent


class Outcome(NamedTuple):
    """The shift lay `above` the root or `below` it, or neither if floats overflowed."""

    above: Array
    below: Array
    fresh: Array


@pytree
class Shifts:
    """`stacked` is the `Interval`, as one array.

    `fraction` is how far up the interval the next bold shift aims, and `growth` the factor by
    which its `error` would next rise. `first` holds until a shift has lain above the root.
    """

    stacked: Number
    fraction: Array
    growth: Array
    first: Array

    @classmethod
    def of(cls, at: Interval, model: Array) -> Self:
        one = jnp.ones_like(model)
        return cls(stack(at), one / 2, 4 * one, one > 0)

    @property
    def interval(self) -> Interval:
        return Interval(*(self.stacked[k] for k in range(len(Interval._fields))))

    def after(
        self, resolvent: Resolvent, options: Options, found: Images, outcome: Outcome
    ) -> tuple[Self, Array, Array]:
        """Also whether the iterate has converged, and whether floats can go no further."""
        rounding, (above, below, fresh) = resolvent.rounding, outcome
        shift = where(~fresh, self.interval.shift)
        # All this is done in floats, in a unit near the shift or the step that it is about to take.
        unit, far = Unit(None), jnp.finfo(resolvent.origin.dtype).max
        if resolvent.wide:
            unit, far = Unit(jnp.maximum(shift.e, where(above, found.least.e))), rounding.tiny**-0.49
        was, t = Interval(*unit.into(self.stacked)), unit.into(shift)
        least, nearest, width = unit.into(stack([found.least, found.nearest, found.width]))
        top, spread = t - least, jnp.maximum(width - jnp.minimum(least, nearest), 0)
        scale, rival, coarsest = resolvent.scales(found, top, unit)
        now = was._replace(solved=t, drop=least + (width - least) / 2, spread=spread)
        now = where(above, now._replace(scale=scale, rival=rival), was)
        resolution = unit.into(resolvent.resolution)
        noise = rounding.noise * now.scale + resolution

        # If a shift that was meant to be safe is not, rounding is coarser here than was thought.
        misled = below & (t >= was.upper)
        usual = noise + was.error
        error = jnp.maximum(4 * usual, jnp.minimum(self.growth * usual, coarsest))
        error = jnp.where(misled, error, was.error)
        growth = jnp.where(misled, jnp.minimum(self.growth**2, rounding.tiny**-0.49), self.growth)
        margin = noise + error

        # A lower bound that a solve contradicts was rounding, and is dropped.
        lowest = max(resolvent.limits[0], -far)
        lower = jnp.where((was.lower < top) & ~fresh, jnp.maximum(was.lower, lowest), lowest)
        lower = jnp.where(above, jnp.fmax(lower, t - width - margin), jnp.where(below, t, was.lower))
        upper = jnp.maximum(jnp.where(above, top, was.upper), lower)

        # A class with a larger scale rounds more. It is one if that stays while the shift falls.
        exact = not resolvent.problem.exact_products
        steady = (4 * rival >= was.rival) & (4 * was.rival >= rival) & (8 * least < was.solved - t)
        known = jnp.where(steady, rival, scale)
        size = 0 if resolvent.wide else abs(resolvent.origin)
        trusted = exact | (least <= 16 * (size + known - least))
        agreed = trusted & (spread <= 4 * rounding.noise * known)
        arrived = width <= 8 * margin
        ends = resolvent.origin + Unit.rounded(unit.back(jnp.stack([top - 2 * spread, top + spread])))
        converged = above & (agreed | arrived | options.satisfied(*ends))

        # Close to the root, rounding would weigh tied classes. So go only as near as is needed.
        needed = jnp.sqrt(rounding.noise * rival / least) * (least / spread / 8)
        falls = (exact | (least <= 16 * (size + rival - least))) & (1000 * spread < was.upper - was.lower)
        room = jnp.maximum(margin, where(above & falls, jnp.fmin(needed, 1 / 16) * least))

        # From far above, the scale is only the shift, and so is no reason to stay away.
        afar = (not exact) & above & (scale <= 2 * least) & (upper <= 4 * noise) & ~converged
        upper = jnp.where(afar, upper + noise, upper)
        margin = jnp.where(afar, resolution + error, margin)

        fraction = jnp.maximum(_gallop(self.fraction, above), rounding.tiny**0.49)
        fraction = jnp.where((t < was.upper) | afar, fraction, self.fraction)
        bold, apart = _bold(lower, upper, fraction, below | above)
        quick = above & ~afar & (self.first | ~apart & (3 * (upper - lower) <= t - was.lower))
        safe = quick | (upper - lower <= 4 * margin)
        following = jnp.where(safe, upper + room, jnp.clip(bold, lower + margin, upper - margin))
        following = jnp.where(converged, t, jnp.minimum(following, resolvent.limits[1]))
        now = now._replace(lower=lower, upper=upper, shift=following, error=error)
        new = type(self)(unit.back(jnp.stack(now)), fraction, growth, self.first & ~above)
        return new, converged, ~(above | below | (t < was.upper))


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
