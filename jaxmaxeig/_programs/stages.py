"""A question's route as programs: all stages in one, or one for each stage that a member needs."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._core import Eigenpair, Options, Progress
from .._jax.chunks import in_chunks
from .._jax.devices import on_cpu
from .._jax.programs import compiled, jit
from .._numerics.arrays import take
from .._perron.route import first_pass, next_places, prepared, two_passes
from .._problem import Eigentriple, Point, Problem
from .buckets import is_numeric
from .question import Inputs, Question, Ranks

# The few members that need a later stage are handed to it so many at a time.
HANDFUL = 8


class _Member(NamedTuple):
    """The caller's input, and the solution as far as it is `known`."""

    given: Inputs
    known: Progress | None


class _Entered(NamedTuple):
    problem: Problem
    options: Options
    known: Progress | None


class _Solved(NamedTuple):
    """The `result` goes back to the caller's terms, and what is `internal` does not."""

    result: Any
    internal: Any


@functools.partial(jit, static=3)
def at_once(
    question: Question, with_point: bool, ranks: Ranks, given: Inputs
) -> tuple[Any, Point | None]:
    def solve(problem: Problem, options: Options, _: None, is_last: Any) -> Any:
        wanted = replace(options, left=options.left or with_point)
        start = question.start(problem, wanted)
        solution, left = two_passes(question.route, problem, start, wanted, is_last)
        point = _refined(problem, question.point(problem, solution)) if with_point else None
        return _Solved(question.result(problem, solution, options), point), left

    result, point = _each_chunk(question, solve, ranks, given, None)
    return result, point


@functools.partial(jit, static=2)
def first_pass_alone(question: Question, ranks: Ranks, given: Inputs) -> tuple[Any, Array | None]:
    """The result, and the members for which it is not final."""

    def solve(problem: Problem, options: Options, *_: Any) -> Any:
        start = question.start(problem, options)
        solution, unfinished = first_pass(question.route, problem, start, options)
        return _Solved(question.result(problem, solution, options), unfinished), None

    result, unfinished = _each_chunk(question, solve, ranks, given, None)
    return result, unfinished


def by_stages(
    question: Question, with_point: bool, ranks: Ranks, given: Inputs
) -> tuple[Any, Point | None]:
    """The same outside a trace, where the statuses can be read between stages."""
    left = given.options.left
    if with_point:
        given = replace(given, options=replace(given.options, left=True))
    place, found = 0, None
    while route := question.route[place:]:
        stage = functools.partial(
            compiled(_stage, given.size, 2), question._replace(route=route), ranks
        )
        found = _advanced(stage, ranks, given, found, place)
        place = found.places.min(initial=len(question.route))
    assert found is not None
    result, solution, _ = found
    question = question._replace(route=())
    if not with_point:
        return result, None
    point = compiled(_point, given.size, 3)(question, False, ranks, given, solution)
    if isinstance(point, Eigentriple) and np.asarray(point.refined).any():
        point = compiled(_point, given.size, 3)(question, True, ranks, given, solution)
    if isinstance(result, Eigenpair) and not left:
        result = replace(result, left_vector=None)
    return result, point


class _Found(NamedTuple):
    """`places` has each member's next stage in the route."""

    result: Any
    solution: Progress
    places: np.ndarray


def _advanced(
    stage: Callable[..., Any], ranks: Ranks, given: Inputs, old: _Found | None, place: int
) -> _Found:
    """After the stage at this place. If few members wait for it, only they are handed to it."""

    def run(given: Inputs, solution: Progress | None) -> _Found:
        result, (solution, following) = stage(given, solution)
        return _Found(result, solution, place + np.asarray(following))

    if old is None:
        return run(given, None)
    waiting = np.flatnonzero(old.places == place)
    few = len(waiting) <= min(old.places.size // 4, 8 * HANDFUL) and old.places.size > 2 * HANDFUL
    if not (few and old.places.ndim == 1 and on_cpu() and is_numeric(given)):
        return run(given, old.solution)
    new = jax.tree.map(np.array, old)
    for first in range(0, len(waiting), HANDFUL):
        members = waiting.take(range(first, first + HANDFUL), mode="clip")
        pairs = zip(given.leaves, ranks, strict=True)
        leaves = [x if x.ndim == rank else np.asarray(x)[members] for x, rank in pairs]
        part = jax.tree.unflatten(jax.tree.structure(given), leaves)
        found = run(part, take(new.solution, members))
        jax.tree.map(lambda x, y, members=members: x.__setitem__(members, y), new, found)
    return new


def _stage(question: Question, ranks: Ranks, given: Inputs, solution: Progress | None) -> Any:
    """The result after one more stage, the solution, and each member's next place in the route."""

    def solve(problem: Problem, options: Options, known: Any, is_last: Any) -> Any:
        start = question.start(problem, options) if known is None else known
        stage = next(stage for stage in question.route if stage.fits(problem))
        found, left = two_passes((stage,), problem, start, options, is_last)
        following = next_places(question.route, problem, found)
        result = question.result(problem, found, options)
        return _Solved(result, (found, following)), left

    return _each_chunk(question, solve, ranks, given, solution)


def _point(
    question: Question, refine: bool, ranks: Ranks, given: Inputs, solution: Progress
) -> Point:
    def solve(problem: Problem, options: Options, known: Progress, is_last: Any) -> Any:
        point = question.point(problem, known)
        return _Solved(None, _refined(problem, point) if refine else point), None

    return _each_chunk(question, solve, ranks, given, solution).internal


def _refined(problem: Problem, point: Point) -> Point:
    return problem.with_refinement(point) if isinstance(point, Eigentriple) else point


def _each_chunk(
    question: Question,
    solve: Callable[[Problem, Options, Any, Any], tuple[_Solved, Array | None]],
    ranks: Ranks,
    given: Inputs,
    solution: Any,
) -> _Solved:
    """`solve` is told whether this is the last pass, and says which members it leaves for that."""

    def enter(member: _Member) -> _Entered:
        return _Entered(*member.given.inward(), member.known)

    def solved(chunk: _Entered, is_last: Any) -> tuple[_Solved, Array | None]:
        return solve(prepared(chunk.problem), chunk.options, chunk.known, is_last)

    def leave(member: _Member, found: _Solved) -> _Solved:
        if found.result is None:
            return found
        return found._replace(result=member.given.outward(found.result))

    def chunk_size(entered: _Entered) -> int:
        return question.chunk_size(entered.problem)

    ranks += tuple(x.ndim - solution.status.ndim for x in jax.tree.leaves(solution))
    return in_chunks(enter, solved, leave, chunk_size, _Member(given, solution), ranks)
