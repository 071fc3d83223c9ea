"""Round-off below zero, as a solve or a matrix exponential leaves where 0 belongs.

Smallness does not make an entry harmless: [[2, -1e-20], [2.1e19, 1]] has the root 1.7. So solve
twice, with such entries dropped and with their signs flipped. To first order the true matrix lies
as far to one side of the first as the second lies to the other.
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core import PENDING, Options, Solution, twice
from .._numerics import Wide
from .._numerics.arrays import where
from .._problem import Problem
from .route import Route, Stage, follow
from .signed import is_signed

# From the members' solutions with the entries dropped and flipped, to the one that stands for both
# and whether it does.
Compare = Callable[[Any, Options, Any, Any], tuple[Any, Array]]


def despite_round_off(*route: Stage, compare: Compare | None = None) -> Stage:
    """One stage that follows the route, also where negative entries may be round-off."""

    def fits(problem: Problem) -> bool:
        return route[0].fits(problem)

    def takes(problem: Problem, solution: Solution) -> Any:
        taken = (stage.takes(problem, solution) for stage in route if stage.fits(problem))
        return functools.reduce(operator.or_, taken, _suspects(problem, solution))

    run = functools.partial(_both_ways, route, compare or _as_eigenpairs)
    return Stage(run, fits, takes, costly=True, in_line=route[0].in_line)


def _suspects(problem: Problem, solution: Solution) -> Any:
    if problem.nonnegative or not problem.rates.explicit:
        return False
    return is_signed(problem, solution) & problem.has_only_round_off()


def _both_ways(
    route: Route, compare: Compare, problem: Problem, solution: Solution, options: Options
) -> Solution:
    if (suspects := _suspects(problem, solution)) is False:
        return follow(route, problem, solution, options)
    start = solution.update(suspects, status=PENDING)
    # The two are compared, so neither may stop early.
    fully = replace(
        options, rtol=where(~suspects, options.rtol), atol=where(~suspects, options.atol)
    )

    def solve(flip: Array) -> Solution:
        return follow(route, problem.without_round_off(flip), start, fully)

    flipped, dropped = twice(solve, suspects, start)
    found, agree = compare(problem, options, dropped, flipped)
    accepted = where(dropped.ok & flipped.ok & agree, found, solution)
    return where(suspects, accepted, dropped)


def between(
    problem: Problem, options: Options, dropped: Solution, flipped: Solution, scale: Array
) -> tuple[Solution, Array]:
    """The root of the true matrix, and whether the two agree on it, relative to the `scale`."""
    change = flipped.value - dropped.value
    lower = jnp.minimum(dropped.lower - 2 * abs(change), flipped.lower)
    upper = jnp.maximum(dropped.upper + 2 * abs(change), flipped.upper)
    agree = abs(change) <= problem.rounding.tolerance * scale + (dropped.upper - dropped.lower)
    found = replace(dropped, value=dropped.value - change, lower=lower, upper=upper)
    return found, agree | options.satisfied(lower, upper)


def _as_eigenpairs(
    problem: Problem, options: Options, dropped: Solution, flipped: Solution
) -> tuple[Solution, Array]:
    scale = abs(dropped.value) + problem.min(problem.cancellation)
    found, roots_agree = between(problem, options, dropped, flipped, scale)
    vectors_agree = are_alike(problem, flipped.vector, dropped.vector)
    if options.left:
        vectors_agree &= are_alike(problem, flipped.left, dropped.left)
    # At a multiple root they need not. In a matrix of one scale, a small residual must do.
    small_residual = problem.negative <= 64 * problem.rounding.attainable * scale
    vectors_agree |= small_residual & (problem.largest_row <= 1024 * scale)
    return found, roots_agree & vectors_agree


def are_alike(problem: Problem, v: Wide, w: Wide) -> Array:
    difference = problem.unit(v).rounded() - problem.unit(w).rounded()
    return problem.max(abs(difference)) <= 16 * problem.rounding.tolerance
