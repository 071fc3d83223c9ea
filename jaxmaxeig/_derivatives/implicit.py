"""The eigenpair as a differentiable function of the matrix, at a solution that is known.

The value changes by u' dA v / u'v, and the vector by (value - A) dv = (dA - d value) v. The
rules are written in terms of the functions that they differentiate, so every order works. A
solve whose result nobody uses is never run.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core import Wide
from .._core.arrays import where
from .._problem import Eigentriple, PivotRule, Problem, Rates


def differentiable(problem: Problem, triple: Eigentriple, with_left: bool) -> tuple[Any, ...]:
    return *right(problem, triple), left(problem, triple) if with_left else None


@jax.custom_jvp
def right(problem: Problem, triple: Eigentriple) -> tuple[Array, Array]:
    """The value, and x."""
    return triple.value, triple.x


@right.defjvp
def _right_jvp(primals: Any, tangents: Any) -> Any:
    (problem, triple), change = primals, tangents[0]
    value, x = right(problem, triple)
    y, weights = left(problem, triple), triple.g / triple.overlap
    overlap = (weights * triple.f).times(x * y).sum(0)
    d_value = (y * _weighted_change(problem, change, triple, weights, x)).sum(0) / overlap

    chain, slack, phase = _grounded_chain(problem, triple, value, x)
    b = _weighted_change(problem, change, triple, 1 / triple.f, x) - d_value * x
    return (value, x), (d_value, phase * _solve(chain, slack, problem.only(b / phase)))


@jax.custom_jvp
def left(problem: Problem, triple: Eigentriple) -> Array:
    """y."""
    return triple.y


@left.defjvp
def _left_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiate the elimination itself: it never subtracts, so weak links keep their digits."""
    triple = primals[1]

    def by_elimination(problem: Problem) -> Array:
        chain, slack, _ = _grounded_chain(problem, triple, *right(problem, triple))
        # The chain's own factors would give u v, which can underflow where u does not.
        rule = PivotRule.of_pivots(chain.factor(PivotRule.of_slack(slack)).pivots)
        factors = problem.rates.scaled(1 / triple.g).factor(rule)
        return factors.solve_transposed(where(triple.ground, _killing(chain) * triple.y))

    return left(*primals), jax.jvp(by_elimination, primals[:1], tangents[:1])[1]


@jax.custom_jvp
def _increments(problem: Problem, triple: Eigentriple) -> tuple[Rates, ...]:
    return triple.increments


@_increments.defjvp
def _increments_jvp(primals: Any, tangents: Any) -> Any:
    triple = primals[1]

    def measured(problem: Problem) -> tuple[Rates, ...]:
        value, x = right(problem, triple)
        return problem.increments(replace(triple, value=value, x=x, y=left(problem, triple)))

    if not triple.increments:
        return (), ()
    return _increments(*primals), jax.jvp(measured, primals[:1], tangents[:1])[1]


def _weighted_change(
    problem: Problem, change: Problem, triple: Eigentriple, weights: Wide, x: Array
) -> Array:
    """weights * (dA v), with each product formed in `Wide` arithmetic."""
    rows, columns = (weights, triple.f, x), (triple.f, x)
    fluxes = change.rates.map(problem.flux, rows, columns, *_increments(problem, triple))
    return fluxes.row_sums() + (weights * triple.f).times(change.stored) * x


def _killing(chain: Rates) -> Array:
    out = abs(lax.stop_gradient(chain.row_sums()))
    return out + (out == 0)


def _grounded_chain(
    problem: Problem, triple: Eigentriple, value: Array, x: Array
) -> tuple[Rates, Array, Array]:
    """value - A after the H-transform by v, as rates and slack; killed at the ground state, it is
    regular. Where v is not zero, the rows sum to zero by the eigenvalue equation.
    """
    support = triple.x != 0
    phase = jnp.where(support, x, 1)
    chain = problem.rates.scaled(triple.f).scaled(phase)
    inside = chain.matvec(where(~support, x - 1))
    slack = jnp.where(support, inside, value - problem.diagonal - chain.row_sums())
    return chain, problem.only(slack + where(triple.ground, _killing(chain)), 1), phase


def _solve(chain: Rates, slack: Array, b: Array) -> Array:
    """One factorisation serves the tangent, the cotangent, and their own derivatives."""

    def product(z: Array) -> Array:
        return slack * z + chain.map(lambda z_i, z_j, r: r * (z_i - z_j), z, z).row_sums()

    factors = lax.stop_gradient(chain).factor(PivotRule.of_slack(lax.stop_gradient(slack)))
    solve, transposed = lambda _, b: factors.solve(b), lambda _, b: factors.solve_transposed(b)
    return lax.custom_linear_solve(product, b, solve, transposed)
