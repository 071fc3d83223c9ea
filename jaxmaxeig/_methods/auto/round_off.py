"""Round-off below zero, as a solve or a matrix exponential leaves where 0 belongs.

Smallness does not make an entry harmless: [[2, -1e-20], [2.1e19, 1]] has the root 1.7. So solve
twice, with such entries dropped and with their signs flipped. To first order the true matrix lies
as far to one side of the first as the second lies to the other.
"""

import functools
import operator
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import where
from ..._core import PENDING, Options, Solution, twice
from ..._plumbing import if_any
from ..._problem import Problem
from ..method import Route, Stage, follow
from .signed import is_signed


def despite_round_off(*route: Stage) -> Stage:
    """One stage that follows the route, also where negative entries may be round-off."""

    def fits(problem: Problem) -> bool:
        return route[0].fits(problem)

    def takes(problem: Problem, solution: Solution) -> Any:
        taken = (stage.takes(problem, solution) for stage in route if stage.fits(problem))
        return functools.reduce(operator.or_, taken, _suspects(problem, solution))

    return Stage(functools.partial(_both_ways, route), fits, takes, costly=True)


def _largest_row(problem: Problem) -> Array:
    return problem.max(abs(problem.stored) + abs(problem.rates.row_sums()))


def _suspects(problem: Problem, solution: Solution) -> Any:
    if problem.nonnegative or not problem.rates.explicit:
        return False

    def small(signed: Array) -> Array:
        return signed & (problem.negative <= problem.rounding.eps**0.6 * _largest_row(problem))

    return if_any(signed := is_signed(problem, solution), small, signed)


def _both_ways(route: Route, problem: Problem, solution: Solution, options: Options) -> Solution:
    if (suspects := _suspects(problem, solution)) is False:
        return follow(route, problem, solution, options)
    start = solution.update(suspects, status=PENDING)
    # The two are compared, so neither may stop early.
    fully = replace(
        options, rtol=where(~suspects, options.rtol), atol=where(~suspects, options.atol)
    )

    def solve(flip: Array) -> Solution:
        rates = problem.rates.apply(lambda r: jnp.where(r < 0, jnp.where(flip, -r, 0), r))
        return follow(route, replace(problem, rates=rates), start, fully)

    flipped, dropped = twice(solve, suspects, start)
    change = flipped.value - dropped.value
    lower = jnp.minimum(dropped.lower - 2 * abs(change), flipped.lower)
    upper = jnp.maximum(dropped.upper + 2 * abs(change), flipped.upper)
    rounding, scale = problem.rounding, abs(dropped.value) + problem.min(problem.cancellation)
    roots_agree = abs(change) <= rounding.tolerance * scale + (dropped.upper - dropped.lower)
    vectors_agree = _agree(problem, flipped.vector, dropped.vector)
    if options.left:
        vectors_agree &= _agree(problem, flipped.left, dropped.left)
    # At a multiple root they need not. In a matrix of one scale, a small residual must do.
    small_residual = problem.negative <= 64 * rounding.noise * scale
    vectors_agree |= small_residual & (_largest_row(problem) <= 1024 * scale)
    harmless = flipped.ok & (roots_agree | options.satisfied(lower, upper)) & vectors_agree
    solved = suspects & dropped.ok
    found = dropped.update(solved, value=dropped.value - change, lower=lower, upper=upper)
    return where(suspects & ~(solved & harmless), solution, found)


def _agree(problem: Problem, v: Wide, w: Wide) -> Array:
    difference = problem.unit(v).rounded() - problem.unit(w).rounded()
    return problem.max(abs(difference)) <= 16 * problem.rounding.tolerance
