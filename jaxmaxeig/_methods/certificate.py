"""Whether the result of a float iteration can be trusted, and with what bracket."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arithmetic import Wide
from .._arithmetic.arrays import where
from .._core import Options, Solution
from .._problem import Bounds, Problem
from .._problem.rounding import Rounding
from .method import Stage, eliminates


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
    direct: Any = False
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
    bounds, pending = found.bounds, solution.pending
    lower, upper, tolerance = _bracket_of(problem, found)
    blur = problem.blur(bounds)
    size = blur + found.heaviest
    doubt = where(problem.exact_products | (size > 0), found.mixing * size * problem.rounding.eps)
    solution = solution.update(pending, vector=found.v, slack=found.slack, blur=blur, doubt=doubt)
    solution = solution.update(pending & (lower <= upper), lower=lower, upper=upper)

    scale = jnp.maximum(abs(bounds.middle), found.cancellation)
    trusted = is_trusted(bounds, scale, problem.rounding) & (scale < jnp.inf)
    converged = found.converged & (lower <= upper)
    asked = options.satisfied(lower, upper)
    value = jnp.clip(bounds.middle, lower, upper)
    solution = solution.update(pending & converged & (trusted | asked), value=value)
    narrow = upper - lower <= tolerance * scale
    return solution.answer(converged & (trusted & narrow | asked))


def _bracket_of(problem: Problem, found: Candidate) -> tuple[Array, Array, Any]:
    """The lower and the upper bound, and the relative width to be expected of them."""
    basic = None if found.slack is None else found.slack == 0
    by_product = partial(problem.bracket, found.flow, basic=basic)
    if found.direct is False:
        return by_product()
    by_solve = problem.bracket(found.flow, found.bounds, basic)
    if problem.exact_products:
        return by_solve
    return where(found.direct, by_solve, by_product())


def _by_a_solve(problem: Problem, solution: Solution, options: Options) -> Solution:
    """A product cannot bracket a rate that is small beside the others. This solve can."""
    rounding = problem.rounding
    z = problem.max(problem.stored)
    v = problem.only(problem.relative(solution.vector), 1)
    factors = problem.rates.factor(problem.with_slack(z - problem.stored))
    below = v / factors.solve(v)
    basic = None if solution.slack is None else solution.slack == 0
    bounds = Bounds.of(z, z).after(problem.min(below), problem.among(basic).max(below))
    lower, upper, tolerance = problem.bracket(below, bounds, basic)
    value = solution.value
    scale = abs(solution.value)
    in_range = (problem.min(v) > rounding.safe_min) & problem.all((below > 0) & (below < jnp.inf))
    agrees = abs(value - bounds.middle) + bounds.width <= rounding.tolerance * scale
    good = agrees & (upper - lower <= tolerance * scale) | options.satisfied(lower, upper)
    good &= lower <= upper
    found = dict(value=jnp.clip(value, lower, upper), lower=lower, upper=upper)
    return solution.answer(_unproved(problem, solution) & in_range & good, **found)


def _unproved(problem: Problem, solution: Solution) -> Array:
    return solution.pending & jnp.isfinite(solution.value)


BY_A_SOLVE = Stage(_by_a_solve, lambda A: eliminates(A) and not A.exact_products, _unproved)
