"""Derivatives for a result that is known, from the implicit function theorem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arithmetic.arrays import where
from .._arithmetic.products import length
from .._core import Eigenpair, Solution
from .._plumbing import control
from .._plumbing.batching import any_in_vmap
from .._plumbing.modes import broadcasting
from .._plumbing.namespace import only_in_jax
from .._problem import Eigentriple, Point, Problem
from . import grounded, implicit, iterative


def triple_of(problem: Problem, solution: Solution) -> Eigentriple:
    triple = problem.with_increments(Eigentriple.of(problem, solution))
    rates = problem.rates
    if not (rates.factorises and rates.large_and_sparse) or problem.complex:
        return triple
    return replace(triple if rates.fills else grounded.tested(problem, triple), all_mix=None)


def models_of(problem: Problem, triple: Eigentriple, result: Eigenpair) -> Eigenpair:
    problem = harmless(problem, triple.sound).restricted()
    value, x, y = differentiable(problem, triple, result.left_vector is not None)
    return fields_of(result, replace(triple, value=value, x=x, y=y))


def differentiable(problem: Problem, triple: Eigentriple, with_left: bool) -> tuple[Any, ...]:
    """The value, x and y, by the quickest rule that keeps their digits."""
    general: Any = implicit if problem.rates.factorises else iterative
    quick: Any = iterative if problem.rates.fills else grounded
    rules = (partial(rule.differentiable, with_left=with_left) for rule in (general, quick))
    return by_either(problem, triple, *rules)


def by_either(
    problem: Problem, point: Point, general: Callable[..., Any], quick: Callable[..., Any]
) -> Any:
    """quick(problem, point) if every member mixes, and else general(problem, point)."""
    if point.all_mix is not None:
        return (quick if point.all_mix else general)(problem, point)
    needed = any_in_vmap(point.sound & ~point.mixes)
    # Reverse mode would otherwise fill the room for the factors, even if that branch is not taken.
    return control.cond(needed, jax.checkpoint(general), quick, problem, point)


def fields_of(result: Eigenpair, triple: Eigentriple) -> Eigenpair:
    """The result's fields as differentiable functions. The bracket moves with the value."""
    value = triple.value
    v = triple.f.times(triple.x)
    support = triple.x != 0
    fields: Any = dict(value=value, lower=value.real, upper=value.real, vector=v / length(v))
    fields["log_vector"] = where(support, jnp.log(jnp.where(support, triple.x, 1) / length(v)))
    if result.left_vector is not None:
        u = triple.g.times(triple.y)
        fields["left_vector"] = u / length(u)
    return replace(result, history=None, **fields)


def harmless(tree: Any, ok: Array) -> Any:
    """A failed member gets entries that cannot spread NaN."""
    return jax.tree.map(lambda x: _harmless(x, ok), tree)


@jax.custom_jvp
def _harmless(x: Array, ok: Array) -> Array:
    return jnp.where(ok, x, 1) if jnp.issubdtype(x.dtype, jnp.inexact) else x


@_harmless.defjvp
def _harmless_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _harmless(*primals), tangents[0]


def attach(result: Any, models: Any, sound: Array) -> Any:
    """The same result, with the derivatives of the models."""
    names = (name for name in result._moving if getattr(result, name) is not None)
    fields = {k: moving(getattr(result, k), getattr(models, k), sound) for k in names}
    return replace(result, **fields)


@jax.custom_jvp
def _moving(known: Array, model: Array, ok: Array) -> Array:
    """`known`, with the derivatives of `model`."""
    return known


moving = only_in_jax(_moving)


@_moving.defjvp
@broadcasting()
def _moving_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def spoil(_: Any, tangent: Array) -> Array:
        return jnp.where(primals[2] | (tangent == 0), tangent, jnp.nan)

    # A failed member's derivative is NaN where it is used and zero where it is not. Posing as a
    # linear solve applies that to cotangents too.
    return moving(*primals), lax.custom_linear_solve(lambda t: t, tangents[1], spoil, spoil)
