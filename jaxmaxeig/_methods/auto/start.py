"""The first iterate of Noda's iteration."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import full_like, where
from ..._arithmetic.units import Unit
from ..._core import Options, Solution
from ..._plumbing import if_any
from ..._problem import Problem


class Start(NamedTuple):
    """An iterate v, and an upper bound on the root. A generator may go by the `ratios` Av / v,
    unless they are NaN."""

    v: Wide
    upper: Array
    ratios: Array | None = None


def from_solution(problem: Problem, solution: Solution) -> Start:
    """What the earlier stages have left."""
    v = solution.vector
    upper = jnp.fmin(solution.upper, _largest_sum(problem))
    usable = problem.all((v > 0) & (v.m < jnp.inf))
    return Start(problem.only(where(usable, v, full_like(v, 1)), 1), upper)


def _largest_sum(problem: Problem) -> Array:
    """A little more, as that may be a multiple root, whose classes rounding would then weigh."""
    if not problem.exact_products:
        return problem.max(problem.stored)
    origin, flows = problem.max(problem.stored), Unit.rounded(problem.rates.row_sums())
    slowest = problem.among(flows > 0).min(flows)
    lift = where(slowest < jnp.inf, slowest * problem.rounding.eps**0.4)
    return origin + (problem.max(problem.stored - origin + flows) + lift)


def from_floats(problem: Problem, solution: Solution, options: Options) -> Start:
    """Or, under a drift, the vector that makes the matrix symmetric, if its bound is better."""
    rounding, largest = problem.rounding, problem.max(problem.row_sums)
    given = Start(Wide.of(problem.ones), _largest_sum(problem))
    if options.v0 is not None or problem.rates.full:
        given = from_solution(problem, solution)
    if (symmetrization := problem.rates.symmetrization()) is None:
        return given
    flow, compute_h = symmetrization
    size = problem.max(abs(problem.diagonal) + flow)
    upper = problem.max(problem.diagonal + flow) + size * rounding.row
    better = solution.pending & (upper + 3 * size * rounding.row < largest)
    if not problem.exact_products:
        given = given._replace(ratios=problem.ones * jnp.nan)

    def symmetric(given: Start) -> Start:
        h, joined = compute_h(problem.states)
        least = problem.min(problem.relative(h))
        # Another start may change the limit of a reducible matrix, and v0 may be nearer.
        takes = joined if options.v0 is None else jnp.zeros_like(joined)
        takes = better & (takes | (least < (rounding.eps if options.v0 is None else rounding.tiny)))
        if given.ratios is None:
            return where(takes, Start(h, upper), given)
        # A root that is small beside the diagonal would be lost in those ratios.
        ratios = problem.ratios(h)
        usable = (128 * abs(upper) > size) | (least < rounding.safe_min)
        usable &= problem.max(ratios) < largest
        return where(takes, Start(h, upper, jnp.where(usable, ratios, jnp.nan)), given)

    return if_any(better, symmetric, given)
