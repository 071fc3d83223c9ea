"""What every method is: a route of stages, each of which hands on the members that it leaves."""

import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core import Options, Solution, if_any
from .._problem import Problem


def pending(problem: Problem, solution: Solution) -> Array:
    return solution.pending


class Stage(NamedTuple):
    """`run(problem, solution, options)` is compiled for a matrix that it `fits`, and called if it
    `takes` any member.

    A stage that nearly every member needs is `always` called, as a branch copies the solution.
    """

    run: Callable[..., Solution]
    fits: Callable[[Problem], bool]
    takes: Callable[[Problem, Solution], Array] = pending
    always: bool = False


class Method:
    _max_steps: ClassVar[int] = 500

    def _check(self, problem: Problem) -> None:
        """Raise if the method does not fit this form or dtype."""

    def _route(self, left: bool) -> Sequence[Stage]:
        """The stages that give every member its status and, if asked, its left vector."""
        raise NotImplementedError

    def _stages(self, problem: Problem, options: Options) -> list[Stage]:
        self._check(problem)
        return [stage for stage in self._route(options.left) if stage.fits(problem)]


def follow(
    route: Sequence[Stage], problem: Problem, solution: Solution, options: Options
) -> Solution:
    for run, _, takes, always in route:
        stage = functools.partial(run, problem, options=options)
        solution = stage(solution) if always else if_any(takes(problem, solution), stage, solution)
    return solution


def next_stage(route: Sequence[Stage], start: int, problem: Problem, solution: Solution) -> Array:
    """For each member, the first stage from `start` on that takes it, or else the largest int8."""
    found = jnp.full(solution.status.shape, jnp.iinfo(jnp.int8).max, jnp.int8)
    for k in reversed(range(start, len(route))):
        found = jnp.where(route[k].takes(problem, solution), k, found)
    return found
