"""A question's route as programs: all stages in one, or one for each stage that a member needs."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._arithmetic.arrays import take
from .._core import Eigenpair, Options, Solution
from .._methods.method import follow, one_stage
from .._methods.pipeline import chunk_size, prepared, unsolved
from .._plumbing.chunks import in_chunks
from .._plumbing.queue import Room
from .._problem import Eigentriple, Problem
from .._questions.question import Question
from .buckets import is_numeric
from .compiler import compiled
from .inputs import Inputs, Ranks

# The few members that need a later stage are handed to it so many at a time.
HANDFUL = 8


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def at_once(
    question: Question, with_triple: bool, ranks: Ranks, given: Inputs
) -> tuple[Eigenpair, Eigentriple | None]:
    def solve(problem: Problem, options: Options, _: None) -> Any:
        wanted = replace(options, left=options.left or with_triple)
        solution = follow(question.route, problem, unsolved(problem, wanted), wanted)
        triple = (
            problem.with_refinement(question.triple(problem, solution)) if with_triple else None
        )
        return question.result(problem, solution, options), triple, solution.postponed

    return _each_chunk(solve, ranks, given, None)


def by_stages(
    question: Question, with_triple: bool, ranks: Ranks, given: Inputs
) -> tuple[Eigenpair, Eigentriple | None]:
    """The same outside a trace, where the statuses can be read between stages."""
    left = given.options.left
    if with_triple:
        given = replace(given, options=replace(given.options, left=True))
    place, found = 0, None
    while route := question.route[place:]:
        stage = functools.partial(compiled(_stage, given, 2), question._replace(route=route), ranks)
        found = _advanced(stage, ranks, given, found, place)
        place = found.places.min(initial=len(question.route))
    assert found is not None
    result, solution, _ = found
    question = question._replace(route=())
    if not with_triple:
        return result, None
    triple = compiled(_triple, given, 3)(question, False, ranks, given, solution)
    if np.asarray(triple.refined).any():
        triple = compiled(_triple, given, 3)(question, True, ranks, given, solution)
    return result if left else replace(result, left_vector=None), triple


class _Progress(NamedTuple):
    """`places` has each member's next stage in the route."""

    result: Eigenpair
    solution: Solution
    places: np.ndarray


def _advanced(
    stage: Callable[..., Any], ranks: Ranks, given: Inputs, old: _Progress | None, place: int
) -> _Progress:
    """After the stage at this place. If few members wait for it, only they are handed to it."""

    def run(given: Inputs, solution: Solution | None) -> _Progress:
        result, (solution, following) = stage(given, solution)
        return _Progress(result, solution, place + np.asarray(following))

    if old is None:
        return run(given, None)
    waiting = np.flatnonzero(old.places == place)
    few = len(waiting) <= min(old.places.size // 4, 8 * HANDFUL) and old.places.size > 2 * HANDFUL
    if not (few and old.places.ndim == 1 and given.platform == "cpu" and is_numeric(given)):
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


def _stage(question: Question, ranks: Ranks, given: Inputs, solution: Solution | None) -> Any:
    """The result after one more stage, the solution, and each member's next place in the route."""

    def solve(problem: Problem, options: Options, known: Solution | None) -> Any:
        found = one_stage(question.route, problem, known or unsolved(problem, options), options)
        return question.result(problem, found[0], options), found, found[0].postponed

    return _each_chunk(solve, ranks, given, solution)


def _triple(
    question: Question, refine: bool, ranks: Ranks, given: Inputs, solution: Solution
) -> Eigentriple:
    def solve(problem: Problem, _: Options, known: Solution) -> Any:
        triple = question.triple(problem, known)
        return None, problem.with_refinement(triple) if refine else triple, known.postponed

    return _each_chunk(solve, ranks, given, solution)[1]


def _each_chunk(
    solve: Callable[[Problem, Options, Any], Any], ranks: Ranks, given: Inputs, solution: Any
) -> Any:
    def enter(member: tuple[Inputs, Any]) -> Any:
        return *member[0].inward(), member[1]

    def leave(member: tuple[Inputs, Any], solved: Any) -> Any:
        return solved[0] and member[0].outward(solved[0]), solved[1]

    def solved(chunk: tuple[Problem, Options, Any], room: Room | None) -> tuple[Any, Array]:
        problem, options, known = chunk
        *found, postponed = solve(prepared(problem), replace(options, room=room), known)
        return found, postponed

    ranks += tuple(x.ndim - solution.status.ndim for x in jax.tree.leaves(solution))
    return in_chunks(enter, solved, leave, lambda x: chunk_size(x[0]), (given, solution), ranks)
