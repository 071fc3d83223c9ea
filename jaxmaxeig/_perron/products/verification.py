"""Whether a vector from products can be verified.

A bracket verifies only  the value. If two parts of the graph are weakly joined, any vector that
is right within each has a tiny residual. But then a random start does not end where ours did.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core import Options, Solution, Status, twice
from ..._jax import control, if_any
from ..._numerics import Wide
from ..._numerics.arrays import scattered, where
from ..._problem import Problem

# A distance costs as much as a product, so it is taken only after each stride.
STEPS, STRIDE = 60, 3


def verified(
    solve: Callable[[Solution], Solution], problem: Problem, solution: Solution, options: Options
) -> Solution:
    """solve(solution), with NaN for a vector that depends on the start."""
    pending = solution.pending
    other = solution.vector * _random_weights(problem)
    v, mixed = _power_steps(problem, solution.vector.rounded(), other.rounded())
    first = solution.update(pending & mixed, vector=Wide.of(v))
    second = replace(solution, vector=other).update(pending & mixed, status=Status.OK)

    again, found = twice(lambda extra: solve(where(extra, second, first)), second.pending, first)

    def compared(_: Any) -> tuple[Array, Array]:
        v, w = (problem.masked(x.vector.rounded()) for x in (found, again))
        v = v / v.sum(0)
        w = w / w.sum(0)
        tolerance = problem.rounding.seven_digits
        asked = 100 * (found.upper - found.lower) / abs(found.value)
        tolerance += where(options.satisfied(found.lower, found.upper), jnp.minimum(asked, 0.01))
        agree = _distance(problem, v, w) <= tolerance
        return unverified & ~agree, _are_apart(problem, v, w, tolerance)

    unverified = second.pending & found.ok
    differ, apart = if_any(unverified, compared, (unverified, unverified))
    found = found.update(pending & found.ok, forward_error=0, tied=differ & apart)
    return found.update(differ & ~apart, vector=Wide.of(problem.ones * jnp.nan))


def _random_weights(problem: Problem) -> Array:
    """With a heavy tail, so that their means over two large parts still differ."""
    return 1 / (1 + 1000 * scattered(problem.n, 1, problem.stored)[:, 0])


class _Stride(NamedTuple):
    """Both iterates along a last axis, and how far they are apart."""

    x: Array
    spread: Array
    products: Array
    going: Array


def _power_steps(problem: Problem, v: Array, w: Array) -> tuple[Array, Array]:
    """From both starts at once, which costs little more than from one: a better v, and
    whether they met.
    """
    rounding, diagonal = problem.rounding, problem.diagonal
    diagonal -= jnp.minimum(problem.min(diagonal), 0)
    goal = rounding.six_digits

    def grown(x: Array, count: Any) -> Array:
        """After so many products. In a batch, each member has a count of its own."""

        def product(k: Array, x: Array) -> Array:
            image = lax.optimization_barrier(problem.rates.matvecs(x) + diagonal[..., None] * x)
            image /= image.sum(0)
            return jnp.where(k < count[..., None], image, x) if jnp.ndim(count) else image

        return control.fori_loop(0, count.max() if jnp.ndim(count) else count, product, x)

    def stride(old: _Stride) -> _Stride:
        taken = STRIDE * old.going if old.going.ndim else STRIDE
        x = grown(old.x, taken)
        spread = _distance(problem, *jnp.unstack(x, axis=-1))
        closing = (old.products < STEPS // 8) | (spread < 0.85**STRIDE * old.spread)
        going = old.going & (spread > goal) & closing & (old.products < STEPS)
        return _Stride(x, spread, old.products + taken, going)

    both = jnp.stack([problem.masked(v), problem.masked(w)], -1)
    start = _Stride(both, v[0], jnp.zeros_like(v[0], int), jnp.ones_like(v[0], bool))
    x, spread, count, _ = control.while_going(stride, start)
    met = spread <= goal
    # Nearly all the digits that are left come at the same pace, and need no bracket on the way.
    end = grown(x[..., :1], jnp.where(met, count * 2 // 3, 0))[..., 0]
    return jnp.where(met & (problem.min(end) > rounding.safe_min), end, v), met


def _distance(problem: Problem, v: Array, w: Array) -> Array:
    """For two vectors that sum to 1; it is relative, but for entries far below the mean."""
    return problem.max(abs(v - w) / (v + 0.01 / problem.n))


def _are_apart(problem: Problem, v: Array, w: Array, tolerance: Array) -> Array:
    """Whether no edge joins states that differ in w / v. Both are then vectors of a multiple root.

    A product shows that by its exact zeros, for one bit of that ratio at a time.
    """
    support = v + w > tolerance * 0.01 / problem.n
    levels = (where(support, w / (v + w)) / tolerance + 0.37).astype(jnp.int32)

    def crosses(k: Array) -> Array:
        side = (levels >> (k // 2)) & 1 == k % 2
        inflow = problem.rates.matvec((support & side).astype(v.dtype))
        return (support & ~side & (inflow != 0)).any(0)

    return ~lax.map(crosses, jnp.arange(48, dtype=jnp.int32)).any(0)
