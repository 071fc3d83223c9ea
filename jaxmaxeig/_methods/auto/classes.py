"""Reducible matrices in floats.

The root of a matrix is the greatest among those of its classes. So drop the rates between classes,
and iterate on all of them side by side. Those that hold the root are called basic. The eigenvector
is then put together from their vectors: see limits.py.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ..._arithmetic import Wide
from ..._arithmetic.arrays import largest_of, where
from ..._arithmetic.bits import is_nonzero
from ..._core import PENDING, Options, Solution
from ..._core.status import REDUCIBLE
from ..._plumbing import control, if_any
from ..._problem import Problem
from ..method import Route, Run, Stage, follow
from ..pipeline import start_of
from .left import lacks_left
from .limits import by_infinitesimal, by_levels


def by_classes(route: Route) -> Stage:
    """The route again, for the classes of the reducible members that it has left."""
    run = functools.partial(_by_classes, route)
    return Stage(run, lambda A: A.may_split, _is_open, costly=True)


def unless(hopeless: Callable[[Problem], Array], stage: Run) -> Run:
    """The stage, for the members that are not seen to need their classes."""

    def run(problem: Problem, solution: Solution, options: Options) -> Solution:
        if not problem.may_split:
            return stage(problem, solution, options)
        aside = hopeless(problem)
        if options.v0 is not None:
            # A stage would answer with all ones, which need not be the limit from v0.
            aside |= problem.min(problem.row_sums) == problem.max(problem.row_sums)
        solution = solution.update(solution.pending & aside, status=REDUCIBLE)
        return if_any(solution.pending, lambda x: stage(problem, x, options), solution)

    return run


def has_dead_end(problem: Problem) -> Array:
    """A state that leads nowhere, as a vaccinated group, has a zero unless it holds the root."""
    sums = problem.row_sums
    return ~problem.all((problem.rates.row_sums() > 0) | (sums == problem.max(sums)))


def is_reducible(problem: Problem) -> Array:
    return _has_several(problem, problem.rates.classes())


def _has_several(problem: Problem, labels: Array) -> Array:
    return problem.max(labels) > problem.min(labels)


def _is_open(problem: Problem, solution: Solution) -> Array:
    return solution.pending | (solution.status == REDUCIBLE) | lacks_left(problem, solution)


def _by_classes(route: Route, problem: Problem, before: Solution, options: Options) -> Solution:
    split = control.fused(lambda: problem.split(problem.rates.classes()), before.pending)
    assert split.classes is not None
    members = _is_open(problem, before) & _has_several(problem, split.classes.labels)
    members |= before.status == REDUCIBLE

    def apart(before: Solution) -> Solution:
        b = start_of(problem, options)
        # The other members stand aside.
        start = before.update(members, status=PENDING).update(~members, status=REDUCIBLE)
        start = replace(start, vector=Wide.of(b), left=None, downstream=None, slack=problem.ones)
        found = follow(route, split, start, replace(options, left=False))
        joined = control.fused(lambda: _joined(problem, split, found, b, options.left), members)
        after = replace(before, steps=found.steps, history=found.history)
        after = after.update(members, status=joined.status)
        # The others keep their wider bounds: bisection needs its way down to find the vector.
        answer = {
            name: getattr(joined, name) for name in ("value", "lower", "upper", "vector", "left")
        }
        return after.update(members & joined.ok, **answer)

    return if_any(members, apart, before)


def _joined(problem: Problem, split: Problem, found: Solution, b: Array, left: bool) -> Solution:
    """The solution for the whole matrix from the start b, given the one for its classes."""
    slack = _with_exact_ties(split, found)
    # A zero in v0 must not hide a class, but should weigh next to nothing.
    b = jnp.maximum(b, problem.rounding.safe_min**0.25)
    limit = by_levels if problem.rates.full else by_infinitesimal
    vectors = limit(problem, split, found.vector, slack, b, found.ok, left)

    dropped = problem.rates.apply(jnp.subtract, split.rates).row_sums()
    error = _error_of(problem, dropped)
    accurate = error <= 256 * problem.rounding.row * abs(found.value)
    clear = _has_clear_ties(problem, split, dropped, found.value, slack)
    found = found.update(found.ok & ~(accurate & clear & vectors.in_range), status=PENDING)
    found = replace(found, lower=found.lower - error, upper=found.upper + error)
    return replace(found, vector=vectors.right, left=vectors.left, history=None)


def _with_exact_ties(split: Problem, found: Solution) -> Array:
    """The slack, which is exact for a state that is alone if the root is such a state's."""
    assert split.classes is not None and found.slack is not None
    alone = split.classes.alone
    root = largest_of(split.stored, alone & (found.slack == 0))
    return jnp.where(alone & (root > -jnp.inf), root - split.stored, found.slack)


def _has_clear_ties(
    problem: Problem, split: Problem, dropped: Array, root: Array, slack: Array
) -> Array:
    """Classes pass for tied where their diagonals have swallowed what tells them apart."""
    assert split.classes is not None
    basic, faint = split.only(slack == 0), split.rounding.eps**0.5 * abs(problem.stored)
    apart = problem.sharper(abs(root - split.stored), dropped)
    swallowed = problem.sharper(~split.alone, apart > 0) & (apart < faint)
    return ((basic & split.classes.labelling).sum(0) == 1) | ~(basic & swallowed).any(0)


def _error_of(problem: Problem, dropped: Array) -> Array:
    """How far the split may have moved the root, beyond what the bracket allows for.

    A generator adds the dropped rates to its killing, where births may cancel them, and subnormal
    ones are lost. Nor is a subnormal diagonal entry an exact root.
    """

    def is_subnormal(x: Array) -> Array:
        return is_nonzero(x) & (abs(x) < tiny)

    tiny = problem.rounding.tiny
    error = where(is_subnormal(problem.stored), tiny * problem.ones)
    if not problem.exact_products:
        error += problem.rates.apply(lambda r: is_subnormal(r).astype(r.dtype) * tiny).row_sums()
        error += where(problem.stored > 0, dropped) * problem.rounding.row
    return problem.max(error)
