"""Noda's iteration as the pass in floats, and as the pass in wide numbers."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core import PENDING, Options, Solution, Status
from ..._jax import any_member, barrier, control
from ..._numerics import Wide
from ..._numerics.arrays import where
from ..._numerics.units import Unit
from ..._problem import GeneratorProblem, Problem
from ..condition import without_vectors
from . import start
from .generator_resolvent import GeneratorResolvent
from .loop import FAILED, PROVED, Search, searched
from .resolvent import Resolvent


def _resolvent(problem: Problem, origin: Array, wide: bool, frame: Wide | None) -> Resolvent:
    if isinstance(problem, GeneratorProblem):
        return GeneratorResolvent(problem, origin, wide, frame)
    return Resolvent(problem, origin, wide, frame)


def in_floats(problem: Problem, solution: Solution, options: Options) -> Solution:
    """It answers the members for which floats suffice, and leaves the rest pending."""
    first = start.in_floats(problem, solution, options)
    resolvent = _resolvent(problem, problem.max(problem.stored), False, first.frame)
    end, solution = searched(resolvent, first, solution, options)
    assert end.verified is not None
    found, v = _fields(resolvent, end), barrier(resolvent.vector(end.iterates.positive))
    found["forward_error"] = end.verified.forward_error(problem, found["backward_error"])
    hidden = end.verified.may_hide_a_tie(
        problem, problem.restricted_to(end.iterates.share), v, found
    )
    answered = (end.phase == PROVED) & (found.pop("status") == Status.OK)
    found["vector"] = where(end.iterates.share, v)
    if options.left:
        found["left"] = end.verified.left
        # Only the wide pass prepares the states off the support for another search.
        answered &= problem.all(end.iterates.share) | ~problem.all(found["left"].m == 0)
    if options.v0 is None:
        found, equal = _with_equal_sums(problem, found)
        hidden &= ~equal
        answered |= equal & (not problem.exact_products)

    # The iterate of a reducible matrix would hide from the wide pass which class holds the root.
    whole = ~hidden & problem.all(end.iterates.share) | (solution.steps >= options.max_steps)
    handed: Any = dict(lower=found["lower"], upper=found["upper"], vector=v)
    solution = solution.update(solution.pending & whole, **handed)
    return solution.answer(answered & ~hidden, **found)


def _with_equal_sums(problem: Problem, found: dict[str, Any]) -> tuple[dict[str, Any], Array]:
    """Those are the root, and their vector is constant. A generator has them exactly."""
    least, most = problem.min(problem.row_sums), problem.max(problem.row_sums)
    exact: Any = dict(value=jnp.clip(most, found["lower"], found["upper"]))
    if isinstance(problem, GeneratorProblem):
        lower, upper = problem.rounded_sums(least, most)
        exact = dict(
            value=most, lower=lower, upper=upper, forward_error=0 * most, backward_error=0 * most
        )
    exact["vector"] = Wide.of(problem.ones)
    equal = least == most
    return found | where(equal, exact, {name: found[name] for name in exact}), equal


def in_wide(problem: Problem, solution: Solution, options: Options) -> Solution:
    """It answers for any finite matrix with nonnegative off-diagonal entries."""
    search = partial(_from_an_origin, problem, options)
    if problem.exact_products:
        return search(solution)
    return control.while_loop(lambda solution: any_member(solution.pending), search, solution)


def _from_an_origin(problem: Problem, options: Options, solution: Solution) -> Solution:
    """A member stays pending if its root is lost in the origin, and a nearer one is now known."""
    resolvent = _resolvent(problem, problem.origin(solution.upper), True, None)
    end, solution = searched(resolvent, start.in_wide(problem, solution), solution, options)
    found, at = _fields(resolvent, end), end.shifts.at
    lower = jnp.fmax(found["lower"], solution.lower)
    upper = jnp.fmin(found["upper"], solution.upper)
    failure = solution.failure(options)
    if not problem.exact_products:
        nearer = (resolvent.origin > 0) & (1.5 * problem.origin(upper) < resolvent.origin)
        failure = jnp.where((end.phase == FAILED) & nearer, PENDING, failure)
    found.update(value=jnp.clip(found["value"], lower, upper), lower=lower, upper=upper)
    found.update(
        status=jnp.where(end.phase == PROVED, found["status"], failure), forward_error=jnp.inf
    )
    if options.left:
        found["off_support"] = resolvent.off_support(at, end.iterates)
    v = where(end.phase == PROVED, end.iterates.cut, end.iterates.positive)
    lost = solution.pending & (end.phase == PROVED) & resolvent.drops_a_rival(at, end.iterates)
    return without_vectors(solution.update(solution.pending, vector=v, **found), lost)


def _fields(resolvent: Resolvent, end: Search) -> dict[str, Any]:
    """Those of the solution, for a member whose bracket is narrow."""
    problem, rounding, at = resolvent.problem, resolvent.rounding, end.shifts.at
    exact = end.proved + resolvent.number(resolvent.origin)
    lower, upper = Unit.rounded(exact)
    positive, negative = exact > 0, -exact > 0
    # Round outward, also at both ends of the float range.
    size, most = abs(resolvent.origin), jnp.finfo(lower.dtype).max
    error = problem.more_accurate(4 * rounding.eps, rounding.row) * size
    error = jnp.maximum(error, jnp.minimum(size, rounding.tiny))
    lower = jnp.minimum(lower - error, jnp.where(negative[0], -rounding.tiny, most))
    upper = jnp.maximum(upper + error, jnp.where(positive[1], rounding.tiny, -most))

    value = resolvent.value(at)
    underflow = (positive[0] | negative[1]) & (value == 0)
    status = jnp.where(jnp.isinf(value), Status.OVERFLOW, jnp.where(underflow, Status.UNDERFLOW, 0))
    found: Any = dict(value=jnp.clip(value, lower, upper), lower=lower, upper=upper, status=status)
    found["backward_error"] = resolvent.backward_error(at, end.iterates, value)
    return found
