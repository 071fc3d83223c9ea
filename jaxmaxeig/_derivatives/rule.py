"""The solve as one differentiable, vmappable function."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import Eigenpair, Options
from .._core.arrays import where
from .._core.batching import in_chunks
from .._core.products import length
from .._methods.method import Method
from .._methods.pipeline import chunk_size, result_of, solve
from .._problem import Eigentriple, Problem
from . import implicit, iterative


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def eigenpair(method: Method, problem: Problem, options: Options) -> Eigenpair:
    def run(given: tuple[Problem, Options]) -> Eigenpair:
        return result_of(*solve(method, *given), given[1])

    return in_chunks(run, chunk_size(problem), (problem, options))


@eigenpair.defjvp
def _eigenpair_jvp(method: Method, primals: Any, tangents: Any) -> Any:
    def run(given: tuple[Problem, Options]) -> tuple[Eigenpair, Eigentriple]:
        problem, solution = solve(method, given[0], replace(given[1], left=True))
        triple = Eigentriple.of(problem, solution)
        if problem.rates.factorises:
            triple = problem.with_increments(triple, solution.ok)
        return result_of(problem, solution, given[1]), triple

    result, triple = in_chunks(run, chunk_size(primals[0]), lax.stop_gradient(primals))

    def harmless(x: Array) -> Array:
        return jnp.where(result.ok, x, 1) if jnp.issubdtype(x.dtype, jnp.inexact) else x

    def attached(problem: Problem) -> Eigenpair:
        return _attach(problem.restricted(), triple, result)

    return jax.jvp(attached, (jax.tree.map(harmless, primals[0]),), tangents[:1])


def _attach(problem: Problem, triple: Eigentriple, result: Eigenpair) -> Eigenpair:
    """The same result, with derivatives. The bracket moves with the value."""
    rules = implicit if problem.rates.factorises else iterative
    value, x, y = rules.differentiable(problem, triple)
    v, support = triple.f.times(x), triple.x != 0
    fields = dict(value=value, lower=value.real, upper=value.real, vector=v / length(v))
    fields["log_vector"] = where(support, jnp.log(jnp.where(support, x, 1) / length(v)))
    if result.left_vector is not None:
        u = triple.g.times(y)
        fields["left_vector"] = u / length(u)
    moving: Any = {name: _moving(getattr(result, name), x, result.ok) for name, x in fields.items()}
    return replace(result, **moving)


@jax.custom_jvp
def _moving(known: Array, model: Array, ok: Array) -> Array:
    """`known`, with the derivatives of `model`."""
    return known


@_moving.defjvp
def _moving_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def spoil(_: Any, tangent: Array) -> Array:
        return jnp.where(primals[2] | (tangent == 0), tangent, jnp.nan)

    # A failed member's derivative is NaN where it is used and zero where it is not. Posing as a
    # linear solve applies that to cotangents too.
    return _moving(*primals), lax.custom_linear_solve(lambda t: t, tangents[1], spoil, spoil)
