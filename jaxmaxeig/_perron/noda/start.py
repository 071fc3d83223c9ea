"""The first iterate of Noda's iteration."""

import jax.numpy as jnp
from jax import Array

from ..._core import Options, Solution
from ..._jax import barrier, if_any
from ..._numerics import Wide
from ..._numerics.arrays import full_like, where
from ..._numerics.units import Unit
from ..._problem import Problem
from .iterates import Start


def in_wide(problem: Problem, solution: Solution) -> Start:
    """What the earlier stages have left."""
    upper = solution.upper
    if problem.exact_products:
        flows = Unit.rounded(problem.rates.row_sums())
        upper = jnp.fmin(upper, _largest_sum(problem, flows, flows))
    return Start(_iterate(problem, solution), upper)


def _iterate(problem: Problem, solution: Solution) -> Wide:
    v = solution.vector
    return problem.masked(where(problem.all((v > 0) & (v.m < jnp.inf)), v, full_like(v, 1)), 1)


def _largest_sum(problem: Problem, flows: Array, rates: Array) -> Array:
    """With a little of these rates more. That sum may be a multiple root, and from too near,
    rounding would weigh its classes."""
    origin, lift = problem.max(problem.stored), rates * problem.rounding.six_digits
    return origin + problem.max(problem.stored - origin + flows + lift)


def in_floats(problem: Problem, solution: Solution, options: Options) -> Start:
    """The same or, under a drift, the vector that makes the matrix symmetric."""
    given = Start(Wide.of(problem.ones), solution.upper)
    if options.v0 is not None or problem.rates.full:
        given = given._replace(v=_iterate(problem, solution))
    if problem.exact_products:
        flows = problem.rates.row_sums()
        slowest = jnp.minimum(problem.restricted_to(flows > 0).min(flows), problem.max(flows))
        given = given._replace(upper=jnp.fmin(given.upper, _largest_sum(problem, flows, slowest)))
    if (symmetrization := problem.rates.symmetrization()) is None:
        return given
    rounding, largest = problem.rounding, problem.max(problem.row_sums)
    flow, compute_h = symmetrization
    flow, diagonal = barrier((flow, problem.diagonal))
    size = problem.max(abs(diagonal) + flow)
    upper = problem.max(diagonal + flow) + size * rounding.row
    better = solution.pending & (upper + 3 * size * rounding.row < largest)
    unknown = None if problem.exact_products else problem.ones * jnp.nan

    def symmetric(given: Start) -> Start:
        h, joined = compute_h(problem.states)
        h = problem.masked(h / Wide(jnp.ones_like(upper), problem.max(h.e)), 1)
        least = problem.min(h.rounded())
        # Another start may change the limit of a reducible matrix, and v0 may be nearer.
        takes = joined | (least < rounding.eps) if options.v0 is None else least < rounding.tiny
        ratios = unknown
        if unknown is not None:
            # A root that is small beside the diagonal would be lost in those ratios.
            ratios, usable = problem.ratios(h), (128 * abs(upper) > size)
            usable = (usable | (least < rounding.safe_min)) & (problem.max(ratios) < largest)
            ratios = jnp.where(usable, ratios, unknown)
        return where(better & takes, Start(h, upper, ratios, Wide(problem.ones, h.e)), given)

    return if_any(better, symmetric, given._replace(ratios=unknown, frame=Wide.of(problem.ones)))
