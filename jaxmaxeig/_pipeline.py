"""One member or one chunk, from a `Problem` to an `Eigenpair`."""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from ._forms.dense import BLOCK, Dense
from ._iteration import Solution
from ._left import with_left
from ._methods.base import Method
from ._options import Options
from ._problem import Problem
from ._result import Eigenpair, History
from ._status import PENDING, Status
from ._wide import Number, Wide, full_like, where


def chunk_size(problem: Problem) -> int:
    """How many members to solve at once: on a CPU, as many as keep the work in the cache."""
    entries = sum(x.size for x in jax.tree.leaves(problem.rates))
    if not problem.rates.factorises:
        return 1
    if jax.default_backend() != "cpu":
        return max(2**25 // entries, 1)
    if isinstance(problem.rates, Dense):
        return 1 if problem.n > BLOCK // 2 else min(max(2**13 // entries // 8 * 8, 16), 256)
    return min(max(2**17 // entries, 1), 256)


def solve(method: Method, problem: Problem, options: Options) -> tuple[Problem, Solution]:
    """The problem as the mask restricts it, and its solution."""
    problem = problem.restricted()
    negativity = problem.rates.negativity()
    problem = replace(problem, signed=~problem.all(negativity >= 0))
    solution = unsolved(problem, options)
    finite = problem.all(jnp.isfinite(problem.own) & ~jnp.isnan(negativity))
    solution = solution.update(~finite, status=Status.NOT_FINITE)
    solution = solution.update(~problem.states.max(0), status=Status.EMPTY_MASK)
    solution = method._solve(problem, solution, options)
    return problem, with_left(problem, solution, options) if options.left else solution


def unsolved(problem: Problem, options: Options) -> Solution:
    v = jnp.ones_like(problem.own)
    usable = jnp.ones(v.shape[1:], bool)
    if options.v0 is not None:
        length = problem.max(abs(options.v0))
        usable = (length > 0) & problem.all(jnp.isfinite(options.v0))
        # A neighbour's vector may have zeros, or the sign that another solver gave it.
        v = options.v0 / length
        v = problem.only(v if problem.complex else jnp.maximum(abs(v), 2 * problem.reach), 1)
    unknown, infinite = jnp.full_like(v[0], jnp.nan), jnp.full_like(v[0].real, jnp.inf)
    history = None
    if options.history:
        blank = jnp.broadcast_to(unknown, (options.max_steps + 1, *unknown.shape))
        history = History(blank, blank.real, blank.real, blank.real)
    vector = v if problem.complex else Wide.of(v)
    return Solution(
        status=jnp.where(usable, PENDING, Status.BAD_START).astype(jnp.int32),
        value=unknown,
        lower=-infinite,
        upper=infinite,
        vector=vector,
        left=full_like(vector, 0),
        cover=Wide.of(jnp.stack([v.real, v.real], 1)) if options.left else None,
        steps=jnp.zeros(usable.shape, jnp.int32),
        history=history,
    )


def unit(problem: Problem, v: Number) -> Number:
    """v at Euclidean length 1, with a positive sum."""
    v = problem.only(v)
    if isinstance(v, Wide):
        length = jnp.sqrt(problem.sum(problem.relative(v) ** 2))
        return Wide(v.m / length, v.e) / Wide(jnp.ones_like(length), problem.max(v.e))
    v = v / problem.sum(v)
    return v / jnp.sqrt(problem.sum((v * v.conj()).real))


def result_of(problem: Problem, solution: Solution, options: Options) -> Eigenpair:
    def floats(v: Number, valid: Array) -> tuple[Array, Array]:
        v = unit(problem, v)
        both = (v.rounded(), v.log()) if isinstance(v, Wide) else (v, jnp.log(v))
        return where(valid, both, (solution.value * jnp.nan,) * 2)

    vector, log_vector = floats(solution.vector, solution.status <= Status.OVERFLOW)
    return Eigenpair(
        value=jnp.where(solution.ok, solution.value, jnp.nan),
        vector=vector,
        log_vector=log_vector,
        left_vector=floats(solution.left, solution.ok)[0] if options.left else None,
        lower=solution.lower,
        upper=solution.upper,
        steps=solution.steps,
        status=solution.status,
        history=solution.history,
    )
