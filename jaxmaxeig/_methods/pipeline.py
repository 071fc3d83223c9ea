"""What comes before and after a method's stages, for one member or one chunk."""

from dataclasses import replace

import jax
from jax import Array

from .._arithmetic import Wide
from .._arithmetic.arrays import full_like, where
from .._core import PENDING, Downstream, Eigenpair, History, Options, Solution, Status
from .._core.status import first_of
from .._plumbing import xp
from .._plumbing.platform import on_cpu
from .._problem import Problem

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
    return problem.only(v if problem.complex else xp.maximum(abs(v), least), 1)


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
        downstream=Downstream(*[abs(vector)] * 3) if options.left else None,
        steps=xp.zeros(usable.shape, xp.int32),
        history=history,
        blur=xp.zeros_like(infinite),
        doubt=infinite,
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
