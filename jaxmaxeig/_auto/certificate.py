"""Whether the result of a float iteration can be trusted, and with what bracket."""

from __future__ import annotations

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from .._iteration import Solution
from .._options import Options
from .._problem import Problem
from .._tree import pytree
from .._wide import Wide


@pytree
class Descent:
    """The bracket [top - spread, top] of inverse iteration, and what its rounding depends on.

    A subtraction-free solve at the shift z errs by a small multiple of z - root, so `height`
    keeps the sum of those distances. `slip` is the error of the first ratios, and `diagonal` is
    at most the mean of |a_ii| with the weights that the root gives them.
    """

    top: Array
    spread: Array
    drop: Array
    height: Array
    solves: Array
    slip: Array
    diagonal: Array

    @staticmethod
    def start(problem: Problem, ratios: Array, slip: Array) -> Descent:
        top = problem.max(ratios)
        zero = jnp.zeros_like(top)
        least = zero if problem.generator else problem.min(abs(problem.own))
        return Descent(top, top - problem.min(ratios), zero, zero, zero, slip, least)

    def after(self, least: Array, most: Array) -> Descent:
        """After a solve at `top`, which found the root between `least` and `most` below it."""
        solves = self.solves + 1
        return replace(
            self,
            top=self.top - least,
            spread=most - least,
            drop=self.drop + least,
            height=self.height + solves * least,
            solves=solves,
        )

    def allowance(self, problem: Problem) -> Array:
        height = self.height + self.solves * self.spread
        return problem.solve_rounding * height + (self.solves + 2) * problem.eps * abs(self.top)

    def converged(self, problem: Problem, options: Options) -> Array:
        asked = options.satisfied(self.top - self.spread, self.top)
        return asked | (self.spread <= 4 * problem.noise * self.drop)


def certify(
    problem: Problem,
    solution: Solution,
    options: Options,
    vector: Wide,
    flow: Array | None,
    descent: Descent,
    converged: Array,
) -> Solution:
    """Answer the members whose rounding was harmless; the others keep the iterate as a start.

    A plain matrix is bracketed afresh from flow = Rv / v. A generator has no diagonal to
    multiply by, so it keeps the bracket of the iteration, widened by the allowance.
    """
    value = descent.top - descent.spread / 2
    scale = jnp.maximum(abs(value), descent.diagonal)
    # A shift that is updated only by subtraction forgets, if it starts far too high.
    trusted = descent.drop + descent.slip / problem.row_rounding <= 256 * scale
    if flow is not None:
        lower, upper = problem.collatz_wielandt(flow)
    else:
        allowance = descent.allowance(problem) + descent.slip
        lower, upper = descent.top - descent.spread - allowance, descent.top + allowance
        # Underflow in a solve is then negligible, and so is a subnormal killing rate.
        largest = jnp.maximum(problem.max(abs(problem.diagonal)), 1)
        exact = (descent.solves == 0) & problem.all(Wide.exact(problem.own).m == 0)
        in_range = exact | (abs(value) > problem.reach * largest)
        lower, upper = jnp.where(in_range, lower, -jnp.inf), jnp.where(in_range, upper, jnp.inf)
    narrow = trusted & (upper - lower <= problem.narrow * scale) & (scale < jnp.inf)
    good = converged & (narrow | options.satisfied(lower, upper))
    solution = solution.update(solution.pending, vector=vector)
    solution = solution.update(solution.pending & (lower <= upper), lower=lower, upper=upper)
    return solution.answer(good, value=jnp.clip(value, lower, upper))
