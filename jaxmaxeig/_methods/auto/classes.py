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
from ..._arithmetic.bits import is_subnormal
from ..._core import PENDING, Options, Solution
from ..._core.status import REDUCIBLE
from ..._plumbing import control, if_any
from ..._problem import Problem
from ..condition import has_closed_classes
from ..method import Route, Run, Stage, follow, lacks_left
from ..pipeline import start_of
from .limits import Limit, Parts

ANSWER = "value", "lower", "upper", "vector", "left", "blur", "doubt"


def by_classes(route: Route, limit: Limit, fits: Callable[[Problem], bool]) -> Stage:
    """The route again, for the classes of the reducible members that it has left."""
    run = functools.partial(_by_classes, route, limit)
    return Stage(run, lambda A: A.may_split and fits(A), _is_open, costly=True)


def unless(hopeless: Callable[[Problem], Array], stage: Run) -> Run:
    """The stage, for the members that are not seen to need their classes."""

    def run(problem: Problem, solution: Solution, options: Options) -> Solution:
        if not problem.may_split:
            return _unless_a_tie(stage, problem, solution, options)
        aside = hopeless(problem)
        if options.v0 is not None:
            aside |= _has_equal_sums(problem)
        solution = solution.update(solution.pending & aside, status=REDUCIBLE)
        return if_any(solution.pending, lambda x: stage(problem, x, options), solution)

    return run


def _has_equal_sums(problem: Problem) -> Array:
    """A stage would then answer with all ones, which need not be the limit from v0."""
    return problem.min(problem.row_sums) == problem.max(problem.row_sums)


def _unless_a_tie(stage: Run, problem: Problem, solution: Solution, options: Options) -> Solution:
    """A form that cannot find its classes leaves the limit from v0 to the rescue."""
    if options.v0 is None or problem.rates.finds_classes:
        return stage(problem, solution, options)
    equal = solution.pending & _has_equal_sums(problem)
    tied = if_any(equal, lambda equal: equal & has_closed_classes(problem), equal)
    return where(tied, solution, stage(problem, solution, options))


def has_dead_end(problem: Problem) -> Array:
    """A state that leads nowhere, as a vaccinated group, has a zero unless it holds the root."""
    sums = problem.row_sums
    return ~problem.all((problem.rates.row_sums() > 0) | (sums == problem.max(sums)))


def is_reducible(problem: Problem) -> Array:
    """Equal row sums give the vector at once, whatever the classes."""
    return _has_several(problem, problem.rates.classes()) & ~_has_equal_sums(problem)


def is_pending_whole(problem: Problem, solution: Solution) -> Array:
    """Pending, and not for the classes that its pattern is known to have."""
    known = problem.may_split and problem.rates.sparse
    return solution.pending & ~is_reducible(problem) if known else solution.pending


def _has_several(problem: Problem, labels: Array) -> Array:
    return problem.max(labels) > problem.min(labels)


def _is_open(problem: Problem, solution: Solution) -> Array:
    return solution.pending | (solution.status == REDUCIBLE) | lacks_left(problem, solution)


def _by_classes(
    route: Route, limit: Limit, problem: Problem, before: Solution, options: Options
) -> Solution:
    split = control.fused(lambda: problem.split(problem.rates.classes()), before.pending)
    assert split.classes is not None
    members = _is_open(problem, before) & _has_several(problem, split.classes.labels)
    members |= before.status == REDUCIBLE

    def apart(before: Solution) -> Solution:
        # The other members stand aside.
        start = before.update(members, status=PENDING).update(~members, status=REDUCIBLE)
        vector = Wide.of(start_of(problem, options))
        start = replace(start, vector=vector, left=None, downstream=None, slack=problem.ones)
        found = follow(route, split, start, replace(options, left=False))
        joined = control.fused(lambda: _joined(limit, problem, split, found, options), members)
        after = replace(before, steps=found.steps, history=found.history)
        after = after.update(members, status=joined.status)
        # The others keep their wider bounds: bisection needs its way down to find the vector.
        answer = {name: getattr(joined, name) for name in ANSWER}
        return after.update(members & joined.ok, **answer)

    return if_any(members, apart, before)


def _joined(
    limit: Limit, problem: Problem, split: Problem, found: Solution, options: Options
) -> Solution:
    """The solution for the whole matrix, given the one for its classes."""
    slack = _with_exact_ties(split, found)
    # A zero in v0 must not hide a class, but should weigh next to nothing.
    b = jnp.maximum(start_of(problem, options), problem.rounding.safe_min**0.25)
    vectors = limit(problem, Parts(split, found.vector, slack, b, found.ok), options)

    dropped = problem.rates.apply(jnp.subtract, split.rates).row_sums()
    # A subnormal diagonal entry is no exact root.
    tiny = problem.rounding.tiny
    error = split.error + problem.max(where(is_subnormal(problem.stored), tiny * problem.ones))
    accurate = error <= 256 * problem.rounding.row * abs(found.value)
    clear = _has_clear_ties(problem, split, dropped, found.value, slack)
    found, close = _with_rivals(split, found, slack)
    # The rescue does not round a generator's killing, and may tell them apart.
    clear &= problem.exact_products | ~close.any(0)
    found = found.update(found.ok & ~(accurate & clear & vectors.in_range), status=PENDING)
    found = replace(found, lower=found.lower - error, upper=found.upper + error)
    found = replace(found, vector=vectors.right, left=vectors.left, history=None)
    if not options.left:
        return found
    unsure = (close & (found.left.m != 0)).any(0)
    return found.update(unsure, left=Wide.of(problem.ones * jnp.nan))


def _with_rivals(split: Problem, found: Solution, slack: Array) -> tuple[Solution, Array]:
    """The vectors are divided by the slack of the other classes. Also the `close` states, whose
    slack has lost its digits."""
    assert split.classes is not None
    exact = split.exact_products & split.all(split.alone | (slack > 0))
    blur = where(~exact, found.blur)
    own = where(~(exact & split.alone), found.blur + split.classes.cancellation)
    lost = slack * split.rounding.vector_tolerance < own * split.rounding.eps
    close = split.only(slack > 0) & lost
    return replace(found, blur=blur, doubt=jnp.where(close.any(0), jnp.inf, found.doubt)), close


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
    basic = split.only(slack == 0)
    faint = split.rounding.eps**0.5 * abs(problem.stored)
    apart = problem.sharper(abs(root - split.stored), dropped)
    swallowed = problem.sharper(~split.alone, apart > 0) & (apart < faint)
    return ((basic & split.classes.labelling).sum(0) == 1) | ~(basic & swallowed).any(0)
