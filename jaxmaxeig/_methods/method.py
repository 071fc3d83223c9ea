"""What every method is: a route of stages, each of which hands on the members that it leaves."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core import Options, Progress, Solution, Status
from .._plumbing import if_any
from .._problem import GeneratorProblem, Problem


def anything(problem: Problem) -> bool:
    return True


def factorises(problem: Problem) -> bool:
    return problem.rates.factorises


def eliminates(problem: Problem) -> bool:
    """Whether elimination without subtraction applies."""
    return problem.rates.factorises and not problem.complex


def only_multiplies(problem: Problem) -> bool:
    return not problem.rates.factorises


def pending(problem: Problem, solution: Solution) -> Array:
    return solution.pending


def lacks_left(problem: Problem, solution: Solution) -> Any:
    return solution.left is not None and solution.ok & problem.all(solution.left.m == 0)


def is_doubtful(problem: Problem, solution: Solution) -> Array:
    doubtful = ~(solution.doubt <= problem.rounding.vector_tolerance)
    if isinstance(problem, GeneratorProblem) and problem.unclear is not None:
        doubtful |= problem.max(problem.unclear) > 0
    return solution.ok & doubtful


Run = Callable[..., Any]


class Stage(NamedTuple):
    """`run(problem, solution, options)` is compiled for a matrix that it `fits`, and called if it
    `takes` any member. If it is `always` called when it comes first, that spares a branch, which
    copies the solution. The first `costly` stage begins the second pass. Some can run `in_numpy`.
    On a small matrix, one that is `in_line` has no branch, which would only take time to compile.

    Equal stages share their programs, so the functions must not be made anew for each call.
    """

    run: Run
    fits: Callable[[Any], bool] = anything
    takes: Callable[[Any, Any], Any] = pending
    always: bool = False
    costly: bool = False
    in_numpy: bool = False
    in_line: bool = False


Route = tuple[Stage, ...]


class Method:
    _max_steps: ClassVar[int] = 500

    def _route(self) -> Route:
        """The stages that give every member its status and, if asked, its left vector."""
        raise NotImplementedError


def follow(route: Route, problem: Problem, solution: Solution, options: Options) -> Solution:
    found, _ = two_passes(route, problem, solution, options, True)
    return found


def passes_of(route: Route, problem: Problem) -> tuple[list[Stage], list[Stage]]:
    """The stages that fit, before the first costly one and from there on."""
    stages = [stage for stage in route if stage.fits(problem)]
    first = next((k for k, stage in enumerate(stages) if stage.costly), len(stages))
    return stages[:first], stages[first:]


def first_pass(
    route: Route, problem: Problem, solution: Solution, options: Options
) -> tuple[Solution, Array | None]:
    """Also the members that it leaves to the second pass, if there is one."""
    first, second = passes_of(route, problem)
    solution = _in_turn(first, problem, solution, options)
    return solution, _is_unfinished(problem, solution) if second else None


def two_passes(
    route: Route, problem: Problem, solution: Solution, options: Options, must_finish: Array | bool
) -> tuple[Solution, Array | None]:
    """Unless it `must_finish`, a chunk in which few need the second pass returns those instead."""
    solution, unfinished = first_pass(route, problem, solution, options)
    if unfinished is None:
        return solution, None
    _, second = passes_of(route, problem)
    rest = functools.partial(_in_turn, second, problem, options=options)
    if must_finish is True:
        return if_any(unfinished, rest, solution), None
    now = must_finish | (2 * unfinished.sum() > unfinished.size)
    return if_any(now, rest, solution), unfinished & ~now


def _is_unfinished(problem: Problem, progress: Progress) -> Array:
    waiting = progress.pending | (progress.status == Status.NO_PERRON)
    if not isinstance(progress, Solution):
        return waiting
    return waiting | lacks_left(problem, progress) | is_doubtful(problem, progress)


def _in_turn(
    stages: list[Stage], problem: Problem, solution: Solution, options: Options
) -> Solution:
    for stage in stages:
        run = functools.partial(stage.run, problem, options=options)
        taken = stage.takes(problem, solution)
        if (stage.always and stage is stages[0]) or (
            stage.in_line and problem.is_small and taken is not False
        ):
            solution = run(solution)
        else:
            solution = if_any(taken, run, solution)
    return solution


def next_places(route: Route, problem: Problem, solution: Solution) -> Array:
    """After the first stage that fits, each member's next one, or the route's length."""
    _, *later = (k for k, stage in enumerate(route) if stage.fits(problem))
    following = jnp.full_like(solution.status, len(route))
    for k in reversed(later):
        following = jnp.where(route[k].takes(problem, solution), k, following)
    return following
