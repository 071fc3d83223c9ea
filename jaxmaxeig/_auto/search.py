"""A search for the root that no scale, drift or reducibility can defeat.

A shift lies above the root exactly when all pivots are positive, so where Algorithm 2 crawls, it
tries bold shifts and bisects.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._iteration import Solution
from .._options import Options
from .._problem import largest_of
from .._result import History
from .._tree import pytree
from .._wide import Wide, full_like, stack, where
from .shifted import Iterates, Shifted


class Marks(NamedTuple):
    """The root lies between `floor` and `ceiling`, up to rounding. `shift` is the next to try,
    and `solved` the last that lay above the root. All four are relative to the origin.

    `scale` is the diagonal that the root is measured against, and `blur` any further rounding
    that the pivots have shown.
    """

    floor: Any
    ceiling: Any
    shift: Any
    solved: Any
    scale: Any
    blur: Any


@pytree
class Search:
    """`source` is the part of the iterate that grew fastest. The marks are kept as one array."""

    origin: Array
    iterates: Iterates
    source: Array
    stacked: Wide
    stride: Array
    leap: Array
    fresh: Array
    done: Array

    @staticmethod
    def start(matrix: Shifted, solution: Solution) -> Search:
        """From the iterate and the upper bound that the earlier stages left."""
        problem, v = matrix.problem, solution.vector
        v = problem.only(where(problem.all((v > 0) & (v.m < jnp.inf)), v, full_like(v, 1)))
        bound = solution.upper - matrix.origin + problem.noise * abs(solution.upper)
        zero = full_like(v[0], 0)
        if problem.generator:
            floor, top = -Wide.infinitesimal(v.dtype, -1), Wide.of(jnp.fmin(bound, 0))
        else:
            beyond = Wide.power_of_two(jnp.finfo(v.dtype).maxexp + 32, v.dtype)
            floor, top = (
                zero,
                where(bound < jnp.inf, Wide.of(jnp.maximum(bound, problem.tiny)), beyond),
            )
        both, one = stack([v, v], 1), jnp.ones_like(bound)
        marks = stack(Marks(floor, top, top, top, abs(top), zero))
        iterates = Iterates(both, full_like(both, 0))
        return Search(
            matrix.origin, iterates, problem.states, marks, one / 2, 4 * one, one > 0, one < 0
        )

    @property
    def marks(self) -> Marks:
        return Marks(*(self.stacked[k] for k in range(len(Marks._fields))))

    @property
    def report(self) -> History:
        at = Marks(*self.origin + self.stacked.rounded())
        return History(at.ceiling, at.shift, at.floor, at.ceiling)


def search_step(matrix: Shifted, options: Options, old: Search) -> Search:
    problem, shift = matrix.problem, old.marks.shift
    new, above, sure, wide_gains, size = matrix.solve(shift, old.iterates, old.source)

    # The rest is done in floats, in a unit near the shift or the step that it is about to take.
    unit = jnp.maximum(shift.e, jnp.where(above, problem.min(wide_gains.e[:, 0]), 0))
    gains, was = wide_gains.in_unit(unit), Marks(*old.stacked.in_unit(unit))
    t, far = was.shift, problem.tiny**-0.49
    least, spread = problem.min(gains[:, 0]), largest_of(gains[:, 1], old.source)
    source = jnp.where(above, (gains[:, 0] <= 2 * least) & problem.states, old.source)
    if size is None:
        top = -problem.min(new.rates[:, 0].in_unit(unit))
        scale, lowest, coarsest = -top, -far, jnp.zeros_like(top)
    else:
        top, scale, lowest = t - least, -largest_of(-size.in_unit(unit), source), 0
        coarsest = problem.noise * problem.max(matrix.gap.in_unit(unit))
    scale = jnp.where(above, scale, was.scale)
    rounding = problem.noise * scale + matrix.resolution.in_unit(unit)

    # If a shift that was meant to be safe is not, rounding is coarser here than was thought.
    blurred, usual = ~above & (t >= was.ceiling), rounding + was.blur
    blur = jnp.where(
        blurred, jnp.maximum(4 * usual, jnp.minimum(old.leap * usual, coarsest)), was.blur
    )
    leap = jnp.where(blurred, jnp.minimum(old.leap**2, far), old.leap)
    margin = rounding + blur

    # A floor that a solve contradicts was rounding, and is dropped.
    floor = jnp.maximum(was.floor, t - spread - margin)
    floor = jnp.where(above, jnp.where(floor < top, jnp.maximum(floor, lowest), lowest), t)
    ceiling = jnp.maximum(jnp.where(above, top, was.ceiling), floor)

    stride = jnp.where(
        t < was.ceiling, jnp.maximum(_gallop(old.stride, above), 1 / far), old.stride
    )
    bold, apart = _bold(floor, ceiling, stride)
    quick = above & (old.fresh | ~apart & (3 * (ceiling - floor) <= t - was.floor))
    safe = quick | (ceiling - floor <= 4 * margin)
    following = jnp.where(safe, ceiling + margin, jnp.clip(bold, floor + margin, ceiling - margin))
    following = jnp.minimum(following, 0) if problem.generator else following
    marks = Marks(floor, ceiling, following, jnp.where(above, t, was.solved), scale, blur)

    ends = matrix.origin + Wide.of(jnp.stack([t - 2 * spread, t])).scaled_by(unit).rounded()
    done = above & sure & ((spread <= 8 * margin) | options.satisfied(*ends))
    # Only the direction matters, and this keeps the exponents from drifting.
    vectors = new.vectors / Wide(jnp.ones_like(t), problem.max(new.vectors.e[:, 0]))
    iterates = where(above, new._replace(vectors=vectors), old.iterates)
    stacked = Wide.of(jnp.stack(marks)).scaled_by(unit)
    return Search(old.origin, iterates, source, stacked, stride, leap, old.fresh & ~above, done)


def _gallop(stride: Array, above: Array) -> Array:
    """How far up the bracket to aim next. A run of successes aims ever closer to the floor, which
    for a reducible matrix is often the root itself, and a run of failures closer to the ceiling.
    """
    nearer = jnp.where(above, stride**2, 1 - (1 - stride) ** 2)
    return jnp.where(jnp.where(above, stride <= 0.5, stride >= 0.5), nearer, 0.5)


def _bold(floor: Array, ceiling: Array, stride: Array) -> tuple[Array, Array]:
    """A shift between the two, in the exponent if they differ in magnitude, and whether they do."""
    low, high = abs(floor), abs(ceiling)
    apart = (4 * low < high) | (4 * high < low)
    mean = jnp.sign(floor) * jnp.sqrt(low) * jnp.sqrt(high)
    return jnp.where(apart & (mean != 0), mean, floor + (ceiling - floor) * stride), apart
