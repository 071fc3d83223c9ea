"""A question's route as programs: all stages in one, or one for each stage that a member needs."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._core import Eigenpair, Options, Solution
from .._methods.method import follow, one_stage
from .._methods.pipeline import chunk_size, prepared, unsolved
from .._plumbing.chunks import in_chunks
from .._problem import Eigentriple, Problem
from .._questions.question import Question
from .compiler import compiled
from .inputs import Inputs, Ranks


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
        return question.result(problem, solution, options), triple

    return _each_chunk(solve, ranks, given, None)


def by_stages(
    question: Question, with_triple: bool, ranks: Ranks, given: Inputs
) -> tuple[Eigenpair, Eigentriple | None]:
    """The same outside a trace, where the statuses can be read between stages."""
    left = given.options.left
    if with_triple:
        given = replace(given, options=replace(given.options, left=True))
    solution = None
    while route := question.route:
        result, (solution, following) = compiled(_stage, given, 2)(question, ranks, given, solution)
        question = question._replace(route=route[np.asarray(following).min(initial=len(route)) :])
    if not with_triple:
        return result, None
    triple = compiled(_triple, given, 3)(question, False, ranks, given, solution)
    if np.asarray(triple.refined).any():
        triple = compiled(_triple, given, 3)(question, True, ranks, given, solution)
    return result if left else replace(result, left_vector=None), triple


def _stage(question: Question, ranks: Ranks, given: Inputs, solution: Solution | None) -> Any:
    """The result after one more stage, the solution, and each member's next place in the route."""

    def solve(problem: Problem, options: Options, known: Solution | None) -> Any:
        found = one_stage(question.route, problem, known or unsolved(problem, options), options)
        return question.result(problem, found[0], options), found

    return _each_chunk(solve, ranks, given, solution)


def _triple(
    question: Question, refine: bool, ranks: Ranks, given: Inputs, solution: Solution
) -> Eigentriple:
    def solve(problem: Problem, _: Options, known: Solution) -> Any:
        triple = question.triple(problem, known)
        return None, problem.with_refinement(triple) if refine else triple

    return _each_chunk(solve, ranks, given, solution)[1]


def _each_chunk(
    solve: Callable[[Problem, Options, Any], Any], ranks: Ranks, given: Inputs, solution: Any
) -> Any:
    def enter(member: tuple[Inputs, Any]) -> Any:
        return *member[0].inward(), member[1]

    def leave(member: tuple[Inputs, Any], solved: Any) -> Any:
        return solved[0] and member[0].outward(solved[0]), solved[1]

    ranks += tuple(x.ndim - solution.status.ndim for x in jax.tree.leaves(solution))
    steps = enter, lambda x: solve(prepared(x[0]), *x[1:]), leave
    return in_chunks(*steps, lambda x: chunk_size(x[0]), (given, solution), ranks)
