"""A method is a route of stages. Each answers the members that it can, and hands on the rest."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core import PENDING, Eigenpair, History, OffSupport, Options, Progress, Solution, Status
from .._core.status import first_of
from .._jax import if_any, xp
from .._jax.devices import on_cpu
from .._numerics import Wide
from .._numerics.arrays import full_like, where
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


def is_unverified(problem: Problem, solution: Solution) -> Array:
    unverified = ~(solution.forward_error <= problem.rounding.vector_tolerance)
    if isinstance(problem, GeneratorProblem) and problem.unclear is not None:
        unverified |= problem.max(problem.unclear) > 0
    return solution.ok & unverified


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
    return waiting | lacks_left(problem, progress) | is_unverified(problem, progress)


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


# The bytes that a chunk should work in, on an accelerator.
WORKING_MEMORY = 3 * 2**29


def chunk_size(problem: Problem) -> int:
    """How many members to solve at once: on a CPU, as many as keep the work in the cache."""
    rates = problem.rates
    entries = sum(x.size for x in jax.tree.leaves(rates))
    if on_cpu():
        return rates.members_in_cache(entries) if rates.factorises else 1
    needed = rates.working_numbers(entries, problem.n) * problem.stored.dtype.itemsize
    return max(int(WORKING_MEMORY / needed), 1)


def prepared(problem: Problem) -> Problem:
    """The problem as the mask restricts it, with what is wrong with its entries."""
    problem = problem.restricted()
    if problem.nonnegative:
        finite = problem.all(xp.isfinite(problem.stored))
        return replace(problem, signed=xp.zeros_like(finite), finite=finite)
    negativity = problem.rates.negativity()
    finite = problem.all(xp.isfinite(problem.stored) & ~xp.isnan(negativity))
    negative = problem.max(-negativity) / 2
    signed = ~problem.all(negativity >= 0) | problem.complex
    return replace(problem, signed=signed, finite=finite, negative=negative)


def start_of(problem: Problem, options: Options) -> Array:
    """All ones, or v0. A neighbour's vector may have zeros, or another solver's sign."""
    if options.v0 is None:
        return problem.ones
    v = options.v0 / problem.max(abs(options.v0))
    least = 2 * problem.rounding.safe_min
    return problem.masked(v if problem.complex else xp.maximum(abs(v), least), 1)


def first_status(problem: Problem, bad_start: Array | bool = False) -> Array:
    """Members with negative or complex entries wait as NO_PERRON."""
    return first_of(
        (problem.size == 0, Status.EMPTY_MASK),
        (~problem.finite, Status.NOT_FINITE),
        (xp.asarray(bad_start), Status.BAD_START),
        (xp.asarray(problem.signed), Status.NO_PERRON),
        otherwise=xp.int32(PENDING),
    )


def unsolved(problem: Problem, options: Options) -> Solution:
    v = start_of(problem, options)
    usable = xp.ones(v.shape[1:], bool)
    if options.v0 is not None:
        usable = (problem.max(abs(options.v0)) > 0) & problem.all(xp.isfinite(options.v0))
    unknown = xp.full_like(v[0], xp.nan)
    infinite = xp.full_like(v[0].real, xp.inf)
    history = None
    if options.history:
        blank = xp.broadcast_to(unknown, (options.max_steps + 1, *unknown.shape))
        history = History(blank, *[blank.real] * 3)
    vector = Wide.of(v)
    return Solution(
        status=first_status(problem, bad_start=~usable),
        value=unknown,
        lower=-infinite,
        upper=infinite,
        vector=vector,
        left=full_like(vector, 0) if options.left else None,
        off_support=OffSupport(*[abs(vector)] * 3) if options.left else None,
        steps=xp.zeros(usable.shape, xp.int32),
        history=history,
        backward_error=xp.zeros_like(infinite),
        forward_error=infinite,
        multiplied=xp.zeros_like(usable),
        tied=xp.zeros_like(usable),
    )


def result_of(problem: Problem, solution: Solution, options: Options) -> Eigenpair:
    def floats(v: Wide, valid: Array) -> tuple[Array, Array]:
        v = problem.unit(v)
        return where(valid, (v.rounded(), v.log()), (solution.value * xp.nan,) * 2)

    # Bounds that cross would show a fault in a proof.
    solution = solution.update(
        solution.ok & (solution.lower > solution.upper), status=Status.STALLED
    )
    vector, log_vector = floats(solution.vector, solution.status <= Status.OVERFLOW)
    return Eigenpair(
        value=xp.where(solution.ok, solution.value, xp.nan),
        vector=vector,
        log_vector=log_vector,
        left_vector=floats(solution.left, solution.ok)[0] if options.left else None,
        lower=solution.lower - problem.error,
        upper=solution.upper + problem.error,
        steps=solution.steps,
        status=solution.status,
        history=solution.history,
    )
