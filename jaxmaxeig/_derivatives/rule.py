"""Derivatives for a result that is known, from the implicit function theorem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._core import Eigenpair, Solution
from .._jax import control, pytree, xp
from .._jax.batching import any_in_vmap
from .._numerics.arrays import where
from .._numerics.products import length
from .._problem import Eigentriple, Point, Problem
from . import grounded, implicit, iterative
from .tangents import ones_where_failed
from .ties import with_parts, without_links


def triple_of(problem: Problem, solution: Solution) -> Eigentriple:
    triple = problem.with_increments(with_parts(problem, Eigentriple.of(problem, solution)))
    rates = problem.rates
    if not (rates.factorises and rates.large_and_sparse) or problem.complex:
        return triple
    return replace(triple if rates.fills else grounded.tested(problem, triple), all_mix=None)


def models_of(problem: Problem, triple: Eigentriple, result: Eigenpair) -> Eigenpair:
    problem = ones_where_failed(problem, triple.valid).restricted()
    value, x, y = differentiable(problem, triple, result.left_vector is not None)
    return fields_of(result, replace(triple, value=value, x=x, y=y))


def differentiable(problem: Problem, triple: Eigentriple, with_left: bool) -> tuple[Any, ...]:
    """The value, x and y, by the quickest rule that keeps their digits."""
    general: Any = implicit if problem.rates.factorises else iterative
    quick: Any = iterative if problem.rates.fills else grounded
    rules = (partial(rule.differentiable, with_left=with_left) for rule in (general, quick))
    return by_either(without_links(problem, triple), triple, *rules)


def by_either(
    problem: Problem, point: Point, general: Callable[..., Any], quick: Callable[..., Any]
) -> Any:
    """quick(problem, point) if every member mixes, and else general(problem, point)."""
    if point.all_mix is not None:
        return (quick if point.all_mix else general)(problem, point)
    needed = any_in_vmap(point.valid & ~point.mixes)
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


@pytree
class Slopes(Point):
    """The coefficients of `implicit.value_change`. They lack digits if they must be `refined`."""

    rates: Array
    stored: Array
    refined: Array

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> Self:
        triple = triple_of(problem, solution)
        f, x = triple.f, triple.x
        weights = triple.g / triple.overlap
        y = xp.where(triple.valid, triple.y / (weights * f).times(x * triple.y).sum(0), xp.nan)

        def flux(row: Any, column: Any, rate: Array, *increments: Array) -> Array:
            (*row, part_i), (f_j, x_j, part_j) = row, column
            return problem.flux(row, (f_j, where(part_i == part_j, x_j)), rate, *increments)

        ones, parts = problem.rates.apply(xp.ones_like), triple.parts
        fluxes = ones.map(flux, (weights, f, x, parts), (f, x, parts), *triple.increments)
        rates = fluxes.map(lambda y_i, _, flux: y_i * flux, y, None).dense()
        return cls(triple.valid, triple.mixes, rates, y * (weights * f).times(x), triple.refined)
