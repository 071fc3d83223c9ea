"""Whether the result of a float iteration can be trusted, and with what bracket."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arithmetic import Wide
from .._arithmetic.arrays import where
from .._core import Options, Solution
from .._problem import Bounds, PivotRule, Problem
from .._problem.rounding import Rounding
from .method import Stage


class Candidate(NamedTuple):
    """An iterate v with flow = Rv / v. `cancellation` is at most the mean of the problem's own,
    with the weights that the root gives it. The bounds are `direct` if they come from one solve
    with the caller's matrix, and from no H-transform of it.

    If the matrix is split, `slack` is the root minus the ratios of v, and 0 in the basic classes.

    The chain that v makes of the matrix forgets its start within the time `mixing`. On the way its
    mean cancellation is at most `heaviest`.
    """

    v: Wide
    flow: Array
    bounds: Bounds
    cancellation: Array | float
    converged: Array
    direct: Array | bool = False
    slack: Array | None = None
    mixing: Array | float = jnp.inf
    heaviest: Array | float = 0


def is_trusted(bounds: Bounds, scale: Array, rounding: Rounding) -> Array:
    """A shift that is updated only by subtraction forgets, if it starts far too high."""
    return bounds.drop + bounds.error / rounding.row <= 256 * scale


def is_close(problem: Problem, options: Options, bounds: Bounds) -> Array:
    """Whether an iteration may stop early. That would not tell which classes are basic."""
    return options.satisfied(bounds.lower, bounds.upper) & (problem.classes is None)


def certify(problem: Problem, solution: Solution, options: Options, found: Candidate) -> Solution:
    """Answer the members whose rounding was harmless.

    The others keep v as a start, and their value if all that it lacks is a narrow bracket.
    """
    v, flow, bounds, cancellation, converged, direct, slack, mixing, heaviest = found
    basic = None if slack is None else slack == 0
    scale, pending = jnp.maximum(abs(bounds.middle), cancellation), solution.pending
    trusted = is_trusted(bounds, scale, problem.rounding) & (scale < jnp.inf)
    bracket = problem.bracket(flow, None if direct is False else bounds, basic)
    if not (isinstance(direct, bool) or problem.exact_products):
        bracket = where(direct, bracket, problem.bracket(flow, basic=basic))
    lower, upper, tolerance = bracket
    asked, value = options.satisfied(lower, upper), jnp.clip(bounds.middle, lower, upper)
    blur = problem.blur(bounds)
    size = blur + heaviest
    doubt = jnp.where(problem.exact_products | (size > 0), mixing * size * problem.rounding.eps, 0)
    solution = solution.update(pending, vector=v, slack=slack, blur=blur, doubt=doubt)
    solution = solution.update(pending & (lower <= upper), lower=lower, upper=upper)
    converged &= lower <= upper
    solution = solution.update(pending & converged & (trusted | asked), value=value)
    return solution.answer(converged & (trusted & (upper - lower <= tolerance * scale) | asked))


def _by_a_solve(problem: Problem, solution: Solution, options: Options) -> Solution:
    """A product cannot bracket a rate that is small beside the others. This solve can."""
    rounding, z, wanted = (
        problem.rounding,
        problem.max(problem.stored),
        _unproved(problem, solution),
    )
    v = problem.only(problem.relative(solution.vector), 1)
    factors = problem.rates.factor(PivotRule.of_slack(problem.only(z - problem.stored, 1)))
    below = v / factors.solve(v)
    basic = None if solution.slack is None else solution.slack == 0
    bounds = Bounds.of(z, z).after(problem.min(below), problem.among(basic).max(below))
    lower, upper, tolerance = problem.bracket(below, bounds, basic)
    value, scale = solution.value, abs(solution.value)
    in_range = (problem.min(v) > rounding.safe_min) & problem.all((below > 0) & (below < jnp.inf))
    agrees = abs(value - bounds.middle) + bounds.width <= rounding.tolerance * scale
    good = agrees & (upper - lower <= tolerance * scale) | options.satisfied(lower, upper)
    good &= lower <= upper
    found = dict(value=jnp.clip(value, lower, upper), lower=lower, upper=upper)
    return solution.answer(wanted & in_range & good, **found)


def _unproved(problem: Problem, solution: Solution) -> Array:
    return solution.pending & jnp.isfinite(solution.value)


BY_A_SOLVE = Stage(
    _by_a_solve, lambda A: A.rates.factorises and not (A.exact_products or A.complex), _unproved
)
