"""A search for the root that no scale, drift or reducibility can defeat.

A shift lies above the root exactly when all pivots are positive, so where Algorithm 2 crawls, it
tries bold shifts and bisects. Vectors are `Wide`, and so never out of range.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from .._iteration import Solution
from .._options import Options
from .._problem import largest_of
from .._result import History
from .._tree import pytree
from .._wide import Wide, full_like, stack, where
from .shifted import Shifted


@pytree
class Search:
    """`marks` are a floor and a ceiling for the root, the next shift, and the `scale` of the
    diagonal that the root is measured against; the first three are relative to the origin.

    `vectors` has two columns. The first is positive, and bounds the root from above. The second
    is the solution for only the part of it that grew fastest, the `source`. That one is zero
    where the eigenvector is, satisfies the other rows exactly however small it is there, and
    bounds the root from below. `slop` is the relative rounding that the solves have shown.
    """

    origin: Array
    vectors: Wide
    source: Array
    marks: Wide
    slop: Array
    stride: Array
    count: Array
    done: Array

    @staticmethod
    def start(matrix: Shifted, solution: Solution) -> Search:
        """From the iterate and the upper bound that the earlier stages left."""
        problem, v = matrix.problem, solution.vector
        v = problem.only(where(problem.all((v > 0) & (v.m < jnp.inf)), v, full_like(v, 1)))
        bound = solution.upper - matrix.origin + problem.noise * abs(solution.upper)
        if problem.generator:
            ceiling = Wide.of(jnp.fmin(bound, 0))
            floor = -Wide.infinitesimal(v.dtype, -1)
        else:
            beyond = Wide.power_of_two(jnp.finfo(v.dtype).maxexp + 32, v.dtype)
            ceiling = where(bound < jnp.inf, Wide.of(jnp.maximum(bound, problem.tiny)), beyond)
            floor = full_like(ceiling, 0)
        slop = jnp.full_like(bound, problem.noise)
        marks, count = stack([floor, ceiling, ceiling, abs(ceiling)]), jnp.zeros_like(solution.steps)
        return Search(matrix.origin, stack([v, v], 1), problem.states, marks, slop, slop * 0 + 0.5, count, count > 0)

    @property
    def report(self) -> History:
        floor, ceiling, shift, _ = self.origin + self.marks.rounded()
        return History(ceiling, shift, floor, ceiling)


def search_step(matrix: Shifted, options: Options, old: Search) -> Search:
    problem, v = matrix.problem, old.vectors[:, 0]
    balance = matrix.balance(old.marks[2])
    columns = [v, where(old.source, v)] + [balance.diagonal * v] * (not problem.generator)
    x, pivots = matrix.rates.solve(balance, stack(columns, 1))
    above = problem.all(pivots > 0)

    # The rest is done in floats, in a unit near the shift or the step that it is about to take.
    gains = v[:, None] / x[:, :2]
    unit = jnp.maximum(old.marks.e[2], jnp.where(above, problem.min(gains.e[:, 0]), 0))
    gains, (floor, ceiling, t, scale) = gains.in_unit(unit), old.marks.in_unit(unit)
    least, spread = problem.min(gains[:, 0]), largest_of(gains[:, 1], old.source)
    source = jnp.where(above, (gains[:, 0] <= 2 * least) & problem.states, old.source)
    if problem.generator:
        measured = abs(t - least)
    else:
        measured = -largest_of(-(x[:, 2] / x[:, 0]).in_unit(unit), source)
    scale = jnp.where(above, measured, scale)

    # If a shift that was meant to be safe is not, rounding is coarser here than was thought.
    slop = jnp.where(above | (t < ceiling), old.slop, 4 * old.slop)
    margin = slop * scale + matrix.resolution.in_unit(unit)
    far = problem.tiny**-0.49
    lowest = -far if problem.generator else 0
    kept = jnp.where(floor < t - least, jnp.maximum(floor, lowest), lowest)
    new_floor = jnp.where(above, jnp.maximum(kept, t - spread - margin), t)
    new_ceiling = jnp.where(above, jnp.maximum(t - least, new_floor), jnp.maximum(ceiling, t))

    width = new_ceiling - new_floor
    stride = jnp.where(above, jnp.where(t < ceiling, old.stride**2, old.stride), 0.5)
    bold, apart = _bold(new_floor, new_ceiling, stride)
    quick = above & ((old.count == 0) | ~apart & (3 * width <= t - floor)) | (width <= 4 * margin)
    shift = jnp.where(quick, new_ceiling + margin, jnp.maximum(bold, new_floor + margin))
    shift = jnp.minimum(shift, 0) if problem.generator else shift
    marks = Wide.of(jnp.stack([new_floor, new_ceiling, shift, scale])).scaled_by(unit)

    ends = matrix.origin + Wide.of(jnp.stack([t - 2 * spread, t])).scaled_by(unit).rounded()
    done = above & ((spread <= 8 * margin) | options.satisfied(*ends)) | (slop > problem.narrow)
    vectors = where(above, x[:, :2].normalized().scaled_by(unit), old.vectors)
    stride = jnp.maximum(stride, 1 / far)
    return Search(old.origin, vectors, source, marks, slop, stride, old.count + 1, done)


def _bold(floor: Array, ceiling: Array, stride: Array) -> tuple[Array, Array]:
    """A shift between the two, and whether they differ in magnitude.

    It bisects, in the exponent if need be. After each success it aims much closer to the floor,
    which for a reducible matrix is often the root itself.
    """
    low, high = abs(floor), abs(ceiling)
    apart = (4 * low < high) | (4 * high < low)
    mean = jnp.sign(floor) * jnp.sqrt(low) * jnp.sqrt(high)
    return jnp.where(apart & (mean != 0), mean, floor + (ceiling - floor) * stride), apart
