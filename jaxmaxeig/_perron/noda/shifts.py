"""Which shift comes next, and when to stop.

Algorithm 2 takes the upper bound, which is always safe. But a shift lies above the root exactly
when all pivots are positive. So where that bound stagnates, try bisection shifts, and bisect.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..._core import Options
from ..._numerics.arrays import largest_of, where
from ..._numerics.units import Unit
from .iterates import Images, Interval, Scales
from .resolvent import Resolvent


class _Step(NamedTuple):
    """A solve at `was.shift` has led to the interval `now`. `tolerance` is what rounding leaves of
    it, of which the `resolution` does not depend on the scale."""

    was: Interval
    now: Interval
    above: Array
    below: Array
    least: Array
    width: Array
    tolerance: Array
    resolution: Array

    @property
    def margin(self) -> Array:
        return self.tolerance + self.now.error


class Shifts(NamedTuple):
    """`fraction` is how far up the interval the next bisection shift aims, and `growth` the factor
    by which its `error` would next rise."""

    at: Interval
    fraction: Array
    growth: Array

    @classmethod
    def of(cls, at: Interval) -> Self:
        one = jnp.ones_like(at.shift)
        return cls(at, one / 2, 4 * one)

    def after(
        self, resolvent: Resolvent, options: Options, found: Images, at_origin: Array
    ) -> tuple[Self, Array]:
        """Also whether the iterate has converged."""
        step, growth = _measured(resolvent, self, found, at_origin)
        converged = _has_converged(resolvent, options, step, found)
        now, fraction = step.now._replace(shift=_safe_shift(resolvent, step)), self.fraction
        if resolvent.bisects:
            now, fraction = _bisected(resolvent, self, step._replace(now=now), converged)
        shift = jnp.where(converged, now.solved, jnp.minimum(now.shift, resolvent.limits[1]))
        return type(self)(now._replace(shift=shift), fraction, growth), converged


def _measured(
    resolvent: Resolvent, old: Shifts, found: Images, at_origin: Array
) -> tuple[_Step, Array]:
    rounding, above, below = resolvent.rounding, found.above, found.below
    was, far = old.at._replace(shift=where(~at_origin, old.at.shift)), rounding.tiny**-0.49
    lowest = max(resolvent.limits[0], -far if resolvent.wide else -jnp.inf)
    if resolvent.wide:
        # The unit is near the shift, or the step that it is about to take.
        e = jnp.maximum(was.unit.back(was.shift).e, where(above, found.least.e))
        was = was.in_unit(Unit(jnp.where(e > 0, e, was.unit.e)))
    t, unit = was.shift, was.unit
    least, nearest, width = (unit.into(x) for x in (found.least, found.nearest, found.width))
    top, spread = t - least, jnp.maximum(width - jnp.minimum(least, nearest), 0)
    now = was._replace(solved=t, spread=spread)
    now, resolution = where(above, now, was), unit.into(resolvent.resolution)
    growth, scale = old.growth, -jnp.where(above, top, was.upper)
    if was.scales is not None:
        scales, growth = _rescaled(resolvent, was, found, growth)
        now, scale = now._replace(scales=scales), scales.own
    tolerance = rounding.attainable * scale + resolution

    # A lower bound that a solve contradicts was rounding, and is dropped.
    lower = jnp.where((was.lower < top) & ~at_origin, was.lower, lowest)
    lower = jnp.fmax(lower, t - width - tolerance - now.error)
    lower = jnp.fmax(jnp.where(above, lower, jnp.where(below, t, was.lower)), lowest)
    lower, upper = (lower, jnp.maximum(jnp.where(above, top, was.upper), lower))
    now = now._replace(lower=lower, upper=upper)
    return _Step(was, now, above, below, least, width, tolerance, resolution), growth


def _rescaled(
    resolvent: Resolvent, was: Interval, found: Images, growth: Array
) -> tuple[Scales, Array]:
    problem, rounding, unit = resolvent.problem, resolvent.rounding, was.unit
    means, ratios = unit.into(found.means), unit.into(found.ratios)
    dominant = problem.masked(ratios <= 2 * unit.into(found.least))
    contends = problem.masked(dominant | (16 * rounding.row * means > ratios))
    own = jnp.where(found.above, -largest_of(-means, dominant), was.scale)
    rival = jnp.where(found.above, largest_of(means, contends), was.rival)

    # If a shift that was meant to be safe is not, rounding is coarser here than was thought.
    misled = found.below & (was.shift >= was.upper)
    usual = rounding.attainable * own + unit.into(resolvent.resolution) + was.error
    coarsest = rounding.attainable * problem.max(unit.into(resolvent.gap))
    error = jnp.where(
        misled, jnp.maximum(4 * usual, jnp.minimum(growth * usual, coarsest)), was.error
    )
    growth = jnp.where(misled, jnp.minimum(growth**2, rounding.tiny**-0.49), growth)
    drop = None if was.scales is None else was.scales.drop
    if drop is not None:
        drop = jnp.where(found.above, (found.least + found.width) / 2, drop)
    return Scales(own, rival, error, drop), growth


def _is_trusted(resolvent: Resolvent, step: _Step, scale: Array) -> Any:
    """Whether there is more to a plain matrix's scale than the distance of the shift."""
    size = 0 if resolvent.wide else abs(resolvent.origin)
    return not resolvent.problem.exact_products or step.least <= 16 * (size + scale - step.least)


def _has_converged(resolvent: Resolvent, options: Options, step: _Step, found: Images) -> Array:
    """The ratios agree or, in wide numbers, the shift has come to the root."""
    was, now, scale = step.was, step.now, step.now.scale
    if resolvent.problem.exact_products:
        # A class with a larger scale rounds more. It is one if that stays while the shift falls.
        steady = (4 * now.rival >= was.rival) & (4 * was.rival >= now.rival)
        scale = jnp.where(steady & (8 * step.least < was.solved - now.solved), now.rival, scale)
    agree = now.spread <= 4 * resolvent.rounding.attainable * scale
    ends = now.upper - 2 * now.spread, now.upper + now.spread
    asked = options.satisfied(*(resolvent.origin + now.rounded(x) for x in ends))
    converged = agree & _is_trusted(resolvent, step, scale) | asked
    if resolvent.wide:
        return step.above & (converged | (step.width <= 8 * step.margin))
    return step.above & converged & (found.nearest > 0)


def _safe_shift(resolvent: Resolvent, step: _Step) -> Array:
    """Close to the root, rounding would weigh tied classes. So it goes only as near as it must."""
    was, now, least = step.was, step.now, step.least
    needed = jnp.sqrt(resolvent.rounding.attainable * now.rival / least) * (least / now.spread / 8)
    falls = step.above & (1000 * now.spread < was.upper - was.lower)
    room = where(falls & _is_trusted(resolvent, step, now.rival), jnp.fmin(needed, 1 / 16) * least)
    return now.upper + jnp.maximum(step.margin, room)


def _bisected(
    resolvent: Resolvent, old: Shifts, step: _Step, converged: Array
) -> tuple[Interval, Array]:
    """With a bisection shift, unless the safe one is closing the interval quickly."""
    was, now, above = step.was, step.now, step.above
    # From far above, a plain matrix's scale is only the shift, and so is no reason to stay away.
    afar = above & ~converged & (now.scale <= 2 * step.least) & (now.upper <= 4 * step.tolerance)
    afar &= resolvent.problem.exact_products
    lower, upper = now.lower, now.upper + where(afar, step.tolerance)
    margin = jnp.where(afar, step.resolution + now.error, step.margin)

    next_fraction = jnp.maximum(
        _exponential_search(old.fraction, above), resolvent.rounding.tiny**0.49
    )
    fraction = jnp.where((was.shift < was.upper) | afar, next_fraction, old.fraction)
    # Ends of different magnitudes are bisected in the exponent.
    apart = (4 * abs(lower) < abs(upper)) | (4 * abs(upper) < abs(lower))
    mean = jnp.sign(lower) * jnp.sqrt(abs(lower)) * jnp.sqrt(abs(upper))
    by_exponent = apart & (mean != 0) & (above | step.below)
    bisection_shift = jnp.where(by_exponent, mean, lower + (upper - lower) * fraction)

    quick = above & ~afar & (was.is_first | ~apart & (3 * (upper - lower) <= was.shift - was.lower))
    safe = quick | (upper - lower <= 4 * margin)
    shift = jnp.where(safe, now.shift, jnp.clip(bisection_shift, lower + margin, upper - margin))
    return now._replace(upper=upper, shift=shift), fraction


def _exponential_search(fraction: Array, above: Array) -> Array:
    """How far up the bracket to aim next. A run of successes aims ever closer to the lower end,
    which for a reducible matrix is often the root itself, and a run of failures to the upper.
    """
    nearer = jnp.where(above, fraction**2, 1 - (1 - fraction) ** 2)
    return jnp.where(jnp.where(above, fraction <= 0.5, fraction >= 0.5), nearer, 0.5)
