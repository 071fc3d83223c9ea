"""What every method is: a route of stages, each of which hands on the members that it leaves."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core import Options, Progress, Solution, if_many
from .._plumbing import if_any
from .._problem import Problem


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
    return solution.ok & ~(solution.doubt <= problem.rounding.vector_tolerance)


Run = Callable[..., Any]


class Stage(NamedTuple):
    """`run(problem, solution, options)` is compiled for a matrix that it `fits`, and called if it
    `takes` any member. If it is `always` called when it comes first, that spares a branch, which
    copies the solution. If it is `costly`, a chunk in which few need it postpones those.

    Equal stages share their programs, so the functions must not be made anew for each call.
    """

    run: Run
    fits: Callable[[Any], bool] = anything
    takes: Callable[[Any, Any], Any] = pending
    always: bool = False
    costly: bool = False


Route = tuple[Stage, ...]


class Method:
    _max_steps: ClassVar[int] = 500

    def _route(self) -> Route:
        """The stages that give every member its status and, if asked, its left vector."""
        raise NotImplementedError


def follow(route: Route, problem: Problem, solution: Solution, options: Options) -> Solution:
    """Most chunks need no costly stage, and skip them all with one branch."""
    stages = [stage for stage in route if stage.fits(problem)]
    quick = next((k for k, stage in enumerate(stages) if stage.costly), len(stages))
    solution = _in_turn(stages[:quick], problem, solution, options)
    rest = functools.partial(_in_turn, stages[quick:], problem, options=options)
    if len(stages[quick:]) <= 1:
        return rest(solution)
    return if_any(_is_unfinished(problem, solution), rest, solution)


def _is_unfinished(problem: Problem, progress: Progress) -> Array:
    if not isinstance(progress, Solution):
        return ~progress.ok
    return ~progress.ok | lacks_left(problem, progress) | is_doubtful(problem, progress)


def _in_turn(
    stages: list[Stage], problem: Problem, solution: Solution, options: Options
) -> Solution:
    for stage in stages:
        run = functools.partial(stage.run, problem, options=options)
        if stage.always and stage is stages[0]:
            solution = run(solution)
        else:
            room = options.room if stage.costly else None
            solution = if_many(stage.takes(problem, solution), run, solution, room)
    return solution


def one_stage(
    route: Route, problem: Problem, solution: Solution, options: Options
) -> tuple[Solution, Array]:
    """Run the first stage that fits. Also give each member's next one, or the route's length."""
    first, *later = (k for k, stage in enumerate(route) if stage.fits(problem))
    solution = follow(route[first : first + 1], problem, solution, options)
    following = jnp.full_like(solution.status, len(route))
    for k in reversed(later):
        following = jnp.where(route[k].takes(problem, solution), k, following)
    return solution, following
