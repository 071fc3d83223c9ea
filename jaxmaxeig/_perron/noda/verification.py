"""What the last factors of the float pass also give: the vector's condition, and the left vector.

The H-transform by the iterate makes a Markov chain of the matrix. The vector is well conditioned if
that chain mixes quickly, and the left vector comes from its stationary distribution.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import if_any
from ..._numerics import Wide
from ..._numerics.arrays import where
from ..._problem import Factors, Problem
from ..condition import hitting_time
from ..distribution import stationary_from_factors
from .iterates import Images, Interval, Iterates, System
from .resolvent import Resolvent


class Verified(NamedTuple):
    """The chain forgets its start within the time `mixing`. On the way, the mean of what is rounded
    on its diagonal is at most `heaviest`. `left` is zero until it is known."""

    mixing: Array
    heaviest: Array
    left: Wide | None

    def forward_error(self, problem: Problem, backward_error: Array) -> Array:
        return self.mixing * (backward_error + self.heaviest) * problem.rounding.eps

    def may_hide_a_tie(
        self, problem: Problem, support: Problem, v: Wide, found: dict[str, Any]
    ) -> Array:
        """If one class leads to another with the same root, true zeros pass for tiny entries."""
        rounding, value = problem.rounding, found["value"]
        tied = ~(16 * rounding.attainable * found["forward_error"] < rounding.eps)
        # A root that is stored has no rounding, so the weakest link counts.
        stored = abs(value - problem.max(problem.stored)) <= rounding.attainable * abs(value)
        return tied & (
            stored | (support.max(v.e) - support.min(v.e) > jnp.finfo(v.dtype).nmant // 2)
        )


def verified(
    resolvent: Resolvent,
    factors: Factors,
    system: System,
    images: Images,
    end: Iterates,
    at: Interval,
    wanted: Array,
    old: Verified,
) -> Verified:
    problem, w, killing = resolvent.problem, images.w, images.least
    support, v = problem.restricted_to(end.share), resolvent.vector(end.positive)
    mixing = jnp.fmin(hitting_time(support, factors, w, killing, v), old.mixing)
    means = support.max(images.means) if problem.exact_products else jnp.zeros_like(mixing)
    new = where(wanted, old._replace(mixing=mixing, heaviest=means), old)
    if old.left is None:
        return new

    def with_distribution(unknown: Wide) -> Wide:
        pi = stationary_from_factors(problem, support, factors, w, killing, quick)
        u, good = pi.left_vector(problem, v, support)
        return where(quick & good, problem.masked(u), unknown)

    quick = wanted & (mixing * killing < 1) & (2 * killing >= _apart(problem, at, end))
    return new._replace(left=if_any(quick, with_distribution, old.left))


def nearer_shift(
    resolvent: Resolvent, at: Interval, end: Iterates, found: Verified
) -> tuple[Array, Array]:
    """The nearest shift that may serve, and whether it is worth a turn."""
    problem, rounding = resolvent.problem, resolvent.rounding
    distance = 4 * rounding.attainable * at.scale + at.error
    if found.left is not None:
        distance = jnp.maximum(distance, _apart(problem, at, end))
    # A chain that is killed long before it mixes shows next to nothing of that time.
    killing = at.solved - at.upper
    coarse = (found.mixing * killing > 1000) & (killing > 1000 * distance)
    helps = coarse & (found.forward_error(problem, at.scale) > rounding.vector_tolerance)
    if found.left is not None:
        helps |= problem.all(found.left.m == 0) & (coarse | (found.mixing * distance < 1))
    return at.upper + distance, helps


def _apart(problem: Problem, at: Interval, end: Iterates) -> Array:
    """Rounding would decide the left vector on a class that is only fed, if its root were so near.
    From this distance, such a class keeps the distribution from settling."""
    rounding = problem.rounding
    scale = at.scale
    if problem.exact_products:
        scale += problem.max(problem.stored) - problem.min(problem.stored)
    return where(~problem.all(end.share), scale * (rounding.eps / rounding.vector_tolerance))
