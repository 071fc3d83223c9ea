"""The stage that answers for any finite matrix with nonnegative off-diagonal entries.

A shift lies above the root exactly when all pivots are positive, so where Algorithm 2 crawls, it
tries bold shifts and bisects. That only proposes vectors: the bracket comes from them and the
caller's own matrix.
"""

import functools
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import full_like, largest_of, pad, stack, where
from ..._core import PENDING, History, Options, Solution, Status, iterate
from ..._plumbing import any_member, control, pytree
from ..._problem import Problem
from ..._problem.resolvent import Interval, Iterates, Resolvent


def bisection(problem: Problem, solution: Solution, options: Options) -> Solution:
    search = functools.partial(_search, problem, options)
    if problem.exact_products:
        return search(solution)
    return control.while_loop(lambda solution: any_member(solution.pending), search, solution)


def _search(problem: Problem, options: Options, solution: Solution) -> Solution:
    """A member stays pending if its root is lost in the origin, and a nearer one is now known."""
    resolvent = problem.resolvent(problem.origin(solution.upper))
    rounding = problem.rounding
    start = _Search.start(problem, resolvent, solution)
    end, solution = iterate(lambda s: _step(resolvent, options, s), start, solution, options)

    offsets, unit, narrow = resolvent.bracket(end.interval, end.iterates, end.done)
    exact = Wide.of(offsets).scaled_by(unit) + Wide.of(resolvent.origin)
    lower, value, upper = exact.rounded()
    # Round outward, also at both ends of the float range.
    size = abs(resolvent.origin)
    most = jnp.finfo(value.dtype).max
    error = problem.sharper(4 * rounding.eps, rounding.row) * size
    error = jnp.maximum(error, jnp.minimum(size, rounding.tiny))
    lower = jnp.minimum(lower - error, jnp.where(exact.m[0] < 0, -rounding.tiny, most))
    upper = jnp.maximum(upper + error, jnp.where(exact.m[2] > 0, rounding.tiny, -most))

    answered = end.done & (narrow | options.satisfied(lower, upper))
    underflow = ((exact.m[0] > 0) | (exact.m[2] < 0)) & (value == 0)
    status = jnp.select([jnp.isinf(value), underflow], [Status.OVERFLOW, Status.UNDERFLOW])
    status = jnp.where(answered, status, solution.failure(options))
    lower, upper = jnp.fmax(lower, solution.lower), jnp.fmin(upper, solution.upper)
    nearer = (resolvent.origin > 0) & (1.5 * problem.origin(upper) < resolvent.origin)
    status = jnp.where(end.done & ~answered & nearer, PENDING, status)
    found: Any = dict(value=jnp.clip(value, lower, upper), lower=lower, upper=upper)
    v = where(answered, end.iterates.from_dominant, end.iterates.positive)
    # A plain matrix has rounded the flow of each row. Beside that, the rounding of the root tells
    # only in a state that is left very slowly.
    scale = end.interval.scale.rounded()
    slow = problem.min(value - problem.stored) < rounding.eps**0.25 * scale
    found.update(blur=problem.sharper(where(slow, scale), scale), doubt=jnp.inf)
    if solution.downstream is not None:
        found["downstream"] = resolvent.downstream(end.interval.solved, end.iterates)
    return solution.update(solution.pending, status=status, vector=v, **found)


@pytree
class _Search:
    """`stacked` is the `Interval`, as one array.

    `fraction` is how far up the interval the next bold shift aims, and `growth` the factor by
    which its `error` would next rise. `first` holds until a shift has lain above the root.
    """

    origin: Array
    iterates: Iterates
    stacked: Wide
    fraction: Array
    growth: Array
    first: Array
    done: Array

    @classmethod
    def start(cls, problem: Problem, resolvent: Resolvent, solution: Solution) -> Self:
        """From the iterate and the upper bound that the earlier stages left."""
        v, origin = solution.vector, resolvent.origin
        v = problem.only(where(problem.all((v > 0) & (v.m < jnp.inf)), v, full_like(v, 1)))
        bound = solution.upper - origin + problem.rounding.noise * abs(solution.upper)
        lower, upper = resolvent.first_bounds(bound)
        stacked = stack(Interval(lower, upper, upper, upper, abs(upper), full_like(upper, 0)))
        ratios = pad(v[:, None][:, :0], 0, resolvent.ratios, 1)
        iterates = Iterates(stack([v, v], 1), ratios, problem.states)
        one = jnp.ones_like(bound)
        return cls(origin, iterates, stacked, one / 2, 4 * one, one > 0, one < 0)

    @property
    def interval(self) -> Interval:
        return Interval(*(self.stacked[k] for k in range(len(Interval._fields))))

    @property
    def report(self) -> History:
        at = Interval(*self.origin + self.stacked.rounded())
        return History(at.upper, at.shift, at.lower, at.upper)


def _step(resolvent: Resolvent, options: Options, old: _Search) -> _Search:
    states, rounding, shift = resolvent.states, resolvent.rounding, old.interval.shift
    solved = resolvent.solve(shift, old.iterates)
    above, new = solved.above, solved.iterates

    # The rest is done in floats, in a unit near the shift or the step that it is about to take.
    unit = jnp.maximum(shift.e, jnp.where(above, states.min(solved.below.e[:, 0]), 0))
    below = solved.below.in_unit(unit)
    was = Interval(*old.stacked.in_unit(unit))
    t = was.shift
    far = rounding.tiny**-0.49
    least = states.min(below[:, 0])
    width = largest_of(below[:, 1], new.dominant)
    new = new._replace(dominant=states.only(below[:, 0] <= 2 * least))
    top, scale, coarsest = resolvent.measure(solved._replace(iterates=new), t - least, unit)
    scale = jnp.where(above, scale, was.scale)
    resolution = resolvent.resolution.in_unit(unit)
    noise = rounding.noise * scale + resolution

    # If a shift that was meant to be safe is not, rounding is coarser here than was thought.
    misled = ~above & (t >= was.upper)
    usual = noise + was.error
    error = jnp.maximum(4 * usual, jnp.minimum(old.growth * usual, coarsest))
    error = jnp.where(misled, error, was.error)
    growth = jnp.where(misled, jnp.minimum(old.growth**2, far), old.growth)
    margin = noise + error

    # A lower bound that a solve contradicts was rounding, and is dropped.
    lower = jnp.maximum(was.lower, t - width - margin)
    lowest = max(resolvent.limits[0], -far)
    lower = jnp.where(above, jnp.where(lower < top, jnp.maximum(lower, lowest), lowest), t)
    upper = jnp.maximum(jnp.where(above, top, was.upper), lower)

    fraction = jnp.maximum(_gallop(old.fraction, above), 1 / far)
    fraction = jnp.where(t < was.upper, fraction, old.fraction)
    bold, apart = _bold(lower, upper, fraction)
    quick = above & (old.first | ~apart & (3 * (upper - lower) <= t - was.lower))
    safe = quick | (upper - lower <= 4 * margin)
    following = jnp.where(safe, upper + margin, jnp.clip(bold, lower + margin, upper - margin))
    following = jnp.minimum(following, resolvent.limits[1])
    interval = Interval(lower, upper, following, jnp.where(above, t, was.solved), scale, error)

    ends = resolvent.origin + Wide.of(jnp.stack([t - 2 * width, t])).scaled_by(unit).rounded()
    steady = (4 * scale >= was.scale) & (4 * was.scale >= scale) & (16 * (was.solved - t) <= scale)
    sharp = width <= 8 * jnp.where(steady | (not resolvent.scale_lags), margin, error + resolution)
    done = above & solved.sure & (sharp | options.satisfied(*ends))
    # Only the direction matters, and this keeps the exponents from drifting.
    vectors = new.vectors / Wide(jnp.ones_like(t), states.max(new.vectors.e[:, 0]))
    iterates = where(above, new._replace(vectors=vectors), old.iterates)
    stacked = Wide.of(jnp.stack(interval)).scaled_by(unit)
    return _Search(old.origin, iterates, stacked, fraction, growth, old.first & ~above, done)


def _gallop(fraction: Array, above: Array) -> Array:
    """How far up the bracket to aim next. A run of successes aims ever closer to the lower end,
    which for a reducible matrix is often the root itself, and a run of failures to the upper.
    """
    nearer = jnp.where(above, fraction**2, 1 - (1 - fraction) ** 2)
    return jnp.where(jnp.where(above, fraction <= 0.5, fraction >= 0.5), nearer, 0.5)


def _bold(lower: Array, upper: Array, fraction: Array) -> tuple[Array, Array]:
    """A shift between the two, in the exponent if they differ in magnitude, and whether they do."""
    low, high = abs(lower), abs(upper)
    apart = (4 * low < high) | (4 * high < low)
    mean = jnp.sign(lower) * jnp.sqrt(low) * jnp.sqrt(high)
    return jnp.where(apart & (mean != 0), mean, lower + (upper - lower) * fraction), apart
