"""The stages that only multiply, and when elimination follows them."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ..._core import PENDING, Options, Solution, Status
from ..._numerics import Wide
from ..._numerics.arrays import where
from ..._problem import Problem
from ..._problem.shortfall import outflow, shortfall
from ..route import Stage, follow, lacks_left, only_multiplies, start_of
from .loop import matrix_free


def _is_accurate(problem: Problem, solution: Solution, options: Options) -> Array:
    """Whether the value is as accurate as elimination would make it."""
    lower, upper = solution.lower, solution.upper
    scale = abs(solution.value) + problem.min(problem.cancellation)
    return (upper - lower <= 4 * problem.rounding.twelve_digits * scale) | options.satisfied(
        lower, upper
    )


def _is_coarse(problem: Problem, solution: Solution) -> Array:
    blunt = solution.ok & ~_is_accurate(problem, solution, Options())
    return (blunt | (solution.status == Status.STALLED)) & ~problem.signed


def _tiny_rate(problem: Problem, solution: Solution, options: Options) -> Solution:
    """The Collatz-Wielandt bracket of v = 1 - d, in terms that are all as small as d."""
    d, rate = shortfall(problem)
    z = problem.max(problem.stored)
    rounding = problem.rounding
    killing = problem.masked(z - problem.stored)
    v = 1 - d
    steps = problem.rates.map(lambda i, j, r: r * abs(j - i), d, d).row_sums()
    # A mask has rounded the row sums.
    error = rounding.row * ((killing + abs(problem.stored)) * v + steps)
    error += rounding.tiny * (rounding.terms + 2 + problem.summed)
    ratios = z - outflow(problem, d, killing) / v
    error = error / v + rounding.eps * abs(z)
    lower, upper = problem.min(ratios - error), problem.max(ratios + error)
    value = jnp.clip(z - rate, lower, upper)
    narrow = (upper - lower <= rounding.widest * abs(value)) | options.satisfied(lower, upper)
    better = problem.all((v > 0.25) & (v < 4)) & (upper - lower < solution.upper - solution.lower)
    better &= _is_coarse(problem, solution)
    solution = solution.update(better, lower=lower, upper=upper)
    # A vector that could not be verified stays so.
    vector = where(problem.all(jnp.isnan(solution.vector.m)), solution.vector, Wide.of(v))
    return solution.update(better & narrow, status=Status.OK, value=value, vector=vector)


def left_by_products(problem: Problem, solution: Solution, options: Options) -> Solution:
    """The left vector is the right one of the transpose."""
    rates = problem.rates.transpose(problem.ones)
    u0 = Wide.of(start_of(problem, replace(options, v0=options.u0)))
    start = solution.restarted().update(solution.ok, status=PENDING, vector=u0)
    transposed = replace(problem.plain(), rates=rates)
    found = matrix_free(transposed, start, options)
    return replace(solution, status=found.status, left=found.vector, tied=found.tied)


BY_PRODUCTS = (
    Stage(matrix_free, only_multiplies),
    Stage(_tiny_rate, lambda A: not (A.rates.factorises or A.exact_products), _is_coarse),
    Stage(left_by_products, only_multiplies, lacks_left),
)


def by_products_if_good(problem: Problem, solution: Solution, options: Options) -> Solution:
    """Where elimination is dear, keep an answer by products if it is as good."""
    route = Stage(matrix_free, always=True), Stage(left_by_products, takes=lacks_left)
    found = follow(route, problem, solution, options)
    good = solution.pending & found.ok & _is_accurate(problem, found, options)
    sides = (found.vector, problem.rates), (found.left, problem.rates.transpose(problem.ones))
    for x, rates in sides[: 1 + options.left]:
        # A state that leads to a positive entry has one too, so a zero there has underflowed.
        positive = (x.m != 0) | (rates.matvec(where(x.m != 0, problem.ones)) > 0)
        good &= problem.all(~positive | (problem.relative(x) > problem.rounding.safe_min))
    return where(good, replace(found, multiplied=good), solution)
